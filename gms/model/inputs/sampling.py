"""How the rows were sampled: sampling weights, counts, clusters, strata and blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gms.basics.errors import InputError, check_count, keyword, listed, warn
from gms.model.inputs.arrays import labels, numbers, one_per_row, row_name
from gms.weights.units import Units

# With fewer clusters than this, the usual intervals cover noticeably less than they claim.
FEW_CLUSTERS = 30
# Each stratum loses one unit's worth of variance. A warning is given above this share.
MAX_LOST_VARIANCE = 0.05


@dataclass(frozen=True, eq=False)
class Sampling:
    """`mass` sums to one. `n_observations` is the number of rows in the expanded table.

    `frequency` has a single entry where every row is seen once.
    """

    mass: np.ndarray
    frequency: np.ndarray
    units: Units
    unit: str
    n_observations: float
    weighted: bool
    notes: tuple[str, ...]
    # The mean of the weights as given, or None if none were.
    mean_weight: float | None

    @property
    def independent(self) -> bool:
        """Whether the rows are a simple random sample, perhaps with weights."""
        return self.units.of_row is None and self.units.strata is None


@dataclass(frozen=True, eq=False)
class SamplingOptions:
    """The options as the user gave them, which every kind of model takes. `Model` explains them."""

    weights: Any = None
    frequency: Any = None
    cluster: Any = None
    strata: Any = None
    block: int | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "SamplingOptions":
        if unknown := [name for name in options if name not in vars(cls())]:
            raise TypeError(f"Unknown option {listed(unknown)}.")
        return cls(**options)

    @property
    def by_row(self) -> dict[str, Any]:
        """Those given that have a value for each row, so must lose the rows that are dropped."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "block"}

    @property
    def columns(self) -> dict[str, str]:
        """Those that name a column."""
        return {name: value for name, value in self.by_row.items() if isinstance(value, str)}

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    def read(self, n_rows: int) -> Sampling:
        given = row_weights("weights", self.weights, n_rows)
        counts = row_weights("frequency", self.frequency, n_rows)
        if (counts != np.rint(counts)).any():
            raise InputError(
                "frequency must hold whole counts. For sampling weights use "
                + keyword("weights")
                + "."
            )
        counts = counts * (given > 0)
        if not counts.any():
            raise InputError("Every row has a weight or a frequency of zero.")
        mass, total = given / given.max() * counts, float(counts.sum())
        frequency, notes = np.ones(1), ["sampling weights"] * self.weighted
        if self.frequency is not None:
            frequency = counts.clip(min=1)
            notes.append(f"{total:,.0f} observations by frequency")

        block = self.block
        of_row, unit = _clusters(n_rows, self.cluster, block)
        if of_row is not None:
            counts = (np.bincount(of_row, counts) > 0).astype(float)
            notes.append(f"{counts.sum():,.0f} {unit}" + (f" of {block} rows" if block else ""))
            _check_enough(int(counts.sum()), unit)
        stratum = None if self.strata is None else _unit_strata(self.strata, n_rows, of_row)
        units = Units(len(counts), of_row, None if (counts == 1).all() else counts, stratum, block)
        if stratum is not None:
            notes.append(f"{len(units.stratum_sizes):,} strata")
            _check_strata(units.stratum_sizes, unit)
        unequal = bool(np.ptp(given[given > 0]) > 0)
        mean_weight = float(mass.sum() / total * given.max()) if self.weighted else None
        mass /= mass.sum()
        return Sampling(mass, frequency, units, unit, total, unequal, tuple(notes), mean_weight)


def row_weights(name: str, values: Any, n_rows: int) -> np.ndarray:
    if values is None:
        return np.ones(n_rows)
    array = numbers(name, one_per_row(name, values, n_rows))
    if (array < 0).any():
        row = row_name(values, int(np.argmax(array < 0)))
        raise InputError(f"{name} is negative in {row}; it must be 0 or more.")
    return array


def _clusters(n_rows: int, cluster: Any, block: int | None) -> tuple[np.ndarray | None, str]:
    if cluster is not None and block is not None:
        raise InputError("Give " + keyword("cluster") + " or " + keyword("block") + ", not both.")
    if block is not None:
        return np.arange(n_rows) // check_count("block", block), "blocks"
    return (None, "rows") if cluster is None else (labels("cluster", cluster, n_rows), "clusters")


def _check_enough(count: int, unit: str) -> None:
    if count < 2:
        raise InputError(f"Resampling needs at least two {unit}, and there is one.")
    if count < FEW_CLUSTERS:
        warn(
            f"There are only {count} {unit}. With fewer than about {FEW_CLUSTERS}, standard "
            "errors are too small and intervals cover less than they claim."
        )


def _unit_strata(strata: Any, n_rows: int, of_row: np.ndarray | None) -> np.ndarray:
    stratum = labels("strata", strata, n_rows)
    if of_row is None:
        return stratum
    by_unit = np.zeros(of_row.max() + 1, dtype=np.int64)
    by_unit[of_row] = stratum
    if (split := by_unit[of_row] != stratum).any():
        row = row_name(strata, int(split.argmax()))
        raise InputError(
            f"The cluster of {row} lies in more than one stratum. "
            "If cluster labels are reused across strata, make them unique."
        )
    return by_unit


def _check_strata(sizes: np.ndarray, unit: str) -> None:
    sizes = sizes[sizes > 0]
    if sizes.max() < 2:
        raise InputError(f"Every stratum holds just one of the {unit}, so nothing can vary.")
    if (lost := len(sizes) / sizes.sum()) > MAX_LOST_VARIANCE:
        warn(
            f"Strata hold only {1 / lost:.1f} {unit} on average. Resampling within them "
            f"understates variances by about {lost:.0%}, and by more with Bayesian weights. "
            "Merge similar strata."
        )
