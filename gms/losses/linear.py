"""A loss of the linear predictor, bound to its data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import linear

from gms import tall
from gms.hardware import precise_device
from gms.losses.base import Loss
from gms.losses.objective import Objective
from gms.tall import (
    Matrix,
    Tall,
    add_gram_,
    factored,
    held,
    is_mapped,
    row_spans,
    rowwise,
    summed,
    symmetric,
    whole,
)

# Products of column pairs are kept for reuse up to this many numbers (128 MB).
MAX_PAIR_CELLS = 2**24


@dataclass(frozen=True, eq=False)
class LinearObjective(Objective):
    """A whole batch costs two matrix products, which go by blocks of rows when there are many."""

    loss: Loss
    design: Matrix
    response: Tensor
    offset: Tensor | None = None

    @property
    def rounds(self) -> bool:
        return True

    @property
    def convex(self) -> bool:
        return True

    @property
    def steady(self) -> bool:
        return self.loss.likelihood

    @property
    def data(self) -> tuple[Matrix, ...]:
        return (self.design, *self._vectors)

    def predictor(self, theta: Tensor) -> Tensor:
        theta = theta.to(self.design.dtype)
        if isinstance(self.design, Tensor):
            return linear(theta, self.design, self.offset)
        products = theta @ self.design.T
        return products if self.offset is None else products.add_(self.offset)

    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.loss.value(self.predictor(theta), self.response, self._like(eta))

    def value(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        if self._fits_at_once(len(weights)):
            return super().value(theta, weights, eta)
        parts = self._parts(theta, weights)
        return reduce(torch.add, (Objective.value(*part, eta) for part in parts))

    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        """One row of theta may serve every weight vector, which spares a matrix product."""
        if self._fits_at_once(len(weights)):
            return self._gradient(theta, weights, eta).to(theta.dtype)
        wide = torch.promote_types(theta.dtype, self.design.dtype)
        parts = (part._gradient(at, w, eta).to(wide) for part, at, w in self._parts(theta, weights))
        total = reduce(torch.add, parts)
        return (total if self._basis is None else total @ self._basis.to(wide)).to(theta.dtype)

    def hessian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        return self.gram(self.curvatures(theta, eta).mul_(weights))

    def curvatures(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        """Each row's second derivative in its linear predictor, (B, n)."""
        values = self.predictor(theta)
        for rows in row_spans(values.T):
            values[:, rows] = self.loss.curvature(values[:, rows], self.response[rows], eta)
        return values

    def hessian_block(
        self, theta: Tensor, weights: Tensor, eta: Tensor | None, terms: Tensor
    ) -> Tensor:
        if 3 * terms.shape[1] > self.design.shape[1] or isinstance(self.design, Tall):
            return super().hessian_block(theta, weights, eta, terms)
        columns = self.design.T[terms]
        return (columns * self.curvatures(theta, eta).mul_(weights)[:, None]) @ columns.mT

    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        slopes = self.loss.slope_(self.predictor(theta[None]), self.response, eta)
        return rowwise(torch.mul, self.design, slopes.T)

    def gram(self, weights: Tensor) -> Tensor:
        """X' diag(w) X for each weight vector, (B, p, p)."""
        n, p = self.design.shape
        if len(weights) >= 8 and n * p * (p + 1) // 2 <= MAX_PAIR_CELLS:
            products, position = self._pairs
            return (weights @ products).index_select(1, position).view(-1, p, p)
        grams = weights.new_zeros(len(weights), p, p)
        design, basis = factored(self.design)
        for rows in row_spans(design):
            block = design[rows]
            for gram, row_weights in zip(grams, weights[:, rows], strict=True):
                add_gram_(gram, block, row_weights)
        grams = symmetric(grams)
        return grams if basis is None else basis.T @ grams @ basis

    def run_gradients(self, theta: Tensor, weights: Tensor | None, eta: Tensor | None) -> Tensor:
        design = whole(self.design).unflatten(0, (len(theta), -1))
        response, *offset = (vector.view(len(theta), 1, -1) for vector in self._vectors)
        predictor = (theta.to(design.dtype) @ design.mT).to(response.dtype)
        slopes = self.loss.slope_(predictor.add_(offset[0]) if offset else predictor, response, eta)
        slopes = slopes if weights is None else slopes.mul_(weights.view_as(response))
        return (slopes.to(design.dtype) @ design).to(theta.dtype)

    def with_data(self, data: Sequence[Matrix]) -> "LinearObjective":
        return LinearObjective(self.loss, data[0], *map(whole, data[1:]))

    def around(self, centre: Tensor, basis: Tensor) -> "LinearObjective":
        fitted = self.predictor(centre[None])[0]
        if self.loss.location:
            residual = fitted.neg_().add_(self.response)
            return LinearObjective(self.loss, self.design @ basis, residual)
        if self.loss.binary:
            # Mirror the successes: chances near zero survive rounding, and those near one do not.
            sign = 1 - 2 * (self.response > 0.5).to(torch.int8)
            response = torch.minimum(self.response, 1 - self.response)
            mirrored = rowwise(torch.mul, self.design, sign[:, None])
            return LinearObjective(self.loss, mirrored @ basis, response, fitted.mul_(sign))
        return replace(self, design=self.design @ basis, offset=fitted)

    def to(self, device: torch.device, dtype: torch.dtype) -> "LinearObjective":
        if is_mapped(self.design):
            return self._rounded_as_read(precise_device(device), dtype)
        # Both of a step's matrix products are faster on a column-major design.
        room = torch.empty(self.design.shape[::-1], dtype=dtype, device=device).T
        vectors = (vector.to(dtype).to(device) for vector in self._vectors)
        return LinearObjective(self.loss, whole(self.design, room), *vectors)

    def held(self) -> "LinearObjective":
        """With the design in memory, unless it comes from a mapped file."""
        return replace(self, design=held(self.design))

    def information_rows(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        return rowwise(torch.mul, self.design, self.curvatures(theta[None], eta).sqrt_().T)

    def support(self, theta: Tensor, bread: Tensor, eta: Tensor | None = None) -> Matrix:
        runs = _dummy_runs(self.design)

        def squares(block: Tensor, curvature: Tensor) -> Tensor:
            reference_levels = 1 - block @ runs
            return torch.cat([block, block @ bread, reference_levels], 1).square_().mul_(curvature)

        return rowwise(squares, self.design, self.curvatures(theta[None], eta).T)

    @property
    def _vectors(self) -> tuple[Tensor, ...]:
        return (self.response,) if self.offset is None else (self.response, self.offset)

    @property
    def _basis(self) -> Tensor | None:
        return self.design.basis if isinstance(self.design, Tall) else None

    def _rounded_as_read(self, device: torch.device, dtype: torch.dtype) -> "LinearObjective":
        design, basis = factored(self.design)
        # Raw columns survive single precision only if little whitening is left to do.
        dtype = torch.float64 if basis is None else torch.promote_types(dtype, torch.float32)
        design = rowwise(lambda block: block.to(device, dtype), design)
        vectors = (vector.to(device, dtype) for vector in self._vectors)
        return LinearObjective(
            self.loss, design if basis is None else design @ basis.to(device, dtype), *vectors
        )

    def _fits_at_once(self, n_draws: int) -> bool:
        return isinstance(self.design, Tensor) and n_draws * self.n_rows <= tall.MAX_HELD_CELLS

    def _parts(
        self, theta: Tensor, weights: Tensor
    ) -> Iterator[tuple["LinearObjective", Tensor, Tensor]]:
        """Blocks of rows and their weights, with any basis moved from the design into theta."""
        design = self.design
        at = theta if self._basis is None else theta.to(design.dtype) @ self._basis.T
        for rows in row_spans(design, extra_columns=len(weights)):
            block = design.before_basis(rows) if isinstance(design, Tall) else design[rows]
            vectors = (vector[rows] for vector in self._vectors)
            yield LinearObjective(self.loss, block, *vectors), at, weights[:, rows]

    def _gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None) -> Tensor:
        slope = self.loss.slope_(self.predictor(theta), self.response, self._like(eta))
        weighted = slope.mul_(weights) if len(slope) == len(weights) else slope * weights
        return weighted.to(slope.dtype) @ self.design

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Products of each pair of columns, and where each entry of a Gram matrix is in them."""
        design, p = whole(self.design), self.design.shape[1]
        first, second = torch.triu_indices(p, p, device=design.device)
        position = first.new_empty(p, p)
        position[first, second] = position[second, first] = torch.arange(len(first)).to(first)
        return design[:, first].mul_(design[:, second]), position.flatten()

    def _like(self, eta: Tensor | None) -> Tensor | None:
        return None if eta is None else eta.to(self.design.dtype)


def _dummy_runs(design: Matrix) -> Tensor:
    """Marks, (p, runs), for each run of dummy columns that are never one in the same row."""
    others = summed(lambda block: ((block != 0) & (block != 1)).sum(0), design)
    dummies = (others == 0).nonzero()[:, 0]
    together = summed(lambda block: block[:, dummies].T @ block[:, dummies], design)
    runs: list[list[int]] = []
    for column in range(len(dummies)):
        if runs and not together[column, runs[-1]].any():
            runs[-1].append(column)
        else:
            runs.append([column])
    marks = together.new_zeros(design.shape[1], len(runs))
    for number, run in enumerate(runs):
        marks[dummies[run], number] = 1
    return marks
