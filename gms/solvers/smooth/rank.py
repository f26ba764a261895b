"""A proof, cheaper than a Hessian, that the rows which a draw keeps determine every term.

A gradient method cannot tell: along a lost direction the gradient is zero, as at a minimum.
"""

from math import log

import torch
from torch import Tensor

from gms.basics.devices import chunk_size
from gms.designs.blocks import Matrix, materialised, squared_lengths, take_rows
from gms.solvers.newton import exceeds

# A weight this far below the mean counts as leaving its row out.
NEGLIGIBLE_WEIGHT = 1e-4
# The proof uses a sample of this many rows for each term, and first tries a tenth of them.
ROWS_PER_TERM, SPARE_ROWS = 30, 100
# With rows of length one, a smaller eigenvalue may be single-precision rounding.
LEAST_EIGENVALUE = 1e-3


class RankCheck:
    """`rows`, (n, p), are whitened, and their outer products sum to the information."""

    def __init__(self, rows: Matrix, mass: Tensor, device: torch.device) -> None:
        leverage = squared_lengths(rows) * mass
        # Priority sampling keeps every row of high leverage, and a fair share of the others.
        dice = torch.rand(len(mass), generator=torch.Generator().manual_seed(0)) + 1e-9
        count = min(ROWS_PER_TERM * rows.shape[1] + SPARE_ROWS, int((leverage > 0).sum()))
        chosen = (leverage / dice.to(leverage)).topk(count).indices
        sample = materialised(take_rows(rows, chosen))
        self.rows = chosen.to(device)
        self.directions = (sample / sample.norm(dim=1, keepdim=True)).float().to(device)

    def __call__(self, weights: Tensor, means: Tensor) -> Tensor:
        """Which (B, n) weight vectors, with these (B, 1) means, are shown to keep full rank."""
        kept = weights.index_select(1, self.rows) > NEGLIGIBLE_WEIGHT * means
        shown = kept.all(1)
        n_rows, n_terms = self.directions.shape
        few = min(n_rows, (ROWS_PER_TERM * n_terms + SPARE_ROWS) // 10)
        # Rows that several draws all keep prove it for all of those at once.
        share = min(max(float(kept.float().mean()), 0.01), 0.999)
        together = min(1 + int(log(few / n_rows) / log(share)), len(kept))
        for size, count in ((together, few), (1, n_rows)):
            left = (~shown).nonzero()[:, 0]
            n_groups = chunk_size(count * n_terms, kept.device)
            for draws in left.split(size * n_groups) if len(left) else ():
                padded = torch.cat([draws, draws[-1:].expand(-len(draws) % size)])
                common = kept[padded].view(-1, size, n_rows).all(1)
                shown[padded] = self._spans(common, count).repeat_interleave(size)
        return shown

    def _spans(self, kept: Tensor, count: int) -> Tensor:
        """Whether the first `count` rows that each of (G, rows) masks keeps have full rank."""
        mask, rows = kept.float().sort(dim=1, descending=True, stable=True)
        directions = self.directions[rows[:, :count]].mul_(mask[:, :count, None])
        return exceeds(directions.mT @ directions, LEAST_EIGENVALUE)
