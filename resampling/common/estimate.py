"""The result of a method that gives an estimate and a pivot, and no draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gms.basics.display import Summarised, Summary
from gms.basics.errors import InputError, check_choice, check_level, listed
from gms.basics.rows import as_pandas
from gms.inference.intervals import holm, null_values
from gms.model.inputs.arrays import distinct, numbers
from resampling.common.pivots import Pivot, StudentT


class Estimate(Summarised):
    """Labelled estimates whose errors, divided by their scales, have a known distribution.

    Attributes:
        params: a Series by term.
    """

    penalised = False

    def __init__(
        self, params: pd.Series, root: np.ndarray, pivot: Pivot, lines: Sequence[str]
    ) -> None:
        # A contrast v has the scale |root v|.
        self.params, self._root = params.rename("estimate"), root
        self._pivot, self._lines = pivot, tuple(lines)

    @property
    def se(self) -> pd.Series:
        """Standard errors. Random scaling has none."""
        self._check_has_variance()
        return pd.Series(self._scale, self.params.index, name="se")

    def cov(self) -> pd.DataFrame:
        self._check_has_variance()
        return pd.DataFrame(self._root.T @ self._root, self.params.index, self.params.index)

    def conf_int(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """Intervals, as columns `lower` and `upper`. Simultaneous ones are Bonferroni's."""
        check_level(level)
        chance = (1 - level) / (len(self.params) if simultaneous else 1)
        margin = self._pivot.critical(chance) * self._scale
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def pvalues(self, null: Any = 0.0, *, adjust: str | None = None) -> pd.Series:
        """Two-sided p-values that invert `conf_int`. `adjust` is "holm" or "bonferroni"."""
        check_choice("adjust", adjust, (None, "holm", "bonferroni"))
        gap = np.abs(self.params.to_numpy() - null_values(null, self.params.index))
        with np.errstate(divide="ignore", invalid="ignore"):
            p = self._pivot.tail(np.where(gap > 0, gap / self._scale, 0))
        p = holm(p) if adjust == "holm" else np.minimum(p * (len(p) if adjust else 1), 1)
        return pd.Series(p, self.params.index, name="p")

    def contrast(self, weights: Any) -> "Estimate":
        """Linear combinations of the terms.

        `weights` is a vector, a matrix with a row for each contrast, or either by name: a dict,
        Series or DataFrame, in which terms that are left out count as zero.
        """
        terms, names = self.params.index, None
        if isinstance(weights, Mapping | pd.Series):
            weights = pd.DataFrame([dict(weights)], index=["contrast"])
        weights = as_pandas(weights)
        if isinstance(weights, pd.DataFrame):
            if unknown := [name for name in weights if name not in terms]:
                raise InputError(f"There is no term {listed(unknown)}; there are {listed(terms)}.")
            names, weights = weights.index, weights.reindex(columns=terms).fillna(0)
        matrix = np.atleast_2d(numbers("weights", weights))
        if matrix.ndim != 2 or matrix.shape[1] != len(terms):
            raise InputError(f"A contrast needs {len(terms)} weights, not shape {matrix.shape}.")
        params = pd.Series(matrix @ self.params.to_numpy(), names)
        return Estimate(params, self._root @ matrix.T, self._pivot, self._lines)

    def summary(self, level: float = 0.95) -> Summary:
        columns = [self.params, getattr(self, "se", None), self.conf_int(level), self.pvalues()]
        lines = [*self._lines, f"{level * 100:g}% {self._pivot.name} intervals"]
        return Summary(lines, pd.concat(columns, axis=1))

    @property
    def _scale(self) -> np.ndarray:
        return np.linalg.norm(self._root, axis=0)

    def _check_has_variance(self) -> None:
        if not isinstance(self._pivot, StudentT):
            raise AttributeError(
                "Random scaling estimates no variance, so it has no standard errors. Use conf_int."
            )


def from_runs(estimates: Any, *, terms: Sequence[str] | None = None) -> Estimate:
    """Parallel-t intervals from K independent estimates, one a row, by any optimiser.

    The runs must share no data, be about normal, and have a bias well below the standard error
    of their mean.

    >>> from_runs([1.0, 2.0, 3.0]).conf_int().round(2).to_numpy().tolist()
    [[-0.48, 4.48]]
    """
    estimates = as_pandas(estimates)
    if isinstance(estimates, list | tuple) and any(
        isinstance(one, pd.Series | Mapping) for one in estimates
    ):
        estimates = pd.DataFrame([pd.Series(one) for one in estimates])
    elif isinstance(estimates, list | tuple):
        estimates = [numbers("estimates", one) for one in estimates]
    if terms is None and isinstance(estimates, pd.DataFrame):
        terms = estimates.columns
    runs = numbers("estimates", estimates)
    runs = runs[:, None] if runs.ndim == 1 else runs
    if runs.ndim != 2 or len(runs) < 2:
        raise InputError(f"Give at least two runs, one a row, not shape {runs.shape}.")
    names = [f"x{j}" for j in range(runs.shape[1])] if terms is None else list(map(str, terms))
    if len(names) != runs.shape[1]:
        raise InputError(f"There are {len(names)} terms for {runs.shape[1]} columns.")
    params = pd.Series(runs.mean(0), pd.Index(distinct(names), name="term"))
    lines = [f"Parallel-t on {len(runs)} given runs"]
    return Estimate(params, spread_of_mean(runs), StudentT(len(runs) - 1), lines)


def spread_of_mean(runs: np.ndarray) -> np.ndarray:
    """A root of the covariance of the runs' mean."""
    return (runs - runs.mean(0)) / np.sqrt(len(runs) * (len(runs) - 1))


def root_of(matrix: np.ndarray) -> np.ndarray:
    """R with R'R equal to a positive semi-definite matrix, whose rows may differ in scale."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return (vectors * np.sqrt(values.clip(min=0))).T * scale
