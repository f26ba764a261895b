"""Coverage of every 95% interval on two logistic designs, by the exact solver.

Usage: scripts/run studies/interval_methods [paper|mild] [data sets]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import gms

from designs import logistic_design

# n, p, the length of the coefficient vector, and the default number of data sets.
DESIGNS = {"paper": (500, 30, 4.2, 100), "mild": (200, 5, 1.5, 400)}
N_SINGLE, N_OUTER, N_INNER = 4000, 600, 100
BAYESIAN_METHODS = ("adjusted", "basic", "percentile", "normal")


def intervals(model, seed):
    fit = model.fit()
    single = gms.bootstrap(model, N_SINGLE, seed=seed)
    skewed = gms.bootstrap(model, N_SINGLE, scheme="multinomial", seed=seed)
    double = gms.double_bootstrap(model, N_OUTER, N_INNER, seed=seed)
    return {
        "wald, model": fit.conf_int(kind="model"),
        "wald, sandwich": fit.conf_int(),
        "profile": fit.conf_int(method="profile"),
        **{name: single.conf_int(method=name) for name in BAYESIAN_METHODS},
        **{name: skewed.conf_int(method=name) for name in ("bc", "bca")},
        **{name: double.conf_int(method=name) for name in ("studentized", "calibrated")},
        "basic, simultaneous": single.conf_int(method="basic", simultaneous=True),
    }


def study(name, n_data_sets=None):
    n, p, length, default = DESIGNS[name]
    rows = []
    for seed in range(n_data_sets or default):
        X, y, theta = logistic_design(n, p, seed, length)
        for method, ends in intervals(gms.Model(X, y, loss="logistic"), seed).items():
            inside = (ends["lower"] <= theta) & (theta <= ends["upper"])
            covered = inside.all() if "simultaneous" in method else inside.mean()
            rows.append((method, float(covered), np.mean(ends["upper"] - ends["lower"])))
    by_method = pd.DataFrame(rows, columns=["method", "coverage", "width"]).groupby(
        "method", sort=False
    )
    # Terms of one data set are dependent, so the error comes from the spread between data sets.
    table = by_method.mean().assign(mc_error=by_method["coverage"].sem())
    print(
        f"\n{name}: n = {n}, p = {p}, {n_data_sets or default} data sets", table.round(3), sep="\n"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    for name in sys.argv[1:2] or DESIGNS:
        study(name, *map(int, sys.argv[2:]))
