"""Recognising a user's sampler by the weights that it gives, since every lambda has one name."""

import re
from dataclasses import replace
from math import isclose

import numpy as np

from gms.weights.schemes import Scheme
from gms.weights.stream import random_source
from gms.weights.units import Units

# A saved sampler's name ends in a number that sums up its weights for one seed.
MARK = re.compile(r" #(-?\d+\.\d{9})$")
MARKED_DRAWS = 64


def readable(scheme: Scheme) -> str:
    return MARK.sub("", scheme.name)


def marked(scheme: Scheme, groups: Units) -> Scheme:
    """The scheme under the name that is saved."""
    mark = _mark(scheme, groups)
    return scheme if mark is None else replace(scheme, name=f"{readable(scheme)} #{mark:.9f}")


def same_scheme(known: Scheme, other: Scheme, groups: Units) -> bool:
    return same_name(marked(other, groups).name, marked(known, groups).name)


def same_name(name: str, saved: str) -> bool:
    """Only the name is known of a sampler in an older file, or of one that ignores the seed."""
    if not (mark := MARK.search(saved)):
        return saved == MARK.sub("", name)
    found = MARK.search(name)
    return bool(found and isclose(float(mark[1]), float(found[1]), rel_tol=1e-5, abs_tol=1e-5))


def _mark(scheme: Scheme, groups: Units) -> float | None:
    """Unlike a hash, this survives the last-digit differences between two machines."""
    if saved := MARK.search(scheme.name):
        return float(saved[1])
    if not scheme.is_own:
        return None
    try:
        draws, again = (scheme.draw(random_source(0), groups, MARKED_DRAWS) for _ in range(2))
    except ValueError:  # a loaded generator has no sampler
        return None
    if not np.array_equal(draws, again):
        return None
    return float(np.cos(np.arange(draws.size)) @ draws.ravel() / (draws.mean() or 1))
