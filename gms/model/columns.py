"""The types of a table's columns, and which of them may be factors."""

import re
from math import prod

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from gms.errors import InputError, keyword, listed
from gms.limits import MAX_LEVELS
from gms.model.arrays import check_size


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


def wrapped_column(expression: str) -> str | None:
    """The column that an expression declares to be a factor.

    >>> wrapped_column("C(`my x`, contr.sum)"), wrapped_column("log(x)")
    ('my x', None)
    """
    match = re.match(r"""C\((?:`([^`]*)`|Q\(['"](.*?)['"]\)|(\w+))[,)]""", expression)
    return match[match.lastindex or 0] if match else None


def check_factors(side: SimpleFormula, table: pd.DataFrame) -> None:
    """Refuse a design that would be too large, before it is made."""
    expressions = dict.fromkeys(factor.expr for term in side for factor in term.factors)
    widths = {expression: _width(expression, table) for expression in expressions}
    n_terms = sum(prod(widths[factor.expr] for factor in term.factors) for term in side)
    check_size(len(table), n_terms, "Use fewer levels or interactions.")


def _width(expression: str, table: pd.DataFrame) -> int:
    """The fewest columns that a factor of a formula makes."""
    name = expression if expression in table else wrapped_column(expression)
    if name not in table:
        return 1
    column = table[name]
    if name == expression and column.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds dates or times. Convert it to a number.")
    if name == expression and not isinstance(column.dtype, pd.CategoricalDtype):
        return 1
    if (n_levels := column.nunique()) > MAX_LEVELS:
        raise InputError(
            f"The factor {name!r} has {n_levels:,} levels, above the limit of "
            f"{MAX_LEVELS:,}. If it identifies people or groups, pass it as "
            + keyword("cluster")
            + "."
        )
    return max(n_levels - 1, 1)
