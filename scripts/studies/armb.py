"""ARM-B, BLB and the bootstrap against the true variances, on the ARM-B paper's designs."""

import warnings

import numpy as np
import pandas as pd
from oracle import simulated_errors

import gms
import resampling

from designs import correlated_design, simulated_response

N_DATA_SETS, N_ORACLE = 8, 2000
SIZES = [(5000, 50), (10_000, 200), (50_000, 50)]
DESIGNS = [("logistic", c) for c in ("identity", "toeplitz", "equicorrelation")]
DESIGNS.append(("poisson", "identity"))


def methods(loss):
    n_subsets = 1 if loss == "logistic" else 2
    return {
        "bootstrap": lambda m, s: gms.bootstrap(m, 100, scheme="multinomial", seed=s),
        "ARM-B": lambda m, s: resampling.armb(m, 100, seed=s),
        "BLB": lambda m, s: resampling.blb(m, 100, seed=s),
        "paper's BLB": lambda m, s: resampling.blb(m, 100, gamma=0.7, n_subsets=n_subsets, seed=s),
    }


def study(n, p, loss, covariance):
    """The root mean square of the standard errors' relative errors, in percent."""
    (X, _, theta), rng = correlated_design(n, p, covariance, loss), np.random.default_rng(1)
    truth, errors = simulated_errors(X, theta, loss, N_ORACLE, rng).std(0), {}
    for seed in range(N_DATA_SETS):
        model = gms.Model(X, simulated_response(X @ theta, loss, rng), loss=loss)
        for name, method in methods(loss).items():
            try:
                error = 100 * np.sqrt(np.mean((method(model, seed).se / truth - 1) ** 2))
            except gms.ConvergenceError:
                error = np.nan
            errors.setdefault(name, []).append(error)
    table = pd.DataFrame(errors)
    return {name: f"{c.mean():.1f} ({c.sem():.1f}) of {c.count()}" for name, c in table.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    for n, p in SIZES:
        for design in DESIGNS:
            print(n, p, *design, study(n, p, *design), flush=True)
