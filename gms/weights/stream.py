"""Random weights that depend on the seed and the draw's number alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gms.basics.errors import check_count
from gms.weights.own_sampler import n_watched
from gms.weights.schemes import Scheme
from gms.weights.units import Units


def as_seed(seed: int | np.random.Generator | None) -> int:
    """A whole-number seed: as given, taken from a NumPy generator, or fresh."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return check_count("seed", seed, least=0)


def random_source(seed: int, *key: int) -> np.random.Generator:
    """An independent random stream for each key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True, eq=False)
class WeightStream:
    """An endless sequence of weight vectors with mean one. `stream[a:b]` is (b - a, units).

    Draws come in fixed blocks, each with its own random stream, so any slice can be made
    anywhere and in any order.

    >>> from gms.weights.schemes import SCHEMES
    >>> stream = WeightStream(SCHEMES["bayesian"], Units(5), seed=0)
    >>> bool((stream[0:100][70:] == stream[70:100]).all())
    True
    """

    scheme: Scheme
    units: Units
    seed: int
    key: tuple[int, ...] = ()
    parent: np.ndarray | None = None

    def __getitem__(self, draws: slice) -> np.ndarray:
        units, size = self.units, min(256, 2 ** max(0, 16 - self.units.size.bit_length()))
        if self.parent is not None:
            units, size = replace(units, counts=self.parent * units.multiplicity), min(size, 50)
        weights = np.empty((draws.stop - draws.start, self.units.size), dtype=np.float32)
        for block in range(draws.start // size, -(-draws.stop // size)):
            drawn = self.scheme.draw(random_source(self.seed, *self.key, block), units, size)
            first = block * size
            start, stop = max(first, draws.start), min(first + size, draws.stop)
            weights[start - draws.start : stop - draws.start] = drawn[start - first : stop - first]
        if self.units.counts is not None:
            weights /= np.maximum(self.units.counts, 1)
        return weights

    def __getstate__(self) -> dict[str, Any]:
        # Workers cannot warn of a user's sampler, so its first draws are also made here.
        if self.scheme.is_own:
            self[0 : n_watched(self.units.size)]
        return vars(self)

    def nested(self, draw: int, weights: np.ndarray) -> "WeightStream":
        """The stream that resamples draw number `draw`, whose weights are given."""
        return replace(self, parent=weights, key=(*self.key, draw))
