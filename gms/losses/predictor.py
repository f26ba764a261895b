"""A fast gradient for a user's loss that sees theta only through a few linear predictors."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import linear

from gms.hardware import chunk_size, spans
from gms.losses.autograd import AutogradObjective, out_of_range
from gms.losses.stand_ins import Predictor, beside, losses_at, predictors_of
from gms.tall import Matrix, whole

# Each product with an array keeps a whitened design of its own.
MAX_PRODUCTS = 3
MAX_PREDICTORS = 16
# A term this many standard errors from zero moves by 0.0002 of one when rounded to float32.
MAX_ROUNDED_TERM = 3000


def with_predictors(objective: AutogradObjective, points: Tensor) -> AutogradObjective:
    """The faster objective, if stand-ins give the loss's own values at some points."""
    # A loss that branches on a value would take one branch for a whole batch of draws.
    if not (objective.divisible and objective.vectorised):
        return objective
    function, data = objective.function, [whole(tensor) for tensor in objective.tensors]
    try:
        values = predictors_of(function, points, data)
        found, _ = (
            losses_at(
                function,
                points.shape[1],
                {predictor: value.to(dtype) for predictor, value in values.items()},
                beside(list(values), data, dtype, points.device),
            ).to(points.device)
            for dtype in (torch.float64, torch.float32)
        )
    except Exception:  # whatever the user's code makes of the stand-ins
        return objective
    truth, n_products = objective.losses(points), sum(one.array is not None for one in values)
    same = found.shape == truth.shape and torch.allclose(found.double(), truth, 1e-10, 1e-12)
    if not (same and 0 < n_products <= MAX_PRODUCTS and len(values) <= MAX_PREDICTORS):
        return objective
    shared = {field.name: getattr(objective, field.name) for field in fields(objective)}
    return PredictorObjective(**shared, predictors=tuple(values))


@dataclass(frozen=True, eq=False)
class PredictorObjective(AutogradObjective):
    """Once whitened, `to` gives it designs and offsets in low precision, for gradients alone.

    Attributes:
        measured: whether the caller checks the rounding. Several predictors may nearly cancel,
            as an intercept and a column of years do, so they are rounded only then.
    """

    predictors: tuple[Predictor, ...] = ()
    measured: bool = False
    designs: tuple[Tensor, ...] = ()
    offsets: tuple[Tensor, ...] = ()
    rest: tuple[Tensor, ...] = ()

    @property
    def rounds(self) -> bool:
        return self.measured or len(self.predictors) == 1

    def for_measuring(self, se: Tensor) -> Self:
        """A lone term's rounding is one number, which a trial could find small by luck."""
        assert self.centre is not None
        lone = [one.terms[0] for one in self.predictors if one.array is None]
        resolved = (self.centre.abs() < MAX_ROUNDED_TERM * se)[lone].all()
        return replace(self, measured=bool(resolved))

    @torch.enable_grad()
    def is_steady(self, spread: Tensor) -> bool:
        """Whether no row's curvature vanishes or jumps within half a standard error."""
        assert self.centre is not None and self.basis is not None
        data = [whole(tensor) for tensor in self.tensors]
        rest = beside(self.predictors, data, torch.float64, self.centre.device)
        fitted = {one: one.of(self.centre[None], data).expand(3, -1) for one in self.predictors}
        for predictor, value in fitted.items():
            shifts = (spread.square() @ predictor.of(self.basis.T, data).square_()).sqrt_()
            z = value + shifts.expand(self.n_rows) * shifts.new_tensor([[0], [-0.5], [0.5]])
            moved = fitted | {predictor: z.requires_grad_()}
            try:
                losses = losses_at(self.function, len(self.centre), moved, rest)
                (slopes,) = torch.autograd.grad(losses.sum(), z, create_graph=True)
                (curvature,) = torch.autograd.grad(slopes.sum(), z)
            except Exception:  # whatever the user's code makes of the stand-ins
                return False
            curvature = curvature + 1e-6 * curvature.mean()
            if not (((curvature[1:] / curvature[0]).log().abs() < 3) & (curvature[0] > 0)).all():
                return False
        return True

    def with_data(self, data: Sequence[Matrix]) -> Self:
        return super().with_data(data)._unrounded()

    def around(self, centre: Tensor, basis: Tensor) -> Self:
        return super().around(centre, basis)._unrounded()

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        moved = super().to(device, dtype)._unrounded(measured=self.measured)
        if dtype == torch.float64 or not self.rounds or self.centre is None or self.basis is None:
            return moved
        data, designs, offsets = [whole(tensor) for tensor in self.tensors], [], []
        for one in self.predictors:
            precision = torch.float32 if one.array is None else dtype
            designs.append(one.of(self.basis.T, data).to(precision).to(device).T)
            offsets.append(one.of(self.centre[None], data).float().to(device))
        rest = beside(self.predictors, data, torch.float32, device)
        return replace(moved, designs=tuple(designs), offsets=tuple(offsets), rest=rest)

    @torch.enable_grad()
    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        if self.designs:
            with suppress(Exception):  # the loss has done something new with the stand-ins
                return self._traced_gradient(theta, weights)
        return super().gradient(theta, weights, eta)

    def _traced_gradient(self, theta: Tensor, weights: Tensor) -> Tensor:
        assert self.centre is not None
        # Each table holds a predictor's changes, and then the loss's slopes in it.
        tables = [linear(theta.detach().to(design.dtype), design) for design in self.designs]
        for draws in spans(len(theta), chunk_size(16 * self.n_rows, theta.device)):
            pairs = zip(self.offsets, tables, strict=True)
            z = [torch.add(offset, table[draws]).requires_grad_() for offset, table in pairs]
            values = dict(zip(self.predictors, z, strict=True))
            losses = losses_at(self.function, len(self.centre), values, self.rest)
            if out_of_range(losses, weights[draws]).any():
                raise FloatingPointError
            shares = weights[draws].to(losses.dtype)
            slopes = torch.autograd.grad(losses, z, shares, materialize_grads=True)
            for table, slope in zip(tables, slopes, strict=True):
                table[draws] = slope
        parts = zip(tables, self.designs, strict=True)
        return torch.stack([(table @ design).to(theta.dtype) for table, design in parts]).sum(0)

    def _unrounded(self, *, measured: bool = False) -> Self:
        return replace(self, measured=measured, designs=(), offsets=(), rest=())
