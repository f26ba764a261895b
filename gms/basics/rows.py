"""The way in for tables and columns of any library, and the matching of values to their rows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from gms.basics.errors import InputError

# What an object column holds, by pandas' name, and the type that stores it as a number.
BOXED = {
    "boolean": "boolean",
    "integer": "Int64",
    "decimal": "float64",
    "floating": "float64",
    "mixed-integer-float": "float64",
}


def as_pandas(values: Any) -> Any:
    """A dict, or another library's table or column, in pandas. Anything else stays as it is."""
    if is_table(values):
        return as_table(values)
    return values if (found := _foreign(values)) is None else _series(found)


def is_table(values: Any) -> bool:
    """Whether it has columns with names."""
    fields = getattr(getattr(values, "dtype", None), "names", None)
    if isinstance(values, pd.DataFrame | Mapping) or (isinstance(values, np.ndarray) and fields):
        return True
    return isinstance(_foreign(values), nw.DataFrame | nw.LazyFrame)


def as_table(data: Any, wanted: Collection[str] | None = None) -> pd.DataFrame:
    """Any table as a DataFrame. Of a table from another library, only `wanted` columns are read.

    A dict may give one value for a whole column, and a dict of single values is one row.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | PathLike):
        raise InputError("Give a table such as a DataFrame, not its name. Read a file first.")
    if isinstance(found := _foreign(data), nw.Series):
        return _series(found).to_frame()
    if found is not None:
        names = column_names(data)
        # One column is always read, since it carries the number of rows.
        found = found.select([n for n in names if wanted is None or n in wanted] or names[:1])
        found = found.collect() if isinstance(found, nw.LazyFrame) else found
        table = pd.DataFrame({column.name: _series(column) for column in found.iter_columns()})
        from_pandas = getattr(getattr(found.to_native(), "schema", None), "pandas_metadata", None)
        return table if from_pandas else pd.DataFrame(dict(table) | _sorted_factors(table))
    try:
        if not isinstance(data, Mapping):
            return pd.DataFrame(data)
        if data and all(map(pd.api.types.is_scalar, data.values())):
            return pd.DataFrame([dict(data)])
        return pd.DataFrame({name: _unlabelled(column) for name, column in data.items()})
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot make a table of this {type(data).__name__}: {error}") from None


def new_table(rows: Any, columns: Collection[str]) -> pd.DataFrame:
    """As `as_table`, where a Series is one row unless it is named as one of the `columns`."""
    if isinstance(rows, pd.Series) and rows.name not in columns:
        return pd.DataFrame([rows.to_dict()])
    return as_table(rows)


def column_names(data: Any) -> list[Any]:
    """A table's columns, found without running a lazy query."""
    if not isinstance(found := _foreign(data), nw.DataFrame | nw.LazyFrame):
        return list(as_table(data))
    # Arrow keeps the index of the DataFrame that it was made from as columns of these names.
    return [name for name in found.collect_schema() if not name.startswith("__index_level_")]


def row_labels(data: Any) -> pd.Index | None:
    """The labels that a Series is matched by. Only pandas has them."""
    if isinstance(data, Mapping) and any(isinstance(c, pd.Series) for c in data.values()):
        return as_table(data).index
    return data.index if isinstance(data, pd.DataFrame) else None


