"""Random sums of a matrix's rows: all that a one-step bootstrap has to compute."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.constants import golden
from torch import Tensor

from gms.toolkit import Matrix, Units, progress_bar, random_source, spans

# Gives a number of draws of the multipliers of some rows, as (draws, rows).
Multipliers = Callable[[np.random.Generator, int, slice], np.ndarray]
# Each tile has its own random stream, so these sizes are part of what a seed means.
TILE_ROWS, TILE_DRAWS = 2048, 250
KEY = 1
_MAMMEN_CHANCE = golden / 5**0.5
# Values and their chances. Each has mean zero and variance one.
FACTORS = {
    "rademacher": ([-1.0, 1.0], [0.5, 0.5]),
    "mammen": ([1 - golden, golden], [_MAMMEN_CHANCE, 1 - _MAMMEN_CHANCE]),
    "webb": ([sign * v**0.5 for v in (0.5, 1, 1.5) for sign in (-1, 1)], [1 / 6] * 6),
}


def wild_multipliers(name: str, units: Units, power: int = 1) -> Multipliers:
    """A row that stands for several observations gets the mean of that many factors."""
    values, chances = np.power(FACTORS[name][0], power), np.array(FACTORS[name][1])

    def draw(rng: np.random.Generator, n_draws: int, rows: slice) -> np.ndarray:
        shape = (n_draws, rows.stop - rows.start)
        if units.counts is not None:
            counts = units.counts[rows].astype(np.int64)
            return rng.multinomial(counts, chances, shape) @ values / counts.clip(min=1)
        if np.ptp(chances):
            return values.take(rng.random(shape, np.float32) >= chances[0])
        return values.take(rng.integers(0, len(values), shape, np.uint8))

    return draw


def random_sums(
    matrix: Matrix, n_draws: int, multipliers: Multipliers, seed: int, progress: bool | None
) -> Tensor:
    """(n_draws, k) sums of the (n, k) rows, each times its own multiplier."""
    sums = torch.zeros(n_draws, matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    with progress_bar(len(matrix), "Bootstrap", progress) as bar:
        for rows in spans(len(matrix), TILE_ROWS):
            block = matrix[rows]
            for draws in spans(n_draws, TILE_DRAWS):
                rng = random_source(seed, KEY, rows.start, draws.start)
                factors = multipliers(rng, draws.stop - draws.start, rows)
                sums[draws].addmm_(torch.from_numpy(factors).to(block), block)
            bar.update(len(block))
    return sums
