"""A regression's scores where a null hypothesis holds, and the t statistics of their draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from gms import ConvergenceError
from gms.toolkit import (
    Coordinates,
    Matrix,
    Solver,
    Status,
    WorkingModel,
    materialised,
    newton,
    rowwise,
    sum_blocks,
    take_rows,
)

# Gives, for each draw, the sum of a matrix's rows times a power of their units' factors.
Sums = Callable[[Matrix, int], Tensor]
# A variance that cancels to this share of its parts is zero but for rounding.
CANCELLED = 1e-12
TOO_FAR = "The model has no fit under a null this far from the estimate. Test a nearer one."


@dataclass(frozen=True)
class Statistics:
    """The t statistics a'x / sqrt(x'Vx) of B samples, whose residuals mix k vectors by x."""

    numerators: np.ndarray
    variances: np.ndarray

    def sizes(self, mix: np.ndarray) -> np.ndarray:
        variances = self.variances.reshape(len(self.variances), -1) @ np.outer(mix, mix).ravel()
        return np.abs(self.numerators @ mix) / np.sqrt(variances.clip(min=1e-200))


class Restricted:
    """A regression in whitened coordinates, of which only the last moves the tested contrast."""

    def __init__(self, solver: Solver, contrast: Tensor) -> None:
        problem, fit = solver.problem, solver.coordinates(0)
        direction = contrast @ fit.basis
        rotation = torch.linalg.qr(direction[:, None], mode="complete").Q.flip(1)
        rotation[:, -1] = direction / direction.norm()
        self.problem, self.setting = problem, solver.setting_at(0)
        self.fit = Coordinates(fit.centre, fit.basis @ rotation)
        self._scale = float(direction.norm())
        self.regression = problem.objective.as_regression()

    def refit(self, shift: float) -> Tensor:
        """The parameters that fit best among those whose contrast is the estimate's + shift."""
        basis, problem = self.fit.basis, self.problem
        free = Coordinates(self.fit.centre + basis[:, -1] * shift / self._scale, basis[:, :-1])
        if len(basis) == 1:
            return free.centre
        objective, variance = self.regression.in_coordinates(free), 1 / len(problem.mass)
        point, status = newton(objective, problem.mass[None], self.setting, free.origin, variance)
        if status != Status.CONVERGED:
            raise ConvergenceError(TOO_FAR)
        return free.params(point)[0]

    def working(self, theta: Tensor) -> WorkingModel:
        working = WorkingModel.at(theta, self.fit.basis, self.problem, self.setting.eta)
        if not (working.basis.isfinite().all() and working.residuals.isfinite().all()):
            raise ConvergenceError(TOO_FAR)
        return working


def last_column(working: WorkingModel) -> Tensor:
    """What the other columns leave of the tested one, (n, 1)."""
    return materialised(rowwise(lambda block: block[:, -1:], working.design))


def jackknifed(working: WorkingModel) -> WorkingModel:
    """With each unit's residuals from the restricted fit without that unit."""
    if working.design.shape[1] == 1:
        return working
    free = replace(working, design=rowwise(lambda block: block[:, :-1], working.design))
    scores, of_row = _scores(free, free.residuals), working.units.of_row
    scores = rowwise(torch.div, scores, working.counts)
    own = scores if of_row is None else _spread(materialised(scores), of_row)

    def steps(z: Tensor, s: Tensor) -> Tensor:
        return (z[:, None] * s.unflatten(1, (-1, z.shape[1]))).sum(2)

    moved = materialised(rowwise(steps, free.inflated(1), own))
    return replace(working, residuals=working.residuals + moved)


def statistics(working: WorkingModel, sums: Sums) -> Statistics:
    """Of least-squares refits to the residuals times their units' factors.

    With factors v and scores s, a refit moves by d = sum v s. A unit's influence on the last
    coordinate is then v q - h'd, where q is the last entry of s, and h the last column of
    the unit's Gram matrix. Its sum of squares is expanded, so that no unit is held by draw.
    """
    k, counts = working.residuals.shape[1], working.counts
    scores, grams = _scores(working, working.residuals), _scores(working, last_column(working))
    if len(used := torch.from_numpy(np.flatnonzero(working.units.multiplicity))) < len(counts):
        scores, grams, counts = take_rows(scores, used), take_rows(grams, used), counts[used]
    n_units, p = grams.shape
    own = materialised(rowwise(lambda block: block[:, p - 1 :: p], scores))
    if n_units < p:  # as with cluster effects: only the products h'd are needed
        scores = (materialised(scores).view(-1, k, p) @ materialised(grams).T).flatten(1)
        grams, p = torch.eye(n_units).to(own), n_units

    def columns(s: Tensor, q: Tensor, h: Tensor, count: Tensor) -> Tensor:
        return torch.cat([q, s, (q[..., None] * h[:, None]).flatten(1) / count], 1)

    totals = sums(rowwise(columns, scores, own, grams, counts), 1)
    moves, crossed = totals[:, k:].unflatten(1, (2, k, p)).unbind(1)
    squares = sums((own[..., None] * own[:, None]).flatten(1) / counts, 2).view(-1, k, k)
    middle = sum_blocks(lambda h, count: h.T @ (h / count), grams, counts)
    half = torch.einsum("bip,bjp->bij", moves @ middle / 2 - crossed, moves)
    variances = squares + half + half.mT
    kept = variances.diagonal(0, 1, 2) > CANCELLED * squares.diagonal(0, 1, 2)
    variances *= kept[:, None] & kept[..., None]
    return Statistics(totals[:, :k].cpu().numpy().copy(), variances.cpu().numpy())


def _scores(working: WorkingModel, residuals: Tensor) -> Matrix:
    """Each unit's, for k vectors of residuals: (G, k * p)."""
    by_row = rowwise(lambda z, r: (r[..., None] * z[:, None]).flatten(1), working.design, residuals)
    return working.totals(by_row)


def _spread(by_unit: Tensor, of_row: np.ndarray) -> Matrix:
    return rowwise(by_unit.__getitem__, torch.from_numpy(of_row).to(by_unit.device))
