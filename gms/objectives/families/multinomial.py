"""Multinomial logistic regression, whose predictors all share one design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.basics.capabilities import SEPARABLE, Capability
from gms.basics.coordinates import Coordinates
from gms.designs.blocks import Matrix, materialised, rowwise, triangle
from gms.designs.design import DenseDesign
from gms.losses.glm import GLM
from gms.objectives.base import Objective, Reparametrised
from gms.objectives.predictors import orthonormal_basis


def log_chances(z: Tensor) -> Tensor:
    """From (B, K, n) log odds against the base category, (B, K + 1, n) log probabilities."""
    return torch.nn.functional.pad(z, (0, 0, 1, 0)).log_softmax(1)


@dataclass(frozen=True, eq=False)
class Multinomial(Objective):
    """Theta holds each category's coefficients in turn, after the base's, which are zero.

    `outcomes` marks each row's category, (n, K + 1).
    """

    design: DenseDesign
    outcomes: Tensor

    @property
    def name(self) -> str:
        return "multinomial"

    @property
    def capabilities(self) -> Capability:
        return GLM | SEPARABLE | Capability.SINGLE_PRECISION

    @property
    def data(self) -> tuple[Matrix, ...]:
        return self.design.matrix, self.outcomes

    def with_data(self, data: Sequence[Matrix]) -> "Multinomial":
        matrix, outcomes = map(materialised, data)
        return Multinomial(DenseDesign(matrix), outcomes)

    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        return -(log_chances(self._predictors(theta)) * self.outcomes.T).sum(1)

    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        slopes = self._residuals(theta) * weights[:, None]
        return self.design.transposed_product(slopes).flatten(1).to(theta.dtype)

    def gradient_at(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.gradient(theta, weights)

    def jacobian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        chances, width = log_chances(self._predictors(theta)).exp_(), self.design.matrix.shape[1]
        count = chances.shape[1]
        blocks = chances.new_zeros(len(theta), count, width, count, width)
        # Built from each pair of categories, since 1 - p loses its digits as the data separate.
        for one, other in torch.triu_indices(count, count, 1).T.tolist():
            gram = self.design.gram(chances[:, one] * chances[:, other] * weights)
            blocks[:, one, :, other] = blocks[:, other, :, one] = -gram
            blocks[:, one, :, one] += gram
            blocks[:, other, :, other] += gram
        return blocks[:, 1:, :, 1:].reshape(len(theta), theta.shape[1], -1)

    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        def products(residuals: Tensor, rows: Tensor) -> Tensor:
            return (residuals[:, :, None] * rows[:, None]).flatten(1)

        return rowwise(products, self._residuals(theta[None])[0].T, self.design.matrix)

    def in_coordinates(self, coordinates: Coordinates) -> Objective:
        """On orthonormal columns, which lose least to rounding."""
        upper = triangle(self.design.matrix)
        if (
            len(upper) < upper.shape[1]
            or (upper.diagonal().abs() <= 1e-10 * upper.norm(dim=0)).any()
        ):
            return Reparametrised(self, coordinates)
        upper = upper / self.n_rows**0.5
        columns = torch.linalg.solve_triangular(upper, self.design.matrix, upper=True, left=False)
        rotation = self._for_each(upper)
        rotated = Coordinates(rotation @ coordinates.centre, rotation @ coordinates.basis)
        return Reparametrised(replace(self, design=DenseDesign(columns.contiguous())), rotated)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Multinomial":
        dtype = torch.promote_types(dtype, torch.float32)
        outcomes = self.outcomes.T.contiguous().to(dtype).to(device).T
        return self.with_data([self.design.to(device, dtype).matrix, outcomes])

    def first_guess(self, mass: Tensor, start: Tensor) -> Coordinates:
        return Coordinates(start, self._for_each(orthonormal_basis(mass, self.design.matrix)))

    def _for_each(self, matrix: Tensor) -> Tensor:
        return torch.block_diag(*[matrix] * (self.outcomes.shape[1] - 1))

    def _predictors(self, theta: Tensor) -> Tensor:
        by_category = theta.reshape(-1, self.design.matrix.shape[1])
        return self.design.predictor(by_category, None).view(len(theta), -1, self.n_rows)

    def _residuals(self, theta: Tensor) -> Tensor:
        """Probability less outcome, for each category but the base, (B, K, n)."""
        z = self._predictors(theta)
        top = z.amax(1, keepdim=True).clamp_(min=0)
        odds = z.sub_(top).exp_()
        return odds.div_(odds.sum(1, keepdim=True).add_(top.neg_().exp_())).sub_(
            self.outcomes.T[1:]
        )
