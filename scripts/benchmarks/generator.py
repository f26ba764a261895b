"""The default generator's error, standard errors and speed; with `paper`, the paper's error."""

import sys
import warnings

import numpy as np

import gms

from designs import RAND_COVARIATES, logistic_design
from harness import timed


def measure(name, model, n_exact, **options):
    generator, training = timed(gms.train, model, seed=0, **options)
    error = generator.validate(2000, seed=1).error
    rounds = []
    for seed in range(4):
        generated, drawing = timed(gms.bootstrap, generator, 50_000, seed=seed)
        exact, solving = timed(gms.bootstrap, model, n_exact // 4, seed=seed)
        rounds.append((drawing / 50_000, solving / (n_exact // 4), exact.se.to_numpy() ** 2))
    drawing, solving = (np.median([row[k] for row in rounds]) for k in (0, 1))
    gap = (generated.se / np.sqrt(np.mean([row[2] for row in rounds], axis=0)) - 1).abs().mean()
    print(
        f"{name}: error {error:.3f} SD, standard errors {gap:.1%} off, training {training:.0f} s; "
        f"{drawing * 1e6:.1f} us a draw against {solving * 1e6:.0f} ({solving / drawing:.0f} x); "
        f"pays off after {training / (solving - drawing):,.0f} draws",
        flush=True,
    )


def paper_error(model):
    paper = gms.train(model, preset="paper", early_stopping=False, seed=0)
    report = paper.validate(2000, seed=1)
    print(f"20,000 steps: error {report.error:.3f}, SE ratio {report.se_ratio:.2f}")
    stopped = gms.train(model, preset="paper", seed=0).report
    print(f"with its stopping rule: step {stopped.history.index[-1]}, error {stopped.error:.2f}")


def paper_seconds(model):
    """Every step does the same work, so a fortieth of them sets the pace."""
    paper = gms.train(model, preset="paper", early_stopping=False, max_steps=500, seed=0)
    return 40 * paper.report.history["seconds"].iloc[-1]


def paper_time(model):
    seconds = paper_seconds(model)
    ours, taken = timed(gms.train, model, seed=0, tolerance=0.2)
    print(
        f"paper's 20,000 steps: {seconds:.0f} s; the default reaches an error of "
        f"{ours.validate(2000, seed=1).error:.3f} in {taken:.1f} s, {taken / seconds:.1%} of that"
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=gms.AccuracyWarning, module="__main__")
    small = gms.Model(*logistic_design(500, 30)[:2], loss="logistic")
    gms.GeneratorModule(small)  # imports Lightning, outside the timings
    if sys.argv[1:] == ["paper"]:
        paper_error(small)
    else:
        formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
        measure("RAND HIE", gms.Model.from_formula(formula, data, loss="poisson"), 20_000)
        measure("A(500, 30)", small, 100_000)
        paper_time(small)
        large = gms.Model(*logistic_design(5000, 200)[:2], loss="logistic")
        measure("A(5000, 200)", large, 20_000)
        print(f"paper's 20,000 steps: {paper_seconds(large):.0f} s")
        measure("A(5000, 200), width=384", large, 20_000, width=384)
