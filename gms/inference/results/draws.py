"""The result of a bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gms.basics.devices import check_memory
from gms.basics.display import Summary
from gms.basics.errors import InputError, check_choice, check_level
from gms.basics.seeds import random_source
from gms.inference.intervals import bounds, doubts
from gms.inference.intervals.bounds import Bound, Sample
from gms.inference.results.base import ADJUSTMENTS, ALTERNATIVES, Function, Result
from gms.inference.results.origin import Origin
from gms.inference.results.outputs import OutputRows
from gms.inference.results.predictions import NewRows
from gms.inference.results.survival import baseline_map
from gms.inference.results.transforms import over_draws


class Draws(Result):
    """Bootstrap draws of labelled quantities, and the inference that they support.

    Interval methods are "basic", "percentile", "normal", "bc" and "bca", and after a double
    bootstrap "studentized" and "calibrated". The default is basic for the coefficients of a
    smooth, unpenalised model and their contrasts, and percentile for everything else.
    """

    def __init__(self, sample: Sample, index: pd.Index, origin: Origin) -> None:
        super().__init__(sample.estimate, index, origin.description.penalised)
        self._sample, self._origin = sample, origin

    @property
    def se(self) -> pd.Series:
        return self._series(self._sample.se, "se")

    @property
    def bias(self) -> pd.Series:
        """The mean of the draws minus the estimate."""
        return self._series(self._sample.bias, "bias")

    @property
    def samples(self) -> pd.DataFrame:
        """One row for each draw that succeeded, labelled with the draw's number."""
        numbers = pd.Index(np.flatnonzero(self._origin.succeeded), name="draw")
        return pd.DataFrame(self._sample.draws, numbers, self._index)

    @property
    def n_failed(self) -> int:
        """How many draws had no estimate. They are left out of everything else."""
        return len(self._origin.succeeded) - len(self._sample.draws)

    @property
    def seed(self) -> int:
        """The seed that repeats these draws, also when none was given."""
        return self._origin.seed

    @property
    def selection_frequency(self) -> pd.Series:
        """The share of draws in which each term is not zero."""
        return self._series((self._sample.draws != 0).mean(0), "selected")

    def cov(self) -> pd.DataFrame:
        doubts.check_joint(self._origin.joint_doubt)
        covariance = np.atleast_2d(np.cov(self._sample.draws, rowvar=False))
        return pd.DataFrame(covariance, self._index, self._index)

    def conf_int(
        self,
        level: float = 0.95,
        method: str | None = None,
        simultaneous: bool | str = False,
        *,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Intervals, as columns `lower` and `upper`.

        Args:
            simultaneous: True for a sup-t band over all the quantities; "eta" or "lam" for a
                band along that grid, for each term separately.
            alternative: "greater" gives a lower bound alone, and "less" an upper one.
        """
        check_level(level)
        check_choice("alternative", alternative, ALTERNATIVES)
        method = method or self._origin.default_method
        bound = self._checked_bound(method)
        doubts.check_resolution(bound, method, bounds.tail_chance(level, alternative), self._index)
        ends = np.array(bounds.interval(bound, level, alternative, False))
        if simultaneous and not isinstance(simultaneous, str):
            doubts.check_joint(self._origin.joint_doubt)
        for family in self._families(simultaneous):
            if len(family) < len(self._index):
                acceleration = self._acceleration(method)[family]
                bound = bounds.bound_for(self._sample.columns(family), method, acceleration)
            ends[:, family] = bounds.interval(bound, level, alternative, True)
        return self._intervals(ends, alternative)

    def pvalues(
        self,
        null: Any = 0.0,
        *,
        method: str | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.Series:
        """P-values that invert `conf_int`: p < 0.05 just when the 95% interval excludes `null`.

        `adjust` is "holm", "bonferroni", or "max-t", which inverts the simultaneous band.
        """
        check_choice("alternative", alternative, ALTERNATIVES)
        check_choice("adjust", adjust, (*ADJUSTMENTS, "max-t"))
        if adjust == "max-t":
            doubts.check_joint(self._origin.joint_doubt)
        bound = self._checked_bound(method or self._origin.default_method)
        p = bounds.pvalues(bound, self._null_values(null), alternative, adjust == "max-t")
        return self._adjusted(p, adjust)

    def mc_error(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """The Monte Carlo standard error of each interval end, from resampling the draws."""
        check_level(level)
        method = method or self._origin.default_method
        acceleration = self._acceleration(method)
        total, rng = len(self._sample.draws), random_source(self.seed, 2**31)
        # Smaller resamples are quicker, and the error falls as the root of their size.
        size = min(total, max(4000, round(200 / (1 - level))))
        ends = []
        for _ in range(100):
            part = self._sample.take(rng.integers(0, total, size))
            bound = bounds.bound_for(part, method, acceleration)
            ends.append(bounds.interval(bound, level, "two-sided", False))
        return self._intervals(np.std(ends, axis=0, ddof=1) * np.sqrt(size / total), "two-sided")

    def root_quantile(
        self, level: float = 0.95, root: Callable[[pd.DataFrame], Any] | None = None
    ) -> float:
        """A quantile of the estimate's error, measured by its Euclidean length or by `root`.

        `root` gets the draws minus the estimate, a row for each draw, and returns a number for
        each.
        """
        check_level(level, of_interval=False)
        doubts.check_joint(self._origin.joint_doubt)
        errors = self.samples - self.params
        sizes = np.asarray(np.linalg.norm(errors, axis=1) if root is None else root(errors), float)
        if sizes.shape != (len(errors),) or not np.isfinite(sizes).all():
            raise InputError("root must return one finite number for each row of its table.")
        doubts.check_enough(len(sizes), min(level, 1 - level))
        return float(np.quantile(sizes, level))

    def transform(self, function: Callable[[Any], Any]) -> "Draws":
        """Draws of any function of the coefficients, such as `np.exp` or a ratio.

        The function gets a Series of coefficients, and returns a number, an array, a dict or a
        Series.
        """
        examples = np.vstack([self._sample.estimate, self._sample.draws[:5]])
        return self._through(*over_draws(function, self._index, examples))

    def predict(
        self, new_rows: Any, *, scale: str = "response", offset: Any = None, times: Any = None
    ) -> "Draws":
        """Draws of the fitted mean (or quantile) at new rows; `conf_int` gives its band.

        A formula model takes a table of raw columns, and any other a design matrix. `scale` is
        "response" or "link". A model with an offset needs the new rows' too, as values or a
        column's name. With a lag in the formula, the first rows only supply it.

        A multinomial or ordinal model gives each category's probability. A Cox model gives the
        hazard ratio exp(x'beta), or with `times` the chance of surviving each: the draws are then
        solved again, each with its own baseline hazard.
        """
        origin = self._origin
        if origin.function is not None:
            raise InputError("predict needs the coefficients of a regression. Use transform.")
        if times is not None:
            from gms.inference.procedures.bootstrap import bootstrap  # which imports this file

            extended = baseline_map(origin.influence, origin.description, new_rows, times)
            draws = bootstrap(extended, len(origin.succeeded), seed=origin.seed)
            return draws.predict(new_rows, scale=scale, offset=offset)
        kind: Any = NewRows if origin.description.outputs is None else OutputRows
        rows = kind(origin.description, new_rows, scale, offset)
        return self._through(rows, rows.index)

    def summary(self, level: float = 0.95, method: str | None = None) -> Summary:
        method = method or self._origin.default_method
        bias = self.bias.mask(self.bias.abs() < 1e-12 * self.se, 0)  # the rounding of centred draws
        columns = [self.params, self.se, bias, self.conf_int(level, method)]
        if self._origin.null_is_zero and self.penalised:
            columns.append(self.selection_frequency)
        elif self._origin.null_is_zero:
            p = bounds.pvalues(self._bound(method), np.zeros(len(self._index)), "two-sided", False)
            columns.append(self._series(p, "p"))
        lines = [*self._origin.lines(), f"{level * 100:g}% {method} intervals"]
        return Summary(lines, pd.concat(columns, axis=1))

    def _samples(self) -> pd.DataFrame:
        return self.samples

    def _acceleration(self, method: str) -> np.ndarray:
        doubts.check_method(method, self._sample, self._origin.weights)
        return self._origin.acceleration if method == "bca" else np.zeros(len(self._index))

    def _bound(self, method: str) -> Bound:
        return bounds.bound_for(self._sample, method, self._acceleration(method))

    def _checked_bound(self, method: str) -> Bound:
        bound = self._bound(method)
        doubts.check_draws(method, self._sample, self._origin.regular, self._index)
        return bound

    def _contrasted(self, function: Function, index: pd.Index) -> "Draws":
        return self._through(function, index, contrast=True)

    def _through(self, function: Function, index: pd.Index, contrast: bool = False) -> "Draws":
        check_memory(len(self._sample.draws), len(index))
        sample = Sample(function(self._estimate[None])[0], function(self._sample.draws))
        origin = self._origin.through(function, self._sample.se, contrast)
        if origin.joint_doubt and ((origin.jacobian != 0).sum(0) > 1).any():
            doubts.check_joint(origin.joint_doubt)
        return Draws(sample, index, origin)
