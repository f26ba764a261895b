"""Quantile draws from the few rows that can change sides.

The other rows are held above or below the plane, and a solution counts only if they stay there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gms.designs.design import Design
from gms.solvers.quantile.interior_point import OwnRows, interior_point
from gms.solvers.solution import Status

# A draw first tries this many rows for each term, and a few more: the nearest to a rough solution.
OWN_ROWS_PER_TERM, SPARE_ROWS = 20, 60
ROUGH_STEPS = 4
# A problem that takes more steps has probably been given the wrong rows.
MAX_STEPS = 40


@dataclass(frozen=True, eq=False)
class Band:
    """The rows `near` a fitted plane, in an orthonormal design.

    Attributes:
        residual: every row's, from the plane.
        se: the standard error of the plane at each near row.
        inverse: the inverse Hessian, or None if ties leave no rows nearer than others.
        typical: a typical residual's size.
    """

    design: Design
    residual: Tensor
    near: Tensor
    rows: Design
    se: Tensor
    inverse: Tensor | None
    typical: float

    def solve(self, weights: Tensor, quantile: Tensor) -> tuple[Tensor, Tensor]:
        """Each draw's move from the plane, and its status."""
        side = self.residual.sign().index_fill_(0, self.near, 0)
        target = self.design.transposed_product((1 - quantile - (side > 0).to(side)).mul_(weights))
        own, residual = weights.index_select(1, self.near), self.residual[self.near]
        count = OWN_ROWS_PER_TERM * target.shape[1] + SPARE_ROWS
        if self.inverse is not None and 3 * count < len(self.near):
            moved, status = self._solve_own_rows(own, quantile, target, count, len(side))
        else:
            moved = torch.zeros_like(target)
            status = torch.full((len(own),), Status.NOT_CONVERGED, device=own.device)
        if len(left := status.nonzero()[:, 0]):
            problem = own[left], quantile[left], target[left], self.typical, MAX_STEPS
            moved[left], _, status[left] = interior_point(self.rows, residual, *problem)
        overshoot = self.design.predictor(moved, -self.residual).mul_(side).mul_(weights)
        return moved, status.masked_fill(overshoot.amax(1) > 0, Status.NOT_CONVERGED)

    def _solve_own_rows(
        self, weights: Tensor, quantile: Tensor, target: Tensor, count: int, n_rows: int
    ) -> tuple[Tensor, Tensor]:
        assert self.inverse is not None
        rough, residual = torch.zeros_like(target), self.residual[self.near].expand_as(weights)
        for _ in range(ROUGH_STEPS):
            gradient = target - self.rows.transposed_product(weights * (residual > 0))
            rough -= gradient @ self.inverse / n_rows
            residual = self.rows.predictor(-rough, self.residual[self.near])
        distance = (residual.abs() / self.se).masked_fill_(weights == 0, torch.inf)
        chosen = distance.topk(count, largest=False, sorted=False).indices
        side = torch.where(residual > 0, weights, -weights).scatter_(1, chosen, 0)
        moved, _, status = interior_point(
            OwnRows(self.rows.matrix[chosen]),
            residual.gather(1, chosen),
            weights.gather(1, chosen),
            quantile,
            target - self.rows.transposed_product(side.clamp(min=0)),
            self.typical,
            MAX_STEPS,
        )
        overshoot = self.rows.predictor(moved, None).sub_(residual).mul_(side)
        return rough + moved, status.masked_fill(overshoot.amax(1) > 0, Status.NOT_CONVERGED)
