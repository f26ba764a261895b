"""A loss bound to its data: what every solver and the training loop work on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import linear

from gms.hardware import chunk_size, spans
from gms.losses.base import Loss

# Products of column pairs are kept for reuse up to this many numbers (128 MB).
MAX_PAIR_CELLS = 2**24


class Objective(ABC):
    """sum_i w_i loss(theta; row_i) for a batch.

    Shapes: theta (B, p), weights (B, n), eta (B, 1) or None. Weights are used as given.
    """

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @property
    @abstractmethod
    def data(self) -> tuple[Tensor, ...]:
        """Every tensor that has one entry for each row."""

    @abstractmethod
    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        """Each row's loss, (B, n)."""

    @abstractmethod
    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        """(B, p)."""

    @abstractmethod
    def hessian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        """(B, p, p)."""

    @abstractmethod
    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        """Each row's gradient at one theta of shape (p,), as (n, p)."""

    @abstractmethod
    def rows(self, index: Tensor) -> "Objective":
        """The same loss on some of the rows."""

    @abstractmethod
    def around(self, centre: Tensor, basis: Tensor) -> "Objective":
        """The same objective as a function of u, where theta = centre + basis u."""

    @abstractmethod
    def to(self, device: torch.device, dtype: torch.dtype) -> "Objective":
        """A copy on `device`, in `dtype` if the loss can be trusted in it."""

    @abstractmethod
    def support(self, theta: Tensor, bread: Tensor, eta: Tensor | None = None) -> Tensor:
        """What each row tells about each of k telling directions, as (n, k) non-negative numbers.

        Weights that take most of a column away may leave that direction undetermined.
        """

    def value(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        """(B,). A row without weight counts for nothing, even if its loss overflows."""
        return torch.where(weights > 0, self.losses(theta, eta) * weights, 0).sum(1)

    def hessian_block(
        self, theta: Tensor, weights: Tensor, eta: Tensor | None, terms: Tensor
    ) -> Tensor:
        """The Hessian on each draw's own k terms, (B, k, k)."""
        return block_of(self.hessian(theta, weights, eta), terms)


@dataclass(frozen=True, eq=False)
class LinearObjective(Objective):
    """A loss of the linear predictor, so a whole batch costs two matrix products."""

    loss: Loss
    design: Tensor
    response: Tensor
    offset: Tensor | None = None

    @property
    def n_rows(self) -> int:
        return len(self.response)

    @property
    def data(self) -> tuple[Tensor, ...]:
        return tuple(t for t in (self.design, self.response, self.offset) if t is not None)

    def predictor(self, theta: Tensor) -> Tensor:
        return linear(theta.to(self.design.dtype), self.design, self.offset)

    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.loss.value(self.predictor(theta), self.response, self._like(eta))

    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        slope = self.loss.slope_(self.predictor(theta), self.response, self._like(eta))
        return (slope.mul_(weights) @ self.design).to(theta.dtype)

    def hessian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.gram(self.loss.curvature(self.predictor(theta), self.response, eta) * weights)

    def hessian_block(
        self, theta: Tensor, weights: Tensor, eta: Tensor | None, terms: Tensor
    ) -> Tensor:
        if 3 * terms.shape[1] > self.design.shape[1]:
            return super().hessian_block(theta, weights, eta, terms)
        curvature = self.loss.curvature(self.predictor(theta), self.response, eta) * weights
        columns = self.design.T[terms]
        return (columns * curvature[:, None]) @ columns.mT

    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.loss.slope_(self.predictor(theta[None]), self.response, eta).T * self.design

    def gram(self, weights: Tensor) -> Tensor:
        """X' diag(w) X for each weight vector, (B, p, p)."""
        n, p = self.design.shape
        if len(weights) >= 8 and n * p * (p + 1) // 2 <= MAX_PAIR_CELLS:
            products, position = self._pairs
            return (weights @ products).index_select(1, position).view(-1, p, p)
        grams = weights.new_zeros(len(weights), p, p)
        for rows in spans(n, chunk_size(p, weights.device)):
            block = self.design[rows]
            for gram, row_weights in zip(grams, weights[:, rows], strict=True):
                gram.addmm_(block.T * row_weights, block)
        return grams

    def rows(self, index: Tensor) -> "LinearObjective":
        return LinearObjective(self.loss, *(tensor[index] for tensor in self.data))

    def around(self, centre: Tensor, basis: Tensor) -> "LinearObjective":
        fitted = self.predictor(centre[None])[0]
        if self.loss.location:
            return LinearObjective(self.loss, self.design @ basis, self.response - fitted)
        if self.loss.binary:
            # Mirror the successes: chances near zero survive rounding, and those near one do not.
            mirrored = self.response > 0.5
            sign, response = 1 - 2 * mirrored, (self.response - mirrored.to(fitted)).abs()
            return LinearObjective(
                self.loss, sign[:, None] * self.design @ basis, response, sign * fitted
            )
        return replace(self, design=self.design @ basis, offset=fitted)

    def to(self, device: torch.device, dtype: torch.dtype) -> "LinearObjective":
        design, *rest = (tensor.to(dtype).to(device) for tensor in self.data)
        # Both of a step's matrix products are faster on a column-major design.
        return LinearObjective(self.loss, design.T.contiguous().T, *rest)

    def support(self, theta: Tensor, bread: Tensor, eta: Tensor | None = None) -> Tensor:
        curvature = self.loss.curvature(self.predictor(theta[None]), self.response, eta).T
        columns = [self.design, self.design @ bread, *_reference_levels(self.design)]
        return torch.cat(columns, dim=1).square_().mul_(curvature)

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Products of each pair of columns, and where each entry of a Gram matrix is in them."""
        p = self.design.shape[1]
        first, second = torch.triu_indices(p, p, device=self.design.device)
        position = first.new_empty(p, p)
        position[first, second] = position[second, first] = torch.arange(len(first)).to(first)
        return self.design[:, first].mul_(self.design[:, second]), position.flatten()

    def _like(self, eta: Tensor | None) -> Tensor | None:
        return None if eta is None else eta.to(self.design.dtype)


def block_of(matrices: Tensor, terms: Tensor) -> Tensor:
    """Each matrix's rows and columns at that draw's own `terms`."""
    draws = torch.arange(len(terms), device=terms.device)[:, None]
    return matrices[draws, terms].gather(2, terms[:, None].expand(-1, terms.shape[1], -1))


def _reference_levels(design: Tensor) -> list[Tensor]:
    """Indicators of the rows that each run of mutually exclusive dummy columns leaves out."""
    is_dummy = ((design == 0) | (design == 1)).all(0)
    covered: list[Tensor] = []
    for column in design[:, is_dummy].T.bool():
        if covered and not (covered[-1] & column).any():
            covered[-1] = covered[-1] | column
        else:
            covered.append(column)
    return [(~rows)[:, None].to(design.dtype) for rows in covered if not rows.all()]
