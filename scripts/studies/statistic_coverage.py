"""Coverage of the default 95% interval for statistics, whose influence comes from their draws.

Its one argument is the number of data sets for each case, by default 1,000.
"""

import sys
import warnings

import numpy as np
import torch
from scipy.special import ndtr

import gms

N_DRAWS = 1000
SIZES = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32, 48])


def batched(function, *arrays, **options):
    return gms.Statistic(function, tuple(map(torch.tensor, arrays)), batched=True, **options)


def ratio(data, w):
    return w @ data[0] / (w @ data[1])


def median(data, w):
    """Of values that are in order."""
    totals = w.cumsum(1)
    return data[0][(totals < totals[:, -1:] / 2).sum(1)]


def auc(data, w):
    """For cases in order of their scores."""
    cases, controls = w * data[0], w * (1 - data[0])
    return (cases * controls.cumsum(1)).sum(1) / cases.sum(1) / controls.sum(1)


def difference(data, w):
    y, treated = data
    return ratio((y * treated, treated), w) - ratio((y * (1 - treated), 1 - treated), w)


def cases(rng):
    """Each one's name, source and true value."""
    yield "Mean of 30 exponentials", batched(ratio, rng.exponential(size=30), np.ones(30)), 1
    values = rng.lognormal(size=1500) ** 1.5
    yield (
        "Mean of 1,500 lognormals, sigma 1.5",
        batched(ratio, values, np.ones(1500)),
        np.exp(1.125),
    )
    yield "Median of 41 exponentials", batched(median, np.sort(rng.exponential(size=41))), np.log(2)
    x = rng.exponential(size=40)
    yield "Ratio of means, 40 rows", batched(ratio, x + rng.exponential(size=40), x), 2
    y = np.arange(80) < 25
    order = np.argsort(1.5 * y + rng.normal(size=80))
    yield "AUC, 25 cases and 55 controls", batched(auc, 1.0 * y[order]), ndtr(1.5 / 2**0.5)
    cluster = np.repeat(np.arange(10), SIZES)
    y = 0.5 * rng.normal(size=10)[cluster] + rng.normal(size=len(cluster))
    yield "Mean, 10 unequal clusters", batched(ratio, y, np.ones(len(y)), cluster=cluster), 0
    source = batched(difference, y, cluster % 2.0, cluster=cluster)
    yield "Difference, 5 of 10 unequal clusters treated", source, 0


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    n_sets, rng, found = int(sys.argv[1]) if sys.argv[1:] else 1000, np.random.default_rng(0), {}
    for seed in range(n_sets):
        for name, source, truth in cases(rng):
            draws = gms.bootstrap(source, N_DRAWS, seed=seed)
            ends = np.vstack([draws.conf_int(method=method) for method in (None, "percentile")])
            covers, lengths = (ends[:, 0] <= truth) & (truth <= ends[:, 1]), np.ptp(ends, axis=1)
            found.setdefault(name, []).append([*covers, lengths[0] / lengths[1]])
    print(f"| {n_sets:,} data sets | Default | Percentile | Median ratio of lengths |")
    print("| --- | --- | --- | --- |")
    for name, rows in found.items():
        (default, percentile, _), length = np.mean(rows, 0), np.median(rows, 0)[2]
        print(f"| {name} | {default:.3f} | {percentile:.3f} | {length:.2f} |")
