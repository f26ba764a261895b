"""Bringing weights that keep each stratum's total to the variance that the design asks for.

Such weights on n observations have covariance v (I - 1/n), and v is called their factor here.
Efron's have v = 1, and the design asks for n/(n - 1), times any finite-population correction.
"""

import numpy as np
from numpy.random import Generator as Rng

from gms.basics.errors import InputError, keyword
from gms.weights.units import Units, group_sums

# Weights are stretched by at most this much, as Bayesian ones are in strata of 50 or more. So few
# then reach their floor that under 0.1% of the variance is lost.
MAX_STRETCH = 1.02


def within_strata(draws: np.ndarray, units: Units) -> np.ndarray:
    return draws if units.strata is None else rescaled(draws, units)


def rescaled(draws: np.ndarray, units: Units) -> np.ndarray:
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


def to_design(
    rng: Rng, draws: np.ndarray, units: Units, found: np.ndarray, dirichlet: bool
) -> np.ndarray:
    """Draws whose strata have the factors `found`, brought to the design's, with none negative.

    They are shrunk towards the counts, or stretched a little. What stretching cannot add comes from
    Dirichlet weights around the draw, or in its place if it is itself `dirichlet`.
    """
    n, stratum, counts = units.stratum_sizes.round(), units.stratum, units.multiplicity
    varies = (n > 1) & (units.factors > 0)
    if (units.factors > n)[varies].any():
        raise InputError(
            keyword("lonely", "average")
            + " asks more variance of the smallest strata than any weights have. Use "
            + keyword("lonely", "adjust")
            + ", or the fit's standard errors."
        )
    # A finite population shrinks the weights afterwards, which keeps their shape.
    goal = np.maximum(units.factors, units.with_replacement)
    short = varies & (goal > found * MAX_STRETCH**2)
    if short.any():
        around, start = (counts, 0 * found) if dirichlet else (draws, found)
        concentration = (n - goal) / np.where(short, n * (goal - start), np.inf)
        members = np.flatnonzero(short[stratum])
        centres = np.broadcast_to(around, draws.shape)[:, members]
        draws[:, members] = _dirichlet(rng, centres, stratum[members], concentration, n)
    if len(lone := np.flatnonzero((n == 1)[stratum] & (counts > 0))):
        draws[:, lone] = rng.standard_exponential((len(draws), len(lone)))
    reached = np.where(n == 1, 1, np.where(short, goal, found))
    stretch = np.sqrt(units.factors / reached.clip(min=1e-12))
    moved = draws * stretch[stratum].astype(draws.dtype)
    moved += ((1 - stretch)[stratum] * counts).astype(draws.dtype)
    if not (stretched := varies & (stretch > 1 + 1e-9)).any():
        return moved.clip(min=0)
    # The floor keeps positive weights positive.
    floor = draws * np.where(stretched, 0.25, 0)[stratum].astype(draws.dtype)
    moved = np.maximum(moved, floor, out=moved)
    lone_weights = moved[:, lone]
    moved = rescaled(moved, units)
    moved[:, lone] = lone_weights
    return moved


def _dirichlet(
    rng: Rng, centres: np.ndarray, stratum: np.ndarray, concentration: np.ndarray, n: np.ndarray
) -> np.ndarray:
    """Weights with these means, which keep each stratum's total `n`.

    Gamma(a) is Gamma(a + 1) exp(-E / a), whose logarithm does not underflow as a nears zero. In
    that limit one unit takes its stratum's whole total.
    """
    shape = np.maximum(centres * concentration.clip(min=1e-12)[stratum], 1e-300)
    logs = np.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape
    order = np.argsort(stratum, kind="stable")
    _, starts, place = np.unique(stratum[order], return_index=True, return_inverse=True)
    place[order] = place.copy()
    gammas = np.exp(logs - np.maximum.reduceat(logs[:, order], starts, axis=1)[:, place])
    return gammas * n[stratum] / group_sums(gammas.T, place).T[:, place]
