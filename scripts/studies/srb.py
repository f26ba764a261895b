"""Table 1 of the SRB paper: the error in a high quantile of the estimate's l2 error."""

import warnings

import numpy as np
import pandas as pd
from oracle import simulated_errors

import gms
from resampling.srb import OneStep

from designs import simulated_response

N_DATA_SETS, N_REPEATS, N_DRAWS, P = 12, 25, 100, 200
GAMMAS = (0.5, 0.6, 0.7, 0.8, 0.9)


def linear(rng, n=100_000):
    """X, a maker of responses, the quantile's level, and its true value."""
    X, theta = 1 + rng.pareto(3, (n, P)), 1.0 * (np.arange(P) < P // 2)
    solve = np.linalg.solve(X.T @ X, X.T)
    errors = np.hstack([solve @ (rng.standard_normal((n, 100)) ** 2 - 1) for _ in range(50)]).T
    return X, lambda: X @ theta + rng.chisquare(1, n) - 1, 0.99, errors


def glm(rng, loss, n=50_000):
    X, theta = rng.uniform(-1, 1, (n, P)), 0.2 * (np.arange(P) < 2)
    errors = simulated_errors(X, theta, loss, 3000, rng)
    return X, lambda: simulated_response(X @ theta, loss, rng), 0.95, errors


def study(loss):
    rng = np.random.default_rng(0)
    X, response, level, errors = linear(rng) if loss == "linear" else glm(rng, loss)
    truth, rows = np.quantile(np.linalg.norm(errors, axis=1), level), []
    for seed in range(N_DATA_SETS):
        # What `residual_bootstrap` and `srb` do, with their common set-up done once.
        step = OneStep.of(gms.Model(X, response(), loss=loss))
        loadings = {"residual bootstrap": step.loadings}
        for gamma in GAMMAS:
            tiles = loadings[f"{gamma}, as printed"] = step.tiled(round(len(X) ** gamma), seed)
            loadings[f"{gamma}, pivoted"] = step.pivoted(tiles)
        rows.append({})
        for name, matrix in loadings.items():
            sizes = np.linalg.norm(step.draw(matrix, N_REPEATS * N_DRAWS, seed, False), axis=1)
            found = np.quantile(sizes.reshape(N_REPEATS, -1), level, axis=1)
            rows[-1][name] = 100 * np.abs(found / truth - 1).mean()
    return pd.DataFrame(rows).agg(["mean", "sem"]).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    for loss in ("linear", "logistic", "poisson"):
        print(f"\n{loss}: error in percent", study(loss).round(2), sep="\n", flush=True)
