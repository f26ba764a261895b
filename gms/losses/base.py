"""A row's loss, as a function of its linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import inf

import torch
from torch import Tensor
from torch.func import grad

from gms.basics.capabilities import NOTHING, Capability, NotApplicableError
from gms.basics.grid import Axis

Tensors = Sequence[Tensor]


class PredictorLoss(ABC):
    """A loss of K linear predictors `z`, each (B, n), and of `data` with an entry for each row.

    Only `losses` is needed: derivatives come from autograd unless a closed form replaces them.
    `eta` is the loss's own parameter, and broadcasts against a predictor.
    """

    name: str
    capabilities = NOTHING
    eta: Axis = None
    eta_range = (0.0, inf)

    @abstractmethod
    def losses(self, z: Tensors, data: Tensors, eta: Tensor | None) -> Tensor: ...

    @torch.enable_grad()
    def slopes_(
        self, z: Tensors, data: Tensors, weights: Tensor | None, eta: Tensor | None
    ) -> Tensors:
        """The weighted losses' derivative in each predictor. It may overwrite the predictors."""
        # Draws that share a predictor each need a slope of their own.
        draws = torch.broadcast_shapes(
            z[0].shape[:-1], () if weights is None else weights.shape[:-1]
        )
        z = [one.detach().expand(*draws, -1) for one in z]
        losses = self.losses([one.requires_grad_() for one in z], data, eta)
        factors = torch.ones_like(losses) if weights is None else weights.expand_as(losses)
        return torch.autograd.grad(losses, z, factors.to(losses.dtype), materialize_grads=True)

    @torch.enable_grad()
    def curvatures(self, z: Tensors, data: Tensors, eta: Tensor | None) -> Sequence[Tensors]:
        """The second derivative in each pair of predictors."""
        z = [one.detach().requires_grad_() for one in z]
        slopes = torch.autograd.grad(self.losses(z, data, eta).sum(), z, create_graph=True)
        return [
            torch.autograd.grad(slope.sum(), z, retain_graph=True, materialize_grads=True)
            for slope in slopes
        ]


class Loss(PredictorLoss):
    """A loss of one linear predictor z = x'theta + offset and a response y.

    A new loss needs a `name`, its `capabilities` and a `value`; and for predictions, a `mean`.
    """

    response_rule = "finite"
    binary = False
    # Whether swapping the labels of a binary response only changes the predictor's sign.
    symmetric = False
    has_dispersion = False

    @abstractmethod
    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor: ...

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        """The first derivative in z. It may overwrite z, which spares the solver a pass."""
        return grad(lambda at: self.value(at, y, eta).sum())(z)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        """The second derivative in z."""
        return grad(lambda at: Loss.slope_(self, at, y, eta).sum())(z)

    def information(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        """The curvature expected if the model is right."""
        return self.curvature(z, self.mean(z), eta)

    def mean(self, z: Tensor) -> Tensor:
        """The inverse link, which for a loss of the residual is the identity."""
        if Capability.LOCATION not in self.capabilities:
            raise NotApplicableError(f"The {self.name} loss has no inverse link: give it a mean().")
        return z

    def rough_predictor(self, y: Tensor) -> Tensor:
        """A finite linear predictor near each response, to start a fit from."""
        return y if Capability.LOCATION in self.capabilities else torch.zeros_like(y)

    def accepts(self, y: Tensor) -> Tensor:
        """Which responses meet `response_rule`."""
        return torch.ones_like(y, dtype=torch.bool)

    def check_residuals(self, residuals: Tensor, eta: float, n_terms: int) -> None:
        """Warn if a fit's residuals are a reason to doubt its sandwich."""

    def losses(self, z: Tensors, data: Tensors, eta: Tensor | None) -> Tensor:
        return self.value(z[0], data[0], eta)

    def slopes_(
        self, z: Tensors, data: Tensors, weights: Tensor | None, eta: Tensor | None
    ) -> Tensors:
        slope = self.slope_(z[0].to(data[0].dtype), data[0], eta)
        if weights is None:
            return [slope]
        return [slope.mul_(weights) if len(slope) == len(weights) else slope * weights]

    def __repr__(self) -> str:
        return self.name if self.eta is None else f"{type(self).__name__}({self.eta})"


def required(eta: Tensor | None) -> Tensor:
    assert eta is not None, "a loss with a parameter is always given it"
    return eta
