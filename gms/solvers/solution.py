"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """How one solve ended."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    # No finite, unique minimum: the weights separate the data or leave a term without rows.
    UNIDENTIFIED = 2


@dataclass
class Solution:
    """Estimates, (B, ..., p), which are NaN unless the draw's `status` is CONVERGED.

    `undetermined` counts, for each term, the solves in which it had no finite, unique value.
    `error` says why the first draw failed, where that is not for want of convergence.
    """

    params: Tensor
    status: Tensor
    undetermined: Tensor
    error: str | None = None

    @classmethod
    def of(cls, params: Tensor, status: Tensor, flat: Tensor | None = None) -> "Solution":
        undetermined = status.new_zeros(params.shape[-1]) if flat is None else flat.sum(0)
        return cls(params.masked_fill_(status[..., None] != 0, torch.nan), status, undetermined)

    @classmethod
    def blank(cls, n_draws: int, like: Tensor) -> "Solution":
        """Room for `n_draws` estimates shaped like `like`, none of them solved yet."""
        status = torch.full((n_draws, *like.shape[:-1]), Status.NOT_CONVERGED, device=like.device)
        params = like.new_full((n_draws, *like.shape), torch.nan)
        return cls(params, status, status.new_zeros(like.shape[-1]))

    def refusing(self, found: tuple[Tensor, str] | None) -> "Solution":
        """Itself, with no estimate for the solves that are marked, and the reason for that."""
        if found is not None:
            self.params[found[0]], self.status[found[0]] = torch.nan, Status.UNIDENTIFIED
            self.error = self.error or found[1]
        return self

    def __setitem__(self, where: object, part: "Solution") -> None:
        self.params[where], self.status[where] = part.params, part.status  # type: ignore[index]
        self.undetermined += part.undetermined
        self.error = self.error or part.error


def shortest_decimal(values: Tensor, noise: Tensor) -> Tensor:
    """Values that are within `noise` of a much shorter decimal, such as 0 or 3.5, are put on it.

    Ties and perfect fits give such estimates, and noise around them would decide a p-value.
    """
    digits = -(1000 * noise).log10().ceil()
    unit = 10 ** digits.abs()  # a whole number, and so exact
    short = torch.where(digits > 0, (values * unit).round() / unit, (values / unit).round() * unit)
    return torch.where((values - short).abs() < noise, short + 0.0, values)
