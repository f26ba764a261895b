"""Small clustered data, for which other packages' answers are kept in `data/`."""

import numpy as np
import pandas as pd


def clustered(n_clusters=14, n_treated=6, seed=0):
    """Unequal clusters that share an error, of which the first few are treated. It does nothing."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(n_clusters), rng.integers(2, 25, n_clusters))
    n = len(group)
    x = rng.normal(size=n) + rng.normal(size=n_clusters)[group]
    signal = 0.2 + 0.4 * x + 0.6 * rng.normal(size=n_clusters)[group]
    table = pd.DataFrame({"g": group, "x": x, "z": rng.uniform(size=n)})
    return table.assign(
        treated=(group < n_treated) * 1.0,
        y=signal + rng.normal(size=n) * (1 + table["z"]),
        event=(rng.logistic(size=n) < signal) * 1,
        count=rng.poisson(np.exp(signal)),
        size=np.exp(signal) * rng.gamma(3, 1 / 3, n),
        w=rng.uniform(0.5, 3, n),
        times=rng.integers(0, 4, n),
    ).sample(frac=1, random_state=seed, ignore_index=True)


if __name__ == "__main__":
    print(clustered().to_csv(index=False), end="")
