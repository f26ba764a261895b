"""The types of a table's columns, and which of them may be factors."""

import re

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from gms.errors import InputError, listed

MAX_LEVELS = 2000


def plain_types(table: pd.DataFrame, sides: list[SimpleFormula]) -> pd.DataFrame:
    """Nullable and text columns in the types that formulaic encodes reliably.

    `sides` is the right-hand side, then the left if there is one.
    """
    columns, factors = {}, [factor for side in sides for term in side for factor in term.factors]
    # Integers overflow silently in arithmetic, so they stay only where they serve as labels.
    labelling = " ".join(f.expr for f in factors if f.expr.startswith("C("))
    responses = {factor.expr for side in sides[1:] for term in side for factor in term.factors}
    for name, column in table.reset_index(drop=True).items():
        column = column.infer_objects()
        is_label = name in responses or re.search(
            rf"(?<!\w){re.escape(str(name))}(?!\w)", labelling
        )
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif not pd.api.types.is_numeric_dtype(column):
            column = _text_factor(str(name), column)
        elif (
            column.hasnans or column.dtype.kind == "f" or not (is_label or column.dtype.kind == "b")
        ):
            column = pd.Series(column.to_numpy(float, na_value=np.nan))
        else:
            column = column.astype(bool if column.dtype.kind == "b" else np.int64)
        columns[name] = column
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _text_factor(name: str, column: pd.Series) -> pd.Series:
    if column.dtype.kind in "mM":
        return column
    levels = pd.Series(column.dropna().unique(), dtype=object)
    words = levels[pd.to_numeric(levels, errors="coerce").isna()]
    many = len(levels) > 20 and len(words) <= 0.1 * len(levels)
    if many or (len(words) == 1 and len(levels) > 2):
        stray = f" except for {listed(words)}" if len(words) else ""
        raise InputError(
            f"Column {name!r} is text, but holds numbers{stray}. Convert it with pd.to_numeric, "
            "or with .astype('category') if it is a factor."
        )
    return column.astype(object).astype("category")


def check_factors(side: SimpleFormula, table: pd.DataFrame) -> None:
    expressions = {factor.expr for term in side for factor in term.factors}
    for name, column in table.items():
        if name in expressions and column.dtype.kind in "mM":
            raise InputError(f"Column {name!r} holds dates or times. Convert it to a number.")
        wrapped = any(re.match(rf"C\(`?{re.escape(str(name))}`?[,)]", e) for e in expressions)
        factor = wrapped or (name in expressions and isinstance(column.dtype, pd.CategoricalDtype))
        if factor and column.nunique() > MAX_LEVELS:
            raise InputError(
                f"The factor {name!r} has {column.nunique():,} levels, above the limit of "
                f"{MAX_LEVELS:,}. If it identifies people or groups, pass it as cluster=."
            )
