"""Quantile draws: the exact solver against statsmodels and R, and the generator against both.

R needs Debian's r-cran-quantreg. With `large`, the sampler paper's largest case.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from designs import quantile_design
from harness import CORES, alone, on_every_core, peak_gigabytes, timed

QUANTILES = np.arange(1, 20) / 20
N_DRAWS = 5000
BOOT_RQ = """
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
data <- as.matrix(read.csv(arguments[1], header = FALSE))
draws <- as.integer(arguments[3])
quantiles <- 1:19 / 20
seconds <- system.time(for (q in quantiles)
    boot.rq(data[, -1], data[, 1], tau = q, R = draws, bsmethod = arguments[2]))[["elapsed"]]
cat(seconds / draws / length(quantiles))
"""


def model_of(n, p):
    import gms

    return gms, gms.Model(*quantile_design(n, p), loss=gms.Quantile(QUANTILES))


def exact(n, p, n_draws):
    gms, model = model_of(n, p)
    model.fit()
    draws, seconds = timed(gms.bootstrap, model, n_draws, seed=0)
    return seconds / n_draws / len(QUANTILES), draws.se, peak_gigabytes()


def generated(n, p):
    gms, model = model_of(n, p)
    generator, training = timed(gms.train, model, seed=0)
    draws, drawing = timed(gms.bootstrap, generator, N_DRAWS, seed=1)
    return training, drawing, draws.se, generator.report.error, peak_gigabytes()


def statsmodels_loop(start_together, n, p, quantiles):
    from statsmodels.regression.quantile_regression import QuantReg

    warnings.simplefilter("ignore")
    X, y = quantile_design(n, p)
    weights = np.random.default_rng(0).exponential(size=(len(quantiles), n))
    start_together()
    # Scaling a row weights its check loss. QuantReg takes no starting values.
    fits = (QuantReg(w * y, w[:, None] * X).fit(q) for w, q in zip(weights, quantiles, strict=True))
    return timed(list, fits)[1] / len(quantiles)


def boot_rq(n, p, method, n_draws):
    X, y = quantile_design(n, p)
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder) / "data.csv", Path(folder) / "boot.R"
        np.savetxt(data, np.column_stack([y, X]), delimiter=",")
        script.write_text(BOOT_RQ)
        command = ["Rscript", script, data, method, str(n_draws)]
        jobs = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(CORES)]
        return 1 / sum(1 / float(job.communicate()[0]) for job in jobs)


def compare(n, p, n_exact, peers):
    each, se, memory = alone(exact, n, p, n_exact)
    print(f"n = {n}, p = {p}\nexact: {each * 1e3:.2f} ms a fit, {memory:.2f} GB", flush=True)
    for name, run in peers.items():
        print(
            f"{name}: {(seconds := run()) * 1e3:.1f} ms a fit, {seconds / each:.1f} x", flush=True
        )
    training, drawing, generated_se, error, memory = alone(generated, n, p)
    whole = each * N_DRAWS * len(QUANTILES)
    print(
        f"19 x {N_DRAWS} draws: exact {whole:.0f} s; generator {training:.0f} + {drawing:.1f} s, "
        f"{whole / (training + drawing):.1f} x, {memory:.2f} GB, error {error:.2f} SD"
    )
    if n_exact >= 1000:
        gaps = (generated_se / se - 1).abs().groupby("eta").mean()
        print(
            f"mean error of its standard errors, by quantile: {gaps.min():.1%} to {gaps.max():.1%}"
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["large"]:
        middle = [0.25, 0.5]
        compare(
            5000,
            300,
            2,
            {"statsmodels": lambda: on_every_core(statsmodels_loop, 5000, 300, middle)},
        )
    else:
        peers = {"statsmodels": lambda: on_every_core(statsmodels_loop, 1000, 50, QUANTILES)}
        for method in ("wxy", "xy") if shutil.which("Rscript") else ():
            peers[f"boot.rq, {method}"] = lambda method=method: boot_rq(1000, 50, method, 20)
        compare(1000, 50, 1000, peers)
