"""The result of a bootstrap."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from gms.basics.devices import check_memory
from gms.basics.display import Summarised, Summary
from gms.basics.errors import InputError, check_choice, check_level
from gms.basics.rows import aligned, as_pandas, is_table, row_labels
from gms.basics.seeds import random_source
from gms.inference import doubts, intervals, plots
from gms.inference.intervals import Bound, Sample
from gms.inference.origin import Function, Origin
from gms.inference.transforms import over_draws
from gms.losses import INVERSE_LINKS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALTERNATIVES = ("two-sided", "less", "greater")


class Draws(Summarised):
    """Bootstrap draws of labelled quantities, and the inference that they support.

    Interval methods are "basic", "percentile", "normal", "bc" and "bca", and after a double
    bootstrap "studentized" and "calibrated". The default is basic for the coefficients of a
    smooth, unpenalised model, and percentile for everything else.
    """

    def __init__(self, sample: Sample, index: pd.Index, origin: Origin) -> None:
        self._sample, self._index, self._origin = sample, index, origin
        description = origin.weight_map.description
        regular = description.smooth and not description.penalised and origin.function is None
        self._default_method = origin.default_method or ("basic" if regular else "percentile")

    @property
    def params(self) -> pd.Series:
        """The estimates on the full data."""
        return self._series(self._sample.estimate, "estimate")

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
        return pd.DataFrame(
            self._sample.draws, pd.Index(self._origin.draws, name="draw"), self._index
        )

    @property
    def n_failed(self) -> int:
        """How many draws had no estimate. They are left out of everything else."""
        return self._origin.n_draws - len(self._origin.draws)

    @property
    def seed(self) -> int:
        """The seed that repeats these draws, also when none was given."""
        return self._origin.seed

    @property
    def penalised(self) -> bool:
        return self._origin.weight_map.description.penalised

    @property
    def selection_frequency(self) -> pd.Series:
        """The share of draws in which each term is not zero."""
        return self._series((self._sample.draws != 0).mean(0), "selected")

    def cov(self) -> pd.DataFrame:
        self._origin.weight_map.check_joint()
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
        method = method or self._default_method
        bound = self._bound(method)
        doubts.check_resolution(
            bound, method, intervals.tail_chance(level, alternative), self._index
        )
        ends = np.array(intervals.interval(bound, level, alternative, False))
        for family in self._families(simultaneous):
            part = self._family_bound(method, family) if len(family) < len(self._index) else bound
            ends[:, family] = intervals.interval(part, level, alternative, True)
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, self._index)

    def pvalues(
        self,
        null: Any = 0.0,
        *,
        method: str | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.Series:
        """P-values that invert `conf_int`: p < 0.05 just when the 95% interval excludes `null`.

        `adjust` is "holm", or "max-t", which inverts the simultaneous band.
        """
        check_choice("alternative", alternative, ALTERNATIVES)
        check_choice("adjust", adjust, (None, "holm", "max-t"))
        if adjust == "max-t":
            self._origin.weight_map.check_joint()
        bound, null = (
            self._bound(method or self._default_method),
            intervals.null_values(null, self._index),
        )
        p = intervals.pvalues(bound, null, alternative, adjust == "max-t")
        return self._series(intervals.holm(p) if adjust == "holm" else p, "p")

    def mc_error(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """The Monte Carlo standard error of each interval end, from resampling the draws."""
        check_level(level)
        method = method or self._default_method
        acceleration = self._acceleration(method)
        total, rng = len(self._sample.draws), random_source(self.seed, 2**31)
        # Smaller resamples are quicker, and the error falls as the root of their size.
        size = min(total, max(4000, round(200 / (1 - level))))
        ends = []
        for _ in range(100):
            part = self._sample.take(rng.integers(0, total, size))
            bound = intervals.bound_for(part, method, acceleration)
            ends.append(intervals.interval(bound, level, "two-sided", False))
        lower, upper = np.std(ends, axis=0, ddof=1) * np.sqrt(size / total)
        return pd.DataFrame({"lower": lower, "upper": upper}, self._index)

    def root_quantile(
        self, level: float = 0.95, root: Callable[[pd.DataFrame], Any] | None = None
    ) -> float:
        """A quantile of the estimate's error, measured by its Euclidean length or by `root`.

        `root` gets the draws minus the estimate, a row for each draw, and returns a number for
        each.
        """
        check_level(level, of_interval=False)
        self._origin.weight_map.check_joint()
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

    def predict(self, new_rows: Any, *, scale: str = "response", offset: Any = None) -> "Draws":
        """Draws of the fitted mean (or quantile) at new rows; `conf_int` gives its band.

        A formula model takes a table of raw columns, and any other a design matrix. `scale` is
        "response" or "link". A model with an offset needs the new rows' too, as values or a
        column's name. With a lag in the formula, the first rows only supply it.
        """
        check_choice("scale", scale, ("response", "link"))
        weight_map = self._origin.weight_map
        if self._origin.function is not None or weight_map.description.loss not in INVERSE_LINKS:
            raise InputError(
                "predict needs the coefficients of a built-in regression. Use transform."
            )
        if offset is None and weight_map.description.has_offset:
            raise InputError("The model has an offset: pass the new rows', or offset=0 for rates.")
        labels = row_labels(new_rows)
        new_rows = as_pandas(new_rows) if is_table(new_rows) else new_rows
        if isinstance(offset, str):
            if offset not in getattr(new_rows, "columns", ()):
                raise InputError(f"offset={offset!r} is not a column of the new rows. Pass values.")
            offset = new_rows[offset]
        offset = as_pandas(aligned("offset", 0 if offset is None else offset, labels))
        design, shift = weight_map.design(new_rows), np.asarray(offset, float)
        if not len(design):
            raise InputError("There are no new rows.")
        if shift.shape not in ((), (len(design),)):
            raise InputError("offset must be one number, or one for each new row.")
        if labels is None or not labels.is_unique:
            labels = pd.RangeIndex(len(design))
        kept = ~np.isnan(design).all(1)
        rows = list(labels[kept])
        design, shift = design[kept], shift[kept] if shift.ndim else shift
        if not (np.isfinite(design).all() and np.isfinite(shift).all()):
            raise InputError("The new rows or their offset have missing or infinite values.")
        link = INVERSE_LINKS[weight_map.description.loss if scale == "response" else "linear"]

        def prediction(values: np.ndarray) -> np.ndarray:
            linear = values.reshape(-1, design.shape[1]) @ design.T + shift
            return link(torch.from_numpy(linear)).numpy().reshape(len(values), -1)

        index = weight_map.description.grid.index(rows, "row")
        return self._through(prediction, index)

    def summary(self, level: float = 0.95, method: str | None = None) -> Summary:
        method = method or self._default_method
        bias = self.bias.mask(self.bias.abs() < 1e-12 * self.se, 0)  # the rounding of centred draws
        columns = [self.params, self.se, bias, self.conf_int(level, method)]
        null_is_zero = self._origin.function is None
        if null_is_zero and self.penalised:
            columns.append(self.selection_frequency)
        elif null_is_zero:
            bound = intervals.bound_for(self._sample, method, self._acceleration(method))
            p = intervals.pvalues(bound, np.zeros(len(self._index)), "two-sided", False)
            columns.append(self._series(p, "p"))
        lines = [*self._origin.lines(), f"{level * 100:g}% {method} intervals"]
        return Summary(lines, pd.concat(columns, axis=1))

    def plot(
        self,
        kind: str | None = None,
        *,
        terms: list[Any] | None = None,
        level: float = 0.95,
        method: str | None = None,
    ) -> "Figure":
        """A picture of the draws. Needs matplotlib.

        `kind` is "intervals", "distributions", or with a grid "bands" (each term along it),
        "path" (all terms together) and "selection". The default suits the result.
        """
        return plots.plot_draws(self, kind, terms, level, method)

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._index, name=name)

    def _acceleration(self, method: str) -> Any:
        doubts.check_method(method, self._sample, self._origin)
        return self._origin.acceleration if method == "bca" else 0.0

    def _bound(self, method: str) -> Bound:
        acceleration = self._acceleration(method)
        doubts.check_draws(method, self._sample, self._origin, self._index)
        return intervals.bound_for(self._sample, method, acceleration)

    def _families(self, simultaneous: bool | str) -> list[np.ndarray]:
        """The positions of each set of quantities that a band must cover together."""
        if not simultaneous:
            return []
        if not isinstance(simultaneous, str):
            self._origin.weight_map.check_joint()
            return [np.arange(len(self._index))]
        check_choice("simultaneous", simultaneous, [False, True, *self._index.names[:-1]])
        others = [name for name in self._index.names if name != simultaneous]
        return list(self.params.groupby(level=others).indices.values())

    def _family_bound(self, method: str, family: np.ndarray) -> Bound:
        acceleration = np.broadcast_to(self._acceleration(method), len(self._index))[family]
        return intervals.bound_for(self._sample.columns(family), method, acceleration)

    def _through(self, function: Function, index: pd.Index) -> "Draws":
        check_memory(len(self._sample.draws), len(index))
        sample = Sample(function(self._sample.estimate[None])[0], function(self._sample.draws))
        origin = self._origin.through(function, self._sample.se)
        if origin.weight_map.joint_doubt and ((origin.jacobian != 0).sum(0) > 1).any():
            origin.weight_map.check_joint()
        return Draws(sample, index, origin)
