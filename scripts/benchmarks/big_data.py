"""The `resampling` package's methods on a logistic model with 100,000 rows and 200 terms."""

import numpy as np

from designs import correlated_design
from harness import alone, on_every_core, peak_gigabytes, timed

N, P, ROUNDS = 100_000, 200, 3


def best(function, *args, **options):
    return min(timed(function, *args, **options)[1] for _ in range(ROUNDS))


def ours(name):
    """Seconds after the fit, and peak memory beyond the imports as a multiple of the data."""
    import gms
    import resampling

    methods = {
        "the fit": lambda model: model.fit().se,
        "exact bootstrap, 100 draws": lambda model: gms.bootstrap(model, 100, seed=0),
        "ARM-B, 100 chains": lambda model: resampling.armb(model, 100, seed=0),
        "BLB, 100 draws a subset": lambda model: resampling.blb(model, 100, seed=0),
        "residual bootstrap, 1,000 draws": lambda model: resampling.residual_bootstrap(
            model, seed=0
        ),
        "SRB, 1,000 draws": lambda model: resampling.srb(model, gamma=0.7, seed=0),
        "wild bootstrap, 1,000 draws": lambda model: resampling.wild_bootstrap(model, seed=0),
        "parallel-t": lambda model: resampling.parallel_t(model, seed=0),
        "random scaling": lambda model: resampling.random_scaling(model, seed=0),
    }
    if name is None:
        return list(methods)
    imports = peak_gigabytes()
    X, y, _ = correlated_design(N, P)
    model = gms.Model(X, y, loss="logistic")
    if name != "the fit":
        model.fit()
    seconds = timed(methods[name], model)[1]
    return seconds, (peak_gigabytes() - imports) * 1e9 / (X.nbytes + y.nbytes)


def drawing_stages():
    import gms
    from resampling.srb import OneStep

    step = OneStep.of(gms.Model(*correlated_design(N, P)[:2], loss="logistic"))
    tiles, loadings = step.pivoted(step.tiled(round(N**0.7), 0)), step.loadings[:]
    return [best(step.draw, matrix, 1000, 0, False) for matrix in (loadings, tiles)]


def against_plain_sgd():
    """Both take the same pilot, then the same rows in steps of the same total size."""
    import gms
    import resampling
    from resampling.common.observations import Observations
    from resampling.online.pilot import Pilot
    from resampling.sgd.batches import Batch
    from resampling.sgd.chains import Chains, Schedule

    model, size = gms.Model(*correlated_design(N, P)[:2], loss="logistic"), 6 * 40

    def plain():
        observations = Observations.of(model)
        order = observations.distinct(np.random.default_rng(0), N)
        pilot = Pilot.of(model, observations, order, 1)
        chains, schedule = Chains.at(pilot.coordinates.origin[None]), Schedule(0.1, 8000, 0.75)
        for part in order.split(10 * size):
            rows = model.problem.objective.rows(part).in_coordinates(pilot.coordinates)
            batch = Batch.of(rows, None, None)
            for start in range(0, len(part), size):
                step = batch[start : start + size]
                chains = chains.advance(step.gradient, len(step), schedule(chains.n_seen))
        return chains.average

    def parallel():
        return resampling.parallel_t(model, 6, batch_size=size // 6, seed=0).conf_int()

    return np.min([[timed(f)[1] for f in (parallel, plain)] for _ in range(2 * ROUNDS)], axis=0)


def statsmodels_loop(start_together, kind):
    import statsmodels.api as sm

    X, y, theta = correlated_design(N, P)
    start = sm.Logit(y, X).fit(theta, disp=0).params
    rng = np.random.default_rng(0)

    def refit():
        rows = rng.integers(0, N, N)
        if kind == "GLM":
            weights = np.bincount(rows, minlength=N)
            return sm.GLM(y, X, sm.families.Binomial(), freq_weights=weights).fit(start).params
        model = sm.Logit(y[rows], X[rows], check_rank=False, hasconst=False)
        return model.fit(start, method=kind.split()[-1], disp=0, skip_hessian=True).params

    start_together()
    return timed(lambda: [refit() for _ in range(2)])[1] / 2


if __name__ == "__main__":
    found = {name: alone(ours, name) for name in alone(ours, None)}
    for name, (seconds, memory) in found.items():
        print(f"{name}: {seconds:.2f} s, {memory:.2f} x the data", flush=True)
    for kind in ("GLM", "Logit, newton", "Logit, lbfgs"):
        seconds = 100 * on_every_core(statsmodels_loop, kind)
        ratio = seconds / found["ARM-B, 100 chains"][0]
        print(f"100 refits by statsmodels {kind}: {seconds:.0f} s, {ratio:.0f} x ARM-B", flush=True)
    residual, subsampled = alone(drawing_stages)
    print(
        f"drawing: residual {residual:.3f} s, SRB {subsampled:.3f} s, {residual / subsampled:.0f} x"
    )
    parallel, plain = alone(against_plain_sgd)
    print(
        f"parallel-t {parallel:.2f} s, plain averaged SGD {plain:.2f} s, {parallel / plain:.2f} x"
    )
