"""Coverage and length of parallel-t and random scaling.

`paper` is the paper's recipe and designs, with every trial a chain of one batch. `default` is our
defaults, on resamples of RAND HIE and on design A.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import torch

import gms
import resampling
from gms.losses import NAMED_LOSSES
from gms.objectives.regression import Regression
from gms.toolkit import StudentT
from resampling.common.pivots import RandomScaling
from resampling.online.runs import PathSums
from resampling.sgd.batches import Batch
from resampling.sgd.chains import Chains, Schedule

from designs import RAND_COVARIATES, logistic_design

LEVELS, N_RUNS = (0.95, 0.99, 0.999), 6
# Loss, terms, rows and trials.
PAPER = [
    ("linear", 5, 60_000, 4000),
    ("linear", 20, 60_000, 1000),
    ("logistic", 5, 200_000, 2000),
    ("logistic", 20, 200_000, 500),
]


def rows(loss, theta, count):
    X = torch.randn(count, len(theta))
    z = X @ theta
    y = z + torch.randn(count) if loss == "linear" else (torch.rand(count) < z.sigmoid()).float()
    return Batch.of(Regression.of(NAMED_LOSSES[loss], X, y), None, None)


def paper_trials(loss, p, n, n_trials):
    """For each method, its estimates, their scales and its pivot. Both see the same rows."""
    theta, schedule = torch.linspace(0, 1, p), Schedule(0.5, power=0.505)
    runs, single = (Chains.at(torch.zeros(n_trials * k, 1, p)) for k in (N_RUNS, 1))
    sums = PathSums()
    for _ in range(n // N_RUNS):
        batch = rows(loss, theta, N_RUNS * n_trials)
        runs = runs.advance(batch.gradient, 1, schedule(runs.n_seen))
        for k in range(N_RUNS):
            gradient = batch[k * n_trials : (k + 1) * n_trials].gradient
            single = single.advance(gradient, 1, schedule(single.n_seen))
            sums = sums.add(single.total.view(-1, 1), single.n_seen, 1)  # each term alone
    each = runs.average.view(N_RUNS, n_trials, p) - theta
    scaling = sums.scaling(single.total.view(-1, 1), single.n_seen).view(n_trials, p)
    return {
        "parallel-t": (each.mean(0), each.std(0) / N_RUNS**0.5, StudentT(N_RUNS - 1)),
        "random scaling": (single.average[:, 0] - theta, scaling.sqrt(), RandomScaling()),
    }


def figures(errors, margins):
    """Terms of one trial are dependent, so the error comes from the spread between trials."""
    covered = pd.Series((np.abs(errors) < margins).mean(1))
    return f"{covered.mean():.4f} ({covered.sem():.4f}), length {2 * margins.mean():.3f}"


def paper():
    torch.manual_seed(0)
    for design in PAPER:
        for name, (errors, scales, pivot) in paper_trials(*design).items():
            found = [
                figures(errors.numpy(), pivot.critical(1 - c) * scales.numpy()) for c in LEVELS
            ]
            print(*design, name, *found, sep=" | ", flush=True)


def populations():
    """For each, a maker of data sets, the loss and the truth."""
    data = gms.datasets.rand_hie()
    X = np.column_stack([np.ones(len(data)), data[RAND_COVARIATES.split(" + ")]])
    for column, loss in (("mdvis", "poisson"), ("binexp", "logistic")):
        y = data[column].to_numpy()

        def resample(seed, y=y):
            picked = np.random.default_rng(seed).integers(0, len(y), len(y))
            return X[picked], y[picked]

        yield f"RAND HIE, {loss}", resample, loss, gms.Model(X, y, loss=loss).fit().params
    theta = logistic_design(1, 30)[2]
    yield "A(50000, 30)", lambda seed: logistic_design(50_000, 30, seed)[:2], "logistic", theta


def default(n_trials=300):
    """Lengths are in units of the Wald interval's."""
    for name, make, loss, truth in populations():
        found, unit = {}, gms.Model(*make(0), loss=loss).fit().se
        for seed in range(n_trials):
            model = gms.Model(*make(seed), loss=loss)
            for method in (resampling.parallel_t, resampling.random_scaling):
                result = method(model, seed=seed)
                for level in LEVELS:
                    wald = 2 * StudentT().critical(1 - level) * unit
                    margin = result.conf_int(level)["upper"] - result.params
                    pair = (result.params - truth) / wald, margin / wald
                    found.setdefault(method.__name__, {}).setdefault(level, []).append(pair)
        for method, by_level in found.items():
            cells = [figures(*np.swapaxes(pairs, 0, 1)) for pairs in by_level.values()]
            print(name, method, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    for part in sys.argv[1:] or ("paper", "default"):
        {"paper": paper, "default": default}[part]()
