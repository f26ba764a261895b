"""The wild cluster test beside wildboottest, which needs installing: time and p-values."""

import warnings

import numpy as np

from harness import alone, timed

N_DRAWS = 9999
# Rows, terms and clusters.
SIZES = [(1000, 5, 20), (20_000, 10, 50), (200_000, 20, 50), (20_000, 10, 500)]


def simulated(n, p, n_clusters):
    rng = np.random.default_rng(0)
    cluster = rng.integers(0, n_clusters, n)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n_clusters, p))[cluster]
    X[:, 0] = 1
    return X, X[:, 2] + rng.normal(size=n) + rng.normal(size=n_clusters)[cluster], cluster


def ours():
    import gms
    import resampling

    def test(X, y, cluster):
        model = gms.Model(X, y, cluster=cluster)
        return resampling.wild_test(model, "x1", n_draws=N_DRAWS)

    found = []
    for size in SIZES:
        result, seconds = best_of_three(test, *simulated(*size))
        found.append((result.pvalue, seconds, timed(result.conf_int)[1]))
    return found


def theirs():
    from wildboottest.wildboottest import WildboottestCL

    def test(X, y, cluster):
        """By the class on arrays, which is quicker than the function on a statsmodels model."""
        peer = WildboottestCL(X, y, cluster, np.eye(X.shape[1])[1], N_DRAWS, seed=0)
        peer.get_scores("31", impose_null=True)
        peer.get_weights("rademacher")
        for step in ("numer", "denom", "tboot", "vcov", "tstat", "pvalue"):
            getattr(peer, f"get_{step}")()
        return float(peer.pvalue)

    return [best_of_three(test, *simulated(*size)) for size in SIZES]


def best_of_three(function, *args):
    with warnings.catch_warnings(action="ignore"):
        return min((timed(function, *args) for _ in range(3)), key=lambda pair: pair[1])


if __name__ == "__main__":
    print(f"Seconds for the fit and {N_DRAWS:,} draws of WCR-S, at the best of three.\n")
    print("| Rows; terms; clusters | Ours | Our interval | wildboottest | Our p | Its p |")
    print("| --- " * 6 + "|")
    rows = zip(SIZES, alone(ours), alone(theirs), strict=True)
    for (n, p, g), (pvalue, seconds, interval), (peer_pvalue, peer) in rows:
        times = f"{seconds:.3f} | {interval:.3f} | {peer:.3f}"
        print(f"| {n:,}; {p}; {g} | {times} | {pvalue:.3f} | {peer_pvalue:.3f} |")
