"""Mini-batches of rows, and each chain's gradient on its own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.losses import AutogradObjective, LinearObjective, Objective
from gms.tall import is_mapped, whole


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of a loss in preconditioned coordinates. `loss` says what to do with `data`."""

    loss: Objective
    eta: Tensor | None
    data: tuple[Tensor, ...]
    weights: Tensor | None

    @classmethod
    def of(cls, objective: Objective, eta: Tensor | None, weights: Tensor | None) -> "Batch":
        return cls(objective, eta, tuple(map(whole, objective.data)), weights)

    def __len__(self) -> int:
        return len(self.data[0])

    def __getitem__(self, rows: slice) -> "Batch":
        weights = None if self.weights is None else self.weights[rows]
        return Batch(self.loss, self.eta, tuple(tensor[rows] for tensor in self.data), weights)

    def copy(self) -> "Batch":
        """Free of the larger batch that this may be a view of."""
        weights = None if self.weights is None else self.weights.clone()
        data = tuple(tensor.clone() for tensor in self.data)
        return Batch(self.loss.rows(torch.zeros(0, dtype=torch.long)), self.eta, data, weights)

    def joined(self, later: "Batch") -> "Batch":
        data = tuple(torch.cat(pair) for pair in zip(self.data, later.data, strict=True))
        if self.weights is None or later.weights is None:
            return replace(later, data=data)
        return replace(later, data=data, weights=torch.cat([self.weights, later.weights]))

    def gradient(self, points: Tensor) -> Tensor:
        """Deal the rows into R equal runs. The C points, (R, C, p), of each share its run."""
        data = [tensor.unflatten(0, (len(points), -1)) for tensor in self.data]
        weights = None if self.weights is None else self.weights.view(len(points), 1, -1)
        if isinstance(self.loss, AutogradObjective):
            return _autograd(self.loss, points, data, weights)
        assert isinstance(self.loss, LinearObjective)
        design, response, *offset = data
        predictor = points.to(design.dtype) @ design.mT
        if offset:
            predictor += offset[0][:, None]
        slopes = self.loss.loss.slope_(predictor, response[:, None], self.eta)
        return ((slopes if weights is None else slopes.mul_(weights)) @ design).double()


def for_gathering(objective: Objective) -> Objective:
    """A whitened objective, with its rows laid out so that picking some is quick."""
    if not isinstance(objective, LinearObjective) or is_mapped(objective.design):
        return objective
    # Whitened columns are near one in size, but a response may be beyond float32's range.
    single = 1e-12 < float(objective.response.abs().max()) < 1e12 or objective.loss.binary
    dtype, device = torch.float32 if single else torch.float64, objective.response.device
    design = whole(
        objective.design, torch.empty(objective.design.shape, dtype=dtype, device=device)
    )
    vectors = (whole(vector).to(dtype) for vector in objective.data[1:])
    return LinearObjective(objective.loss, design, *vectors)


@torch.enable_grad()
def _autograd(
    objective: AutogradObjective, points: Tensor, data: list[Tensor], weights: Tensor | None
) -> Tensor:
    at = points.detach().requires_grad_()
    losses = objective.losses_in_runs(at, data)
    total = (losses if weights is None else losses * weights).sum()
    return torch.autograd.grad(total, at)[0]
