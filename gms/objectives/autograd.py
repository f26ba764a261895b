"""A user's own loss, differentiated by autograd."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from gms.basics.capabilities import SEPARABLE, Capability
from gms.basics.coordinates import Coordinates
from gms.basics.devices import chunk_size, precise_device, spans
from gms.designs import blocks
from gms.designs.blocks import LazyMatrix, Matrix, on_device, rows_of, rowwise
from gms.objectives.base import Objective

# Autograd keeps every intermediate result, so a block holds this many times fewer rows.
TAPE_FACTOR = 8


@dataclass(frozen=True, eq=False)
class AutogradObjective(Objective):
    """`function(theta, *tensors)` gives one loss for each row.

    It always runs in float64, since nothing is known of its scales.

    Attributes:
        vectorised: whether `torch.vmap` can batch the function. A branch on a value prevents it.
        divisible: whether it also works on some of the rows. If not, it closes over other data of
            full length and always sees every row, of which `kept` then picks some.
        row_cells: roughly how many numbers it computes for each row.
    """

    function: Callable[..., Tensor]
    tensors: tuple[Matrix, ...]
    vectorised: bool = True
    divisible: bool = False
    row_cells: int = 1
    kept: Tensor | None = None
    coordinates: Coordinates | None = None

    @property
    def capabilities(self) -> Capability:
        # It is taken to be a likelihood where the user asks for that, and `Fit` checks it then.
        declared = SEPARABLE | Capability.SMOOTH | Capability.LIKELIHOOD
        return declared if self.divisible else declared & ~Capability.ROW_SUBSETS

    @property
    def n_rows(self) -> int:
        return len(self.tensors[0] if self.kept is None else self.kept)

    @property
    def data(self) -> tuple[Matrix, ...]:
        return self.tensors

    def _parameters(self, points: Tensor) -> Tensor:
        """The function's own arguments, from points in this objective's coordinates."""
        at = points.to(self.tensors[0].device).double()
        return at if self.coordinates is None else self.coordinates.params(at)

    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        parts = [part._losses(theta) for _, part in self._parts(len(theta))]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    @torch.enable_grad()
    def run_gradients(self, theta: Tensor, weights: Tensor | None, eta: Tensor | None) -> Tensor:
        at = theta.detach().requires_grad_()
        losses = self._run_losses(self._parameters(at))
        total = (losses if weights is None else losses * weights.view(len(at), 1, -1)).sum()
        return torch.autograd.grad(total, at)[0]

    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        parts = self._parts(len(theta))
        return reduce(torch.add, (part._gradient(theta, weights[:, rows]) for rows, part in parts))

    def jacobian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        parts = self._parts(theta.shape[1])
        return reduce(torch.add, (part._hessian(theta, weights[:, rows]) for rows, part in parts))

    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        if not self.divisible:
            return self._scores(theta)

        def of_block(*tensors: Tensor) -> Tensor:
            parts = replace(self, tensors=tensors)._parts(len(theta))
            return torch.cat([part._scores(theta) for _, part in parts])

        return rowwise(of_block, *self.tensors)

    def with_data(self, data: Sequence[Matrix]) -> Self:
        return replace(self, tensors=tuple(data))

    def rows(self, index: Tensor | slice) -> Self:
        if self.divisible:
            return self.with_data([rows_of(tensor, index) for tensor in self.tensors])
        everyone = torch.arange(self.n_rows, device=self.tensors[0].device)
        return replace(self, kept=rows_of(everyone if self.kept is None else self.kept, index))

    def in_coordinates(self, coordinates: Coordinates) -> Self:
        # Differentiating through the basis keeps digits that multiplying by it later would lose.
        outer = self.coordinates
        return replace(self, coordinates=coordinates if outer is None else outer.then(coordinates))

    def to(self, device: torch.device, dtype: torch.dtype) -> Self:
        home = precise_device(device)
        tensors = tuple(on_device(tensor, home) for tensor in self.tensors)
        return replace(
            self, tensors=tensors, coordinates=self.coordinates and self.coordinates.to(home)
        )

    def _parts(self, n_copies: int) -> Iterator[tuple[slice, Self]]:
        """Blocks of rows that can each be evaluated at `n_copies` values of theta at once."""
        cells = n_copies * self.row_cells
        lazy = any(isinstance(tensor, LazyMatrix) for tensor in self.tensors)
        if not self.divisible or (cells * self.n_rows <= blocks.MAX_HELD_CELLS // 2 and not lazy):
            yield slice(None), self
            return
        cells += sum(tensor.shape[1:].numel() for tensor in self.tensors) // TAPE_FACTOR
        size = chunk_size(TAPE_FACTOR * cells, self.tensors[0].device, blocks.MIN_BLOCK_ROWS)
        yield from ((rows, self.rows(rows)) for rows in spans(self.n_rows, size))

    def _losses(self, theta: Tensor) -> Tensor:
        at = self._parameters(theta)
        losses = self._batched(at) if self.vectorised else None
        losses = torch.stack([self._alone(one) for one in at]) if losses is None else losses
        return (
            (losses if self.kept is None else losses[:, self.kept]).to(theta.dtype).to(theta.device)
        )

    def _run_losses(self, at: Tensor) -> Tensor:
        data = [blocks.materialised(tensor).unflatten(0, (len(at), -1)) for tensor in self.tensors]
        if self.vectorised and at.shape[:2] != (1, 1):
            within = torch.vmap(self.function, (0, *[None] * len(data)))
            with suppress(Exception):  # as in `_batched`
                return torch.vmap(within)(at, *data)
        runs = zip(map(self.with_data, zip(*data, strict=True)), at, strict=True)
        return torch.stack([torch.stack([run._alone(one) for one in own]) for run, own in runs])

    def _batched(self, at: Tensor) -> Tensor | None:
        try:
            return torch.vmap(lambda one: self.function(one, *self.tensors))(at)
        except Exception:  # such as a range check, which one draw has failed
            return None

    def _alone(self, theta: Tensor) -> Tensor:
        try:
            losses = self.function(theta, *self.tensors)
            # A branch may return a constant, such as infinity, which autograd must still follow.
            return (losses + 0 * theta[0]).expand(len(self.tensors[0]))
        except Exception:
            # A trial step left the parameters' range. NaN makes the solver step back.
            return (theta.sum() * torch.nan).expand(len(self.tensors[0]))

    @torch.enable_grad()
    def _gradient(self, theta: Tensor, weights: Tensor) -> Tensor:
        at = theta.detach().requires_grad_()
        losses = self._losses(at)
        gradient = torch.autograd.grad(losses, at, weights.to(at.dtype))[0]
        return gradient.masked_fill_(out_of_range(losses, weights), torch.nan)

    @torch.enable_grad()
    def _hessian(self, theta: Tensor, weights: Tensor) -> Tensor:
        n_draws, p = theta.shape
        # One copy of a draw for each row of its Hessian makes the whole job one batch.
        copies = torch.arange(n_draws * p, device=theta.device)
        rows = []
        for part in spans(len(copies), chunk_size(self.n_rows * self.row_cells, theta.device)):
            draw, term = copies[part] // p, copies[part, None] % p
            at = theta[draw].detach().requires_grad_()
            (slope,) = torch.autograd.grad(self._losses(at), at, weights[draw], create_graph=True)
            rows.append(_derivative(slope.gather(1, term).sum(), at))
        hessian = torch.cat(rows).view(n_draws, p, p)
        return (hessian + hessian.mT) / 2

    @torch.enable_grad()
    def _scores(self, theta: Tensor) -> Tensor:
        # The gradient is linear in the weights, and its derivative in them is the scores.
        terms = torch.arange(len(theta), device=theta.device)[:, None]
        columns = []
        for part in spans(len(theta), chunk_size(self.n_rows * self.row_cells, theta.device)):
            at = theta.detach().repeat(len(terms[part]), 1).requires_grad_()
            weights = at.new_ones(len(at), self.n_rows, requires_grad=True)
            (slope,) = torch.autograd.grad(self._losses(at), at, weights, create_graph=True)
            columns.append(_derivative(slope.gather(1, terms[part]).sum(), weights))
        return torch.cat(columns).T


def out_of_range(losses: Tensor, weights: Tensor) -> Tensor:
    """Which draws, (B, 1), have an infinite loss. Its zero gradient would pass for a minimum."""
    suspect = ~losses.detach().sum(1, keepdim=True).isfinite()
    return (~losses.isfinite() & (weights != 0)).any(1, keepdim=True) if suspect.any() else suspect


def _derivative(output: Tensor, at: Tensor) -> Tensor:
    """The gradient, which is zero where the output does not depend on `at` at all."""
    if not output.requires_grad:
        return torch.zeros_like(at)
    return torch.autograd.grad(output, at, materialize_grads=True)[0].detach()
