"""How often a true null is rejected at 5%, with few clusters or few of them treated."""

import sys
import warnings

import numpy as np

import gms
import resampling

N_SAMPLES = int(sys.argv[1]) if len(sys.argv) > 1 else 500
# The loss, the clusters, and how many are treated.
DESIGNS = [
    ("linear", 8, 4),
    ("linear", 12, 6),
    ("linear", 30, 6),
    ("linear", 40, 3),
    ("linear", 50, 1),
    ("logistic", 12, 6),
    ("poisson", 20, 10),
]


def placebo(rng, loss, n_clusters, n_treated):
    """Clusters of 5 to 60 rows share an error, and the treatment does nothing."""
    cluster = np.repeat(np.arange(n_clusters), rng.integers(5, 61, n_clusters))
    x = rng.normal(size=len(cluster))
    signal = 0.3 * x + 0.5 * rng.normal(size=n_clusters)[cluster]
    y = {
        "linear": signal + rng.normal(size=len(x)),
        "logistic": rng.logistic(size=len(x)) < signal,
        "poisson": rng.poisson(np.exp(signal)),
    }[loss]
    X = np.column_stack([np.ones_like(x), x, cluster < n_treated])
    return gms.Model(X, y, loss=loss, cluster=cluster)


def outcomes(model, seed):
    fit = model.fit()
    pvalues = [fit.pvalues(kind=kind)["x2"] for kind in ("sandwich", "HC1", "CR2", "CR3")]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pvalues.append(resampling.wild_test(model, "x2", n_draws=399, seed=seed).pvalue)
    return [*(np.array(pvalues) <= 0.05), any("rests on" in str(one.message) for one in caught)]


warnings.simplefilter("ignore", gms.StatisticalWarning)
print(f"{N_SAMPLES:,} samples each; standard error {(0.05 * 0.95 / N_SAMPLES) ** 0.5:.3f}.\n")
print("| Loss | Clusters | Treated | Sandwich | HC1 | CR2 | CR3 | Wild test | It warns |")
print("| --- " * 9 + "|")
for design in DESIGNS:
    rng = np.random.default_rng(0)
    rates = np.mean([outcomes(placebo(rng, *design), seed) for seed in range(N_SAMPLES)], 0)
    print("|", " | ".join([*map(str, design), *(f"{rate:.3f}" for rate in rates)]), "|", flush=True)
