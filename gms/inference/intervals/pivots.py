"""Distributions of an estimate's error divided by its scale."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit


class Pivot(Protocol):
    """A symmetric distribution."""

    @property
    def name(self) -> str: ...

    def tail(self, size: np.ndarray) -> np.ndarray:
        """P(|T| > size)."""

    def critical(self, chance: float) -> float:
        """The size whose tail has this chance."""


@dataclass(frozen=True)
class StudentT:
    degrees: float = np.inf

    @property
    def name(self) -> str:
        return "normal" if self.degrees == np.inf else f"t({self.degrees})"

    def tail(self, size: np.ndarray) -> np.ndarray:
        return 2 * (ndtr(-size) if self.degrees == np.inf else stdtr(self.degrees, -size))

    def critical(self, chance: float) -> float:
        half = chance / 2
        return -float(ndtri(half) if self.degrees == np.inf else stdtrit(self.degrees, half))
