"""What is resampled: rows, clusters or subgroups, with their strata and counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Units:
    """`size` independent units.

    Attributes:
        of_row: each row's unit, or None when the units are the rows.
        counts: how many identical observations each unit stands for, or None for one each.
        strata: each unit's stratum, numbered from zero.
        block: the block length, when the units are runs of a time series.
    """

    size: int
    of_row: np.ndarray | None = None
    counts: np.ndarray | None = None
    strata: np.ndarray | None = None
    block: int | None = None

    @cached_property
    def multiplicity(self) -> np.ndarray:
        return np.ones(self.size) if self.counts is None else self.counts

    @cached_property
    def stratum(self) -> np.ndarray:
        return np.zeros(self.size, dtype=np.int64) if self.strata is None else self.strata

    @cached_property
    def stratum_sizes(self) -> np.ndarray:
        """The number of observations in each stratum."""
        return np.bincount(self.stratum, self.multiplicity)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From one value for each unit, on the last axis, to one for each row."""
        return values if self.of_row is None else values.take(self.of_row, axis=-1)

    def collect(self, by_row: np.ndarray) -> np.ndarray:
        """Sum (n, k) row contributions within units, and centre them within strata."""
        sums = by_row if self.of_row is None else group_sums(by_row, self.of_row, self.size)
        means = group_sums(sums, self.stratum) / np.maximum(self.stratum_sizes, 1)[:, None]
        return sums - self.multiplicity[:, None] * means[self.stratum]

    def per_observation(self, sums: np.ndarray) -> np.ndarray:
        """Unit sums, (size, k), shared out among each unit's identical observations."""
        return sums if self.counts is None else sums / np.maximum(self.counts, 1)[:, None]

    def skewness(self, sums: np.ndarray) -> np.ndarray:
        """The skewness of the total of centred unit sums, (size, k), over their observations."""
        each = self.per_observation(sums)
        variance = (sums * each).sum(0)
        return (sums * each**2).sum(0) / np.where(variance > 0, variance, 1) ** 1.5


def group_sums(values: np.ndarray, group: np.ndarray, n_groups: int | None = None) -> np.ndarray:
    """Sum the rows of `values` within each group."""
    shape = (n_groups or int(group.max()) + 1, len(group))
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=shape)
    return members @ values
