"""What is resampled: rows, clusters or subgroups, with their strata and counts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from gms.designs.blocks import Matrix, group_totals, rowwise, sum_blocks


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
        return np.bincount(self.stratum, self.counts).astype(float)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From one value for each unit, on the last axis, to one for each row."""
        return values if self.of_row is None else values.take(self.of_row, axis=-1)

    def collect(self, by_row: Matrix) -> Matrix:
        """Sum (n, k) row contributions within units, and centre them within strata."""
        sums = by_row
        if self.of_row is not None:
            sums = group_totals(by_row, torch.from_numpy(self.of_row), self.size)
        stratum, sizes = (self._tensor(a, sums) for a in (self.stratum, self.stratum_sizes))
        means = group_totals(sums, stratum, len(sizes)) / sizes.clamp(min=1)[:, None]
        return rowwise(
            lambda block, counts, labels: block - counts * means[labels],
            sums,
            self._counts(sums),
            stratum,
        )

    def total(self, function: Callable[[Tensor, Tensor], Tensor], sums: Matrix) -> Tensor:
        """Add up `function(sums, each)` by blocks of units, where `each` is one observation's."""
        return sum_blocks(
            lambda block, counts: function(block, block / counts.clamp(min=1)),
            sums,
            self._counts(sums),
        )

    def skewness(self, sums: Matrix) -> np.ndarray:
        """The skewness of the total of centred unit sums, (size, k), over their observations."""
        variance, third = self.total(
            lambda block, each: torch.stack([block * each, block * each**2]).sum(1), sums
        )
        return (third / torch.where(variance > 0, variance, 1) ** 1.5).cpu().numpy()

    def _counts(self, like: Matrix) -> Tensor:
        counts = self._tensor(np.ones(1) if self.counts is None else self.counts, like)
        return counts[:, None].expand(self.size, 1)

    @staticmethod
    def _tensor(array: np.ndarray, like: Matrix) -> Tensor:
        return torch.from_numpy(array).to(like.device)


def group_sums(values: np.ndarray, group: np.ndarray, n_groups: int | None = None) -> np.ndarray:
    """Sum the rows of `values` within each group."""
    shape = (n_groups or int(group.max()) + 1, len(group))
    members = scipy.sparse.csr_array(
        (np.ones(len(group)), (group, np.arange(len(group)))), shape=shape
    )
    return members @ values
