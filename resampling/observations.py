"""Picking from the expanded table, without expanding it."""

from math import isfinite

import numpy as np
import torch
from torch import Tensor

from gms.errors import InputError, check_count
from gms.model import Model

# A method that visits each observation refuses more than this many that are only counts.
MAX_EXPANDED = 10**8


class Observations:
    """A model's independent observations: its clusters, or each row as often as its frequency.

    Attributes:
        count: how many there are. Rows without weight are not among them.
        weights: the sampling weight of one observation in each row, with mean one, or None.
    """

    def __init__(self, model: Model) -> None:
        problem, sampling = model.solver.problem, model.sampling
        self.units, self.device = problem.units, problem.prior.device
        counts = self.units.counts
        self._ends = None if counts is None else counts.astype(np.int64).cumsum()
        self.count = self.units.size if self._ends is None else int(self._ends[-1])
        self.weights: Tensor | None = None
        if sampling.weighted:
            self.weights = problem.prior / problem.frequency * sampling.n_observations

    def sample(self, rng: np.random.Generator, size: int) -> Tensor:
        """Units of observations picked with replacement."""
        return self._unit_of(rng.integers(0, self.count, size))

    def distinct(self, rng: np.random.Generator, size: int) -> Tensor:
        """Units of observations picked without replacement, in random order."""
        self._check_expansion(size)
        return self._unit_of(rng.choice(self.count, size, replace=False))

    def in_order(self) -> Tensor:
        self._check_expansion(self.count)
        return self._unit_of(np.arange(self.count))

    def weights_of(self, rows: Tensor) -> Tensor | None:
        return None if self.weights is None else self.weights[rows]

    def subset_size(self, gamma: float | None, size: int | None, least: int) -> int:
        """The size as given, or n^gamma. By default gamma is 0.7, raised to give `least`."""
        if gamma is not None and size is not None:
            raise InputError("Give the subsets' size in one way only.")
        if gamma is not None and not (isfinite(gamma) and 0 < gamma <= 1):
            raise InputError(f"gamma must be above 0 and at most 1, such as 0.7, not {gamma!r}.")
        if size is None:
            size = round(self.count ** (gamma or 0.7))
            return size if gamma else min(max(size, least), self.count)
        if check_count("size", size) > self.count:
            raise InputError(f"size is {size:,}, but there are {self.count:,} observations.")
        return int(size)

    def _unit_of(self, positions: np.ndarray) -> Tensor:
        units = positions if self._ends is None else np.searchsorted(self._ends, positions, "right")
        return torch.from_numpy(units).to(self.device)

    def _check_expansion(self, size: int) -> None:
        if size > max(MAX_EXPANDED, self.units.size):
            raise InputError(
                f"This method would visit {size:,} observations that the frequencies stand for, "
                f"above the limit of {MAX_EXPANDED:,}. Use gms.bootstrap, which works on counts."
            )
