"""A fast gradient for a user's loss that sees theta only through `X @ theta`.

Such a loss is found by calling it with stand-ins for theta and X, whose product is a whole batch of
linear predictors. Anything else that it does with them fails, and then it takes the general path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from gms.hardware import chunk_size, spans
from gms.losses.autograd import AutogradObjective
from gms.tall import Matrix, whole


class _StandIn:
    """Theta; or with a `product`, the design."""

    def __init__(self, product: Tensor | None = None) -> None:
        self.product = product

    def __matmul__(self, other: Any) -> Tensor:
        if self.product is None or not (isinstance(other, _StandIn) and other.product is None):
            raise TypeError("not the linear predictor")
        return self.product.clone()  # the loss may change it in place

    matmul = mv = __matmul__

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function in (torch.matmul, torch.mv) and isinstance(args[0], cls) and not kwargs:
            return args[0] @ args[1]
        return NotImplemented


def of_predictor(function: Callable[..., Tensor], z: Tensor, rest: Sequence[Tensor]) -> Tensor:
    """The (B, n) losses at linear predictors z."""
    return function(_StandIn(), _StandIn(z), *rest)


def has_predictor(objective: AutogradObjective, points: Tensor) -> bool:
    """Whether the stand-ins give the loss's own values at some points, in single precision too."""
    design, *rest = map(whole, objective.tensors)
    if (
        not objective.divisible
        or design.shape[1:] != points.shape[1:]
        or not design.is_floating_point()
    ):
        return False
    try:
        found = of_predictor(objective.function, points @ design.T, rest)
        of_predictor(objective.function, (points @ design.T).float(), _rounded(rest, torch.float32))
    except Exception:  # whatever the user's code makes of the stand-ins
        return False
    truth = objective.losses(points)
    return found.shape == truth.shape and torch.allclose(found, truth, 1e-10, 1e-12)


@dataclass(frozen=True, eq=False)
class PredictorObjective(AutogradObjective):
    """Once whitened, `to` gives it a design and an offset in low precision, for gradients alone."""

    design: Tensor | None = None
    offset: Tensor | None = None
    rest: tuple[Tensor, ...] = ()

    @classmethod
    def like(cls, objective: AutogradObjective) -> "PredictorObjective":
        names = (field.name for field in fields(AutogradObjective))
        return cls(**{name: getattr(objective, name) for name in names})

    @property
    def rounds(self) -> bool:
        return True

    @torch.enable_grad()
    def is_steady(self, spread: Tensor) -> bool:
        """Whether no row's curvature vanishes or jumps within half a standard error."""
        assert self.centre is not None and self.basis is not None
        design, *rest = map(whole, self.tensors)
        shifts = ((design @ self.basis).square_() @ spread.square()).sqrt_()
        z = design @ self.centre + shifts * shifts.new_tensor([[0], [-0.5], [0.5]])
        try:
            losses = of_predictor(self.function, z.requires_grad_(), rest)
            (slopes,) = torch.autograd.grad(losses.sum(), z, create_graph=True)
            (curvature,) = torch.autograd.grad(slopes.sum(), z)
        except (ValueError, RuntimeError):
            return False
        curvature = curvature + 1e-6 * curvature.mean()
        return bool(((curvature[1:] / curvature[0]).log().abs() < 3).all() & (curvature > 0).all())

    def with_data(self, data: Sequence[Matrix]) -> "PredictorObjective":
        return PredictorObjective.like(super().with_data(data))

    def around(self, centre: Tensor, basis: Tensor) -> "PredictorObjective":
        return PredictorObjective.like(super().around(centre, basis))

    def to(self, device: torch.device, dtype: torch.dtype) -> "PredictorObjective":
        moved = PredictorObjective.like(super().to(device, dtype))
        if dtype == torch.float64 or self.centre is None or self.basis is None:
            return moved
        design, *rest = map(whole, self.tensors)
        return replace(
            moved,
            design=(self.basis.T @ design.T).to(dtype).to(device).T,
            offset=(design @ self.centre).float().to(device),
            rest=tuple(tensor.to(device) for tensor in _rounded(rest, torch.float32)),
        )

    @torch.enable_grad()
    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        if self.design is None or self.offset is None:
            return super().gradient(theta, weights, eta)
        slopes = linear(theta.detach().to(self.design.dtype), self.design)
        for draws in spans(len(theta), chunk_size(16 * self.n_rows, theta.device)):
            z = torch.add(self.offset, slopes[draws]).requires_grad_()
            try:
                losses = of_predictor(self.function, z, self.rest)
            except ValueError:  # out of the loss's range, as in `_alone`
                losses = z * torch.nan
            slopes[draws] = torch.autograd.grad(losses, z, weights[draws].to(losses.dtype))[0]
        return (slopes @ self.design).to(theta.dtype)


def _rounded(tensors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
    return [tensor.to(dtype) if tensor.is_floating_point() else tensor for tensor in tensors]
