"""Where a set of draws came from, and what that says about functions of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gms.basics.pickling import Portable
from gms.inference.record import Record
from gms.weight_map import WeightMap

# Maps (B, K) values to (B, K') values.
Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Origin(Portable):
    """`draws` numbers those of the `n_draws` that succeeded.

    `function` leads from the coefficients to the quantities in hand, and `step` is a small
    change in each coefficient for differentiating it. Draws that are not the weight map's own
    have a `procedure`, as lines for a summary, and may have a `default_method` of interval.
    """

    weight_map: WeightMap
    seed: int
    n_draws: int
    draws: np.ndarray
    n_inner: int = 0
    n_inner_failed: int = 0
    function: Function | None = None
    step: np.ndarray | None = None
    procedure: tuple[str, ...] = ()
    default_method: str | None = None

    def _kept(self) -> dict[str, Any]:
        if isinstance(self.weight_map, Record):
            return vars(self)
        accelerated = self.weight_map.scheme.skewness == 1 and not self.procedure
        return vars(self) | {"weight_map": Record(self.weight_map, accelerated)}

    def through(self, function: Function, se: np.ndarray) -> "Origin":
        """The origin of a function of these quantities, whose standard errors are `se`."""
        first = self.function
        if first is None:
            return replace(self, function=function, step=1e-4 * np.where(se > 0, se, 1))
        return replace(self, function=lambda values: function(first(values)))

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The function's derivatives at the fit, (K, K'), by central differences."""
        assert self.function is not None and self.step is not None
        estimate, steps = self.weight_map.params.ravel(), np.diag(self.step)
        change = self.function(estimate + steps) - self.function(estimate - steps)
        return change / (2 * self.step[:, None])

    @cached_property
    def acceleration(self) -> np.ndarray:
        return self.weight_map.acceleration(None if self.function is None else self.jacobian)

    def lines(self) -> list[str]:
        """For the head of a summary."""
        weight_map, description = self.weight_map, self.weight_map.description
        count = f"{self.n_draws:,}" + (f" x {self.n_inner:,}" if self.n_inner else "")
        weights = weight_map.scheme.describe(weight_map.units, description.unit)
        within = "" if weight_map.units.strata is None else " within strata"
        plain = f"{count} draws, {weights}{within}; {weight_map.method}"
        lines = [*description.lines, *(self.procedure or [plain])]
        if len(self.draws) < self.n_draws or self.n_inner_failed:
            inner = f" and {self.n_inner_failed:,} inner draws" if self.n_inner else ""
            lines.append(f"{self.n_draws - len(self.draws):,} draws{inner} failed and are left out")
        return lines
