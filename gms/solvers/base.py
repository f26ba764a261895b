"""What a solver returns, and the part that all solvers share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import torch
from torch import Tensor

from gms.errors import listed, warn
from gms.grid import Setting
from gms.hardware import chunk_size, spans
from gms.losses import LinearObjective
from gms.solvers.problem import Problem
from gms.tall import Matrix, rowwise, squared_lengths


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
    """

    params: Tensor
    status: Tensor
    undetermined: Tensor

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

    def __setitem__(self, where: object, part: "Solution") -> None:
        self.params[where], self.status[where] = part.params, part.status  # type: ignore[index]
        self.undetermined += part.undetermined


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The estimate's first-order response to the weights, at one full-data fit.

    Attributes:
        scores: each row's centred pull on the estimating equations, (n, p).
        hessian: the curvature of the smooth part of a penalised objective, (p, p).
        root: R, with R R' the inverse curvature on the terms that are free to move. Applying
            R twice keeps the accuracy that forming the inverse would lose.
        l1_strength, subgradient: an l1 penalty's slope and its share in use, in [-1, 1].
    """

    scores: Matrix
    root: Tensor
    hessian: Tensor | None = None
    l1_strength: Tensor | None = None
    subgradient: Tensor | None = None

    @cached_property
    def influence(self) -> Matrix:
        return self.scores @ -self.root @ self.root.T


def shortest_decimal(values: Tensor, noise: Tensor) -> Tensor:
    """Values that are within `noise` of a much shorter decimal, such as 0 or 3.5, are put on it.

    Ties and perfect fits give such estimates, and noise around them would decide a p-value.
    """
    digits = -(1000 * noise).log10().ceil()
    unit = 10 ** digits.abs()  # a whole number, and so exact
    short = torch.where(digits > 0, (values * unit).round() / unit, (values / unit).round() * unit)
    return torch.where((values - short).abs() < noise, short + 0.0, values)


class Solver(ABC):
    """Maps (B, n) resampling weights to exact estimates, starting from the full-data fits."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    @abstractmethod
    def fits(self) -> Tensor:
        """The full-data estimate at each grid point, (G, p). Raises if there is none."""

    @abstractmethod
    def linearise(self, point: int) -> Linearisation: ...

    def root(self, point: int) -> Tensor:
        """`linearise(point).root`, which some solvers have without the rest."""
        return self.linearise(point).root

    @abstractmethod
    def solve_near(self, point: int, weights: Tensor, setting: Setting) -> Solution:
        """Solve one chunk whose settings lie closest to the grid point `point`."""

    def deletion_influence(self, point: int) -> Matrix:
        """Each row's influence, (n, p), as the jackknife would find it but with no refit.

        Deleting a row moves a fit by its influence over one minus its leverage: exactly so for
        least squares. Where leverage is not defined, this is the plain influence.
        """
        local = self.linearise(point)
        if self.problem.units.of_row is not None:
            return local.influence
        remainder = (1 - self.leverage(point)).clamp_(min=0.01)
        return rowwise(torch.div, local.influence, remainder[:, None])

    def leverage(self, point: int) -> Tensor:
        """The leverage of one observation in each row; zero where the loss does not define it."""
        problem, objective = self.problem, self.problem.objective
        if not (isinstance(objective, LinearObjective) and objective.loss.smooth):
            return torch.zeros_like(problem.prior)
        curvature = objective.curvatures(self.fits[point][None], self.setting_at(point).eta)[0]
        whitened = objective.design @ self.root(point)
        lengths = squared_lengths(whitened)
        return lengths.mul_(curvature).mul_(problem.prior).div_(problem.frequency)

    def check_minimum(self) -> None:  # noqa: B027
        """Warn if a cheap search finds a lower minimum than the fit."""

    def check_lone_rows(self) -> None:
        """Warn of rows that alone decide a term, since no reweighting can move them."""
        if self._lone_rows:
            warn(
                f"The fit passes exactly through row {listed(self._lone_rows)}, counting from 0, "
                "as it does for a level with one row. Standard errors of the terms that rest on "
                "such a row leave out its noise. Merge rare levels."
            )

    @cached_property
    def _lone_rows(self) -> list[int]:
        # Huber's tails have no curvature, so its leverage says nothing about the design.
        plain = self.problem.penalty is None and self.problem.grid.eta is None
        return (self.leverage(0) > 0.999).nonzero()[:, 0].tolist() if plain else []

    def polish(self, point: int, weights: Tensor, start: Tensor, n_steps: int) -> Solution:
        """Improve rough estimates at a grid point. By default, solve outright."""
        return self.solve_near(point, weights, self.setting_at(point, len(weights)))

    @property
    def chunk(self) -> int:
        """How many weight vectors to solve at once."""
        cells = self.problem.objective.n_rows
        least = min(32, 1 + 2**25 // cells)  # matrix products are slow on fewer
        return min(chunk_size(cells, self.problem.device, least), 4096)

    def setting_at(self, point: int, n_draws: int = 1) -> Setting:
        return self.problem.grid.at(point, n_draws).to(self.problem.prior.device)

    def solve(self, weights: Tensor, setting: Setting) -> Solution:
        """One estimate for each weight vector, at its own setting: (B, p)."""
        solution = Solution.blank(len(weights), self.fits[0])
        nearest = self.problem.grid.nearest(setting, len(weights))
        setting = setting.to(self.problem.prior.device)
        for point in nearest.unique().tolist():
            for draws in (nearest == point).nonzero()[:, 0].split(self.chunk):
                part = weights if len(draws) == len(weights) else weights[draws]
                solution[draws] = self.solve_near(point, part, setting[draws])
        return solution

    def solve_grid(self, weights: Tensor) -> Solution:
        """Estimates at every grid point for each weight vector: (B, G, p)."""
        solution = Solution.blank(len(weights), self.fits)
        for draws in spans(len(weights), self.chunk):
            solution[draws] = self.solve_path(weights[draws])
        return solution

    def solve_path(self, weights: Tensor) -> Solution:
        """One chunk of `solve_grid`."""
        solution = Solution.blank(len(weights), self.fits)
        for point in range(len(self.fits)):
            setting = self.setting_at(point, len(weights))
            solution[:, point] = self.solve_near(point, weights, setting)
        return solution
