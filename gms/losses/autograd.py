"""A user's own loss, differentiated by autograd."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.hardware import chunk_size, precise_device, spans
from gms.losses.objective import Objective


@dataclass(frozen=True, eq=False)
class AutogradObjective(Objective):
    """`function(theta, *tensors)` gives one loss for each row.

    It always runs in float64, since nothing is known of its scales. Code that `torch.vmap`
    cannot batch, such as a branch on a value, runs one theta at a time.
    """

    function: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    vectorised: bool = True
    kept: Tensor | None = None
    centre: Tensor | None = None
    basis: Tensor | None = None

    @property
    def n_rows(self) -> int:
        return len(self.tensors[0] if self.kept is None else self.kept)

    @property
    def data(self) -> tuple[Tensor, ...]:
        return self.tensors

    def losses(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        at = theta.to(self.tensors[0].device).double()
        if self.centre is not None and self.basis is not None:
            at = self.centre + at @ self.basis.T
        losses = self._batched(at) if self.vectorised else None
        losses = torch.stack([self._alone(one) for one in at]) if losses is None else losses
        return (
            (losses if self.kept is None else losses[:, self.kept]).to(theta.dtype).to(theta.device)
        )

    def _batched(self, at: Tensor) -> Tensor | None:
        try:
            return torch.vmap(lambda one: self.function(one, *self.tensors))(at)
        except RuntimeError:  # such as a range check, which vmap can pass but cannot report
            return None

    def _alone(self, theta: Tensor) -> Tensor:
        try:
            return self.function(theta, *self.tensors)
        except (ValueError, torch.linalg.LinAlgError):
            # A trial step left the parameters' range. NaN makes the solver step back.
            return (theta.sum() * torch.nan).expand(len(self.tensors[0]))

    @torch.enable_grad()
    def gradient(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        at = theta.detach().requires_grad_()
        return torch.autograd.grad(self.losses(at), at, weights.to(at.dtype))[0]

    @torch.enable_grad()
    def hessian(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        n_draws, p = theta.shape
        # One copy of a draw for each row of its Hessian makes the whole job one batch.
        copies = torch.arange(n_draws * p, device=theta.device)
        rows = []
        for part in spans(len(copies), chunk_size(self.n_rows, theta.device)):
            draw, term = copies[part] // p, copies[part, None] % p
            at = theta[draw].detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.losses(at), at, weights[draw], create_graph=True)
            rows.append(_derivative(slope.gather(1, term).sum(), at))
        hessian = torch.cat(rows).view(n_draws, p, p)
        return (hessian + hessian.mT) / 2

    @torch.enable_grad()
    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Tensor:
        # The gradient is linear in the weights, and its derivative in them is the scores.
        terms = torch.arange(len(theta), device=theta.device)[:, None]
        columns = []
        for part in spans(len(theta), chunk_size(self.n_rows, theta.device)):
            at = theta.detach().repeat(len(terms[part]), 1).requires_grad_()
            weights = at.new_ones(len(at), self.n_rows, requires_grad=True)
            (slope,) = torch.autograd.grad(self.losses(at), at, weights, create_graph=True)
            columns.append(_derivative(slope.gather(1, terms[part]).sum(), weights))
        return torch.cat(columns).T

    def rows(self, index: Tensor) -> "AutogradObjective":
        # The function may close over other data of full length, so it still sees every row.
        return replace(self, kept=index if self.kept is None else self.kept[index])

    def around(self, centre: Tensor, basis: Tensor) -> "AutogradObjective":
        if self.centre is not None and self.basis is not None:
            centre, basis = self.centre + self.basis @ centre, self.basis @ basis
        return replace(self, centre=centre, basis=basis)

    def to(self, device: torch.device, dtype: torch.dtype) -> "AutogradObjective":
        home = precise_device(device)
        centre, basis = (None if t is None else t.to(home) for t in (self.centre, self.basis))
        tensors = tuple(tensor.to(home) for tensor in self.tensors)
        return replace(self, tensors=tensors, centre=centre, basis=basis)

    def support(self, theta: Tensor, bread: Tensor, eta: Tensor | None = None) -> Tensor:
        scores = self.scores(theta)
        return torch.cat([scores, scores @ bread], dim=1).square_()


def _derivative(output: Tensor, at: Tensor) -> Tensor:
    """The gradient, which is zero where the output does not depend on `at` at all."""
    if not output.requires_grad:
        return torch.zeros_like(at)
    return torch.autograd.grad(output, at, materialize_grads=True)[0].detach()
