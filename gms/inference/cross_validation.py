"""K-fold cross-validation along a penalty path, and its bootstrap."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from gms.display import Summarised, Summary, progress_bar
from gms.errors import ConvergenceError, InputError, check_count, check_level
from gms.hardware import Device, check_memory, chunk_size, spans
from gms.inference import doubts, intervals, plots
from gms.inference.failures import Failures
from gms.weight_map import Source, WeightMap, weight_map_of
from gms.weights.folds import unit_folds
from gms.weights.schemes import UserSampler
from gms.weights.stream import as_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Summarised):
    """The mean held-out loss at each penalty level.

    Attributes:
        se: the standard error of `mean` from the spread between folds, as in glmnet.
        folds: each row's fold.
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
        check_level(level)
        return float(self.lam_min_draws.quantile(level, interpolation="higher"))

    def band(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """The central share `level` of the bootstrapped curves, as columns lower and upper."""
        check_level(level)
        sample = intervals.Sample(self.mean.to_numpy(), self._curves().to_numpy())
        bound = intervals.bound_for(sample, "percentile")
        doubts.check_resolution(bound, "percentile", (1 - level) / 2, self.mean.index)
        lower, upper = intervals.interval(bound, level, "two-sided", simultaneous)
        return pd.DataFrame({"lower": lower, "upper": upper}, self.mean.index)

    def summary(self) -> Summary:
        choice = f"lam_min = {self.lam_min:.4g}, lam_1se = {self.lam_1se:.4g}"
        return Summary([*self._lines, choice], pd.concat([self.mean, self.se], axis=1))

    def plot(self, *, level: float = 0.95) -> "Figure":
        """The curve with its band, and the minimiser's distribution. Needs matplotlib."""
        return plots.plot_cross_validation(self, level)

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
    scheme: str | UserSampler | None = None,
    seed: Any = None,
    polish: int = 0,
    device: Device | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Cross-validate a penalised model, or a generator that was trained with `folds=`.

    Args:
        folds: a count (10 by default) or a label for each row. Clusters are never split. A
            generator uses the folds that it was trained with.
        n_draws: how many bootstrapped curves to add.
        weight_held_out: whether bootstrap weights also apply to the held-out losses. False
            gives the sampler paper's band, which leaves out most of the uncertainty.
    """
    n_draws, seed = check_count("n_draws", n_draws, least=0), as_seed(seed)
    weight_map = weight_map_of(source, scheme, device, polish)
    grid = weight_map.description.grid
    if grid.lam is None or "eta" in grid.axes:
        raise InputError(
            "Cross-validation chooses a penalty level, so it needs a model with a penalty, such "
            "as gms.Lasso(), and a single value of the loss's parameter."
        )
    weight_map.require("folds")
    check_memory(n_draws, len(grid))
    scorer = _Scorer(weight_map, _folds_of(weight_map, folds, seed))
    lams = pd.Index([lam for lam, _ in grid.points], name="lam")
    mean, se = scorer.curve()

    stream, failures = weight_map.stream(seed), Failures(weight_map)
    curves = np.empty((n_draws, len(grid)))
    with progress_bar(n_draws, "Cross-validation", progress if n_draws else False) as bar:
        for draws in spans(n_draws, max(1, weight_map.chunk // scorer.n_folds)):
            losses, sizes = scorer.held_out(stream[draws], failures, weight_held_out)
            curves[draws] = losses.sum(1) / sizes.sum(1, keepdims=True)
            bar.update(draws.stop - draws.start)
    failures.report("fits to bootstrapped folds")
    samples = pd.DataFrame(curves, pd.RangeIndex(n_draws, name="draw"), lams).dropna()
    lines = (
        *weight_map.description.lines,
        f"{scorer.n_folds}-fold cross-validation; {weight_map.method}"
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


def _folds_of(weight_map: WeightMap, folds: Any, seed: int) -> np.ndarray:
    """Each unit's fold."""
    units, fixed = weight_map.units, weight_map.folds
    if units.block is not None and units.of_row is None:
        raise InputError("Moving blocks would straddle the folds. Use another scheme.")
    if fixed is None:
        return unit_folds(10 if folds is None else folds, units, seed, weight_map.kept_rows)
    if folds is None or (np.ndim(folds) == 0 and folds == fixed.max() + 1):
        return fixed
    try:
        same = np.ndim(folds) and unit_folds(folds, units, seed, weight_map.kept_rows)
    except InputError:
        same = 0
    if np.ndim(same) and (pd.factorize(same)[0] == pd.factorize(fixed)[0]).all():
        return fixed
    raise InputError(
        f"This generator covers only the {fixed.max() + 1} folds that it was trained with. Leave "
        "folds= out, or train another with these folds."
    )


class _Scorer:
    """Fits without each fold, and scores the fits on it."""

    def __init__(self, weight_map: WeightMap, folds: np.ndarray) -> None:
        assert weight_map.problem is not None
        self.weight_map, self.problem = weight_map, weight_map.problem
        self.n_folds, self.row_folds = int(folds.max()) + 1, weight_map.units.spread(folds)
        self.training = folds != np.arange(self.n_folds)[:, None]
        device, used = self.problem.prior.device, (self.problem.prior > 0).cpu().numpy()
        self.rows = [np.flatnonzero((self.row_folds == k) & used) for k in range(self.n_folds)]
        self.parts = [
            self.problem.objective.rows(torch.from_numpy(r).to(device)) for r in self.rows
        ]

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        failures = Failures(self.weight_map)
        losses, sizes = self.held_out(np.ones((1, self.weight_map.units.size)), failures, True)
        if failures.count:
            raise ConvergenceError(
                f"The fit did not converge without {failures.count} of the folds. A fold may "
                "hold all the events, or a whole level of an unpenalised term: use strata=."
            )
        losses, sizes = losses[0, sizes[0] > 0], sizes[0, sizes[0] > 0]
        mean = losses.sum(0) / sizes.sum()
        spread = sizes @ (losses / sizes[:, None] - mean) ** 2 / sizes.sum()
        return mean, np.sqrt(spread / (len(sizes) - 1))

    def held_out(
        self, weights: np.ndarray, failures: Failures, weight_held_out: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Summed held-out losses, (B, folds, G), and the weight of each fold, (B, folds)."""
        prior, shape = self.problem.prior, self.weight_map.params.shape
        masked = (weights[:, None] * self.training).reshape(-1, weights.shape[1])
        fits = failures.record(self.weight_map.without_fold(masked))
        params = torch.from_numpy(fits).to(prior).view(len(weights), self.n_folds, *shape)
        scoring = weights if weight_held_out else np.ones_like(weights)
        row_weights = torch.from_numpy(self.weight_map.units.spread(scoring)).to(prior) * prior
        eta = self.problem.grid.at(0).to(prior.device).eta
        totals = prior.new_empty(params.shape[:3])
        for fold, (rows, part) in enumerate(zip(self.rows, self.parts, strict=True)):
            for draws in spans(len(weights), chunk_size(shape[0] * len(rows), prior.device)):
                theta = params[draws, fold]
                losses = part.losses(theta.flatten(0, 1), eta).view(*theta.shape[:2], len(rows))
                totals[draws, fold] = (losses @ row_weights[draws, rows, None])[..., 0]
        sizes = torch.stack([row_weights[:, rows].sum(1) for rows in self.rows], dim=1)
        return totals.cpu().numpy(), sizes.cpu().numpy()
