"""Exact draws on tables of everyday size, against the best that one could write or call instead."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import expit

from designs import RAND_COVARIATES
from harness import CORES, alone, on_every_core, timed

ROUNDS = 3
BOOT_RQ = """
suppressMessages(library(quantreg))
data <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
X <- data[, -1]; y <- data[, 1]; draws <- 100
start <- rq.fit(X, y, method = "pfn")$coefficients
cat(system.time(boot.rq.pwxy(X, y, 0.5, start, R = draws))[["elapsed"]] / draws)
"""


def rand_hie(response, covariates, n_rows=None):
    from gms.datasets import rand_hie

    table = rand_hie()[:n_rows]
    return table[covariates].assign(one=1).to_numpy(float), table[response].to_numpy(float)


def affairs():
    """Fair's (1978) survey, as statsmodels bundles it; with dummies for occupation, 17 terms."""
    import pandas as pd
    from statsmodels.datasets import fair

    table = fair.load_pandas().data
    X = table.drop(columns="affairs").assign(one=1)
    X = pd.get_dummies(X, columns=["occupation", "occupation_husb"], drop_first=True)
    return X.to_numpy(float), (table["affairs"] > 0).to_numpy(float)


def wages():
    """Simulated, at the size of a labour-force survey: dummies, skewed columns and t3 noise."""
    rng, n = np.random.default_rng(0), 28_000
    X = rng.standard_normal((n, 10))
    X[:, 0], X[:, 1:5], X[:, 5] = 1, X[:, 1:5] > [0, 0.5, 1, 1.3], X[:, 6] ** 2
    return X, X.sum(1) / 4 + (1 + X[:, 1] / 2) * rng.standard_t(3, n)


def cases():
    covariates = RAND_COVARIATES.split(" + ")
    return {
        "RAND HIE, Poisson": (*rand_hie("mdvis", covariates), "poisson"),
        "RAND HIE's first rows, logistic": (*rand_hie("binexp", covariates[:8], 4000), "logistic"),
        "Fair's affairs, logistic": (*affairs(), "logistic"),
        "Wages, least squares": (*wages(), "linear"),
        "Wages, median": (*wages(), "median"),
    }


def ours(X, y, loss):
    """Seconds a draw, and the worst error of 20 draws in standard errors."""
    import gms

    model = gms.Model(X, y, loss=gms.Quantile(0.5) if loss == "median" else loss)
    n_draws = 1000 if loss == "median" else 5000
    gms.bootstrap(model, 200, seed=0)
    seconds = min(timed(gms.bootstrap, model, n_draws, seed=0)[1] for _ in range(ROUNDS)) / n_draws
    if loss == "median":
        return seconds, np.nan, np.nan
    weights, se = np.random.default_rng(1).exponential(size=(20, len(y))), model.fit().se.to_numpy()
    truth, peer = (np.array([*map(refit(X, y, loss, tol), weights)]) for tol in (1e-8, 0.1))
    return (
        seconds,
        np.abs((model.solve(weights) - truth) / se).max(),
        np.abs((peer - truth) / se).max(),
    )


def refit(X, y, loss, tolerance=0.1):
    """Warm Newton steps until one is below `tolerance` standard errors, which leaves under 0.01."""
    X = np.asfortranarray(X)
    if loss == "linear":
        return lambda w: np.linalg.solve((XW := X.T * w) @ X, XW @ y)

    def newton(w, theta, enough):
        while True:
            mu = np.exp(X @ theta) if loss == "poisson" else expit(X @ theta)
            hessian = (X.T * (w * (mu if loss == "poisson" else mu * (1 - mu)))) @ X
            step = np.linalg.solve(hessian, X.T @ (w * (y - mu)))
            theta = theta + step
            if (np.abs(step) < enough).all():
                return theta, hessian

    fit, hessian = newton(np.ones(len(y)), np.zeros(X.shape[1]), 1e-10)
    enough = tolerance * np.sqrt(np.linalg.inv(hessian).diagonal())
    return lambda w: newton(w, fit, enough)[0]


def numpy_loop(start_together, X, y, loss):
    solve, rng, n_draws = refit(X, y, loss), np.random.default_rng(0), 200

    def loop():
        return [solve(rng.standard_exponential(len(y))) for _ in range(n_draws)]

    start_together()
    return min(timed(loop)[1] for _ in range(ROUNDS)) / n_draws


def boot_rq(X, y):
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "data.csv", Path(folder) / "boot.R"
        np.savetxt(data, np.column_stack([y, X]), delimiter=",")
        script.write_text(BOOT_RQ)
        command = ["Rscript", script, data]
        jobs = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(CORES)]
        return 1 / sum(1 / float(job.communicate()[0]) for job in jobs)


if __name__ == "__main__":
    print("| Table | Size | gms, ms | Peer, ms | Ratio | Error: gms, peer |\n" + "| --- " * 6 + "|")
    for name, (X, y, loss) in cases().items():
        seconds, error, peer_error = alone(ours, X, y, loss)
        peer = boot_rq(X, y) if loss == "median" else on_every_core(numpy_loop, X, y, loss)
        print(
            f"| {name} | {len(X):,} x {X.shape[1]} | {seconds * 1e3:.3f} | {peer * 1e3:.3f} "
            f"| {peer / seconds:.1f} | {error:.4f}, {peer_error:.4f} |",
            flush=True,
        )
