"""Finding aliased columns, also where rounding to single precision hides them."""

from collections.abc import Callable
from typing import Any
from zlib import crc32

import numpy as np
from scipy.linalg import solve_triangular

from gms.errors import InputError, listed, option

# The share of a column's length that those before it must leave unexplained.
TOLERANCE = 1e-9
# Rounding is measured on at most this many rows.
SAMPLE_ROWS = 5000
# A few units in the last place, since a stored total has been rounded at each addition.
SINGLE, HALF = 2.0**-21, 2.0**-9


def jittered(column: Any) -> np.ndarray | None:
    """Values that were rounded to few bits, each moved by about as much. None if they were not.

    Single precision shows in the values themselves, whatever type now stores them. Whole numbers
    and short fractions are exact. Values move inwards, so that they stay in a spline's range.
    """
    if column.dtype.kind != "f":
        return None
    values = np.asarray(column, dtype=float)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    half = getattr(column.dtype, "itemsize", 8) == 2
    if (single != values).any() or not (half or (single.view(np.uint32) & 0xF).any()):
        return None
    if (values % 1 == 0).all() and np.abs(values).max() <= (2**11 if half else 2**24):
        return None
    steps = np.random.default_rng(crc32(single.tobytes())).random(len(values))
    steps *= np.abs(values) * (HALF if half else SINGLE)
    return values - np.sign(values - values.mean()) * steps


def aliased_columns(triangle: np.ndarray, noise: np.ndarray | None) -> tuple[list[int], np.ndarray]:
    """The columns to drop, and the share of each earlier column in the first of them.

    A column is aliased if what the others leave of it is no longer than the `noise` that rounding
    puts into the same combination. Both matrices have the design's columns and their lengths.
    """
    scale = np.abs(triangle).max(0)
    lengths = scale * np.linalg.norm(triangle / np.where(scale, scale, 1), axis=0)
    lengths = np.where(lengths, lengths, 1)
    count = triangle.shape[1]
    upper = triangle[:count] / lengths
    noise = np.zeros((1, count)) if noise is None else noise / lengths
    # A step in the formula, such as x > 0, can turn a last digit into a jump. That is no rounding.
    noise = np.where(np.abs(noise) * len(noise) ** 0.5 < 0.05, noise, 0)
    first = int(np.append(np.abs(np.diag(upper)) < TOLERANCE, True).argmax())
    blur = np.zeros((count, len(noise)))
    if first:
        blur[:first] = solve_triangular(upper[:first, :first], noise.T[:first], trans="T")
    first = int(np.append(np.linalg.norm(blur[:first], axis=1) > 1, True).argmax())
    if first == count:
        return [], np.zeros(0)

    # An aliased column adds a false direction to the QR, so the rest are taken one at a time.
    aliased, basis, size = [first], np.zeros((count - first, count - first)), 0
    for j in range(first + 1, count):
        rest, along = upper[first:, j], np.zeros(size)
        for _ in range(2):
            step = basis[:size] @ rest
            rest, along = rest - step @ basis[:size], along + step
        moved = noise[:, j] - np.append(upper[:first, j], along) @ blur[: first + size]
        if (length := np.linalg.norm(rest)) < max(TOLERANCE, float(np.linalg.norm(moved))):
            aliased.append(j)
        else:
            basis[size], blur[first + size], size = rest / length, moved / length, size + 1
    shares = solve_triangular(upper[:first, :first], upper[:first, first]) if first else np.zeros(0)
    return aliased, shares


def check_rank(
    triangle: np.ndarray,
    terms: list[str],
    noise: np.ndarray | None,
    origins: dict[str, str],
    remedies: Callable[[], tuple[bool, list[str]]],
) -> None:
    """Refuse unpenalised columns that are linear combinations of the ones before them.

    Args:
        origins: the term of the formula that makes each column, and else the column itself.
        remedies: gives whether adding a penalty would make a model that can be fitted, and the
            columns that the penalty would take if they were not in its `exclude`.
    """
    if not terms:
        return
    short = len(triangle) < len(terms)
    places, shares = ([], np.zeros(0)) if short else aliased_columns(triangle, noise)
    if not (short or places):
        return
    penalty_helps, excluded = remedies()
    penalty = ", or add a penalty such as " + option(
        "gms.Ridge(0.01)", "--penalty ridge --lam 0.01"
    )
    other = penalty if penalty_helps else ""
    if short:
        which = "unpenalised terms" if excluded else "terms"
        raise InputError(
            f"There are fewer rows ({len(triangle)}) than {which} ({len(terms)}). Drop terms"
            + (", or exclude fewer from the penalty" if excluded else other)
            + "."
        )
    aliased = [terms[j] for j in places]
    partners = [term for term, share in zip(terms, shares, strict=False) if abs(share) > 1e-5]
    cause = f"is a linear combination of {listed(partners)}" if partners else "is always zero"
    drop = list(dict.fromkeys(origins[term] for term in aliased))
    if set(aliased) <= set(excluded):
        other = f", or take {listed(aliased, 50)} out of the penalty's exclude"
    spline = any(term.startswith(("cr(", "cc(", "cs(")) and "constr" not in term for term in drop)
    raise InputError(
        f"Collinear (aliased) columns: {aliased[0]!r} {cause}. Drop {listed(drop, 50)}"
        + ("" if drop == aliased else " from the formula")
        + other
        + "."
        + " A cubic spline holds a constant unless it has constraints='center'." * spline
    )
