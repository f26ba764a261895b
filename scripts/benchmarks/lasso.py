"""Penalised paths against glmnet; with `folds`, their bootstrapped cross-validation.

Both get the same 100 levels and the same weights. glmnet keeps its default threshold, and runs on
every core at once. Errors are from precise solves, whose optimality conditions NumPy checks.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.special import expit

from designs import lasso_design
from harness import CORES, alone, timed

RAND = "logc idp lpi fmde physlm disea hlthg hlthf hlthp linc lfam xage female child black"
# Rows, columns, l1 ratio, and how many draws gms and each glmnet process take.
CASES = {
    "Lasso, tall": (2000, 400, 1, 200, 16),
    "Lasso, wide": (200, 2000, 1, 300, 40),
    "Logistic lasso, RAND HIE": (8800, 15, 1, 1000, 20),
    "Elastic net": (500, 50, 0.5, 5000, 500),
}
N_CHECKED, N_FOLDS, N_CURVES, N_PEER_CURVES = 16, 10, 500, 4

GLMNET = """
suppressMessages(library(glmnet))
given <- commandArgs(TRUE); family <- given[2]; ratio <- as.numeric(given[3])
read <- function(name) readBin(file.path(given[1], name), "double", 1e8)
y <- read("y"); x <- matrix(read("x"), length(y)); weights <- matrix(read("weights"), length(y))
lams <- read("lams"); folds <- read("folds") + 1
one <- function(w) {
  if (length(folds))
    return(cv.glmnet(x, y, weights = w, family = family, lambda = lams, foldid = folds))
  # glmnet divides a Gaussian response's ridge term by its SD, which this undoes.
  sd <- if (ratio < 1) sqrt(weighted.mean((y - weighted.mean(y, w))^2, w)) else 1
  total <- ratio + (1 - ratio) * sd
  glmnet(x, y, family, w, alpha = ratio / total, lambda = lams * total)
}
invisible(one(weights[, 1]))
seconds <- system.time(fits <- lapply(seq_len(ncol(weights)), function(b) one(weights[, b])))[3]
values <- function(fit) if (length(folds)) fit$cvm / 2 else as.vector(as.matrix(coef(fit)))
writeBin(c(seconds / length(fits), unlist(lapply(fits, values)), use.names = FALSE), given[4])
"""


def model_of(name):
    import gms

    n, p, ratio, *_ = CASES[name]
    X, y, loss = *lasso_design(n, p), "linear"
    if "RAND" in name:
        data, loss = gms.datasets.rand_hie()[:n], "logistic"
        X, y = np.column_stack([np.ones(n), data[RAND.split()]]), data["binexp"].to_numpy(float)
    model = gms.Model(X, y, loss=loss, penalty=gms.ElasticNet(l1_ratio=ratio))
    return model, X, y, model.fit().params.index.unique("lam").to_numpy()


def precise_paths(name, model, X, y, lams, weights):
    import torch

    paths, ratio = model.solver.solve_precisely(torch.tensor(weights)).params, CASES[name][2]
    for path, w in zip(paths.numpy(), weights / weights.sum(1, keepdims=True), strict=True):
        sd, z = np.sqrt(w @ (X - w @ X)[:, 1:] ** 2), path @ X.T
        pull = (y - (expit(z) if "RAND" in name else z)) * w @ X
        b = path[:, 1:] * sd
        share = (pull[:, 1:] / sd / lams[:, None] - (1 - ratio) * b) / ratio
        gap = np.where(b == 0, np.abs(share) - 1, np.abs(share - np.sign(b)))
        assert gap.max() < 1e-4 and np.abs(pull[:, 0]).max() < 1e-8
    return paths.numpy()


def glmnet(name, X, y, lams, weights, folds=()):
    """Seconds for each draw with every core at work, and the draws."""
    family = "binomial" if "RAND" in name else "gaussian"
    with TemporaryDirectory() as temporary:
        folder = Path(temporary)
        arrays = {"x": X[:, 1:].T, "y": y, "lams": lams, "weights": weights, "folds": folds}
        for label, array in arrays.items():
            np.asarray(array, dtype=float).tofile(folder / label)
        (folder / "peer.R").write_text(GLMNET)
        command = ["Rscript", folder / "peer.R", folder, family, str(CASES[name][2])]
        files = [folder / f"result{core}" for core in range(CORES)]
        assert not any(job.wait() for job in [subprocess.Popen([*command, f]) for f in files])
        results = [np.fromfile(file) for file in files]
    return 1 / sum(1 / result[0] for result in results), results[0][1:].reshape(len(weights), -1)


def paths(name):
    import gms

    (model, X, y, lams), (n_draws, n_peer) = model_of(name), CASES[name][3:]
    draws, seconds = timed(gms.bootstrap, model, n_draws, seed=0, progress=False)
    weights = model.weight_map().stream(0)[0:n_peer].astype(float)
    peer, theirs = glmnet(name, X, y, lams, weights)
    truth = precise_paths(name, model, X, y, lams, weights[:N_CHECKED]).reshape(N_CHECKED, -1)
    # A term that is hardly ever kept has no standard error to speak of.
    kept, se = draws.selection_frequency.to_numpy() >= 0.1, draws.se.to_numpy()
    both = draws.samples.to_numpy()[:N_CHECKED], theirs[:N_CHECKED]
    errors = ", ".join(f"{(abs(one - truth)[:, kept] / se[kept]).max():.1g}" for one in both)
    zeros = ", ".join(f"{((one == 0) != (truth == 0)).sum() / N_CHECKED:.1f}" for one in both)
    each = seconds / n_draws
    return (
        f"| {name} | {len(X):,} x {X.shape[1]:,} | {each * 1e3:.2f} | {peer * 1e3:.2f} "
        f"| {peer / each:.1f} | {errors} | {zeros} |"
    )


def curves(name):
    import gms

    model, X, y, lams = model_of(name)
    generator, training = timed(gms.train, model, folds=N_FOLDS, seed=0, progress=False)
    options = {"seed": 0, "progress": False}
    generated, drawing = timed(gms.cross_validate, generator, n_draws=N_CURVES, **options)
    folds = generated.folds
    exact, seconds = timed(gms.cross_validate, model, folds, N_CURVES, **options)
    weights = model.weight_map().stream(0)[0:N_PEER_CURVES].astype(float)
    peer, theirs = glmnet(name, X, y, lams, weights, folds)

    truth, sd = np.zeros_like(theirs), exact.samples.std().to_numpy()
    for k in range(N_FOLDS):
        z = precise_paths(name, model, X, y, lams, weights * (folds != k)) @ X[folds == k].T
        losses = np.logaddexp(0, z) - y[folds == k] * z
        truth += np.einsum("bln,bn->bl", losses, weights[:, folds == k]) / weights.sum(1)[:, None]
    # A generator's weights are on subgroups, so only its plain curve has an exact twin.
    rows = {
        "cv.glmnet loop": (0, peer * N_CURVES, theirs - truth),
        "gms, exact": (0, seconds, exact.samples.to_numpy()[:N_PEER_CURVES] - truth),
        "gms, generator": (training, drawing, (generated.mean - exact.mean).to_numpy()),
    }
    print(f"{name}: {N_FOLDS} folds, times scaled to 1,000 curves\n")
    print("| | Training, s | Curves, s | Ratio | Worst error, SD |\n" + "| --- " * 5 + "|")
    for label, (start, taken, error) in rows.items():
        taken *= 1000 / N_CURVES
        print(
            f"| {label} | {start:.0f} | {taken:.0f} | {1000 * peer / (start + taken):.1f} "
            f"| {(abs(error) / sd).max():.1g} |"
        )
    ratio = (generated.samples.std() / sd).mean()
    print(f"\nThe generator's SD over the exact one: {ratio:.2f} (noise {N_CURVES**-0.5:.2f})")


if __name__ == "__main__":
    if sys.argv[1:] == ["folds"]:
        alone(curves, "Logistic lasso, RAND HIE")
    else:
        print(
            "| Path | Size | gms, ms | glmnet, ms | Ratio | Worst error, SE: gms, glmnet "
            "| Wrong zeros in a path: gms, glmnet |\n" + "| --- " * 7 + "|"
        )
        for name in CASES:
            print(alone(paths, name), flush=True)
