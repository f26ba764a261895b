"""Confidence intervals and p-values from draws, as functions of arrays.

Every method is a `Bound`: an increasing function from a normal score z to the value that the
truth is below with confidence Phi(z). Intervals evaluate it and p-values invert it, so the two
always agree, ties included.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

SINGLE_METHODS = ("basic", "percentile", "normal", "bc", "bca")
DOUBLE_METHODS = ("studentized", "calibrated")
Score = float | np.ndarray


@dataclass(frozen=True, eq=False)
class Sample:
    """K estimates and their (B, K) draws. A double bootstrap adds two numbers for each draw:

    Attributes:
        inner_se: the standard deviation of its inner draws.
        rank: the share of inner - outer that lies below outer - estimate.
    """

    estimate: np.ndarray
    draws: np.ndarray
    inner_se: np.ndarray | None = None
    rank: np.ndarray | None = None

    @cached_property
    def se(self) -> np.ndarray:
        return (self.draws - self.estimate).std(0, ddof=1)

    @cached_property
    def bias(self) -> np.ndarray:
        return (self.draws - self.estimate).mean(0)

    @cached_property
    def ordered(self) -> np.ndarray:
        return _ordered(self.draws)

    @cached_property
    def piled(self) -> np.ndarray:
        """Where a tenth of the draws share one value, or all lie to one side of the estimate."""
        run = max(1, len(self.draws) // 10)
        tied = (self.ordered[:, run:] == self.ordered[:, :-run]).any(1)
        return tied | (self.ordered[:, 0] > self.estimate) | (self.ordered[:, -1] < self.estimate)

    @cached_property
    def median_bias(self) -> np.ndarray:
        """Efron's z0: the normal score of the estimate among the draws."""
        below = (self.draws < self.estimate).mean(0) + (self.draws == self.estimate).mean(0) / 2
        return ndtri(below)

    def slack(self, null: np.ndarray) -> np.ndarray:
        return _slack(self.ordered, null)

    def take(self, draws: np.ndarray) -> "Sample":
        extra = (None if part is None else part[draws] for part in (self.inner_se, self.rank))
        return Sample(self.estimate, self.draws[draws], *extra)

    def columns(self, kept: np.ndarray) -> "Sample":
        extra = (None if part is None else part[:, kept] for part in (self.inner_se, self.rank))
        return Sample(self.estimate[kept], self.draws[:, kept], *extra)


