"""Each method's time beside an earlier commit's, to catch what a change has slowed.

    scripts/run benchmarks/earlier FOLDER

FOLDER holds that commit, from `git archive COMMIT | tar -x -C FOLDER`. The two take turns, each in
a process of its own, and the best time of each task is kept.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd

import gms
import resampling

from designs import RAND_COVARIATES, grid_network, lasso_design, logistic_design, quantile_design
from harness import timed

ROOT, TURNS, ROUNDS = Path(__file__).parents[2], 2, 2


def tasks():
    """With released names only, since the earlier commit runs this too."""
    formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
    answers = gms.datasets.simulate_ising(grid_network(20), 10_000, seed=0)

    def visits(**options):
        return gms.Model.from_formula(formula, data, loss="poisson", **options)

    def design_a(n, p):
        return gms.Model(*logistic_design(n, p)[:2], loss="logistic")

    def run(method, model, *args, **options):
        return lambda: method(model, *args, seed=0, **options)

    rand, small, big = visits(), design_a(500, 30), design_a(30_000, 50)
    lasso = gms.Model(*lasso_design(), penalty=gms.Lasso())
    median = gms.Model(*quantile_design(), loss=gms.Quantile(0.5))
    return {
        "A formula and its fit": lambda: [visits(cluster="zper").fit().se for _ in range(5)],
        "Draws, RAND HIE": run(gms.bootstrap, rand, 1500),
        "Draws, multinomial weights": run(gms.bootstrap, rand, 1000, scheme="multinomial"),
        "Draws, A(500, 30)": run(gms.bootstrap, small, 15_000),
        "Fit and draws, A(5000, 200)": lambda: gms.bootstrap(design_a(5000, 200), 1000, seed=0),
        "Double bootstrap": run(gms.double_bootstrap, small, 100, 80),
        "Lasso cross-validation": run(gms.cross_validate, lasso, 10, 100),
        "Quantile draws": run(gms.bootstrap, median, 200),
        "ARM-B": run(resampling.armb, big, 100),
        "BLB": run(resampling.blb, big, 50),
        "SRB": run(resampling.srb, big, 5000),
        "Wild bootstrap": run(resampling.wild_bootstrap, big, 2000),
        "Parallel-t": run(resampling.parallel_t, big),
        "Ising fit": lambda: gms.ising(answers).fit().se,
        "Composite SGD": run(resampling.composite_sgd, gms.ising(answers[:2500])),
    }


def measured_in(folder):
    path = os.pathsep.join(map(str, (folder, ROOT / "scripts")))
    command = [sys.executable, __file__, "--measure"]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["--measure"]:
        best = {name: min(timed(f)[1] for _ in range(ROUNDS)) for name, f in tasks().items()}
        print(json.dumps(best))
    else:
        folders = {"earlier": Path(sys.argv[1]).resolve(), "now": ROOT.resolve()}
        turns = [
            pd.DataFrame({k: measured_in(f) for k, f in folders.items()}) for _ in range(TURNS)
        ]
        table = pd.concat(turns).groupby(level=0, sort=False).min()
        print(table.assign(ratio=table["now"] / table["earlier"]).round(2).to_string())
