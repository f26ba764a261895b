"""Every benchmark in turn, each in its own process. It takes about two hours on two cores."""

import subprocess
import sys
from pathlib import Path

RUNS = [
    "exact",
    "generator",
    "generator paper",
    "overheads",
    "interval",
    "double",
    "double agreement",
    "lasso",
    "quantile",
    "quantile large",
    "big_data",
    "ising",
    "panel",
    "scale",
    "scale mapped",
]

if __name__ == "__main__":
    for run in RUNS:
        name, *arguments = run.split()
        print(f"\n# benchmarks/{run}", flush=True)
        subprocess.run(
            [sys.executable, Path(__file__).with_name(f"{name}.py"), *arguments], check=True
        )