@dataclass(frozen=True, eq=False)
class Bound:
    """Quantiles of (B, K) `values`, at the levels that `adjust` makes of a normal score."""

    values: np.ndarray
    ordered: np.ndarray
    adjust: Callable[[Score], np.ndarray] | None = None

    def level(self, z: Score) -> np.ndarray:
        return ndtr(z) if self.adjust is None else self.adjust(z)

    def __call__(self, z: Score) -> np.ndarray:
        return quantiles(self.ordered, self.level(z))

    @cached_property
    def spread(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre and SD of the plausible values, and each draw's deviations in SDs."""
        values = self.values
        if self.adjust is not None:
            values = self(ndtri(scipy.stats.rankdata(values, axis=0) / (len(values) + 1)))
        centre, sd = values.mean(0), values.std(0, ddof=1)
        return centre, sd, (values - centre) / np.where(sd > 0, sd, np.inf)


class NormalBound(Bound):
    def __call__(self, z: Score) -> np.ndarray:
        centre, sd, _ = self.spread
        return centre + z * sd


def bound_for(
    sample: Sample, method: str, acceleration: Score = 0.0, skewness: float = 1.0
) -> Bound:
    """A named method's bound, for weights of this skewness. Piled draws get the percentile one."""
    if method == "percentile":
        return Bound(sample.draws, sample.ordered)
    if method in ("bc", "bca"):
        return Bound(sample.draws, sample.ordered, _bias_corrected(sample, acceleration, skewness))
    mirrored = 2 * sample.estimate - sample.draws
    if method in ("basic", "normal"):
        kind = Bound if method == "basic" else NormalBound
        return kind(mirrored, 2 * sample.estimate[:, None] - sample.ordered[:, ::-1])
    assert sample.inner_se is not None and sample.rank is not None
    if method == "studentized":
        t = (sample.draws - sample.estimate) / np.where(
            sample.inner_se > 0, sample.inner_se, np.inf
        )
        values = np.where(falls_back(sample, method), sample.draws, sample.estimate - sample.se * t)
        return Bound(values, _ordered(values))
    values, ranks = np.where(sample.piled, sample.draws, mirrored), _ordered(1 - sample.rank)
    return Bound(
        values,
        _ordered(values),
        lambda z: np.where(sample.piled, ndtr(z), quantiles(ranks, ndtr(z))),
    )


def falls_back(sample: Sample, method: str) -> np.ndarray:
    """Which quantities get the percentile interval in place of the method's."""
    if method in ("adjusted", "basic", "percentile", "normal"):
        return np.zeros(len(sample.estimate), dtype=bool)
    if method == "studentized" and sample.inner_se is not None:
        return sample.piled | (sample.inner_se == 0).any(0)
    return sample.piled


def _bias_corrected(
    sample: Sample, acceleration: Score, skewness: float
) -> Callable[[Score], np.ndarray]:
    """Efron's levels, less the part of his correction that weights more skewed than his make."""
    z0 = np.where(sample.piled, 0, sample.median_bias)
    a = np.where(sample.piled, 0, acceleration)
    shift, bend = z0 + (1 - skewness) * a, (2 - skewness) * a
    return lambda z: ndtr(shift + (z0 + z) / np.maximum(1 - bend * (z0 + z), 1e-12))


def _slack(ordered: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Draws that are piled on the null must not miss it by the solver's rounding."""
    slack = np.minimum(1e-8 * np.abs(null), 1e-4 * np.ptp(ordered[:, [0, -1]], axis=1))
    return np.where(slack > 0, slack, 1e-8 * np.abs(null))


def _ordered(values: np.ndarray) -> np.ndarray:
    ordered = values.T.copy()
    ordered.sort(axis=1)
    return ordered


def quantiles(ordered: np.ndarray, levels: Score) -> np.ndarray:
    """NumPy's default quantile of (K, B) sorted rows, with a level for each row if need be."""
    place = np.asarray(levels) * (ordered.shape[1] - 1)
    below = np.minimum(place.astype(int), ordered.shape[1] - 2)
    rows = np.arange(len(ordered))
    low = ordered[rows, below]
    return low + (place - below) * (ordered[rows, below + 1] - low)


def tail_chance(level: float, alternative: str) -> float:
    return (1 - level) / (2 if alternative == "two-sided" else 1)


def interval(
    bound: Bound, level: float, alternative: str, simultaneous: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Both ends, of which a one-sided `alternative` uses one.

    A simultaneous band is the sup-t band, widened where it misses the pointwise interval.
    """
    z = float(ndtri(tail_chance(level, alternative)))
    lower, upper = bound(z), bound(-z)
    if simultaneous:
        centre, sd, deviations = bound.spread
        margin = sd * np.quantile(outward(-deviations, alternative).max(1), level)
        lower, upper = np.minimum(lower, centre - margin), np.maximum(upper, centre + margin)
    return lower, upper


def pvalues(bound: Bound, null: np.ndarray, alternative: str, simultaneous: bool) -> np.ndarray:
    """One minus the greatest level at which `interval` excludes the null."""
    n_draws = len(bound.values)
    # Draws cannot resolve a tail smaller than one of them.
    least = 0 if isinstance(bound, NormalBound) else 1 / (n_draws + 1)
    slack = _slack(bound.ordered, null)
    greater = np.maximum(ndtr(first_score(lambda z: bound(z) > null + slack, len(null))), least)
    less = np.maximum(ndtr(first_score(lambda z: bound(-z) < null - slack, len(null))), least)
    sides = {"greater": greater, "less": less, "two-sided": 2 * np.minimum(greater, less)}
    p = np.minimum(sides[alternative], 1)
    if not simultaneous:
        return p
    centre, sd, deviations = bound.spread
    maxima = np.sort(outward(-deviations, alternative).max(1))
    observed = outward((centre - null) / np.maximum(sd, 1e-150), alternative)
    joint = 1 - np.interp(observed, maxima, np.linspace(0, 1, n_draws))
    return np.maximum(p, np.maximum(joint, 1 / (n_draws + 1)))


def holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def outward(t: np.ndarray, alternative: str) -> np.ndarray:
    """A t statistic, turned so that large values favour the alternative."""
    return {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative](t)


def first_score(holds: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """The least normal score at which an increasing condition holds, by bisection."""
    low, high = np.full(size, -40.0), np.full(size, 40.0)
    for _ in range(55):
        middle = (low + high) / 2
        found = holds(middle)
        low, high = np.where(found, low, middle), np.where(found, middle, high)
    return high
