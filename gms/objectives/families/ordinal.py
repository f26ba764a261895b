"""Ordinal regression: slopes, then cut points."""

import torch
from torch import Tensor

from gms.basics.coordinates import Coordinates
from gms.designs.blocks import Matrix, rowwise
from gms.designs.design import Design
from gms.losses.ordinal import Ordinal
from gms.objectives.predictors import PredictorObjective, orthonormal_basis


class OrdinalRegression(PredictorObjective):
    """logit P(y <= k) = cut point k - x'beta - offset, as in R's polr."""

    @classmethod
    def of(
        cls, matrix: Matrix, category: Tensor, n_levels: int, offset: Tensor | None = None
    ) -> "OrdinalRegression":
        def with_cut(block: Tensor, cut: Tensor) -> Tensor:
            marks = cut[:, None] == torch.arange(n_levels - 1, device=cut.device)
            return torch.cat([-block, marks], 1)

        designs = (Design.of(rowwise(with_cut, matrix, cut)) for cut in (category, category - 1))
        has_cuts = (category < n_levels - 1).double(), (category > 0).double()
        offsets = () if offset is None else (-offset, -offset)
        return cls(Ordinal(), tuple(designs), has_cuts, offsets)

    def first_guess(self, mass: Tensor, start: Tensor) -> Coordinates:
        """The reader's start has the cut points in order."""
        upper, lower = (design.matrix for design in self.designs)
        has_upper = self.responses[0][:, None] > 0
        return Coordinates(
            start, orthonormal_basis(mass, rowwise(torch.where, has_upper, upper, lower))
        )
