"""From a formula and a table to arrays."""

import ast
import builtins
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from gms.errors import InputError, keyword, listed
from gms.model.arrays import distinct, one_per_row
from gms.model.columns import check_factors, plain_types, wrapped_column
from gms.rows import Rows, aligned


@dataclass(frozen=True, eq=False)
class Encoder:
    """Applies a fitted formula's right-hand side, with its levels and knots, to new rows."""

    spec: ModelSpec
    columns: list[str]
    context: Mapping[str, Any]
    known_rows: pd.DataFrame
    known_design: np.ndarray

    def __call__(self, table: Any) -> np.ndarray:
        if not np.allclose(self._encode(self.known_rows), self.known_design, 1e-8, 1e-12):
            raise InputError(
                "A term of the formula, such as x - x.mean(), depends on all the rows at once and "
                "would change with new rows. Use center(x) or scale(x), which remember the data."
            )
        return self._encode(pd.DataFrame(table))

    def _encode(self, table: pd.DataFrame) -> np.ndarray:
        if absent := [name for name in self.columns if name not in table]:
            raise InputError(f"The new rows lack {listed(absent)}.")
        if (gaps := table[self.columns].isna().any()).any():
            raise InputError(f"The new rows have missing values in {listed(gaps.index[gaps])}.")
        clean = plain_types(table[self.columns], [self.spec.formula])
        # formulaic only warns of an unseen level, and encodes it as the reference level.
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                design = self.spec.get_model_matrix(clean, context=self.context, na_action="raise")
                return design.to_numpy(float)
            except (FormulaicError, DataMismatchWarning, ValueError) as error:
                raise InputError(f"The new rows do not fit the model: {error}") from None


@dataclass(frozen=True, eq=False)
class Table:
    """A formula's arrays, for the rows that had no missing value."""

    design: pd.DataFrame
    response: pd.Series
    extras: dict[str, Any]
    rows: Rows
    encoder: Encoder


def read_formula(
    formula: str, data: Any, extras: dict[str, Any], scope: Mapping[str, Any]
) -> Table:
    """`extras` are columns by name, expressions or arrays; they lose the same rows."""
    if isinstance(data, str | PathLike) or isinstance(formula, pd.DataFrame):
        raise InputError("Give a formula, then a table such as a DataFrame. Read a file first.")
    table = pd.DataFrame(data)
    left, right = _sides(formula, table)
    needed = list(dict.fromkeys(_columns(left, table) + _columns(right, table)))
    context = _outside_names([left, right], table, scope)
    given = {k: _extra(k, v, table, scope) for k, v in extras.items() if v is not None}
    kept = table[needed].notna().all(axis=1).to_numpy(copy=True)
    for column in given.values():
        kept &= column.notna().to_numpy()
    if not kept.any():
        raise InputError(
            f"There are no rows without a missing value in {listed([*needed, *given])}."
        )

    clean = plain_types(table.loc[kept, needed], [right, left])
    check_factors(right, clean)
    design = _evaluate(right, clean, context)
    distinct(list(design.model_spec.column_names))  # formulaic keeps only the last of a name
    for name, values in design.items():
        _check_finite(str(name), values, table.index[kept])
    _check_levels(right, clean, context)
    probe = np.unique(np.linspace(0, len(clean) - 1, 3).astype(int))
    known = clean.iloc[probe], design.iloc[probe].to_numpy(float)
    encoder = Encoder(design.model_spec, _columns(right, table), context, *known)
    response = _response(left, clean, context, table.index[kept])
    labels = table.index[kept]  # so that a message names the user's own row
    extras = {name: column[kept].set_axis(labels) for name, column in given.items()}
    design, response = pd.DataFrame(design).set_axis(labels), response.set_axis(labels)
    return Table(design, response, extras, Rows(table.index, kept), encoder)


def columns_in(formula: str, names: list[str]) -> tuple[list[str], set[str]]:
    """The columns that a formula reads, and those of them that it declares to be factors."""
    table = pd.DataFrame(columns=names)
    sides = _sides(formula, table)
    _outside_names(list(sides), table, {})
    read = [name for side in sides for name in _names(side)[0]]
    known = {*names, *TRANSFORMS, *dir(builtins)}
    if absent := [name for name in read if name not in known and not _binds_names(formula)]:
        raise InputError(f"The table has no column {listed(absent)}; it has {listed(names, 50)}.")
    factors = [factor.expr for side in sides for term in side for factor in term.factors]
    return [name for name in read if name in table], set(filter(None, map(wrapped_column, factors)))


def _binds_names(formula: str) -> bool:
    """Whether it may have variables of its own, which are not columns."""
    return bool(re.search(r"\b(lambda|for)\b", formula))


def _sides(formula: str, table: pd.DataFrame) -> tuple[SimpleFormula, SimpleFormula]:
    try:
        available = {"__formulaic_variables_available__": [str(name) for name in table]}
        parsed = Formula.from_spec(formula, context=available)
    except (FormulaicError, SyntaxError, IndexError) as error:
        raise InputError(f"Cannot read the formula {formula!r}: {error}" + _hint(formula)) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (
        isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left) == 1
    ):
        raise InputError(f"A formula has the form 'y ~ x1 + x2', with one response: {formula!r}.")
    if "1" in table:
        _check_not_intercept(formula, table)
    return left, right


