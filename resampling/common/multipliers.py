"""Random sums of a matrix's rows: all that a one-step bootstrap has to compute."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gms.toolkit import Matrix, progress_bar, random_source, spans

# Gives a number of draws of the multipliers of some rows, as (draws, rows).
Multipliers = Callable[[np.random.Generator, int, slice], np.ndarray]
# Each tile has its own random stream, so these sizes are part of what a seed means.
TILE_ROWS, TILE_DRAWS = 2048, 250
KEY = 1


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
