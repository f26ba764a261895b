"""Where a set of draws came from, and what that says about functions of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from gms.basics.pickling import Portable
from gms.inference.intervals.doubts import Weights
from gms.inference.intervals.influence import InfluenceSummary
from gms.inference.results.base import Function
from gms.weight_map import Description, WeightMap

# Functions are differentiated over this many standard errors.
DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Origin(Portable):
    """All that draws know beside their values. A pickle of it holds no rows of the data.

    Attributes:
        params: the coefficients on the full data, (G * p,).
        procedure: how the draws were made, as lines for a summary.
        succeeded: whether each draw has an estimate.
        method: the default interval, if the procedure has one of its own.
        weights, influence, joint_doubt: from the weight map, if the draws are one's refits.
        function: leads from the coefficients to the quantities in hand.
        step: a small change in each coefficient, for differentiating that function.
        linear: whether the quantities are the coefficients, or contrasts of them.
        null_is_zero: whether zero stands for no effect, so that a summary tests it.
    """

    description: Description
    params: np.ndarray
    procedure: tuple[str, ...]
    seed: int
    succeeded: np.ndarray
    n_inner_failed: int | None = None
    method: str | None = None
    weights: Weights | None = None
    influence: WeightMap | InfluenceSummary | None = None
    joint_doubt: str | None = None
    function: Function | None = None
    step: np.ndarray | None = None
    linear: bool = True
    null_is_zero: bool = True

    def _kept(self) -> dict[str, Any]:
        if not isinstance(self.influence, WeightMap):
            return vars(self)
        has_bca = self.weights is not None and self.weights.skewness == 1
        return vars(self) | {"influence": InfluenceSummary(self.influence) if has_bca else None}

    @property
    def regular(self) -> bool:
        """Whether the estimate is a smooth function of the weights, and is not shrunken."""
        return self.description.smooth and not self.description.penalised

    @property
    def default_method(self) -> str:
        return self.method or ("basic" if self.regular and self.linear else "percentile")

    def through(self, function: Function, se: np.ndarray, contrast: bool = False) -> "Origin":
        """The origin of a function of these quantities, whose standard errors are `se`."""
        first, later = (
            self.function,
            replace(self, linear=self.linear and contrast, null_is_zero=contrast),
        )
        if first is None:
            return replace(later, function=function, step=DIFFERENCE_STEP * np.where(se > 0, se, 1))
        return replace(later, function=lambda values: function(first(values)))

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The function's derivatives at the fit, (K, K'), by central differences."""
        assert self.function is not None and self.step is not None
        steps = np.diag(self.step)
        change = self.function(self.params + steps) - self.function(self.params - steps)
        return change / (2 * self.step[:, None])

    @cached_property
    def acceleration(self) -> np.ndarray:
        assert self.influence is not None
        if self.function is None:
            return self.influence.acceleration()
        found = self.influence.skewness(torch.from_numpy(self.jacobian)) / 6
        # A generator knows a single term's acceleration better than its subgroups show it.
        if (of_one_term := (self.jacobian != 0).sum(0) == 1).any():
            found = np.where(
                of_one_term, self.influence.acceleration() @ np.sign(self.jacobian), found
            )
        return found

    def lines(self) -> list[str]:
        """For the head of a summary."""
        lines, n_failed = [*self.description.lines, *self.procedure], (~self.succeeded).sum()
        if n_failed or self.n_inner_failed:
            inner = (
                "" if self.n_inner_failed is None else f" and {self.n_inner_failed:,} inner draws"
            )
            lines.append(f"{n_failed:,} draws{inner} failed and are left out")
        return lines
