"""What a release promised: its names, arguments, flags and seeded results.

`python tests/released.py > tests/data/released.json` records them. Run it on a release only.
"""

import inspect
import json
import warnings
from functools import partial

import numpy as np
import pandas as pd

import gms
import resampling
from gms.cli.arguments import build_parser

# These classes are only ever returned, and these members are marked as internal.
RETURNED = {"Fit", "Draws", "CrossValidation", "Generator", "Estimate", "Online"}
INTERNAL = {"weight_map", "bind", "check_resumes", "reader", "from_objective"}
METHODS = ("basic", "percentile", "normal")


def arguments(function):
    """Each one's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def is_ours(thing):
    thing = getattr(thing, "fget", None) or getattr(thing, "func", thing)
    return str(getattr(thing, "__module__", "")).split(".")[0] in ("gms", "resampling")


def names():
    """Every public name, with its arguments if it can be called."""
    found = {}
    datasets = ["rand_hie", "engel", "simulate_ising", "simulate_frailty"]
    for home, public in [(p, p.__all__) for p in (gms, resampling)] + [(gms.datasets, datasets)]:
        for name in public:
            thing, path = getattr(home, name), f"{home.__name__}.{name}"
            plain = name in RETURNED or name.endswith(("Error", "Warning", "datasets"))
            found[path] = None if plain else arguments(thing)
            # A loss's methods are internal; it is only passed to a model.
            if not inspect.isclass(thing) or name in ("Huber", "Quantile", "NegativeBinomial"):
                continue
            for member, value in inspect.getmembers(thing, is_ours):
                if member == "__call__" or not (member.startswith("_") or member in INTERNAL):
                    found[f"{path}.{member}"] = arguments(value) if callable(value) else None
    return found


def flags():
    """Each command's flags, with their choices."""
    (commands,) = (a for a in build_parser()._actions if a.dest == "command")
    return {
        name: {(a.option_strings or [a.dest])[-1]: list(a.choices or []) for a in parser._actions}
        for name, parser in commands.choices.items()
    }


def table():
    rng, n = np.random.default_rng(0), 400
    x, z = rng.normal(size=n), rng.uniform(size=n)
    signal = 0.3 + 0.5 * x - 0.4 * z
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "y": signal + rng.standard_t(5, n),
            "event": (rng.logistic(size=n) < signal).astype(int),
            "visits": rng.poisson(np.exp(signal) * rng.gamma(2, 0.5, n)),
            "w": rng.uniform(0.5, 2, n),
            "times": rng.integers(1, 5, n),
            "family": rng.permutation(n) // 5,
        }
    )


def _drawn(procedure, methods=METHODS, response="y", model=None, **options):
    source = gms.Model.from_formula(f"{response} ~ x + z", table(), **(model or {}))
    return _figures(procedure(source, seed=0, **options), methods)


def _figures(draws, methods):
    ends = {method: draws.conf_int(0.9, method) for method in methods}
    return {"se": draws.se, "draws": draws.samples.iloc[:5].T, **ends}


def _online(procedure):
    model = gms.Model.from_formula("mdvis ~ idp + disea", gms.datasets.rand_hie(), loss="poisson")
    return {"se": model.fit().se, "ends": procedure(model, seed=0).conf_int()}


def _own_loss():
    data = table()
    model = gms.Model.from_loss(
        lambda t, x, y: (y - t[0] - t[1] * x).cosh().log(), (data.x, data.y), start=[0, 0]
    )
    return _figures(gms.bootstrap(model, 400, seed=0), METHODS)


def _ising():
    items = table()[["x", "y", "event", "visits"]] > 0.3
    return _figures(gms.bootstrap(gms.ising(items), 400, seed=0), METHODS)


def _cross_validation():
    model = gms.Model.from_formula("y ~ x + z", table(), penalty=gms.Lasso([0.3, 0.1, 0.01]))
    result = gms.cross_validate(model, 5, 100, seed=0)
    return {"se": result.se, "mean": result.mean.to_frame(), "band": result.band(0.8)}


_bootstrap = partial(_drawn, partial(gms.bootstrap, n_draws=400))
_double = partial(gms.double_bootstrap, n_draws=100, n_inner=50)
_ADJUSTED = (*METHODS, "bc", "bca")
SEEDED = {
    "bayesian": _bootstrap,
    **{s: partial(_bootstrap, _ADJUSTED, scheme=s) for s in ("multinomial", "poisson", "mammen")},
    "moving": partial(_bootstrap, model={"block": 8}, scheme="moving"),
    "sampler": partial(_bootstrap, scheme=lambda rng, b, n: rng.exponential(size=(b, n))),
    "logistic": partial(_bootstrap, response="event", model={"loss": "logistic"}),
    "clusters": partial(
        _bootstrap, _ADJUSTED, "visits", {"loss": "poisson", "cluster": "family"}, scheme="poisson"
    ),
    "weights": partial(_bootstrap, model={"weights": "w"}),
    "frequency": partial(_bootstrap, model={"frequency": "times"}),
    "huber": partial(_bootstrap, model={"loss": gms.Huber(1.0)}),
    "quantiles": partial(_bootstrap, model={"loss": gms.Quantile([0.3, 0.6])}),
    "lasso": partial(_bootstrap, model={"penalty": gms.Lasso(0.02)}),
    "own loss": _own_loss,
    "ising": _ising,
    "double": partial(_drawn, _double, ("studentized", "calibrated")),
    "cross-validation": _cross_validation,
    **{
        name: partial(_drawn, getattr(resampling, name))
        for name in ("armb", "blb", "subsampling", "residual_bootstrap", "srb", "wild_bootstrap")
    },
    "parallel_t": partial(_online, resampling.parallel_t),
    "random_scaling": partial(_online, resampling.random_scaling),
}


def seeded(name):
    """Tables with a row for each quantity, and those quantities' standard errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gms.StatisticalWarning)
        return {part: np.asarray(values) for part, values in SEEDED[name]().items()}


if __name__ == "__main__":
    record = {f"name {path}": found for path, found in names().items()}
    record |= {f"command {name}": found for name, found in flags().items()}
    for name in SEEDED:
        record[f"seeded {name}"] = {k: v.round(8).tolist() for k, v in seeded(name).items()}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    print("{\n" + ",\n".join(lines) + "\n}")
