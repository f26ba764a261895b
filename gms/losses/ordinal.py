"""The proportional-odds model."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from gms.losses.base import PredictorLoss, Tensors
from gms.losses.glm import GLM

# Slopes stay finite, so that a row without weight counts for nothing when its cut points cross.
STEEPEST = 1e15


class Ordinal(PredictorLoss):
    """-log(F(upper) - F(lower)), for the logistic F and the predictors cut point - x'beta.

    The data mark the rows that have an upper cut point, and those that have a lower one. Cut
    points out of order give no finite loss, and a huge slope, so no solver can settle there.
    """

    name = "ordinal"
    capabilities = GLM

    def losses(self, z: Tensors, data: Tensors, eta: Tensor | None) -> Tensor:
        tails = data[0] * logsigmoid(z[0]) + data[1] * logsigmoid(-z[1])
        return -tails - data[0] * data[1] * (-(-_gap(z, data)).expm1()).log()

    def slopes_(
        self, z: Tensors, data: Tensors, weights: Tensor | None, eta: Tensor | None
    ) -> Tensors:
        # Apart, exp and a subtraction are faster than expm1, and single precision is checked.
        gap = _gap(z, data)
        push = data[0] * data[1] / (gap.expm1_() if gap.dtype == torch.float64 else gap.exp_() - 1)
        push = push.clamp_(max=STEEPEST)
        upper = z[0].neg_().sigmoid_().mul_(-data[0]).sub_(push)
        lower = z[1].sigmoid_().mul_(data[1]).add_(push)
        return [upper, lower] if weights is None else [upper * weights, lower * weights]

    def curvatures(self, z: Tensors, data: Tensors, eta: Tensor | None) -> Sequence[Tensors]:
        shared = data[0] * data[1] / (2 * (_gap(z, data) / 2).sinh()).square()
        shared = shared.clamp_(max=STEEPEST**2)
        upper, lower = (
            has * at.sigmoid() * (-at).sigmoid() for has, at in zip(data, z, strict=True)
        )
        return [[upper + shared, -shared], [-shared, lower + shared]]


def _gap(z: Tensors, data: Tensors) -> Tensor:
    """The distance between a row's cut points, or one if it lacks either."""
    return torch.where(data[0] * data[1] > 0, z[0] - z[1], 1).clamp(min=0)
