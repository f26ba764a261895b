"""Cox bootstrap draws (n = 3,000, p = 10) against a warm loop of R's coxph.fit on every core."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from harness import alone, on_every_core, timed

N_ROWS, N_TERMS, N_DRAWS, N_PEER_DRAWS = 3000, 10, 20_000, 800
CASES = (
    "no ties",
    "days, Efron's ties",
    "days, Breslow's ties",
    "days, 10 strata",
    "delayed entry",
)
# It starts from the full-data fit, on sorted rows, and asks for no residuals.
LOOP = """
suppressMessages(library(survival))
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1]); d <- d[order(d$strata, d$stop), ]
X <- as.matrix(d[grep("^x", names(d))]); late <- any(d$start > 0)
y <- if (late) Surv(d$start, d$stop, d$event) else Surv(d$stop, d$event)
strata <- if (any(d$strata > 0)) d$strata
fitter <- if (late) agreg.fit else coxph.fit
control <- coxph.control()
fit <- function(w, init) fitter(X, y, strata, NULL, init, control, w, arguments[2], NULL, FALSE)
start <- fit(rep(1, nrow(X)), NULL)$coefficients
for (b in 1:20) fit(rexp(nrow(X)), start)
count <- as.integer(arguments[3])
cat(system.time(for (b in 1:count) fit(rexp(nrow(X)), start))[["elapsed"]] / count)
"""


def simulated(case):
    """Exponential times, of which about a third are censored."""
    import pandas as pd

    rng = np.random.default_rng(0)
    X = rng.standard_normal((N_ROWS, N_TERMS))
    time = rng.exponential(365 * np.exp(-X @ np.linspace(-0.5, 0.5, N_TERMS)))
    stop = np.minimum(time, rng.exponential(800, N_ROWS))
    table = pd.DataFrame(X).add_prefix("x").assign(start=0.0, stop=stop, event=1 * (time == stop))
    if "days" in case:
        table["stop"] = np.ceil(stop)
    if "entry" in case:
        table["start"] = stop * rng.random(N_ROWS) * (rng.random(N_ROWS) < 0.5)
    return table.assign(strata=rng.integers(0, 10 if "strata" in case else 1, N_ROWS))


def ties_of(case):
    return "breslow" if "Breslow" in case else "efron"


def exact(case):
    """Seconds for each draw, from the table on, and the worst error in standard errors."""
    import torch

    import gms

    def run(n_draws):
        X, y = table.filter(like="x"), table[["start", "stop", "event", "strata"]]
        model = gms.Model(X, y, loss=gms.Cox(ties=ties_of(case)))
        return model, gms.bootstrap(model, n_draws, seed=0)

    table = simulated(case)
    run(100)
    (model, draws), seconds = timed(run, N_DRAWS)
    weights = torch.from_numpy(model.weight_map().stream(0)[0:100])
    truth = model.solver.solve_precisely(weights).params[:, 0].numpy()
    return seconds / N_DRAWS, ((draws.samples[:100] - truth) / draws.se).abs().max(axis=None)


def peer(start_together, case):
    with tempfile.TemporaryDirectory() as folder:
        simulated(case).to_csv(data := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "loop.R")).write_text(LOOP)
        start_together()
        command = ["Rscript", script, data, ties_of(case), str(N_PEER_DRAWS)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    print("| Case | Draws a second | R, on every core | Ratio | Worst error (SE) |")
    print("| --- | --- | --- | --- | --- |")
    for case in CASES:
        (ours, error), theirs = alone(exact, case), on_every_core(peer, case)
        cells = (
            case,
            f"{1 / ours:,.0f}",
            f"{1 / theirs:,.0f}",
            f"{theirs / ours:.1f}",
            f"{error:.3f}",
        )
        print("| " + " | ".join(cells) + " |", flush=True)
