"""How much longer work takes while another program keeps one core busy."""

import subprocess
import sys
import warnings

import gms
import resampling

from designs import RAND_COVARIATES, logistic_design
from harness import alone, timed


def seconds():
    warnings.simplefilter("ignore")
    formula, data = f"mdvis ~ {RAND_COVARIATES}", gms.datasets.rand_hie()
    visits = gms.Model.from_formula(formula, data, loss="poisson")
    small, wide = (
        gms.Model(*logistic_design(*s)[:2], loss="logistic") for s in [(500, 30), (5000, 200)]
    )
    tasks = {
        "Training, RAND HIE": lambda: gms.train(visits, seed=0),
        "Training, A(500, 30), 300 steps": lambda: gms.train(small, seed=0, max_steps=300),
        "ARM-B, RAND HIE": lambda: resampling.armb(visits, 200, seed=0),
        "Exact draws, RAND HIE": lambda: gms.bootstrap(visits, 10_000, seed=0),
        "Exact draws, A(5000, 200)": lambda: gms.bootstrap(wide, 3000, seed=0),
    }
    gms.train(small, seed=0, max_steps=1), gms.bootstrap(visits, 9), gms.bootstrap(wide, 9)
    return {name: timed(task)[1] for name, task in tasks.items()}


if __name__ == "__main__":
    idle = alone(seconds)
    other = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        busy = alone(seconds)
    finally:
        other.kill()
    print("| | Idle, s | One core busy, s | Ratio |\n| --- | --- | --- | --- |")
    for name, taken in idle.items():
        print(f"| {name} | {taken:.1f} | {busy[name]:.1f} | {busy[name] / taken:.1f} |")
