"""A GLM as weighted least squares, and the blocks of its hat matrix that belong to its units."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.devices import check_memory, chunk_size, spans
from gms.designs.blocks import Matrix, group_totals, rows_of, rowwise, triangle
from gms.solvers import Problem
from gms.weights.units import Units

# What least squares and the GLMs declare. Their design holds every effect that is fitted.
GLM = Capability.REGRESSION | Capability.ROW_LOSSES | Capability.SMOOTH | Capability.LIKELIHOOD
# One minus a leverage is zero below this: the unit is fitted exactly, and has no residual there.
EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The least squares of a scoring step, with the roots of its weights multiplied in.

    Attributes:
        design: Z, (n, p), whose columns are orthonormal. The hat matrix is Z Z'.
        residuals: Pearson's, (n, k).
        roots: the roots of the working weights, (n, 1).
        basis: how the parameters move with the coefficients of Z.
    """

    design: Matrix
    residuals: Tensor
    roots: Tensor
    basis: Tensor
    units: Units

    @classmethod
    def at(cls, theta: Tensor, basis: Tensor, problem: Problem, eta: Tensor | None) -> Self:
        """`basis` is whitened by a triangular change, so the first j columns keep their span."""
        regression, mass = problem.objective.as_regression(), problem.mass
        z, y = regression.predictor(theta[None]), regression.response
        # A chance that rounds to zero or one leaves no information, but may leave a score.
        roots = (regression.loss.information(z, y, eta).clamp(min=1e-100) * mass).sqrt().T
        design = rowwise(torch.mul, regression.matrix @ basis, roots)
        factor = triangle(design)
        factor *= factor.diagonal().sign()[:, None]
        inverse = torch.linalg.solve_triangular(factor, torch.eye(len(theta)).to(z), upper=True)
        scores = -regression.loss.slope_(z, y, eta).T * mass[:, None]
        residuals = torch.where(roots > 0, scores / roots, 0)
        return cls(design @ inverse, residuals, roots, basis @ inverse, problem.units)

    @property
    def counts(self) -> Tensor:
        """How many identical observations each unit stands for, and at least one: (G, 1)."""
        return torch.from_numpy(self.units.multiplicity).to(self.roots).clamp(min=1)[:, None]

    def totals(self, by_row: Matrix) -> Matrix:
        """The sum of each unit's rows."""
        if self.units.of_row is None:
            return by_row
        return group_totals(by_row, torch.from_numpy(self.units.of_row), self.units.size)

    def inflated(self, power: float) -> Matrix:
        """Each unit's rows of Z, times (I - H)^-power for its own block H of the hat matrix.

        The inverse is Moore and Penrose's, so a cluster may have an effect of its own.
        """

        def for_rows(block: Tensor, counts: Tensor) -> Tensor:
            return block * inverse_power(1 - block.square().sum(1, keepdim=True) / counts, power)

        def for_blocks(gram: Tensor) -> Tensor:
            leverages, axes = torch.linalg.eigh(gram)
            return axes * inverse_power(1 - leverages, power)[:, None] @ axes.mT

        if self.units.of_row is None:
            return rowwise(for_rows, self.design, self.counts)
        found = self.blank()
        for rows, z in self.clusters():
            wide = z.shape[1] < z.shape[2]
            found[rows] = for_blocks(z @ z.mT) @ z if wide else z @ for_blocks(z.mT @ z)
        return found

    def blank(self) -> Tensor:
        check_memory(*self.design.shape)
        return self.roots.new_zeros(self.design.shape)

    def clusters(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of clusters of one size: the numbers of their rows with weight, and Z there."""
        assert self.units.of_row is not None
        used = np.flatnonzero(self.roots.cpu().numpy())
        labels, width = self.units.of_row[used], self.design.shape[1]
        sizes = np.bincount(labels)[labels]
        ordered = torch.from_numpy(used[np.lexsort((labels, sizes))]).to(self.roots.device)
        lengths, n_rows = np.unique(sizes, return_counts=True)
        for size, part in zip(lengths.tolist(), ordered.split(n_rows.tolist()), strict=True):
            rows = part.view(-1, size)
            for batch in spans(len(rows), chunk_size(size * max(size, width), rows.device, 1)):
                z = rows_of(self.design, rows[batch].flatten())
                yield rows[batch], z.view(-1, size, width)


def inverse_power(values: Tensor, power: float) -> Tensor:
    return torch.where(values > EXACT, values.clamp(min=EXACT) ** -power, 0)
