"""Batched L-BFGS without a line search, for problems whose curvature is near the identity."""

import torch
from torch import Tensor

MEMORY = 6


class Lbfgs:
    """Turns each draw's gradients into steps. Points and gradients are (B, p).

    Attributes:
        flattest: the least curvature met along any step, (B, 1). It is negative if the loss
            bent the wrong way, and small when short steps may hide a distant minimum.
    """

    def __init__(self, start: Tensor) -> None:
        self.points = start.clone()
        self.flattest = torch.ones_like(start[:, :1])
        self._scale = torch.ones_like(self.flattest)
        self._pairs: list[tuple[Tensor, Tensor, Tensor]] = []
        self._last: tuple[Tensor, Tensor] | None = None

    def advance(self, gradient: Tensor) -> None:
        """Move every point, given the gradient there."""
        if self._last is not None:
            self._remember(self._last[0], gradient - self._last[1])
        step = -gradient
        shares = []
        for moved, change, inverse in reversed(self._pairs):
            shares.append(_dot(moved, step).mul_(inverse))
            step.addcmul_(shares[-1], change, value=-1)
        step *= self._scale
        for (moved, change, inverse), share in zip(self._pairs, reversed(shares), strict=True):
            step.addcmul_(share.addcmul_(_dot(change, step), inverse, value=-1), moved)
        self.points += step
        self._last = (step, gradient)

    def forget_gradient(self) -> None:
        """Do not compare the next gradient with the last, which had another precision."""
        self._last = None

    def keep(self, draws: Tensor) -> None:
        """Drop every other draw from the batch."""
        self.points, self.flattest = self.points[draws], self.flattest[draws]
        self._scale = self._scale[draws]
        self._pairs = [(a[draws], b[draws], c[draws]) for a, b, c in self._pairs]
        if self._last is not None:
            self._last = (self._last[0][draws], self._last[1][draws])

    def _remember(self, moved: Tensor, change: Tensor) -> None:
        product = _dot(moved, change)
        usable = product > 0
        self.flattest = torch.fmin(self.flattest, product / _dot(moved, moved))
        self._scale = torch.where(usable, product / _dot(change, change), self._scale)
        inverse = torch.where(usable, product.reciprocal(), 0)
        self._pairs = [*self._pairs[1 - MEMORY :], (moved, change, inverse)]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
