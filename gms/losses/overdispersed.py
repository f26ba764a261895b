"""The negative binomial likelihood in both its mean and alpha, in forms that hold down to zero."""

from math import log, pi

import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.losses.base import PredictorLoss, Tensors
from gms.losses.glm import GLM

# Below these arguments the closed forms cancel, and series take over.
SMALL_RATIO, SMALL_ALPHA = 0.02, 0.05
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


class Overdispersed(PredictorLoss):
    """The predictors are log(mu) and alpha, which is the same in every row.

    At alpha = 0 it is Poisson's loss. Below that it goes on as a parabola with the same slope, so
    that a solver ends at a negative alpha just when the likelihood is greatest on the boundary.
    """

    name = "negative binomial, alpha estimated"
    capabilities = GLM & ~Capability.CONVEX

    def losses(self, z: Tensors, data: Tensors, eta: Tensor | None) -> Tensor:
        mu, y, alpha = z[0].exp(), data[0], torch.where(z[1] > 0, z[1], 0)
        residual, below = (y - mu) / (1 + alpha * mu), z[1] - alpha
        # Half the deviance at this alpha, written so that large counts do not cancel.
        ratio = torch.where(y > 0, (y - mu) / (mu * (1 + alpha * y)), 0)
        far = ratio < -0.5
        log_ratio = torch.where(far, 0, ratio).log1p()
        direct = y.clamp(min=1e-30).log() - z[0] - (alpha * y).log1p() + (alpha * mu).log1p()
        t = alpha * residual
        deviance = y * torch.where(far, direct, log_ratio) - residual * (1 - t * _remainder(t))
        parabola = below * (y - (y - mu).square() + below * _steepness(y)) / 2
        return deviance + _saturated(y, alpha) + parabola

    def slopes_(
        self, z: Tensors, data: Tensors, weights: Tensor | None, eta: Tensor | None
    ) -> Tensors:
        mu, y, given = z[0].exp_(), data[0], z[1][..., :1]
        alpha, below = given.clamp(min=0), given.clamp(max=0)
        residual = (y - mu).div_((alpha * mu).add_(1))
        in_alpha = _saturated_slope(y, alpha).addcmul_(below, _steepness(y))
        in_alpha.addcmul_(residual.square(), _remainder(alpha * residual), value=-1)
        slopes = [residual.mul_(mu.mul_(below).sub_(1)), in_alpha]
        return slopes if weights is None else [slope * weights for slope in slopes]


def _steepness(y: Tensor) -> Tensor:
    """The parabola's curvature, which is about the information at alpha = 0."""
    return (1 + y.square()) / 2


def _remainder(t: Tensor) -> Tensor:
    """(t - log(1 + t)) / t^2."""
    small = t.abs() < SMALL_RATIO
    near, far = torch.where(small, t, 0), torch.where(small, 1, t)
    series = torch.zeros_like(t)
    for power in range(10 if t.dtype == torch.float64 else 5, 1, -1):
        series = 1 / power - near * series
    return torch.where(small, series, (far - far.log1p()) / far.square())


def _saturated(y: Tensor, alpha: Tensor) -> Tensor:
    """Minus the log-likelihood at mu = y, less Poisson's."""
    return (alpha * y).log1p() / 2 + _stirling(alpha) - _stirling(alpha / (1 + alpha * y))


@torch.enable_grad()
def _saturated_slope(y: Tensor, alpha: Tensor) -> Tensor:
    """Its derivative in alpha, which is worked out once for each distinct count."""
    counts, places = y.unique(return_inverse=True)
    table = alpha.detach().expand(*alpha.shape[:-1], len(counts)).clone().requires_grad_()
    (slopes,) = torch.autograd.grad(_saturated(counts, table).sum(), table)
    return slopes.gather(-1, places.expand(*alpha.shape[:-1], -1))


def _stirling(t: Tensor) -> Tensor:
    """The error of Stirling's formula for log Gamma(1 / t)."""
    small = t < SMALL_ALPHA
    near, x = torch.where(small, t, 0), 1 / torch.where(small, 1, t)
    series = torch.zeros_like(t)
    for coefficient in reversed(STIRLING):
        series = coefficient + near.square() * series
    return torch.where(small, near * series, x.lgamma() - (x - 0.5) * x.log() + x - log(2 * pi) / 2)
