"""Generalised linear models. Each loss is half the unit deviance."""

from math import log, pi
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr, ndtr, xlogy

from gms.basics.capabilities import Capability
from gms.basics.grid import as_axis
from gms.losses.base import Loss, required

GLM = (
    Capability.SMOOTH
    | Capability.CONVEX
    | Capability.STABLE_CURVATURE
    | Capability.LIKELIHOOD
    | Capability.PREDICTIONS
)


class Linear(Loss):
    """(y - z)^2 / 2."""

    name = "linear"
    capabilities = GLM | Capability.LOCATION | Capability.SQUARED_ERROR
    has_dispersion = True

    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return (y - z).square() / 2

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return z.sub_(y)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return torch.ones_like(z)


class _Binomial(Loss):
    capabilities = GLM
    binary = symmetric = True
    response_rule = "two labels, or shares between 0 and 1"

    def accepts(self, y: Tensor) -> Tensor:
        return (y >= 0) & (y <= 1)

    def rough_predictor(self, y: Tensor) -> Tensor:
        return 2 * y - 1

    @staticmethod
    def _deviance(log_success: Tensor, log_failure: Tensor, y: Tensor) -> Tensor:
        saturated = xlogy(y, y) + xlogy(1 - y, 1 - y)
        return saturated - y * log_success - (1 - y) * log_failure


class Logistic(_Binomial):
    """Binomial deviance with the logit link."""

    name = "logistic"

    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        log_success = logsigmoid(z)
        return self._deviance(log_success, log_success - z, y)

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return z.sigmoid_().sub_(y)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        smaller = z.abs().neg_().sigmoid_()
        return smaller * (1 - smaller)

    def mean(self, z: Tensor) -> Tensor:
        return z.sigmoid()


class Probit(_Binomial):
    """Binomial deviance with the probit link."""

    name = "probit"

    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return self._deviance(self._log_cdf(z), self._log_cdf(-z), y)

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        up, down = self._hazards(z)
        return ((1 - y) * down - y * up).to(z.dtype)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        up, down = self._hazards(z)
        return y * up * (up + z) + (1 - y) * down * (down - z)

    def mean(self, z: Tensor) -> Tensor:
        return ndtr(z)

    @staticmethod
    def _log_cdf(z: Tensor) -> Tensor:
        """Apple's GPUs lack log_ndtr. Where erfc underflows, Mills' ratio takes over."""
        if z.dtype == torch.float64:
            return log_ndtr(z)
        near, far = z.float().clamp(min=-12), z.float().clamp(max=-12)
        tail = (-1 / far.square()).log1p() - far.square() / 2 - (-far).log() - log(2 * pi) / 2
        return torch.where(z > -12, (torch.erfc(near * -(0.5**0.5)) / 2).log(), tail).to(z.dtype)

    @staticmethod
    def _hazards(z: Tensor) -> tuple[Tensor, Tensor]:
        """phi(z) / Phi(z) and phi(z) / Phi(-z)."""
        z = z.to(torch.promote_types(z.dtype, torch.float32))
        log_density = z.square().mul_(-0.5).sub_(log(2 * pi) / 2)
        if z.dtype == torch.float64:
            return (log_density - log_ndtr(z)).exp_(), (log_density - log_ndtr(-z)).exp_()
        # erfc is vectorised and log_ndtr is not. Where it underflows, the hazard is |z|.
        density, size = log_density.exp_().mul_(2), z.abs()
        tail = torch.erfc(size * 0.5**0.5)
        likely, unlikely = density / (2 - tail), torch.where(size < 12, density / tail, size)
        return torch.where(z > 0, likely, unlikely), torch.where(z > 0, unlikely, likely)


class _LogLink(Loss):
    capabilities = GLM
    response_rule = "zero or more"

    def accepts(self, y: Tensor) -> Tensor:
        return y >= 0

    def mean(self, z: Tensor) -> Tensor:
        return z.exp()

    def rough_predictor(self, y: Tensor) -> Tensor:
        return ((y + y.mean()) / 2).log()


class Poisson(_LogLink):
    """y log(y / mu) - y + mu, with mu = exp(z)."""

    name = "poisson"

    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return z.exp() - y * z + (xlogy(y, y) - y)

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return z.exp_().sub_(y)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return z.exp()


class Gamma(_LogLink):
    """y / mu - log(y / mu) - 1, with mu = exp(z)."""

    name = "gamma"
    response_rule = "above zero"
    has_dispersion = True

    def accepts(self, y: Tensor) -> Tensor:
        return y > 0

    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        log_ratio = y.log() - z
        return log_ratio.expm1() - log_ratio

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return z.neg_().exp_().mul_(-y).add_(1)

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        return y * (-z).exp()


class NegativeBinomial(_LogLink):
    """Counts with mean mu = exp(z) and variance mu + alpha mu^2, as a model's `loss`.

    Args:
        alpha: a known value or a grid of them. By default it is estimated, as the last term.

    Examples:
        >>> import gms
        >>> model = gms.Model([1] * 6, [0, 0, 1, 2, 5, 10], loss=NegativeBinomial())
        >>> model.fit().params.round(2).to_dict()
        {'x0': 1.1, 'alpha': 1.52}
    """

    name = "negative binomial"

    def __init__(self, alpha: Any = None) -> None:
        self.eta = None if alpha is None else as_axis("alpha", alpha, *self.eta_range)

    def value(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        alpha = required(eta)
        log_ratio = -logsigmoid(-z - alpha.log()) - (alpha * y).log1p()
        return xlogy(y, y) - y * z + (y + 1 / alpha) * log_ratio

    def slope_(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        mu = z.exp_()
        return (mu - y).div_(mu.mul_(required(eta)).add_(1))

    def curvature(self, z: Tensor, y: Tensor, eta: Tensor | None) -> Tensor:
        alpha, mu = required(eta), z.exp()
        return mu * (1 + alpha * y) / (1 + alpha * mu).square()
