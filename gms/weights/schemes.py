"""Distributions of bootstrap weights.

A scheme turns counts into random counts with the same mean. Feeding a draw back in as the
counts gives the next level of an iterated bootstrap, to any depth.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator as Rng

from gms.basics.errors import InputError, check_choice, keyword
from gms.weights.own_sampler import OwnSampler
from gms.weights.own_sampler import UserSampler as UserSampler
from gms.weights.units import Units, group_sums

GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Scheme:
    """`draw(rng, units, n_draws)` gives (n_draws, units.size) random counts.

    Attributes:
        nests: whether a draw can be resampled again.
        unit_skewness: whether the weights' third central moment is one, as BC and BCa need.
    """

    name: str
    draw: Callable[[Rng, Units, int], np.ndarray]
    nests: bool = False
    unit_skewness: bool = False

    @property
    def is_own(self) -> bool:
        """Whether the weights come from a user's sampler."""
        return self.name not in SCHEMES

    def variance(self, units: Units) -> np.ndarray:
        """The factor by which each unit's squared, centred influence enters a draw's variance."""
        sizes = units.stratum_sizes
        if self.name == "bayesian":
            by_stratum = sizes / (sizes + 1)
        elif self.name == "multinomial" or (not self.is_own and units.strata is None):
            by_stratum = np.ones(len(sizes))
        else:  # rescaled within strata, or a user's own: no closed form, so measure it
            counts, n_draws = units.multiplicity, max(4, 2**20 // units.size)
            draws = _rescaled(self.draw(np.random.default_rng(0), units, n_draws), units)
            squares = ((draws - counts) ** 2).mean(0) / np.maximum(counts, 1)
            members = np.bincount(units.stratum, counts > 0)
            by_stratum = np.bincount(units.stratum, squares) / np.maximum(members - 1, 1)
        return by_stratum[units.stratum] / np.maximum(units.multiplicity, 1)

    def units(self, units: Units) -> Units:
        """The units that get a weight each: moving blocks start at any row."""
        if self.name != "moving":
            return units
        if units.block is None or units.of_row is None or units.strata is not None:
            raise InputError(
                keyword("scheme", "moving")
                + " needs a model with "
                + keyword("block")
                + " (the block length) and no strata."
            )
        return Units(len(units.of_row), block=units.block)


def _rescaled(draws: np.ndarray, units: Units) -> np.ndarray:
    """Scale each stratum of each draw to its original total."""
    tiny = np.finfo(np.float32).eps
    if units.strata is None:
        totals = draws.sum(1, keepdims=True)
        draws *= (units.stratum_sizes / np.maximum(totals, tiny)).astype(draws.dtype)
    else:
        totals = group_sums(draws.T, units.strata).T
        draws *= (units.stratum_sizes / np.maximum(totals, tiny))[:, units.strata]
        # A stratum that drew nothing would let the differences between strata in.
        draws = np.where((totals < tiny)[:, units.strata], units.multiplicity, draws)
    return draws


def _bayesian(rng: Rng, units: Units, n_draws: int) -> np.ndarray:
    shape = (n_draws, units.size)
    if units.counts is None:
        return _rescaled(_exponentials(rng, shape), units)
    return _rescaled(rng.standard_gamma(units.counts, shape), units)


def _exponentials(rng: Rng, shape: tuple[int, int]) -> np.ndarray:
    """Minus the log of 32-bit uniforms: twice as fast as NumPy's own, which is not vectorised."""
    count = shape[0] * shape[1]
    bits = rng.bit_generator.random_raw((count + 1) // 2).view(np.uint32)[:count]
    uniform = bits.astype(np.float32)
    uniform += 0.5
    np.divide(np.float32(2**32 + 512), uniform, out=uniform)  # above one, so no weight is zero
    return np.log(uniform, out=uniform).reshape(shape)


def _multinomial(rng: Rng, units: Units, n_draws: int) -> np.ndarray:
    counts = np.rint(units.multiplicity).astype(np.int64)
    sizes = np.rint(units.stratum_sizes).astype(np.int64)
    if counts.sum() > 8 * units.size:  # too many observations to pick one by one
        draws = np.zeros((n_draws, units.size))
        for stratum in np.flatnonzero(sizes):
            inside = units.stratum == stratum
            shares = counts[inside] / sizes[stratum]
            draws[:, inside] = rng.multinomial(sizes[stratum], shares, n_draws)
        return draws
    order = np.argsort(units.stratum, kind="stable")
    observations = np.repeat(order, counts[order])
    low, high = (0, sizes[0]) if len(sizes) == 1 else _stratum_bounds(sizes)
    picks = observations[rng.integers(low, high, (n_draws, len(observations)))]
    return _tally(picks, units.size)


def _stratum_bounds(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = sizes.cumsum()
    return np.repeat(ends - sizes, sizes), np.repeat(ends, sizes)


def _tally(picks: np.ndarray, size: int) -> np.ndarray:
    cells = picks + size * np.arange(len(picks))[:, None]
    return np.bincount(cells.ravel(), minlength=len(picks) * size).reshape(-1, size)


def _poisson(rng: Rng, units: Units, n_draws: int) -> np.ndarray:
    draws = rng.poisson(units.multiplicity, (n_draws, units.size)).astype(float)
    return draws if units.strata is None else _rescaled(draws, units)


def _mammen(rng: Rng, units: Units, n_draws: int) -> np.ndarray:
    """One plus Mammen's two-point variable: 0.38 or 2.62, so that no row is ever left out."""
    shape, chance = (n_draws, units.size), 1 / (GOLDEN_RATIO * 5**0.5)
    if units.counts is None:
        n_high = (rng.random(shape) < chance).astype(np.int64)
    else:
        n_high = rng.binomial(units.counts.astype(np.int64), chance, shape)
    draws = units.multiplicity * (2 - GOLDEN_RATIO) + n_high * 5**0.5
    return draws if units.strata is None else _rescaled(draws, units)


def _moving(rng: Rng, units: Units, n_draws: int) -> np.ndarray:
    """How often each row is covered by blocks that start anywhere and wrap around the end."""
    length = units.block or 1
    starts = rng.integers(0, units.size, (n_draws, round(units.size / length)))
    cover = scipy.ndimage.uniform_filter1d(
        _tally(starts, units.size).astype(float), length, axis=1, mode="wrap"
    )
    return np.rint(cover * length)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("bayesian", _bayesian, nests=True),
        Scheme("multinomial", _multinomial, nests=True, unit_skewness=True),
        Scheme("poisson", _poisson, unit_skewness=True),
        Scheme("mammen", _mammen, unit_skewness=True),
        Scheme("moving", _moving),
    )
}


def as_scheme(scheme: str | UserSampler) -> Scheme:
    """A scheme from its name, or from a user's `sampler(rng, n_draws, n_units)`."""
    if not callable(scheme):
        check_choice("scheme", scheme, SCHEMES)
        return SCHEMES[scheme]
    sampler = OwnSampler(scheme)

    def draw(rng: Rng, units: Units, n_draws: int) -> np.ndarray:
        if units.multiplicity.max() > 1:
            raise InputError(
                "A sampler of your own cannot split frequency counts. Expand the table, or use "
                "a built-in scheme."
            )
        draws = sampler(rng, n_draws, units.size)
        draws *= units.multiplicity
        return draws if units.strata is None else _rescaled(draws, units)

    return Scheme(f"own sampler {getattr(scheme, '__name__', type(scheme).__name__)}", draw)


def check_nests(scheme: Scheme) -> None:
    if not scheme.nests:
        raise InputError(
            f"{scheme.name} weights cannot be resampled again. A double bootstrap needs "
            + keyword("scheme", "bayesian")
            + " or 'multinomial'."
        )
