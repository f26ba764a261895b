"""An objective in other coordinates, for a loss that cannot absorb them into its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.losses.objective import Objective
from gms.tall import Matrix


@dataclass(frozen=True, eq=False)
class Rebased(Objective):
    """`inner` as a function of u, where theta = centre + basis u."""

    inner: Objective
    centre: Tensor
    basis: Tensor

    @property
    def data(self) -> tuple[Matrix, ...]:
        return self.inner.data

    @property
    def steady(self) -> bool:
        return self.inner.steady

    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.inner.losses(self._outer(theta), eta).to(theta)

    def value(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.inner.value(self._outer(theta), weights, eta).to(theta)

    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        return (self.inner.gradient(self._outer(theta), weights, eta) @ self.basis).to(theta)

    def run_gradients(self, theta: Tensor, weights: Tensor | None, eta: Tensor | None) -> Tensor:
        return self.inner.run_gradients(self._outer(theta), weights, eta) @ self.basis

    def hessian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.basis.T @ self.inner.hessian(self._outer(theta), weights, eta) @ self.basis

    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        return self.inner.scores(self._outer(theta), eta) @ self.basis

    def with_data(self, data: Sequence[Matrix]) -> "Rebased":
        return replace(self, inner=self.inner.with_data(data))

    def around(self, centre: Tensor, basis: Tensor) -> "Rebased":
        return Rebased(self.inner, self._outer(centre), self.basis @ basis)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Rebased":
        inner = self.inner.to(device, dtype)
        like = inner.data[0]
        return Rebased(
            inner, *(t.to(like.dtype).to(like.device) for t in (self.centre, self.basis))
        )

    def _outer(self, points: Tensor) -> Tensor:
        return self.centre + points.to(self.centre.device).to(self.centre.dtype) @ self.basis.T
