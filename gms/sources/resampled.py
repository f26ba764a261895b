"""Tables with repeated rows, for code that takes no weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gms.basics.errors import InputError, warn
from gms.basics.rows import as_pandas, is_table
from gms.model.inputs.sampling import Sampling, SamplingOptions
from gms.sources.data import mapped, taken

WEIGHTED_FORM = "Write the function as function(data, w), and leave out resample=True."
# Resampling n of a stratum's n units gives (n - 1)/n of its variance. Less than this is doubtful.
LEAST_VARIANCE = 0.9


def by_counts(options: SamplingOptions, sampling: Sampling) -> Sampling:
    """The sampling as whole counts can follow it: without the design's factors for strata."""
    for name in ("weights", "fpc", "replicates"):
        if getattr(options, name) is not None:
            raise InputError(f"Repeated rows cannot stand for {name}=. {WEIGHTED_FORM}")
    if (units := sampling.units).ways is not None:
        raise InputError(f"Repeated rows cannot keep two-way clusters apart. {WEIGHTED_FORM}")
    if units.strata is None:
        return sampling
    if (share := 1 - len(units.stratum_sizes) / units.stratum_sizes.sum()) < LEAST_VARIANCE:
        warn(
            f"The strata are so small that resampled tables give standard errors about "
            f"{share**0.5:.2f} times the design's. {WEIGHTED_FORM}"
        )
    return replace(sampling, units=replace(units, uncorrected=True))


class Resampler:
    """Repeats rows. Clusters and blocks are repeated whole, each copy with its rows in order.

    A second copy of a cluster gets a label of its own, or grouping would merge it with the first.
    """

    def __init__(self, data: Any, options: SamplingOptions, sampling: Sampling) -> None:
        self.frequency = sampling.frequency.astype(np.int64)
        self.grouped = sampling.units.of_row is not None
        self.numbers = np.arange(len(sampling.mass))
        self.labels: dict[Any, np.ndarray] = {}
        if options.cluster is None:
            return
        given = pd.DataFrame(as_pandas(options.cluster)).to_numpy(object)
        for name, column in _columns(data):
            values = np.asarray(column)
            if values.ndim == 1 and (given == values[:, None].astype(object)).all(0).any():
                self.labels[name] = values
        if is_table(data) and not isinstance(data, pd.DataFrame | Mapping):
            raise InputError("Copies of a cluster need new labels, so give a pandas DataFrame.")

    def __call__(self, data: Any, weights: np.ndarray) -> Any:
        counts = np.rint(weights).astype(np.int64)
        rows = self.numbers.repeat(counts)
        if not self.grouped:
            return mapped(lambda part: taken(part, rows), data)
        copies = np.arange(len(rows)) - (counts.cumsum() - counts).repeat(counts)
        copies //= np.broadcast_to(self.frequency, len(counts))[rows]
        order = copies.argsort(kind="stable")
        rows, copies = rows[order], copies[order]
        table = mapped(lambda part: taken(part, rows), data)
        if not (self.labels and copies.any()):
            return table
        changed = list(table) if isinstance(table, tuple) else table
        for name, labels in self.labels.items():
            new = _relabelled(labels, rows, copies)
            old = changed[name]
            changed[name] = pd.Series(new, old.index) if isinstance(old, pd.Series) else new
        return getattr(table, "_make", tuple)(changed) if isinstance(table, tuple) else changed


def check_whole(counts: np.ndarray, scheme: str) -> None:
    if np.abs(counts - np.rint(counts)).max() > 1e-3:
        raise InputError(
            f"A resampled table needs whole counts, and these {scheme} weights are not. Use "
            f"scheme='multinomial', which is then the default. For other weights: {WEIGHTED_FORM}"
        )


def _columns(data: Any) -> list[tuple[Any, Any]]:
    if isinstance(data, pd.DataFrame | Mapping):
        found = list(data.items())
    else:
        found = list(enumerate(data)) if isinstance(data, tuple) else []
    return [(name, part) for name, part in found if isinstance(part, pd.Series | np.ndarray)]


def _relabelled(labels: np.ndarray, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Numbers go on beyond the largest. Other labels become text, as "a" does "a#2"."""
    new, later = labels[rows], copies > 0
    if labels.dtype.kind in "iuf":
        codes = pd.factorize(new[later])[0]
        new = new.astype(float if labels.dtype.kind == "f" else np.int64)
        new[later] = (
            new.dtype.type(labels.max()) + 1 + codes + (copies[later] - 1) * (codes.max() + 1)
        )
        return new
    new = new.astype(str).astype(object)
    new[later] += "#" + (copies[later] + 1).astype(str).astype(object)
    return new
