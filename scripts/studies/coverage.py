"""Coverage of the default 95% interval, beside the earlier default, scipy's BCa and HC3 with t.

Usage: scripts/run studies/coverage [data sets] [processes] [part of a design's name]
Costly designs take a share of the data sets. With clusters, HC3 is the cluster jackknife on G - 1
degrees of freedom. scipy's BCa is run where its statistic has a closed form.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from time import process_time

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from threadpoolctl import threadpool_limits

import gms

from designs import logistic_design
from harness import SPAWN

N_DRAWS, BATCH, TARGET = 1000, 50, (0.925, 0.975)
METHODS = ("default", "earlier default", "scipy BCa", "HC3, t")


@dataclass
class Data:
    """`truth` holds the last coefficients, which are the ones that are studied."""

    X: np.ndarray
    y: np.ndarray
    truth: float | np.ndarray
    loss: str | gms.Quantile = "linear"
    cluster: np.ndarray | None = None


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def mean(distribution, n, rng):
    return Data(np.ones((n, 1)), distribution.rvs(n, random_state=rng), distribution.mean())


def slope(distribution, power, n, rng):
    x = distribution.rvs(n, random_state=rng)
    return Data(with_intercept(x), x + np.abs(x) ** power * rng.normal(size=n), 1)


def counts(n, rng):
    x = rng.normal(size=n)
    y = rng.poisson(np.exp(0.5 + 0.5 * x) * rng.exponential(size=n))
    return Data(with_intercept(x), y, 0.5, "poisson")


def logistic(n, intercept, rng):
    X = with_intercept(*rng.normal(size=(3, n)))
    return Data(X, rng.random(n) < expit(X @ [intercept, 0, -0.5, 0.8]), 0.8, "logistic")


def hard(rng):
    X, y, theta = logistic_design(500, 30, rng, 4.2)
    return Data(X, y, theta, "logistic")


def quantile(q, n, rng):
    x = rng.uniform(0, 2, n)
    y = x + (1 + x / 2) * rng.normal(size=n)
    return Data(with_intercept(x), y, 1 + stats.norm.ppf(q) / 2, gms.Quantile(q))


def median(n, rng):
    return Data(np.ones((n, 1)), rng.exponential(size=n), np.log(2), gms.Quantile(0.5))


def clustered(n_clusters, n_treated, rng, loss="linear"):
    """Sizes run from 5 to 50. With no number treated, the covariate varies within clusters too."""
    cluster = np.repeat(np.arange(n_clusters), np.geomspace(5, 50, n_clusters).round().astype(int))
    x, noise = (rng.normal(size=n_clusters)[cluster] + rng.normal(size=len(cluster)) for _ in "xe")
    x = (rng.permutation(n_clusters) < n_treated)[cluster] if n_treated else x
    if loss == "linear":
        return Data(with_intercept(x), x + noise, 1, loss, cluster)
    y = stats.norm.cdf(noise / 2**0.5) < expit(0.5 * x)
    return Data(with_intercept(x), y, 0.5, loss, cluster)


# Each design's data, and its share of the data sets.
DESIGNS: dict[str, tuple[Callable, float]] = {
    "Normal mean, n = 12": (partial(mean, stats.norm(), 12), 1),
    "Exponential mean, n = 30": (partial(mean, stats.expon(), 30), 1),
    "Lognormal mean, n = 50": (partial(mean, stats.lognorm(1), 50), 1),
    "Lognormal mean, n = 10": (partial(mean, stats.lognorm(1), 10), 1),
    "Slope, noise as abs(x), n = 40": (partial(slope, stats.norm(), 1, 40), 1),
    "Slope, lognormal x, n = 30": (partial(slope, stats.lognorm(1), 0, 30), 1),
    "Slope, lognormal x, noise as x, n = 50": (partial(slope, stats.lognorm(1), 1, 50), 1),
    "Slope, n = 3,000": (partial(slope, stats.norm(), 0, 3000), 0.25),
    "Overdispersed counts, n = 100": (partial(counts, 100), 1),
    "Logistic, n = 100": (partial(logistic, 100, 0), 1),
    "Logistic, 7% events, n = 300": (partial(logistic, 300, -3), 0.5),
    "Logistic, the paper's n = 500, p = 30": (hard, 0.05),
    "Exponential median, n = 40": (partial(median, 40), 0.5),
    "Slope of the 0.75 quantile, n = 100": (partial(quantile, 0.75, 100), 0.4),
    "8 clusters": (partial(clustered, 8, 0), 1),
    "12 clusters, 6 treated": (partial(clustered, 12, 6), 1),
    "50 clusters, 25 treated": (partial(clustered, 50, 25), 0.5),
    "20 clusters, logistic": (partial(clustered, 20, 0, loss="logistic"), 0.5),
    "30 clusters, 5 treated": (partial(clustered, 30, 5), 0.5),
    "30 clusters, 2 treated": (partial(clustered, 30, 2), 0.5),
}


def unit_moments(data, weights=1.0):
    """Each unit's X'WX, and its first row."""
    labels = np.arange(len(data.y)) if data.cluster is None else data.cluster
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    squares = (data.X.T * weights).T[:, :, None] * data.X[:, None]
    return np.add.reduceat(squares, starts), starts


def scipy_bca(data, rng):
    squares, starts = unit_moments(data)
    products = np.add.reduceat(data.X * data.y[:, None], starts)

    def statistic(units, axis):
        if data.loss != "linear":
            return np.median(data.y[units], axis)
        gram = squares[units].sum(-3) + 1e-12 * np.eye(data.X.shape[1])  # if none is treated
        return np.linalg.solve(gram, products[units].sum(-2)[..., None])[..., -1, 0]

    units = (np.arange(len(starts)),)
    return stats.bootstrap(units, statistic, n_resamples=N_DRAWS, rng=rng).confidence_interval


def sandwiches(data, params):
    """The standard errors of HC0 and HC3, and the latter's degrees of freedom."""
    z = data.X @ params
    fitted = {"linear": np.positive, "poisson": np.exp, "logistic": expit}[data.loss](z)
    weights = {"linear": 1.0, "poisson": fitted, "logistic": fitted * (1 - fitted)}[data.loss]
    squares, starts = unit_moments(data, weights)
    scores = np.add.reduceat(data.X * (data.y - fitted)[:, None], starts)[..., None]
    hc0, hc3 = (
        np.linalg.norm(np.linalg.solve(squares.sum(0) - own, scores)[..., 0], axis=0)
        for own in (0, squares)
    )
    if data.cluster is None:
        return hc0, hc3, len(z) - len(params)
    return hc0, hc3 * np.sqrt(1 - 1 / len(starts)), len(starts) - 1


