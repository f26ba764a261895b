"""A design matrix as an operator: its products, its Gram matrices and some of its rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import linear

from gms.basics.devices import chunk_size, precise_device, spans
from gms.designs import blocks
from gms.designs.blocks import (
    LazyMatrix,
    Matrix,
    add_gram_,
    factored,
    is_mapped,
    materialised,
    row_spans,
    rowwise,
    sparse_rows,
    symmetric,
)

# Products of column pairs are kept up to this many numbers (128 MB), for this many draws or more.
MAX_PAIR_CELLS, MIN_PAIR_DRAWS = 2**24, 8


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """X, of shape (n, p). Its `matrix` is for work that reads every row, and is done once."""

    matrix: Matrix

    @staticmethod
    def of(matrix: Matrix) -> "Design":
        if sparse_rows(matrix) is not None:
            return SparseDesign(matrix)
        return DenseDesign(matrix) if isinstance(matrix, Tensor) else BlockDesign(matrix)

    @abstractmethod
    def predictor(self, theta: Tensor, offset: Tensor | None) -> Tensor:
        """X theta + offset for each of B parameter vectors, (B, n)."""

    @abstractmethod
    def block(self, rows: slice) -> "DenseDesign":
        """Some rows, in memory. They are still to be multiplied by `basis`, if there is one."""

    @property
    def basis(self) -> Tensor | None:
        """A factor that is cheaper to apply to theta once than to every block."""
        return None

    def is_one_block(self, n_draws: int) -> bool:
        """Whether a batch can take all the rows at once."""
        return False

    def transposed_product(self, values: Tensor) -> Tensor:
        """X' v for each of B vectors, (B, p)."""
        return values.to(self.matrix.dtype) @ self.matrix

    def gram(self, weights: Tensor) -> Tensor:
        """X' diag(w) X for each weight vector, (B, p, p)."""
        n, p = self.matrix.shape
        if len(weights) >= MIN_PAIR_DRAWS and n * p * (p + 1) // 2 <= MAX_PAIR_CELLS:
            products, position = self._pairs
            return (weights @ products).index_select(1, position).view(-1, p, p)
        grams = weights.new_zeros(len(weights), p, p)
        matrix, basis = factored(self.matrix)
        for rows in row_spans(matrix):
            block = matrix[rows]
            for gram, row_weights in zip(grams, weights[:, rows], strict=True):
                add_gram_(gram, block, row_weights)
        grams = symmetric(grams)
        return grams if basis is None else basis.T @ grams @ basis

    def gram_of_terms(self, weights: Tensor, terms: Tensor) -> Tensor:
        """`gram` on each draw's own k terms, (B, k, k)."""
        return submatrices(self.gram(weights), terms)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Design":
        """A copy in memory, unless the rows come from a mapped file and are rounded as read."""
        if not is_mapped(self.matrix):
            # Both of a step's matrix products are faster on a column-major design.
            room = torch.empty(self.matrix.shape[::-1], dtype=dtype, device=device).T
            return DenseDesign(materialised(self.matrix, room))
        (matrix, basis), home = factored(self.matrix), precise_device(device)
        # Raw columns survive single precision only if little whitening is left to do.
        dtype = torch.float64 if basis is None else torch.promote_types(dtype, torch.float32)
        matrix = rowwise(lambda block: block.to(home, dtype), matrix)
        return BlockDesign(matrix if basis is None else matrix @ basis.to(home, dtype))

    @cached_property
    def _pairs(self) -> tuple[Tensor, Tensor]:
        """Products of each pair of columns, and where each entry of a Gram matrix is in them."""
        matrix, p = materialised(self.matrix), self.matrix.shape[1]
        first, second, position = column_pairs(p, matrix.device)
        return matrix[:, first].mul_(matrix[:, second]), position.flatten()


class DenseDesign(Design):
    """A tensor. With shape (R, m, p) it is R designs, each for its own parameter vectors."""

    matrix: Tensor

    def predictor(self, theta: Tensor, offset: Tensor | None) -> Tensor:
        theta = theta.to(self.matrix.dtype)
        if offset is None or (self.matrix.ndim == 2 and offset.dtype == theta.dtype):
            return theta @ self.matrix.mT if offset is None else linear(theta, self.matrix, offset)
        return (theta @ self.matrix.mT).to(offset.dtype).add_(offset)

    def block(self, rows: slice) -> "DenseDesign":
        return DenseDesign(self.matrix[rows])

    def is_one_block(self, n_draws: int) -> bool:
        return n_draws * len(self.matrix) <= blocks.MAX_HELD_CELLS

    def gram_of_terms(self, weights: Tensor, terms: Tensor) -> Tensor:
        if 3 * terms.shape[1] > self.matrix.shape[1]:  # gathering would cost more than it saves
            return super().gram_of_terms(weights, terms)
        grams = weights.new_empty(*terms.shape, terms.shape[1])
        # Each draw gets its own copy of k columns, so only a few draws are taken at once.
        most = chunk_size(terms.shape[1] * len(self.matrix), weights.device)
        for draws in spans(len(terms), most):
            columns = self.matrix.T[terms[draws]]
            grams[draws] = (columns * weights[draws, None]) @ columns.mT
        return grams


class BlockDesign(Design):
    """Rows that are read from a file, or worked out, a block at a time."""

    matrix: LazyMatrix

    def predictor(self, theta: Tensor, offset: Tensor | None) -> Tensor:
        products = theta.to(self.matrix.dtype) @ self.matrix.T
        return products if offset is None else products.add_(offset)

    def block(self, rows: slice) -> DenseDesign:
        return DenseDesign(self.matrix.before_basis(rows))

    @property
    def basis(self) -> Tensor | None:
        return self.matrix.basis


class SparseDesign(Design):
    """Rows in compressed form, perhaps times a basis. A batch takes all of them at once."""

    matrix: LazyMatrix

    def predictor(self, theta: Tensor, offset: Tensor | None) -> Tensor:
        products = theta.double() @ self.matrix.T
        return products if offset is None else products.add_(offset)

    def block(self, rows: slice) -> DenseDesign:
        return DenseDesign(self.matrix[rows])

    def is_one_block(self, n_draws: int) -> bool:
        return True

    def gram(self, weights: Tensor) -> Tensor:
        matrix, basis = factored(self.matrix)
        rows = sparse_rows(matrix)
        if rows is None or getattr(matrix, "basis", None) is not None:  # too ill-conditioned
            return BlockDesign(self.matrix).gram(weights)
        return rows.gram(weights) if basis is None else basis.T @ rows.gram(weights) @ basis

    def to(self, device: torch.device, dtype: torch.dtype) -> Design:
        return self if device.type == "cpu" else super().to(device, dtype)


def submatrices(matrices: Tensor, terms: Tensor) -> Tensor:
    """Each matrix's rows and columns at that draw's own `terms`."""
    draws = torch.arange(len(terms), device=terms.device)[:, None]
    return matrices[draws, terms].gather(2, terms[:, None].expand(-1, terms.shape[1], -1))


def column_pairs(p: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The columns j <= k of each pair, and a symmetric (p, p) table of the pairs' numbers."""
    first, second = torch.triu_indices(p, p, device=device)
    position = first.new_empty(p, p)
    position[first, second] = position[second, first] = torch.arange(len(first)).to(first)
    return first, second, position
