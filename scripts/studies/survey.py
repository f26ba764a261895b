"""Standard errors on NHANES, over those of R's survey package. Needs Rscript and that package.

Usage: scripts/run studies/survey [draws]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gms

R = """
suppressMessages(library(survey)); data(nhanes); setwd(commandArgs(TRUE)[1]); set.seed(0)
design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
# BRR needs pairs, so the one stratum of three has two of its units merged.
paired <- svydesign(
  ~I(pmin(SDMVPSU, 2)), strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes
)
designs <- list(
  design = design, JKn = as.svrepdesign(design, "JKn"), BRR = as.svrepdesign(paired, "BRR"),
  Fay = as.svrepdesign(paired, "Fay", fay.rho = 0.3),
  bootstrap = as.svrepdesign(design, "subbootstrap", replicates = 100)
)
terms <- HI_CHOL ~ agecat + factor(RIAGENDR) + factor(race)
for (name in names(designs)) {
  one <- designs[[name]]
  logistic <- svyglm(terms, one, family = quasibinomial(), control = list(epsilon = 1e-14))
  errors <- list(
    mean = SE(svymean(~HI_CHOL, one, na.rm = TRUE)),
    `domain mean` = SE(svymean(~HI_CHOL, subset(one, race == 3), na.rm = TRUE)),
    linear = SE(svyglm(terms, one)), logistic = SE(logistic)
  )
  write.csv(stack(lapply(errors, as.numeric)), paste0(name, "-se.csv"))
  if (name != "design") write.csv(weights(one, "analysis"), paste0(name, ".csv"), row.names = FALSE)
}
write.csv(transform(nhanes, agecat = as.integer(agecat)), "nhanes.csv", row.names = FALSE)
"""
TERMS = "HI_CHOL ~ C(agecat) + C(RIAGENDR) + C(race)"
MODELS = {
    "mean": ("HI_CHOL ~ 1", "linear", "WTMEC2YR"),
    "domain mean": ("HI_CHOL ~ 1", "linear", "domain"),
    "linear": (TERMS, "linear", "WTMEC2YR"),
    "logistic": (TERMS, "logistic", "WTMEC2YR"),
}
KINDS = {"JKn": None, "BRR": None, "Fay": 0.3, "bootstrap": None}


def ratios(result, folder, design, name):
    theirs = pd.read_csv(folder / f"{design}-se.csv").query("ind == @name")["values"]
    return result.se.to_numpy() / theirs.to_numpy()


def span(values):
    return " to ".join(dict.fromkeys(f"{end:.3f}" for end in (min(values), max(values))))


def study(folder, n_draws):
    data = pd.read_csv(folder / "nhanes.csv").eval("domain = WTMEC2YR * (race == 3)")
    print("| Model | Fit | Bayesian draws | Multinomial draws | Generator | Replicates' error |")
    print("| --- " * 6 + "|")
    for name, (formula, loss, weights) in MODELS.items():
        options = {"formula": formula, "data": data, "loss": loss, "weights": weights}
        model = gms.Model.from_formula(**options, cluster="SDMVPSU", strata="SDMVSTRA")
        results = [
            model.fit(),
            gms.bootstrap(model, n_draws, seed=0),
            gms.bootstrap(model, n_draws, scheme="multinomial", seed=1),
            gms.bootstrap(gms.train(model, seed=0), n_draws, seed=2),
        ]
        cells = [span(ratios(result, folder, "design", name)) for result in results]
        errors = []
        for kind, rho in KINDS.items():
            columns = pd.read_csv(folder / f"{kind}.csv")
            # A subpopulation's rows need not show how many units each stratum has.
            rscales = 1 / columns.div(data["WTMEC2YR"], axis=0).max() if kind == "JKn" else None
            replicates = gms.Replicates(columns, kind=kind, rho=rho, rscales=rscales)
            fit = gms.Model.from_formula(**options, replicates=replicates).fit()
            errors.append(np.abs(ratios(fit, folder, kind, name) - 1).max())
        print(f"| {name} | {' | '.join(cells)} | {max(errors):.0e} |", flush=True)
    print(f"\nRanges over terms, with {n_draws:,} draws. Replicates: {', '.join(KINDS)}.")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*weight of zero")
    with tempfile.TemporaryDirectory() as scratch:
        (script := Path(scratch) / "nhanes.R").write_text(R)
        subprocess.run(["Rscript", script, scratch], check=True)
        study(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 10_000)
