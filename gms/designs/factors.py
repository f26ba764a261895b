"""Dummy variables for several factors, held as each row's levels."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Factors:
    """Each of `codes` is one factor's levels, (n,), numbered from zero.

    As a design, its columns are the levels of one factor after another. Rows are the last axis
    of every argument, as they are of weights.
    """

    codes: tuple[Tensor, ...]

    @classmethod
    def largest_first(cls, codes: Iterable[Tensor]) -> "Factors":
        return cls(tuple(sorted(codes, key=lambda levels: -int(levels.max()))))

    @cached_property
    def sizes(self) -> list[int]:
        return [int(levels.max()) + 1 for levels in self.codes]

    @cached_property
    def each(self) -> list["Factors"]:
        return [Factors((levels,)) for levels in self.codes]

    @cached_property
    def rest(self) -> "Factors":
        """All but the first."""
        return Factors(self.codes[1:])

    @cached_property
    def columns(self) -> list[Tensor]:
        """For each factor, the column in which each row has its one."""
        starts = np.cumsum([0, *self.sizes]).tolist()
        return [levels + start for levels, start in zip(self.codes, starts, strict=False)]

    @property
    def n_levels(self) -> int:
        return sum(self.sizes)

    def sums(self, values: Tensor) -> Tensor:
        """From (..., n) values to each level's total."""
        totals = values.new_zeros(*values.shape[:-1], self.n_levels)
        for column in self.columns:
            totals.scatter_add_(-1, column.expand_as(values), values)
        return totals

    def spread(self, effects: Tensor) -> Tensor:
        """From an effect for each level to the sum of each row's, (..., n)."""
        first, *others = (
            effects.gather(-1, c.expand(*effects.shape[:-1], -1)) for c in self.columns
        )
        for other in others:
            first += other
        return first

    def crossed(self, other: "Factors", weights: Tensor) -> Tensor:
        """The total of (B, n) weights at each pair of a level of these and one of the other's."""
        table = weights.new_zeros(len(weights), self.n_levels * other.n_levels)
        for row in self.columns:
            for column in other.columns:
                table.scatter_add_(1, (row * other.n_levels + column).expand_as(weights), weights)
        return table.view(-1, self.n_levels, other.n_levels)

    def dummies(self) -> scipy.sparse.csr_array:
        columns = torch.stack(self.columns, 1).cpu().numpy()
        starts = np.arange(0, columns.size + 1, len(self.codes))
        shape = (len(columns), self.n_levels)
        return scipy.sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), shape)

    def split(self, groups: Tensor | None) -> tuple["Factors", "Factors"]:
        """The factors each of whose levels lies within one of the groups, and the others."""
        nested = [groups is not None and is_nested(levels, groups) for levels in self.codes]
        pairs = list(zip(self.codes, nested, strict=True))
        inside, across = ([c for c, mark in pairs if mark == wanted] for wanted in (True, False))
        return Factors(tuple(inside)), Factors(tuple(across))


def is_nested(levels: Tensor, groups: Tensor) -> bool:
    """Whether all the rows of each level are in one group."""
    group_of = groups.new_zeros(int(levels.max()) + 1).scatter_(0, levels, groups)
    return bool((group_of[levels] == groups).all())