def unboxed(column: pd.Series) -> pd.Series:
    """A column in a type that says what it holds: decimals, for one, are stored as objects."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _series(_foreign(column.array.__arrow_array__()), column.name).set_axis(
            column.index
        )
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype != object:
        return column
    present = column.notna()
    if (dtype := BOXED.get(pd.api.types.infer_dtype(column[present]))) is None:
        return column.infer_objects()
    try:
        return column.where(present, None).astype(dtype)
    except (OverflowError, TypeError):  # whole numbers of more than 64 bits
        return column


def _foreign(values: Any) -> Any:
    """narwhals' view of a table or column that is not pandas', or None."""
    if isinstance(values, pd.DataFrame | pd.Series | np.ndarray | list | tuple | Mapping):
        return None
    if arrow := nw.dependencies.get_pyarrow():
        if isinstance(values, arrow.Array):
            values = arrow.chunked_array([values])
        elif isinstance(values, arrow.RecordBatch):
            values = arrow.table(values)
    try:
        found = nw.from_native(values, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"The table has more than one column of a name. {error}") from None
    return found if isinstance(found, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _series(column: Any, name: Any = None) -> pd.Series:
    """polars' own `to_pandas` needs pyarrow, and rounds large integers that have gaps."""
    dtype = column.dtype
    if column.implementation.is_pyarrow():
        values = column.to_native().to_pandas(integer_object_nulls=True, date_as_object=False)
    elif dtype == nw.Enum:
        values = pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    elif dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    elif dtype.is_float() or dtype == nw.Date:
        values = column.to_numpy()
    elif (dtype.is_integer() or dtype == nw.Boolean) and not column.null_count():
        values = column.to_numpy() if dtype != nw.Int128 else column.to_list()
    else:
        values = pd.Series(column.to_list(), dtype=object)
    return unboxed(pd.Series(values)).rename(name or column.name or None)


def _sorted_factors(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Arrow lists levels as it meets them, which must not decide the reference level."""
    return {
        name: column.cat.reorder_categories(column.cat.categories.sort_values())
        for name, column in table.select_dtypes("category").items()
        if not column.cat.ordered and list(column.dropna().unique()) == list(column.cat.categories)
    }


def _unlabelled(column: Any) -> Any:
    if isinstance(found := _foreign(column), nw.Series):
        return _series(found).array
    return column.detach().cpu().numpy() if hasattr(column, "detach") else column


def aligned(name: str, values: Any, index: pd.Index | None) -> Any:
    """A Series in the order of `index`. Anything else is matched by position, so stays as it is."""
    if index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if values.index.equals(index):
        return values
    if not covers(values, index):
        raise InputError(
            f"The index of {name} does not match the table's. Pass .to_numpy() to match rows by "
            "position."
        )
    return values.reindex(index)


def covers(values: pd.Series | pd.DataFrame, index: pd.Index) -> bool:
    """Whether there is exactly one value for each of these labels."""
    return values.index.is_unique and bool(index.isin(values.index).all())


@dataclass(frozen=True, eq=False)
class Rows:
    """The labels of a table's rows, if it has any, and which of them a model kept."""

    index: pd.Index | None
    kept: np.ndarray
    # How many of the others were dropped only because a lag reaches beyond the table.
    n_lagged: int = 0
    # A view of the table, for averages over its rows. A pickle keeps only the columns `used`.
    table: pd.DataFrame | None = None
    used: tuple[str, ...] = ()
    # How many complete rows were dropped, for each further reason.
    reasons: tuple[tuple[str, int], ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.table is None else {"table": self.table[list(self.used)]})

    def dropped(self) -> str:
        """A note for a summary's count of rows."""
        missing = (~self.kept).sum() - self.n_lagged - sum(count for _, count in self.reasons)
        counts = {"lags": self.n_lagged, "missing values": missing, **dict(self.reasons)}
        return "".join(f" ({count} dropped for {why})" for why, count in counts.items() if count)

    def then(self, later: "Rows") -> "Rows":
        """With only those of the kept rows that a later step keeps too."""
        kept = self.kept.copy()
        kept[self.kept] = later.kept
        return replace(self, kept=kept, reasons=self.reasons + later.reasons)

    def select(self, name: str, values: Any) -> np.ndarray:
        """The kept rows' values, from values for those rows or for the whole table."""
        index = self.index
        if index is not None and isinstance(values, pd.Series) and not values.index.equals(index):
            return np.asarray(aligned(name, values, index[self.kept]))
        array = np.asarray(as_pandas(values))
        return array[self.kept] if len(array) == len(self.kept) else array

    def in_order(self, values: Any) -> Any:
        """A Series that has the kept rows' labels, in their order. Anything else as it is."""
        if self.index is None or not isinstance(values, pd.Series):
            return values
        labels = self.index[self.kept]
        return values.reindex(labels) if covers(values, labels) else values
