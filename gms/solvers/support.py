"""A quick test of whether weights leave enough information on every term."""

import torch
from torch import Tensor

from gms.tall import Matrix, rowwise, summed, taken, whole

# Each direction's share is estimated from at least this many rows, or from all that bear on it.
ROWS_PER_DIRECTION = 400


class Support:
    """Made from `Objective.support`. Rows that matter little to any direction are only sampled."""

    def __init__(
        self, by_row: Matrix, prior: Tensor, dtype: torch.dtype, device: torch.device
    ) -> None:
        totals = summed(lambda block, weights: weights @ block, by_row, prior)
        inverse = torch.where(totals > 0, 1 / totals, 0)
        shares = rowwise(
            lambda block, weights: (block * inverse).mul_(weights[:, None]), by_row, prior
        )
        chance = whole(rowwise(lambda block: block.amax(1), shares))
        chance = chance.mul_(ROWS_PER_DIRECTION).clamp_(max=1)
        dice = torch.rand(len(chance), generator=torch.Generator().manual_seed(0))
        rows = (dice.to(chance.device) < chance).nonzero()[:, 0]
        sampled = whole(taken(shares, rows))[:, totals > 0].div_(chance[rows, None])
        self.rows, self.shares = rows.to(device), sampled.div_(sampled.sum(0)).to(dtype).to(device)

    def least(self, weights: Tensor) -> Tensor:
        """The mean weight in the direction where it is least, (B, 1)."""
        sampled = weights.index_select(1, self.rows).to(self.shares.dtype)
        return (sampled @ self.shares).amin(1, keepdim=True)