def _hint(formula: str) -> str:
    """For habits from R."""
    hints = {
        "^": "Write a power as I(x**2).",
        "factor(": "Write a factor as C(x).",
        "|": "There are no random effects: pass the groups as " + keyword("cluster") + ".",
    }
    return reduce(add, (" " + hint for habit, hint in hints.items() if habit in formula), "")


def _check_not_intercept(formula: str, table: pd.DataFrame) -> None:
    """formulaic takes a column named 1 for the intercept, and drops one of them in silence."""
    alias = "column named 1"
    right = _sides(formula.replace("`1`", f"`{alias}`"), table[:0].rename(columns={"1": alias}))[1]
    if re.search(r"-\s*`1`", formula) or any(alias in map(str, t.factors) for t in right):
        raise InputError("A term named '1' would pass for the intercept. Rename that column.")


def _names(side: SimpleFormula) -> tuple[list[str], list[str]]:
    """The names that a formula reads as values, and those that it calls.

    formulaic's own `required_variables` misses names inside stateful transforms and Q().
    """
    values, called = [], []
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method.value == "lookup":
            values.append(factor.expr)
        elif factor.eval_method.value == "python":
            code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
            calls = [node for node in nodes if isinstance(node, ast.Call)]
            functions = {call.func for call in calls if isinstance(call.func, ast.Name)}
            called += [function.id for function in functions]
            values += [n.id for n in nodes if isinstance(n, ast.Name) and n not in functions]
            quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q"]
            values += [str(node.value) for node in quoted if isinstance(node, ast.Constant)]
    return values, called


def _columns(side: SimpleFormula, table: pd.DataFrame) -> list[str]:
    names = [name for name in dict.fromkeys(_names(side)[0]) if name in table]
    if repeated := [name for name in names if (table.columns == name).sum() > 1]:
        raise InputError(f"The table has more than one column named {listed(repeated)}.")
    return names


def _outside_names(
    sides: list[SimpleFormula], table: pd.DataFrame, scope: Mapping[str, Any]
) -> dict[str, Any]:
    """The caller's functions and constants that the formula uses.

    A bare term must be a column, so that a typing slip cannot pick up a stray variable.
    """
    factors = [factor for side in sides for term in side for factor in term.factors]
    bare = [factor.expr for factor in factors if factor.eval_method.value == "lookup"]
    if absent := [name for name in dict.fromkeys(bare) if name not in table]:
        raise InputError(f"The table has no column {listed(absent)}; it has {listed(table, 50)}.")
    used = {name for side in sides for names in _names(side) for name in names}
    return {n: scope[n] for n in used if n in scope and n not in table and n not in TRANSFORMS}


def _extra(name: str, value: Any, table: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    if isinstance(value, str) and value not in table:
        if name != "offset":
            raise InputError(
                f"{name}={value!r} is not a column; the table has {listed(table, 50)}."
            )
        side = _sides(f"I({value}) ~ 1", table)[0]
        context = _outside_names([side], table, scope)
        columns = plain_types(table[_columns(side, table)], [side])
        offset = _evaluate(side, columns, context).iloc[:, 0]
        present = columns.notna().all(axis=1).to_numpy()
        _check_finite(value, offset[present], table.index[present])
        return offset
    value = table[value] if isinstance(value, str) else aligned(name, value, table.index)
    return pd.Series(one_per_row(name, value, len(table))).reset_index(drop=True)


def _evaluate(side: SimpleFormula, table: pd.DataFrame, context: Mapping[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):  # non-finite results get a message of their own
            matrix = side.get_model_matrix(table, context=context, na_action="ignore")
        matrix.to_numpy(float)  # an expression may give something other than numbers
        return matrix
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"Cannot evaluate the formula: {error}" + _hint(str(side))) from None


def _check_levels(side: SimpleFormula, table: pd.DataFrame, context: Mapping[str, Any]) -> None:
    """A row that an expression leaves without a level would pass for the reference level."""
    if all(factor.eval_method.value != "python" for term in side for factor in term.factors):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            side.get_model_matrix(table, context=context, na_action="raise")
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            raise InputError(
                f"The formula leaves some rows without a level: {error} Give them one, or drop "
                "those rows."
            ) from None


def _response(
    side: SimpleFormula, table: pd.DataFrame, context: Mapping[str, Any], rows: pd.Index
) -> pd.Series:
    name = str(side[0])
    if (column := side[0].factors[0].expr) in table and len(side[0].factors) == 1:
        if not pd.api.types.is_float_dtype(table[column]):
            return table[column]
        name = column
    matrix = _evaluate(side, table, context)
    if matrix.shape[1] != 1:
        raise InputError(f"The response {name!r} must be one column. Name a factor without C().")
    _check_finite(name, matrix.iloc[:, 0], rows)
    return matrix.iloc[:, 0].rename(name)


def _check_finite(name: str, values: pd.Series, rows: pd.Index) -> None:
    if not (finite := np.isfinite(values.to_numpy(float))).all():
        raise InputError(
            f"{name!r} is not finite: it is {values.iloc[finite.argmin()]} in the row labelled "
            f"{rows[finite.argmin()]}. Drop or correct rows that are infinite or undefined."
        )
