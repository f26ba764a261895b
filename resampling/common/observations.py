"""Picking from the expanded table, without expanding it."""

from math import isfinite

import numpy as np
import torch
from torch import Tensor

from gms import InputError, Model
from gms.toolkit import Problem, check_count

# A method that visits each observation refuses more than this many that are only counts.
MAX_EXPANDED = 10**8
# Subsets have n^gamma observations, with the gamma that BLB's authors suggest.
DEFAULT_GAMMA = 0.7


class Observations:
    """A model's independent observations: its clusters, or each row as often as its frequency.

    Attributes:
        count: how many there are. Rows without weight are not among them.
        weights: the sampling weight of one observation in each row, with mean one, or None.
    """

    def __init__(self, problem: Problem, counts: np.ndarray | None, size: int) -> None:
        self.size, self.device = size, problem.mass.device
        self._ends = None if counts is None else counts.astype(np.int64).cumsum()
        self.count = size if self._ends is None else int(self._ends[-1])
        each, used = problem.mass / problem.frequency, problem.mass > 0
        even = each[used].min() > each.max() * (1 - 1e-12)
        self.weights = None if even else each * (problem.frequency * used).sum()

    @classmethod
    def of(cls, model: Model) -> "Observations":
        problem = model.problem
        return cls(problem, problem.units.counts, problem.units.size)

    @classmethod
    def of_rows(cls, problem: Problem) -> "Observations":
        """Whether or not the rows are clustered."""
        counts = (problem.frequency * (problem.mass > 0)).cpu().numpy()
        return cls(problem, None if (counts == 1).all() else counts, len(counts))

    def sample(self, rng: np.random.Generator, size: int) -> Tensor:
        """Units of observations picked with replacement."""
        return self.unit_of(rng.integers(0, self.count, size))

    def distinct(self, rng: np.random.Generator, size: int) -> Tensor:
        """Units of observations picked without replacement, in random order."""
        return self.unit_of(rng.choice(self.count, self.limited(size), replace=False))

    def in_order(self) -> Tensor:
        return self.unit_of(np.arange(self.limited(self.count)))

    def weights_of(self, rows: Tensor) -> Tensor | None:
        return None if self.weights is None else self.weights[rows]

    def problem_on(self, problem: Problem, rows: Tensor) -> Problem:
        """The problem on one observation from each of these rows."""
        return problem.on_rows(problem.objective.rows(rows), self.weights_of(rows))

    def subset_size(self, gamma: float | None, size: int | None, least: int) -> int:
        """The size as given, or n^gamma. By default gamma is 0.7, raised to give `least`."""
        if gamma is not None and size is not None:
            raise InputError("Give the subsets' size in one way only.")
        if gamma is not None and not (isfinite(gamma) and 0 < gamma <= 1):
            raise InputError(f"gamma must be above 0 and at most 1, such as 0.7, not {gamma!r}.")
        if size is None:
            size = round(self.count ** (gamma or DEFAULT_GAMMA))
            return size if gamma else min(max(size, least), self.count)
        if check_count("size", size) > self.count:
            raise InputError(f"size is {size:,}, but there are {self.count:,} observations.")
        return int(size)

    def unit_of(self, positions: np.ndarray) -> Tensor:
        units = positions if self._ends is None else np.searchsorted(self._ends, positions, "right")
        return torch.from_numpy(units).to(self.device)

    def limited(self, size: int) -> int:
        if size > max(MAX_EXPANDED, self.size):
            raise InputError(
                f"This method would visit {size:,} observations that the frequencies stand for, "
                f"above the limit of {MAX_EXPANDED:,}. Use gms.bootstrap, which works on counts."
            )
        return size
