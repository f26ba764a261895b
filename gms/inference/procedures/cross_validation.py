"""K-fold cross-validation along a penalty path, and its bootstrap."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gms.basics.devices import Device, check_memory
from gms.basics.display import Summarised, Summary
from gms.basics.errors import InputError, check_count, check_level, option
from gms.basics.executors import run_jobs, shares
from gms.basics.seeds import as_seed
from gms.inference import plots
from gms.inference.intervals import bounds, doubts
from gms.inference.procedures.failures import Failures
from gms.inference.procedures.held_out import Scorer
from gms.weight_map import Source, weight_map_of
from gms.weights.schemes import SchemeLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Summarised):
    """The mean held-out loss at each penalty level.

    Attributes:
        se: the standard error of `mean` from the spread between folds, as in glmnet.
        folds: each row's fold; for a frequency count that is shared out, that of the most.
        samples: the bootstrapped curves, one row for each draw that succeeded.
    """

    mean: pd.Series
    se: pd.Series
    folds: np.ndarray
    samples: pd.DataFrame
    n_failed: int
    _lines: tuple[str, ...]

    @property
    def lam_min(self) -> float:
        return float(self.mean.index[self.mean == self.mean.min()].max())

    @property
    def lam_1se(self) -> float:
        """The heaviest penalty whose loss is within one standard error of the least."""
        return float(self.mean.index[self.mean <= self.mean.min() + self.se[self.lam_min]].max())

    @property
    def lam_min_draws(self) -> pd.Series:
        """The minimiser of each bootstrapped curve."""
        return self._curves().sort_index(axis=1, ascending=False).idxmin(axis=1).rename("lam_min")

    def lam_upper(self, level: float = 0.95) -> float:
        """A sparser choice than `lam_min`: the upper `level` quantile of its draws."""
        check_level(level, of_interval=False)
        return float(self.lam_min_draws.quantile(level, interpolation="higher"))

    def band(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """The central share `level` of the bootstrapped curves, as columns lower and upper."""
        check_level(level)
        sample = bounds.Sample(self.mean.to_numpy(), self._curves().to_numpy())
        bound = bounds.bound_for(sample, "percentile")
        doubts.check_resolution(bound, "percentile", (1 - level) / 2, self.mean.index)
        lower, upper = bounds.interval(bound, level, "two-sided", simultaneous)
        return pd.DataFrame({"lower": lower, "upper": upper}, self.mean.index)

    def summary(self) -> Summary:
        choice = f"lam_min = {self.lam_min:.4g}, lam_1se = {self.lam_1se:.4g}"
        return Summary([*self._lines, choice], pd.concat([self.mean, self.se], axis=1))

    def plot(self, *, level: float = 0.95) -> "Figure":
        """The curve with its band, and the minimiser's distribution. Needs matplotlib."""
        choices = {"lam_min": self.lam_min, "lam_1se": self.lam_1se}
        if self.samples.empty:
            band = pd.DataFrame({"lower": self.mean - self.se, "upper": self.mean + self.se})
            return plots.loss_curve(self.mean, choices, band, "one standard error", None)
        band, label = self.band(level), f"{level * 100:g}% band"
        return plots.loss_curve(self.mean, choices, band, label, self.lam_min_draws)

    def _curves(self) -> pd.DataFrame:
        if self.samples.empty:
            raise InputError("This needs bootstrapped curves: pass n_draws to cross_validate.")
        return self.samples


def cross_validate(
    source: Source,
    folds: Any = None,
    n_draws: int = 0,
    *,
    weight_held_out: bool = True,
    scheme: SchemeLike | None = None,
    seed: Any = None,
    polish: int = 0,
    device: Device | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Cross-validate a penalised model, or a generator that was trained with `folds=`.

    Args:
        folds: a count (10 by default) or a label for each row. Clusters are never split. A
            generator uses the folds that it was trained with.
        n_draws: how many bootstrapped curves to add.
        weight_held_out: whether bootstrap weights also apply to the held-out losses. False
            gives the sampler paper's band, which leaves out most of the uncertainty.
        executor: shares out the bootstrapped curves, as in `bootstrap`.
    """
    n_draws, seed = check_count("n_draws", n_draws, least=0), as_seed(seed)
    weight_map = weight_map_of(source, scheme, device, polish)
    description, grid = weight_map.description, weight_map.description.grid
    if grid.lam is None or "eta" in grid.axes:
        raise InputError(
            "Cross-validation chooses a penalty level, so it needs a model with a penalty, such as "
            + option("gms.Lasso()", "--penalty lasso")
            + ", and a single value of the loss's parameter."
        )
    check_memory(n_draws, len(grid))
    scorer = Scorer(weight_map, folds, seed)
    lams = pd.Index([lam for lam, _ in grid.points], name="lam")
    mean, se = scorer.curve()

    failures = Failures()
    curves = np.empty((n_draws, len(grid)))
    parts = shares(n_draws, scorer.chunk, executor)
    job = partial(scorer.bootstrapped, weight_held_out)
    results = run_jobs(job, parts, executor, "Cross-validation", progress if n_draws else False)
    for (found, failed), draws in zip(results, parts, strict=True):
        curves[draws] = found
        failures.extend(failed)
    failures.report(
        "fits to bootstrapped folds", description.terms, weight_map.scheme.keeps_every_row
    )
    samples = pd.DataFrame(curves, pd.RangeIndex(n_draws, name="draw"), lams).dropna()
    lines = (
        *description.lines,
        f"{scorer.n_folds}-fold cross-validation of the loss (for a GLM, half the deviance); "
        + weight_map.method
        + (f"; {n_draws:,} draws, {weight_map.scheme.name} weights" if n_draws else ""),
    )
    return CrossValidation(
        pd.Series(mean, lams, name="mean"),
        pd.Series(se, lams, name="se"),
        scorer.row_folds,
        samples,
        n_draws - len(samples),
        lines,
    )
