"""The patterns of factors that a wild test tries: all there are, or a seeded sample of them."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from gms.toolkit import Matrix, Units, check_choice, check_memory, lowered, materialised
from resampling.common.multipliers import FACTORS, random_sums, wild_multipliers

# With fewer units than this, signs give too few distinct statistics (at most 1,024).
MIN_RADEMACHER_UNITS = 12


@dataclass(frozen=True)
class Patterns:
    """`size` patterns of factors, one for each observation of some units."""

    name: str
    units: Units
    size: int
    enumerated: bool
    seed: int

    @classmethod
    def of(cls, name: str | None, counts: np.ndarray, n_draws: int, seed: int) -> "Patterns":
        counts, total = counts[counts > 0], int(counts.sum())
        if name is None:
            name = "webb" if total < MIN_RADEMACHER_UNITS else "rademacher"
        check_choice("factors", name := lowered(name), ("rademacher", "webb"))
        possible = len(FACTORS[name][0]) ** min(total, 64)
        units = Units(len(counts), counts=None if total == len(counts) else counts)
        return cls(name, units, min(possible, n_draws), possible <= n_draws, seed)

    def sums(self, matrix: Matrix, power: int) -> Tensor:
        """For each pattern, the sum of the units' rows times this power of their factors."""
        check_memory(self.size, matrix.shape[1])
        if self.name == "rademacher" and power == 2:
            return materialised(matrix).sum(0).expand(self.size, -1)
        if not self.enumerated:
            multipliers = wild_multipliers(self.name, self.units, power)
            return random_sums(matrix, self.size, multipliers, self.seed, None)
        rows = materialised(matrix)
        counts = torch.from_numpy(self.units.multiplicity).to(rows)
        each = (rows / counts[:, None]).repeat_interleave(counts.long(), dim=0)
        return (
            rows.new_tensor(list(product(FACTORS[self.name][0], repeat=len(each)))) ** power @ each
        )

    def pvalue(self, n_extreme: int | np.ndarray) -> np.ndarray:
        """The sample itself counts as extreme: it is one of all patterns, or one more draw."""
        if self.enumerated:
            return np.maximum(n_extreme, 1) / self.size
        return np.add(n_extreme, 1) / (self.size + 1)

    def __str__(self) -> str:
        draws = f"all {self.size:,} patterns" if self.enumerated else f"{self.size:,} draws"
        return f"{draws} of {self.name.capitalize()} factors"
