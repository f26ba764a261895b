"""A loss of one row's linear predictor."""

from abc import ABC, abstractmethod
from math import inf

import torch
from torch import Tensor
from torch.func import grad

from gms.grid import Axis


class Loss(ABC):
    """A loss of the linear predictor z = x'theta + offset and the response y.

    Only `value` is needed: its derivatives come from autograd unless a closed form replaces
    them. `eta` is the loss's own parameter, and broadcasts against z.
    """

    name: str
    eta: Axis = None
    eta_range = (0.0, inf)
    response_rule = "finite"
    binary = False
    smooth = True
    likelihood = True
    has_dispersion = False
    # Depends on y - z alone, so a fitted part can be taken out of y before precision is dropped.
    location = False

    @abstractmethod
    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor: ...

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        """The first derivative in z. May overwrite z, which spares the solver a pass."""
        return grad(lambda at: self.value(at, y, eta).sum())(z)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        """The second derivative in z."""
        return grad(lambda at: Loss.slope_(self, at, y, eta).sum())(z)

    def information(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        """The curvature expected if the model is right."""
        return self.curvature(z, self.mean(z), eta)

    def mean(self, z: Tensor) -> Tensor:
        """The inverse link."""
        return z

    def rough_predictor(self, y: Tensor) -> Tensor:
        """A finite linear predictor near each response, to start a fit from."""
        return y

    def accepts(self, y: Tensor) -> Tensor:
        """Which responses meet `response_rule`."""
        return torch.ones_like(y, dtype=torch.bool)

    def __repr__(self) -> str:
        return self.name if self.eta is None else f"{type(self).__name__}({self.eta})"


def required(eta: Tensor | None) -> Tensor:
    assert eta is not None, "a loss with a parameter is always given it"
    return eta
