"""The bootstrap and the double bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gms.display import progress_bar
from gms.errors import check_count
from gms.hardware import Device, check_memory, spans
from gms.inference.draws import Draws
from gms.inference.failures import Failures
from gms.inference.intervals import Sample
from gms.inference.origin import Function, Origin
from gms.inference.transforms import over_draws
from gms.weight_map import Source, WeightMap, weight_map_of
from gms.weights.schemes import UserSampler, check_nests
from gms.weights.stream import WeightStream, as_seed


def bootstrap(
    source: Source,
    n_draws: int = 5000,
    *,
    scheme: str | UserSampler | None = None,
    seed: Any = None,
    polish: int = 0,
    device: Device | None = None,
    progress: bool | None = None,
) -> Draws:
    """Estimates under random weights, from a model (exactly) or from a generator.

    Args:
        scheme: "bayesian" (the default), "multinomial", "poisson", "mammen", "moving", or a
            function `(rng, n_draws, n_units)` that returns weights. A generator uses the
            scheme that it was trained for.
        polish: exact solver steps to add to each of a generator's draws. Needs its model.
        progress: whether to show a bar. By default, only on long work that is being watched.

    >>> import gms
    >>> model = gms.Model.from_formula("foodexp ~ income", gms.datasets.engel())
    >>> bootstrap(model, 2000, seed=0).se.round(2)["income"].item()
    0.04
    """
    n_draws = check_count("n_draws", n_draws, least=2)
    weight_map = weight_map_of(source, scheme, device, polish)
    check_memory(n_draws, weight_map.params.size)
    stream, failures = weight_map.stream(as_seed(seed)), Failures(weight_map)
    samples = np.empty((n_draws, weight_map.params.size))
    with progress_bar(n_draws, "Bootstrap", progress) as bar:
        for draws in spans(n_draws, weight_map.chunk):
            samples[draws] = failures.record(weight_map(stream[draws]))
            bar.update(draws.stop - draws.start)
    failures.report("draws")
    origin = Origin(weight_map, stream.seed, n_draws, np.flatnonzero(failures.succeeded))
    kept = samples[origin.draws] if len(origin.draws) < n_draws else samples
    return Draws(
        Sample(weight_map.params.ravel().copy(), kept), weight_map.description.index, origin
    )


def double_bootstrap(
    source: Source,
    n_draws: int = 5000,
    n_inner: int = 1000,
    *,
    transform: Callable[[Any], Any] | None = None,
    scheme: str | UserSampler | None = None,
    seed: Any = None,
    polish: int = 0,
    device: Device | None = None,
    progress: bool | None = None,
) -> Draws:
    """The bootstrap, with `n_inner` draws that resample each of its draws.

    The result is that of `bootstrap` for the same seed, with the added interval methods
    "studentized" and "calibrated". Inner draws are summarised as they come and never all held,
    so a function of the coefficients that needs those methods is given here, as `transform`.
    `scheme` is "bayesian" or "multinomial", and a generator needs `train(double=True)`.
    """
    n_draws, n_inner = check_count("n_draws", n_draws, 2), check_count("n_inner", n_inner, 2)
    weight_map = weight_map_of(source, scheme, device, polish)
    weight_map.require("double")
    check_nests(weight_map.scheme)
    stream = weight_map.stream(as_seed(seed))
    function, index, scale = _quantities(weight_map, stream, transform)
    check_memory(3 * n_draws, len(index))
    estimate = function(weight_map.params.reshape(1, -1))[0].copy()
    failures = Failures(weight_map)
    inner = _InnerLevel(weight_map, n_inner, function, estimate, Failures(weight_map))
    samples, inner_se, rank = np.full((3, n_draws, len(index)), np.nan)
    with progress_bar(n_draws, "Double bootstrap", progress) as bar:
        for draws in spans(n_draws, weight_map.chunk):
            weights = stream[draws]
            params = failures.record(weight_map(weights))
            solved = np.flatnonzero(~np.isnan(params[:, 0]))
            for part in spans(len(solved), max(1, weight_map.chunk // n_inner)):
                rows, numbers = solved[part], draws.start + solved[part]
                streams = [stream.nested(draws.start + int(row), weights[row]) for row in rows]
                samples[numbers], inner_se[numbers], rank[numbers] = inner.run(
                    streams, params[rows]
                )
                bar.update(len(rows))
    failures.drop(np.isnan(inner_se).any(1))
    failures.report("draws")
    inner.failures.report("inner draws")
    kept = np.flatnonzero(failures.succeeded)
    origin = Origin(weight_map, stream.seed, n_draws, kept, n_inner, inner.failures.count)
    origin = origin if transform is None else origin.through(function, scale)
    return Draws(Sample(estimate, samples[kept], inner_se[kept], rank[kept]), index, origin)


def _quantities(
    weight_map: WeightMap, stream: WeightStream, transform: Callable[[Any], Any] | None
) -> tuple[Function, pd.Index, np.ndarray]:
    """The function of the coefficients to study, its labels, and the coefficients' rough SDs."""
    index, estimate = weight_map.description.index, weight_map.params.reshape(1, -1)
    if transform is None:
        return np.asarray, index, np.ones(len(index))
    pilot = np.vstack([estimate, Failures(weight_map).record(weight_map(stream[0:8]))])
    pilot = pilot[~np.isnan(pilot[:, 0])]
    weight_map.check_joint()
    return *over_draws(transform, index, pilot), pilot.std(0)


@dataclass(frozen=True, eq=False)
class _InnerLevel:
    weight_map: WeightMap
    n_draws: int
    function: Function
    estimate: np.ndarray
    failures: Failures

    def run(self, streams: list[WeightStream], params: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each outer value, the SD of inner - outer, and its share below outer - estimate."""
        outer, parents = self.function(params), params.reshape(-1, *self.weight_map.params.shape)
        pivot = (outer - self.estimate)[:, None]
        count = np.zeros((len(outer), 1))
        total, squares, below = np.zeros((3, *outer.shape))
        for draws in spans(self.n_draws, self.weight_map.chunk):
            weights = np.concatenate([stream[draws] for stream in streams])
            inner = self.failures.record(self.weight_map.nested(weights, parents))
            failed = np.isnan(inner[:, 0])
            inner[failed] = self.weight_map.params.ravel()  # a harmless input, discarded below
            change = self.function(inner).reshape(len(outer), -1, outer.shape[1]) - outer[:, None]
            failed = failed.reshape(len(outer), -1)
            change[failed] = np.nan
            below += (change < pivot).sum(1) + (change == pivot).sum(1) / 2
            change[failed] = 0
            count += (~failed).sum(1, keepdims=True)
            total += change.sum(1)
            squares += np.einsum("bck,bck->bk", change, change)
        count[count < 2] = np.nan
        return (
            outer,
            np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1)),
            below / count,
        )
