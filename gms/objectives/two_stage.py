"""Two-stage least squares, whose first stage is fitted again under each weight vector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.devices import precise_device
from gms.designs.blocks import Matrix, materialised
from gms.designs.design import Design
from gms.objectives.base import Objective
from gms.objectives.predictors import orthonormal_basis

# An instrument that a draw leaves without rows drops out, under this share of ridge.
RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class TwoStage(Objective):
    """Half the squared length of the residuals' projection on the instruments.

    Attributes:
        table: the instruments, orthonormal and with the exogenous columns first; the first stage's
            residuals for each endogenous column; and the response.
        loadings: what makes the design from all but the last of those columns.
        endogenous: the places of those columns among the terms.
    """

    table: Design
    loadings: Tensor
    endogenous: tuple[int, ...]

    @classmethod
    def of(
        cls, design: Tensor, instruments: Tensor, y: Tensor, mass: Tensor, endogenous: Sequence[int]
    ) -> "TwoStage":
        white = instruments @ orthonormal_basis(mass, instruments)
        slopes, places = (white.T * mass) @ design, list(endogenous)
        residuals = (design - white @ slopes)[:, places]
        table = Design.of(torch.cat([white, residuals, y[:, None]], dim=1))
        own = torch.eye(design.shape[1]).to(design)[places]
        return cls(table, torch.cat([slopes, own]), tuple(places))

    @property
    def name(self) -> str:
        return "two-stage least squares"

    @property
    def capabilities(self) -> Capability:
        return Capability.VALUE | Capability.SMOOTH | Capability.CONVEX | Capability.INSTRUMENTS

    @property
    def data(self) -> tuple[Matrix, ...]:
        return (self.table.matrix,)

    @property
    def n_instruments(self) -> int:
        """With the exogenous columns, which are their own."""
        return len(self.loadings) - len(self.endogenous)

    def with_data(self, data: Sequence[Matrix]) -> "TwoStage":
        return replace(self, table=Design.of(data[0]), loadings=self.loadings.to(data[0].device))

    def to(self, device: torch.device, dtype: torch.dtype) -> "TwoStage":
        return self.with_data([materialised(self.table.matrix).to(precise_device(device))])

    def projected(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A and b, (B, q, p) and (B, q, 1), for which the value is |A theta - b|^2 / 2."""
        q, weights = self.n_instruments, weights.to(self.loadings)
        gram = self.table.gram(weights)[:, :q]
        ridge = RIDGE * weights.sum(1)[:, None, None] * torch.eye(q).to(gram)
        factor = torch.linalg.cholesky_ex(gram[..., :q] + ridge).L
        white = torch.linalg.solve_triangular(factor, gram, upper=False)
        return white[..., :-1] @ self.loadings, white[..., -1:]

    def value(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        design, response = self.projected(weights)
        return (design @ theta[..., None] - response).square().sum((1, 2)) / 2

    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        design, response = self.projected(weights)
        return (design.mT @ (design @ theta[..., None] - response))[..., 0]

    def jacobian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        design = self.projected(weights)[0]
        return design.mT @ design

    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        """Those of the usual sandwich, without a part that valid instruments make small."""
        return self.fitted_design() * -self.residuals(theta)[:, None]

    def fitted_design(self) -> Tensor:
        """The design as the first stage predicts it, (n, p)."""
        q = self.n_instruments
        return materialised(self.table.matrix)[:, :q] @ self.loadings[:q]

    def residuals(self, theta: Tensor) -> Tensor:
        return self.table.matrix @ torch.cat([self.loadings @ -theta, theta.new_ones(1)])
