"""How the rows were sampled: sampling weights, counts, clusters, strata and blocks."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gms.basics.errors import InputError, keyword, listed
from gms.basics.rows import as_table
from gms.model.inputs.arrays import check_column, numbers, one_per_row, row_name
from gms.model.inputs.units import read_units
from gms.weights.units import Units

# The options that may have several columns.
TABLES = ("cluster", "replicates")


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
    fpc: Any = None
    lonely: str | None = None
    replicates: Any = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> "SamplingOptions":
        if unknown := [name for name in options if name not in vars(cls())]:
            raise TypeError(f"Unknown option {listed(unknown)}.")
        return cls(**options)

    @property
    def by_row(self) -> dict[str, Any]:
        """Those given that have values for each row, so must lose the rows that are dropped."""
        given = vars(self) | {"block": None, "lonely": None}
        given["fpc"] = None if isinstance(self.fpc, Real) else self.fpc
        given["replicates"] = getattr(self.replicates, "columns", None)
        return {name: value for name, value in given.items() if value is not None}

    @property
    def columns(self) -> dict[str, str]:
        """Those that name one column."""
        return {name: value for name, value in self.by_row.items() if isinstance(value, str)}

    def named(self, header: list[str]) -> list[str]:
        """All the columns that they name in a table with this header."""
        for name, column in self.columns.items():
            check_column(name, column, header)
        found = [column for name in TABLES for column in _names(self.by_row.get(name))]
        return [*self.columns.values(), *(name for name in dict.fromkeys(found) if name in header)]

    def in_table(self, table: pd.DataFrame, header: list[str]) -> dict[str, Any]:
        """`by_row`, with lists of names or of columns as tables. Labels for each row stay so."""
        given = self.by_row
        for name in given.keys() & TABLES:
            value, names = given[name], _names(given[name])
            if name == "cluster" and isinstance(value, list | tuple) and len(value) == len(table):
                continue
            if names and (name != "cluster" or len(names) <= 2 or set(names) <= set(header)):
                for column in names:
                    check_column(name, column, header)
                given[name] = table[names]
            elif name == "cluster" and isinstance(value, list | tuple) and len(value) == 2:
                columns = (table[one] if isinstance(one, str) else one for one in value)
                given[name] = as_table(dict(enumerate(columns)))
        return given

    def with_rows(self, by_row: dict[str, Any]) -> "SamplingOptions":
        """The options with these values in place of those in `by_row`."""
        if "replicates" in by_row:
            columns = pd.DataFrame(by_row["replicates"])
            by_row = by_row | {"replicates": replace(self.replicates, columns=columns)}
        return replace(self, **by_row)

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

        if self.replicates is not None:
            raise InputError("Replicate weights are not supported yet.")
        design = (self.cluster, self.strata, self.block, self.fpc, self.lonely)
        units, unit, design_notes = read_units(counts, *design)
        notes += design_notes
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


def _names(value: Any) -> list[str]:
    """The column names that an option holds, if it holds nothing else."""
    names = [value] if isinstance(value, str) else value
    is_list = isinstance(names, list | tuple | pd.Index)
    return list(names) if is_list and all(isinstance(name, str) for name in names) else []
