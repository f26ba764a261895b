"""A loss bound to its data: what every solver and the training loop work on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from gms.tall import Matrix, rowwise, taken


class Objective(ABC):
    """sum_i w_i loss(theta; row_i) for a batch.

    Shapes: theta (B, p), weights (B, n), eta (B, 1) or None. Weights are used as given.
    """

    # What a description calls the loss, where that is not a `Loss`'s own name.
    name = "own"

    @property
    def n_rows(self) -> int:
        return len(self.data[0])

    @property
    def rounds(self) -> bool:
        """Whether `to` gives faster gradients in float32, and for many terms in bfloat16."""
        return False

    @property
    def convex(self) -> bool:
        """Whether a minimum is known to be the only one."""
        return False

    @property
    def steady(self) -> bool:
        """Whether the curvature changes smoothly, so that a small gradient means a near minimum."""
        return False

    @property
    @abstractmethod
    def data(self) -> tuple[Matrix, ...]:
        """Every array that has one entry for each row."""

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
    def scores(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        """Each row's gradient at one theta of shape (p,), as (n, p)."""

    @abstractmethod
    def run_gradients(self, theta: Tensor, weights: Tensor | None, eta: Tensor | None) -> Tensor:
        """Cut the rows, with (n,) weights, into R equal runs. Theta is (R, C, p): C for each."""

    @abstractmethod
    def with_data(self, data: Sequence[Matrix]) -> Self:
        """The same loss on other rows."""

    def rows(self, index: Tensor) -> Self:
        """The same loss on some of the rows."""
        return self.with_data([taken(array, index) for array in self.data])

    def approach(self, prior: Tensor, start: Tensor) -> Tensor | None:
        """A point from which Newton's method is safe, if the loss knows how to find one."""
        return None

    def check_estimate(self, theta: Tensor, se: Tensor) -> None:  # noqa: B027
        """Warn if the loss knows a reason to doubt these standard errors."""

    @abstractmethod
    def around(self, centre: Tensor, basis: Tensor) -> "Objective":
        """The same objective as a function of u, where theta = centre + basis u."""

    @abstractmethod
    def to(self, device: torch.device, dtype: torch.dtype) -> "Objective":
        """A copy on `device`, in `dtype` if the loss can be trusted in it."""

    def information_rows(self, theta: Tensor, eta: Tensor | None = None) -> Matrix:
        """(n, p) rows whose outer products stand for each row's information.

        A set of rows determines every term only if these have full rank.
        """
        return self.scores(theta, eta)

    def support(self, theta: Tensor, bread: Tensor, eta: Tensor | None = None) -> Matrix:
        """What each row tells about each of k telling directions, as (n, k) non-negative numbers.

        Weights that take most of a column away may leave that direction undetermined.
        """
        scores = self.scores(theta, eta)
        return rowwise(lambda rows: torch.cat([rows, rows @ bread], dim=1).square_(), scores)

    def value(self, theta: Tensor, weights: Tensor, eta: Tensor | None = None) -> Tensor:
        """(B,). A row without weight counts for nothing, even if its loss overflows."""
        return torch.where(weights > 0, self.losses(theta, eta) * weights, 0).sum(1)

    def hessian_block(
        self, theta: Tensor, weights: Tensor, eta: Tensor | None, terms: Tensor
    ) -> Tensor:
        """The Hessian on each draw's own k terms, (B, k, k)."""
        return block_of(self.hessian(theta, weights, eta), terms)


def block_of(matrices: Tensor, terms: Tensor) -> Tensor:
    """Each matrix's rows and columns at that draw's own `terms`."""
    draws = torch.arange(len(terms), device=terms.device)[:, None]
    return matrices[draws, terms].gather(2, terms[:, None].expand(-1, terms.shape[1], -1))
