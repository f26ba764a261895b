"""What the default interval costs, beside 5,000 exact draws on the RAND health insurance data.

Usage: scripts/run benchmarks/interval
"""

import warnings

import numpy as np

import gms

from designs import RAND_COVARIATES
from harness import timed

N_DRAWS, REPEATS = 5000, 3
MODELS = {
    "Poisson": ("mdvis", {"loss": "poisson"}),
    "Logistic": ("binexp", {"loss": "logistic"}),
    "Least squares": ("mdvis", {}),
    "Poisson, clustered by person": ("mdvis", {"loss": "poisson", "cluster": "zper"}),
}


def seconds(response, options, data):
    """For the draws, then the first interval from them, then that of their exponentials."""
    model = gms.Model.from_formula(f"{response} ~ {RAND_COVARIATES}", data, **options)
    draws, drawing = timed(gms.bootstrap, model, N_DRAWS, seed=0)
    return drawing, timed(draws.conf_int)[1], timed(lambda: draws.transform(np.exp).conf_int())[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gms.StatisticalWarning)
    data = gms.datasets.rand_hie()
    print(f"| Model | {N_DRAWS:,} draws | Interval | Share | Interval of exp |")
    print("| --- " * 5 + "|")
    for name, (response, options) in MODELS.items():
        runs = [seconds(response, options, data) for _ in range(REPEATS)]
        draws, interval, ratios = np.median(runs, axis=0)
        print(
            f"| {name} | {draws:.2f} s | {interval * 1000:.0f} ms | {interval / draws:.1%} | "
            f"{ratios * 1000:.0f} ms |"
        )
