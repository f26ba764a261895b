"""Default training, its error and its draws, beside those of an earlier commit.

    scripts/run benchmarks/generator [--earlier FOLDER] [PART ...]

FOLDER holds the earlier commit, from `git archive COMMIT | tar -x -C FOLDER`. Each contestant
gets a process of its own, and its clock starts after the imports. The parts are rand, fair, anes,
small0 to small4 and large, and by default all of those; and paper, for the paper's recipe.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import gms

from designs import RAND_COVARIATES, logistic_design
from harness import timed

ROOT = Path(__file__).parents[2]
N_GENERATED, N_ROUNDS = 50_000, 4


def rand():
    formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
    return gms.Model.from_formula(formula, data, loss="poisson")


def fair():
    data = sm.datasets.fair.load_pandas().data
    formula = "affair ~ rate_marriage + age + yrs_married + children + religious + C(occupation)"
    return gms.Model.from_formula(formula, data.assign(affair=data["affairs"] > 0), loss="logistic")


def anes():
    data = sm.datasets.anes96.load_pandas().data
    return gms.Model.from_formula("vote ~ selfLR + educ + income", data, loss="logistic")


def design_a(n, p, seed=0):
    return gms.Model(*logistic_design(n, p, seed)[:2], loss="logistic")


PARTS = {
    "rand": ("RAND HIE, Poisson, 20,190 by 11", rand),
    "fair": ("Fair's affairs, logistic, 6,366 by 11", fair),
    "anes": ("ANES 1996, logistic, 944 by 4", anes),
    **{f"small{k}": (f"A(500, 30), set {k}", lambda k=k: design_a(500, 30, k)) for k in range(5)},
    "large": ("A(5000, 200)", lambda: design_a(5000, 200)),
}


def measure(part):
    """With released names only, since an earlier commit runs this too."""
    model, _ = PARTS[part][1](), gms.GeneratorModule  # the second imports Lightning
    generator, training = timed(gms.train, model, seed=0)
    alpha = np.random.default_rng(1).dirichlet(np.ones(generator.n_groups), 2000)
    alpha *= generator.n_groups
    truth = np.vstack([model.solve(a[:, generator.partition]) for a in np.split(alpha, 10)])
    error = np.sqrt(np.mean(((generator(alpha) - truth) / truth.std(0)) ** 2))
    n_exact, rounds = 2500 if model.n_rows > 1000 else 25_000, []
    for seed in range(N_ROUNDS):
        generated, drawing = timed(gms.bootstrap, generator, N_GENERATED, seed=seed)
        exact, solving = timed(gms.bootstrap, model, n_exact, seed=seed)
        rounds.append((drawing / N_GENERATED, solving / n_exact, exact.se.to_numpy() ** 2))
    drawing, solving = (np.median([row[k] for row in rounds]) for k in (0, 1))
    gap = (generated.se / np.sqrt(np.mean([row[2] for row in rounds], axis=0)) - 1).abs().mean()
    return {"error": error, "gap": gap, "training": training, "draw": drawing, "exact": solving}


def measured_in(folder, part):
    path = os.pathsep.join(map(str, (folder, ROOT / "scripts")))
    command = [sys.executable, __file__, "--measure", str(folder), part]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}, cwd=folder)
    return json.loads(output)


def row(name, found, before=None):
    def beside(key, text):
        return text + (f" ({before[key] / found[key]:.1f} x)" if before else "")

    saved = found["exact"] - found["draw"]
    cells = [
        name,
        f"{found['error']:.3f}",
        f"{found['gap']:.1%}",
        beside("training", f"{found['training']:.1f} s"),
        beside("draw", f"{found['draw'] * 1e6:.1f}"),
        f"{found['exact'] * 1e6:.0f}",
        f"{found['training'] / saved:,.0f} draws" if saved > 0 else "never",
    ]
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(parts, earlier):
    print("| | Error | Standard errors | Training | µs a draw | µs, exact | Pays off after |")
    print("| --- " * 7 + "|")
    for part in parts:
        before = earlier and measured_in(earlier.resolve(), part)
        row(PARTS[part][0], measured_in(ROOT.resolve(), part), before)
        if before:
            row("The same, earlier", before)


def paper():
    model = design_a(500, 30)
    generator = gms.train(model, preset="paper", early_stopping=False, seed=0)
    report = generator.validate(2000, seed=1)
    seconds = report.history["seconds"].iloc[-1]
    print(
        f"20,000 steps, {seconds:.0f} s: error {report.error:.3f}, SE ratio {report.se_ratio:.2f}"
    )
    stopped = gms.train(model, preset="paper", seed=0).report
    print(f"with its stopping rule: step {stopped.history.index[-1]}, error {stopped.error:.2f}")
    ours, taken = timed(gms.train, model, seed=0, tolerance=0.2)
    print(f"the default with tolerance=0.2: error {ours.report.error:.3f} in {taken:.1f} s")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="__main__")
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        assert Path(gms.__file__).is_relative_to(given.measure), f"gms came from {gms.__file__}"
        print(json.dumps(measure(*given.parts)))
    elif given.parts == ["paper"]:
        paper()
    elif unknown := set(given.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    else:
        compare(given.parts or PARTS, given.earlier)
