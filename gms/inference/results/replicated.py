"""The result of a survey's replicate weights."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gms.basics.devices import spans
from gms.basics.display import Summary
from gms.basics.errors import InputError, check_choice, keyword, lowered
from gms.designs.blocks import MAX_HELD_CELLS
from gms.inference.intervals.bounds import Sample
from gms.inference.intervals.doubts import check_closed
from gms.inference.intervals.pivots import StudentT
from gms.inference.results.base import ADJUSTMENTS, ALTERNATIVES, Function
from gms.inference.results.draws import Draws
from gms.inference.results.estimate import Estimate
from gms.inference.results.origin import Origin
from gms.inference.results.predictions import NewRows
from gms.weights.replicates import ReplicateVariance

# A function is tried at these shares of the way to an interval's end, to see that it is monotone.
STAGES = np.linspace(0, 1, 5)[:, None]
# A test looks for its null this many standard errors away at most, to about eight digits.
FURTHEST, BISECTIONS = 1e4, 32


class ReplicateDraws(Draws):
    """Estimates under replicate weights, whose spread counts only through the survey's formula.

    Intervals are Student's. A function's end is its value where the coefficients have moved that
    many standard errors in its steepest direction, so an odds ratio's ends are those of its
    coefficient, transformed, and a prediction's are made on the link scale.
    """

    def __init__(
        self,
        sample: Sample,
        index: pd.Index,
        origin: Origin,
        formula: ReplicateVariance,
        coefficient_root: np.ndarray | None = None,
    ) -> None:
        super().__init__(sample, index, origin)
        self._formula, self._root = formula, formula.root(sample.estimate, sample.draws)
        self._coefficient_root = self._root if coefficient_root is None else coefficient_root
        self._se = np.linalg.norm(self._root, axis=0)

    @property
    def se(self) -> pd.Series:
        return self._series(self._se, "se")

    def cov(self) -> pd.DataFrame:
        return pd.DataFrame(self._root.T @ self._root, self._index, self._index)

    def conf_int(
        self,
        level: float = 0.95,
        method: str | None = None,
        simultaneous: bool | str = False,
        *,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Student's intervals. Simultaneous ones are Bonferroni's."""
        wald = Estimate(self.params, self._root, self._pivot(method), ())
        t = np.full(len(self._index), wald._critical(level, simultaneous, alternative))
        ends = np.array([self._bound_at(-t), self._bound_at(t)])
        check_closed(ends, alternative, self._index)
        return self._intervals(ends, alternative)

    def pvalues(
        self,
        null: Any = None,
        *,
        method: str | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.Series:
        """P-values that invert `conf_int`. `adjust` is "holm" or "bonferroni"."""
        check_choice("alternative", alternative, ALTERNATIVES)
        if (adjust := lowered(adjust)) == "max-t":
            _refuse("A max-t adjustment", "Use adjust='holm'.")
        check_choice("adjust", adjust, ADJUSTMENTS)
        pivot, t = self._pivot(method), self._statistic(self._null_values(null))
        p = pivot.tail(np.abs(t))
        if alternative != "two-sided":
            p = np.where((t > 0) == (alternative == "greater"), p / 2, 1 - p / 2)
        return self._adjusted(p, adjust)

    def summary(self, level: float = 0.95, method: str | None = None) -> Summary:
        pivot, columns = self._pivot(method), [self.params, self.se, self.conf_int(level, method)]
        if self._origin.null_is_zero and not self.penalised:
            columns.append(self.pvalues(method=method))
        lines = [*self._origin.lines(), f"{level * 100:g}% {pivot.name} intervals"]
        return Summary(lines, pd.concat(columns, axis=1))

    @property
    def selection_frequency(self) -> NoReturn:
        _refuse("A selection frequency")

    def mc_error(self, level: float = 0.95, method: str | None = None) -> NoReturn:
        raise InputError("Replicate weights are given, not drawn, so have no Monte Carlo error.")

    def root_quantile(self, level: float = 0.95, root: Any = None) -> NoReturn:
        _refuse("root_quantile")

    def _samples(self) -> NoReturn:
        _refuse("This plot", "Plot the intervals.")

    def _through(self, function: Function, index: pd.Index, contrast: bool = False) -> Draws:
        plain = super()._through(function, index, contrast)
        parts = plain._sample, index, plain._origin
        return ReplicateDraws(*parts, self._formula, self._coefficient_root)

    def _pivot(self, method: str | None) -> StudentT:
        if (method := lowered(method)) not in (None, "adjusted", "normal"):
            remedy = "Leave out " + keyword("method") + ", for Student's interval."
            _refuse(f"The method {method!r}", remedy)
        return StudentT(np.inf if method == "normal" else self._formula.degrees)

    def _statistic(self, null: np.ndarray) -> np.ndarray:
        """How many standard errors each estimate lies above its null, as the intervals see it."""
        gap = self._estimate - null
        if self._origin.linear:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(gap != 0, gap / self._se, 0)
        side = np.sign(gap)
        low, high = np.zeros_like(gap), np.full_like(gap, np.arcsinh(FURTHEST))
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            excluded = side * self._bound_at(-side * np.sinh(middle)) > side * null
            low, high = np.where(excluded, middle, low), np.where(excluded, high, middle)
        return side * np.sinh(low)

    def _bound_at(self, t: np.ndarray) -> np.ndarray:
        """Each quantity's end at t standard errors, or infinity if it does not get there."""
        straight = self._estimate + t * self._se
        if self._origin.linear:
            return straight
        with np.errstate(all="ignore"):
            path = self._path(STAGES * t)
            rounding = 1e-12 * (np.abs(path[1:]) + self._se)
            monotone = (np.sign(t) * np.diff(path, axis=0) >= -rounding).all(0)
        ends = np.where(monotone, path[-1], np.copysign(np.inf, t))
        # A function that is flat at the estimate, such as a threshold, has no direction to follow.
        return np.where(self._directions.any(1), ends, straight)

    @cached_property
    def _directions(self) -> np.ndarray:
        """For each quantity, the move in the coefficients that raises it by a standard error."""
        linearised = self._coefficient_root @ self._origin.jacobian
        lengths = np.linalg.norm(linearised, axis=0)
        return (linearised / np.where(lengths > 0, lengths, 1)).T @ self._coefficient_root

    def _path(self, t: np.ndarray) -> np.ndarray:
        """Each quantity's values at (M, K) distances along its own direction."""
        function, params = self._origin.function, self._origin.params
        assert function is not None
        if isinstance(function, NewRows):  # which spares working out every row at every point
            linear = function.products(np.vstack([params, self._coefficient_root]))
            moves = t * np.linalg.norm(linear[1:], axis=0)
            ends = function.mean(linear[0] + function.offset + np.stack([moves, -moves]))
            return np.where(t > 0, ends.max(0), ends.min(0))  # an inverse link may decrease
        values, width = np.empty_like(t), max(t.shape[1], len(params))
        for part in spans(t.shape[1], max(1, MAX_HELD_CELLS // (len(t) * width))):
            points = params + t[:, part, None] * self._directions[part]
            found = function(points.reshape(-1, len(params))).reshape(*points.shape[:2], -1)
            values[:, part] = found[..., part].diagonal(axis1=1, axis2=2)
        return values


def _refuse(what: str, remedy: str = "Use se and conf_int.") -> NoReturn:
    raise InputError(
        f"{what} would take replicates for a sample from the estimate's distribution, and "
        "replicate weights give only a variance. " + remedy
    )
