"""Seeds, and independent random streams that leave global state alone."""

import numpy as np

from gms.basics.errors import check_count


def as_seed(seed: int | np.random.Generator | None) -> int:
    """A whole-number seed: as given, taken from a NumPy generator, or fresh."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return check_count("seed", seed, least=0)


def random_source(seed: int, *key: int) -> np.random.Generator:
    """An independent random stream for each key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
