"""Matrices with a row for each observation, made a block at a time when they are large."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gms.basics.devices import chunk_size, spans
from gms.designs.mapped import MappedRows, mapping_of
from gms.designs.sparse import SparseRows

# A matrix of more cells than this (32 MB) is not held whole unless speed asks for it.
MAX_HELD_CELLS = 2**22
MIN_BLOCK_ROWS = 256


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """`function(*inputs) @ basis`, for a function that treats each row on its own.

    Indexing gives some rows as a tensor. Products work as they do for a tensor, except that
    `tall @ matrix` is another `LazyMatrix`. Products with few columns never form `block @ basis`.

    >>> doubled = LazyMatrix(lambda rows: 2 * rows, (torch.ones(3, 2),))
    >>> (torch.ones(3) @ doubled).tolist()
    [6.0, 6.0]
    """

    function: Callable[..., Tensor]
    inputs: tuple[Any, ...]
    basis: Tensor | None = None
    # Whether the rows come from a mapped file or a sparse matrix, so may not fit in memory at all.
    mapped: bool = False

    def __len__(self) -> int:
        return len(self.inputs[0])

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        if self.basis is not None and (sparse := sparse_rows(self)) is not None:
            return sparse.take(rows).times(self.basis)
        block = self.before_basis(rows)
        return block if self.basis is None else block @ self.basis

    def before_basis(self, rows: slice | Tensor) -> Tensor:
        return self.function(*(rows_of(source, rows) for source in self.inputs))

    @cached_property
    def _first(self) -> Tensor:
        return self[:1].clone()

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self), *self._first.shape[1:]])

    @cached_property
    def width(self) -> int:
        """The most cells that one row takes on its way."""
        return max(self.shape[1:].numel(), *map(_width, self.inputs))

    @property
    def dtype(self) -> torch.dtype:
        return self._first.dtype

    @property
    def device(self) -> torch.device:
        return self._first.device

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def __matmul__(self, right: Tensor) -> Any:
        if right.ndim == 1:
            return right @ self.T
        if self.basis is None:
            return replace(self, basis=right)
        if sparse_rows(self) is not None and _is_tame(self.basis):
            return replace(self, basis=self.basis @ right)
        # Two ill-conditioned factors are more accurate in turn than multiplied together.
        return LazyMatrix(torch.as_tensor, (self,), right, self.mapped)

    def __rmatmul__(self, weights: Tensor) -> Tensor:
        parts = (
            weights[..., rows].to(self.dtype) @ self.before_basis(rows) for rows in row_spans(self)
        )
        sparse = sparse_rows(self)
        total = reduce(torch.add, parts) if sparse is None else sparse.totals(weights)
        return total if self.basis is None else total @ self.basis


@dataclass(frozen=True)
class _Transposed:
    matrix: LazyMatrix

    def __rmatmul__(self, left: Tensor) -> Tensor:
        matrix = self.matrix
        left = left if matrix.basis is None else left @ matrix.basis.T
        if (sparse := sparse_rows(matrix)) is not None:
            return sparse.times(left.t()).t().contiguous()
        products = left.new_empty(*left.shape[:-1], len(matrix))
        for rows in row_spans(matrix):
            products[..., rows] = left @ matrix.before_basis(rows).T
        return products


Matrix = Tensor | LazyMatrix


def sparse_rows(matrix: Any) -> SparseRows | None:
    """The rows before any basis, if they are held in sparse form."""
    plain = isinstance(matrix, LazyMatrix) and matrix.function is Tensor.double
    return matrix.inputs[0] if plain and isinstance(matrix.inputs[0], SparseRows) else None


def _width(matrix: Matrix) -> int:
    return matrix.width if isinstance(matrix, LazyMatrix) else matrix.shape[1:].numel()


def _is_tame(basis: Tensor) -> bool:
    """Whether squaring its condition number, as a Gram matrix does, leaves enough digits."""
    lengths = basis.norm(dim=1, keepdim=True)
    if basis.shape[0] != basis.shape[1] or not (lengths.isfinite() & (lengths > 0)).all():
        return False
    inverse, singular = torch.linalg.inv_ex(basis / lengths)
    return not singular and bool(inverse.norm() < 1e4)


def factored(matrix: Matrix) -> tuple[Matrix, Tensor | None]:
    """A and B with A B = matrix, where B can wait until after a Gram matrix of A is formed."""
    if not isinstance(matrix, LazyMatrix) or matrix.basis is None:
        return matrix, None
    left, basis = replace(matrix, basis=None), matrix.basis
    if left.function is torch.as_tensor:  # a product of products
        left, basis = replace(left.inputs[0], basis=None), left.inputs[0].basis @ basis
    return (left, basis) if _is_tame(basis) else (matrix, None)


def as_matrix(array: np.ndarray | SparseRows) -> Matrix:
    """A view of a float64 array, of a mapped one of any type, or of sparse rows."""
    if isinstance(array, SparseRows):
        return LazyMatrix(Tensor.double, (array,), mapped=True)
    if mapping_of(array) is not None:
        return LazyMatrix(Tensor.double, (MappedRows(array),), mapped=True)
    tensor = torch.from_numpy(array)
    return LazyMatrix(Tensor.double, (tensor,)) if is_large(tensor) else tensor


def rows_of(source: Any, rows: slice | Tensor) -> Any:
    """Some rows of a matrix, which may lie on another device than their numbers."""
    if isinstance(rows, Tensor) and isinstance(source, Tensor):
        return source.index_select(0, rows.to(source.device))
    return source[rows]


def take_rows(matrix: Matrix, rows: Tensor) -> Matrix:
    """The rows with these numbers, which are gathered only when read if they are many."""
    if isinstance(matrix, Tensor):
        return rows_of(matrix, rows)
    lazy = LazyMatrix(matrix.__getitem__, (rows,), mapped=matrix.mapped)
    return lazy if len(rows) * matrix.shape[1:].numel() > MAX_HELD_CELLS else matrix[rows]


def is_mapped(*matrices: Any) -> bool:
    return any(isinstance(matrix, LazyMatrix) and matrix.mapped for matrix in matrices)


def is_large(matrix: Any) -> bool:
    return torch.Size(matrix.shape).numel() > MAX_HELD_CELLS


def row_spans(*matrices: Any, extra_columns: int = 0) -> Iterator[slice]:
    """Blocks of rows that fit the cache, along with some working columns."""
    width = sum(map(_width, matrices)) + extra_columns
    size = chunk_size(4 * width, matrices[0].device, MIN_BLOCK_ROWS)
    return spans(len(matrices[0]), size)


def rowwise(function: Callable[..., Tensor], *inputs: Any) -> Matrix:
    """`function(*inputs)`: worked out now if all is small, and else when its rows are read."""
    sparse = sparse_rows(inputs[0]) if function is torch.mul else None
    if sparse and isinstance(inputs[1], Tensor) and inputs[1].shape == (len(sparse), 1):
        return replace(inputs[0], inputs=(sparse.scaled(inputs[1]),))  # which stays sparse
    lazy = LazyMatrix(function, inputs, mapped=is_mapped(*inputs))
    if any(isinstance(source, LazyMatrix) for source in inputs) or is_large(lazy):
        return lazy
    return function(*inputs)


def sum_blocks(
    function: Callable[..., Tensor],
    *inputs: Any,
    combine: Callable[[Tensor, Tensor], Tensor] = torch.add,
) -> Tensor:
    """`function` of each block of rows, added up or otherwise combined."""
    parts = (function(*(source[rows] for source in inputs)) for rows in row_spans(*inputs))
    return reduce(combine, parts)


def materialised(matrix: Matrix, like: Tensor | None = None) -> Tensor:
    """Every row, written into `like` if that is given."""
    if like is None and isinstance(matrix, Tensor):
        return matrix
    if like is None:
        like = torch.empty(matrix.shape, dtype=matrix.dtype, device=matrix.device)
    for rows in row_spans(matrix):
        like[rows] = matrix[rows]
    return like


def in_memory(matrix: Matrix) -> Matrix:
    """In memory for the sake of speed, unless it comes from a mapped file."""
    return matrix if is_mapped(matrix) else materialised(matrix)


def on_device(matrix: Matrix, device: torch.device) -> Matrix:
    """On another device: at once, or as each block is read if it may not fit in memory."""
    if isinstance(matrix, Tensor):
        return matrix.to(device)
    if matrix.device == device:
        return matrix
    if matrix.mapped:
        return rowwise(lambda block: block.to(device), matrix)
    return materialised(matrix, torch.empty(matrix.shape, dtype=matrix.dtype, device=device))


def stacked_columns(matrices: Iterable[Matrix]) -> Matrix:
    first, *others = matrices
    return rowwise(lambda *blocks: torch.cat(blocks, dim=1), first, *others) if others else first


def squared_lengths(matrix: Matrix) -> Tensor:
    """The sum of the squares in each row."""
    return materialised(rowwise(lambda block: block.square().sum(1), matrix))


def add_gram_(total: Tensor, block: Tensor, weights: Tensor) -> None:
    """Add block' diag(weights) block to the lower triangle of `total`, and to some of the rest."""
    scaled = block.T * weights
    for band in spans(len(total), max(64, -(-len(total) // 4))):
        total[band, : band.stop].addmm_(scaled[band], block[:, : band.stop])


def symmetric(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).mT


def group_totals(matrix: Matrix, group: Tensor, n_groups: int) -> Tensor:
    """The sum of the rows in each group."""
    totals = torch.zeros(n_groups, matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    for rows in row_spans(matrix):
        if n_groups == 1:
            totals += matrix[rows].sum(0)
        else:
            totals.index_add_(0, group[rows].to(totals.device), matrix[rows].contiguous())
    return totals


def triangle(matrix: Matrix) -> Tensor:
    """R of the matrix's QR factorisation."""
    sparse = sparse_rows(matrix) if getattr(matrix, "basis", None) is None else None
    if sparse and (quick := sparse.triangle()) is not None:
        return quick
    found = matrix[:1][:0]
    n_columns = matrix.shape[1]
    for rows in spans(len(matrix), chunk_size(4 * n_columns, matrix.device, 4 * n_columns)):
        found = torch.linalg.qr(torch.cat([found, matrix[rows]]), mode="r").R
    return found


def extremes(matrix: Matrix, used: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest entry of each column, over the rows marked in `used`."""

    def greatest(block: Tensor, kept: Tensor) -> Tensor:
        both = torch.cat([-block, block], dim=1)
        return both.masked_fill_(~kept[:, None], -torch.inf).amax(0)

    negated, high = sum_blocks(greatest, matrix, used, combine=torch.maximum).chunk(2)
    return -negated, high
