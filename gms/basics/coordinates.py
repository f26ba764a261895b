"""Coordinates around a fit, in which solvers and samplers meet a well-scaled problem."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Coordinates:
    """theta = centre + basis u, for a (p,) centre and a (p, k) basis. A value of u is a *point*.

    They are *whitened* if the loss's Hessian in u is the identity.
    """

    centre: Tensor
    basis: Tensor

    @classmethod
    def shifted(cls, centre: Tensor) -> "Coordinates":
        """The parameters' own scales, measured from `centre`."""
        return cls(centre, torch.diag(torch.ones_like(centre)))

    @property
    def origin(self) -> Tensor:
        """The point at the centre, as a batch of one: (1, k)."""
        return self.basis.new_zeros(1, self.basis.shape[1])

    def params(self, points: Tensor) -> Tensor:
        """From (..., k) points to (..., p) parameters, in the coordinates' own precision."""
        points = points.to(self.centre.device).to(self.centre.dtype)
        return torch.nn.functional.linear(points, self.basis, self.centre)

    def points(self, params: Tensor) -> Tensor:
        """The inverse of `params`, for a square basis."""
        return torch.linalg.solve(self.basis, (params - self.centre).t()).t()

    def then(self, inner: "Coordinates") -> "Coordinates":
        """Coordinates of the points themselves, as coordinates of the parameters."""
        return Coordinates(self.params(inner.centre), self.basis @ inner.basis)

    def to(self, *where: Any) -> "Coordinates":
        return Coordinates(self.centre.to(*where), self.basis.to(*where))
