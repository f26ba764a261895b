"""The within transformation: what weighted least squares on some factors leaves of a column.

The first factor's effects are group means. The others' solve the equations that remain, by
conjugate gradients, which need about the square root of the steps of alternating projections.
Where those factors have few levels, a Cholesky factor of the equations makes it one or two steps.
"""

from functools import cached_property

import torch
from torch import Tensor

from gms.designs.factors import Factors

# The squared residual of the equations, as a share of the column's sum of squares. The error in a
# Gram matrix is at most this times their condition number, which is 4e9 for a chain of 1e5 levels.
TOLERANCE = 1e-20
MAX_STEPS = 20_000
# The equations are singular, once for each disconnected part of the panel. Any solution will do.
RIDGE = 1e-11
# They are factorised if that takes fewer multiplications for each row than conjugate gradients
# usually do, and the first factor's table with the others has at most this many cells (128 MB).
MAX_FACTORING_COST, MAX_TABLE_CELLS = 8000, 2**24


def factorises(factors: Factors) -> bool:
    first, rest = factors.sizes[0], factors.rest.n_levels
    cheap = (first + rest / 6) * rest**2 <= MAX_FACTORING_COST * len(factors.codes[0])
    return cheap and first * rest <= MAX_TABLE_CELLS


def cells_for_each_draw(factors: Factors, n_columns: int) -> int:
    """The size of the largest working array."""
    table = factors.n_levels * factors.rest.n_levels * factorises(factors)
    return max(table, n_columns * len(factors.codes[0]))


def reciprocal(totals: Tensor) -> Tensor:
    """Zero for a level that has no weight."""
    return torch.where(totals.abs() > 1e-300, 1 / totals, 0)


class Within:
    """The transformation under each of (B, n) weight vectors, which may leave levels out."""

    def __init__(self, factors: Factors, weights: Tensor) -> None:
        self.first, self.rest, self.weights = factors.each[0], factors.rest, weights[:, None]
        self.factorises = factorises(factors)
        self.shares = reciprocal(self.first.sums(self.weights))

    def __call__(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals of (B or 1, k, n) columns, and for each draw whether all converged."""
        residuals = self._demeaned(columns)
        if not self.rest.codes:
            return residuals, torch.ones_like(self.shares[:, 0, 0], dtype=torch.bool)
        limit = TOLERANCE * (columns.square() @ self.weights.abs().mT)
        step, gradient = self._preconditioned(residuals)
        direction, size = step, _dot(step, gradient)
        for _ in range(MAX_STEPS):
            if not (going := size > limit).any():
                break
            change = self._demeaned(self.rest.spread(direction))
            curvature = change.square() @ self.weights.mT
            # Only negative weights, or overflow, leave no curvature. Such a draw has failed.
            length = torch.where(curvature > 0, size / curvature, torch.nan)
            residuals.addcmul_(change, length.masked_fill_(~going, 0), value=-1)
            # From the residuals themselves, since an updated gradient drifts from the true one.
            step, gradient = self._preconditioned(residuals)
            size, previous = _dot(step, gradient), size
            direction = torch.where(going, step + size / previous * direction, 0)
        return residuals, (size <= limit).flatten(1).all(1)

    def precisely(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """With an error that goes with the residuals' own size, however much was taken out."""
        return self(self(columns)[0])

    def _demeaned(self, columns: Tensor) -> Tensor:
        means = self.first.sums(columns * self.weights).mul_(self.shares)
        fitted = self.first.spread(means)
        return torch.sub(columns, fitted, out=fitted)

    def _preconditioned(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """A step for the effects, and the gradient that it comes from."""
        gradient = self.rest.sums(residuals * self.weights)
        scaled = gradient * self._scales
        if self.factorises:
            half = torch.linalg.solve_triangular(self._cholesky, scaled.mT, upper=False)
            scaled = torch.linalg.solve_triangular(self._cholesky.mT, half, upper=True).mT
        return scaled * self._scales, gradient

    @cached_property
    def _scales(self) -> Tensor:
        return reciprocal(self.rest.sums(self.weights.abs())).sqrt_()

    @cached_property
    def _cholesky(self) -> Tensor:
        weights = self.weights[:, 0]
        table = self.first.crossed(self.rest, weights)
        equations = self.rest.crossed(self.rest, weights) - (table.mT * self.shares) @ table
        identity = torch.eye(self.rest.n_levels).to(weights)
        scaled = equations * self._scales * self._scales.mT + RIDGE * identity
        factor, failed = torch.linalg.cholesky_ex(scaled)
        return torch.where(failed[:, None, None] > 0, identity, factor)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