def one_data_set(name, seed):
    """Whether each method covers, its length over Wald's, and whether the default warned."""
    rng = np.random.default_rng([seed, *name.encode()])
    data = DESIGNS[name][0](rng)
    model = gms.Model(data.X, data.y, loss=data.loss, cluster=data.cluster)
    draws, smooth = gms.bootstrap(model, N_DRAWS, seed=seed), isinstance(data.loss, str)
    terms, params = slice(-np.size(data.truth), None), draws.params.to_numpy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ends = {"default": draws.conf_int().to_numpy()}
    named = [f"'{term}'" for term in draws.params.index[terms]]
    row = {"warned": any(term in str(each.message) for each in caught for term in named)}
    ends["earlier default"] = draws.conf_int(method="basic" if smooth else "percentile").to_numpy()
    if smooth:
        wald, hc3, degrees = sandwiches(data, params)
        ends["HC3, t"] = params[:, None] + np.outer(hc3, stats.t.interval(0.95, degrees))
    else:
        wald = model.fit().se.to_numpy()
    if (data.loss == "linear" and len(data.y) < 2000) or len(params) == 1:
        ends["scipy BCa"] = np.array([scipy_bca(data, rng)])
    for method, found in ends.items():
        lower, upper = found[terms].T
        row[method] = np.mean((lower <= data.truth) & (data.truth <= upper))
        row[f"{method} length"] = np.mean(
            (upper - lower) / (2 * stats.norm.ppf(0.975) * wald[terms])
        )
    return row


def batch(name, seeds):
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    start, rows = process_time(), []
    for seed in seeds:
        try:
            rows.append(one_data_set(name, seed))
        except gms.SeparationError:  # such data have no estimate, and are not counted
            continue
    return rows, process_time() - start


def main(n_data_sets=1000, n_processes=2, chosen=""):
    print(f"Coverage (median length over the plain sandwich's), from {N_DRAWS:,} draws.\n")
    print(
        "| Design | Data sets | " + " | ".join(METHODS) + " | MC error | Warned | Missed unwarned |"
    )
    print("| --- " * (len(METHODS) + 5) + "|")
    met, seconds = [], 0
    with ProcessPoolExecutor(int(n_processes), SPAWN) as pool:
        for name in (name for name in DESIGNS if chosen in name):
            seeds = range(max(2, round(int(n_data_sets) * DESIGNS[name][1])))
            parts = [seeds[k :: 1 + len(seeds) // BATCH] for k in range(1 + len(seeds) // BATCH)]
            found = list(pool.map(partial(batch, name), parts))
            table = pd.DataFrame([row for rows, _ in found for row in rows])
            seconds += sum(spent for _, spent in found)
            cells = [
                f"{table[m].mean():.3f} ({table[f'{m} length'].median():.2f})" if m in table else ""
                for m in METHODS
            ]
            unwarned = ((1 - table["default"]) * ~table["warned"]).mean()
            cells += [
                f"{table['default'].sem():.3f}",
                f"{table['warned'].mean():.0%}",
                f"{unwarned:.3f}",
            ]
            print(f"| {name} | {len(table):,} | " + " | ".join(cells) + " |", flush=True)
            met.append(TARGET[0] <= table["default"].mean() <= TARGET[1])
    print(
        f"\nThe default covers {TARGET[0]} to {TARGET[1]} on {sum(met)} of {len(met)} designs. "
        f"The study took {seconds / 60:.1f} CPU minutes."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
