"""A plain `Statistic`, with its default interval, against the loop that it replaces."""

from time import perf_counter

import numpy as np
import pandas as pd

import gms

ROUNDS = 5


def mean(x, w):
    return np.average(x, weights=w)


def difference(table, w):
    treated = table["d"].to_numpy()
    means = [np.average(table["y"], weights=w * arm) for arm in (treated, 1 - treated)]
    return {"treated": means[0], "difference": means[0] - means[1]}


def slope(arrays, w):
    X, y = arrays
    return np.linalg.solve((X.T * w) @ X, (X.T * w) @ y)


def cases():
    rng = np.random.default_rng(0)
    for n, n_draws in ((100, 5000), (1000, 5000), (100_000, 500)):
        X = rng.normal(size=(n, 10))
        y = X[:, 0] + rng.normal(size=n)
        yield "Mean", mean, y, n, n_draws, False
        table = pd.DataFrame(X).assign(y=y, d=rng.integers(0, 2, n))
        yield "Two groups, in pandas", difference, table, n, n_draws, False
        yield "Least squares, 10 terms", slope, (X, y), n, n_draws, False
        yield "Median, resampled", np.median, y, n, n_draws, True


def loop(function, data, n, n_draws, resample):
    rng = np.random.default_rng(0)
    if resample:
        return [function(data[rng.integers(0, n, n)]) for _ in range(n_draws)]
    return [function(data, rng.standard_exponential(n)) for _ in range(n_draws)]


def ours(function, data, n, n_draws, resample):
    return gms.bootstrap(gms.Statistic(function, data, resample=resample), n_draws, seed=0)


def times(case):
    """The least over some rounds of the loop's seconds, the draws', and theirs with an interval."""
    found = []
    for _ in range(ROUNDS):
        start = perf_counter()
        loop(*case)
        looped = perf_counter()
        draws = ours(*case)
        drawn = perf_counter()
        draws.conf_int()
        found.append([looped - start, drawn - looped, perf_counter() - looped])
    return np.min(found, 0)


if __name__ == "__main__":
    print("| Statistic | Rows | Draws | Loop (s) | Draws / loop | With the interval / loop |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, *case in cases():
        bare, drawn, whole = times(case)
        ratios = f"{drawn / bare:.2f} | {whole / bare:.2f}"
        print(f"| {name} | {case[2]:,} | {case[3]:,} | {bare:.3f} | {ratios} |", flush=True)
