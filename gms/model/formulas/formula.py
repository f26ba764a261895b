"""From a formula and a table to arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from gms.basics.errors import InputError, listed
from gms.basics.rows import Rows, as_table, column_names, row_labels
from gms.model.formulas.columns import Column, check_not_numbers
from gms.model.formulas.encoder import Encoder, within_reach
from gms.model.formulas.expressions import Expression
from gms.model.formulas.names import Namespace
from gms.model.formulas.syntax import sides
from gms.model.inputs.arrays import LabelledDesign, check_column, complete_rows, extra_column


@dataclass(frozen=True, eq=False)
class Table:
    """A formula's arrays, for the rows that had no missing value."""

    design: LabelledDesign
    response: pd.Series
    extras: dict[str, Any]
    rows: Rows
    encoder: Encoder


def read_formula(
    formula: str, data: Any, extras: dict[str, Any], scope: Mapping[str, Any]
) -> Table:
    """`extras` are columns by name, expressions or arrays; they lose the same rows."""
    if not isinstance(formula, str) or isinstance(data, str):
        raise InputError("Give a formula, then a table such as a DataFrame. Read a file first.")
    extras = {name: value for name, value in extras.items() if value is not None}
    named = {name: value for name, value in extras.items() if isinstance(value, str)}
    names, index = [str(name) for name in column_names(data)], row_labels(data)
    for name in named.keys() - {"offset"}:
        check_column(name, named[name], names)
    # A first reading finds the columns to fetch. Only with their length is the second complete.
    encoder = _encoder(formula, named.get("offset"), Namespace(names, scope))
    wanted = {name for one in _expressions(encoder) for name in one.sources()}
    table = as_table(data, wanted | set(named.values())).rename(columns=str)
    if any(one.context or one.lags for one in _expressions(encoder)):
        namespace = Namespace(names, scope, len(table), index)
        encoder = _encoder(formula, named.get("offset"), namespace)
        encoder.outside = list(namespace.outside)
        table = table.assign(**{name: v.array for name, v in namespace.outside.items()})

    inputs = encoder.inputs(table, _expressions(encoder))
    if encoder.offset is not None:
        del extras["offset"]
    given = {name: extra_column(name, value, table, index) for name, value in extras.items()}
    kept = complete_rows(inputs, given)
    if not kept.any():
        raise InputError(
            f"There are no rows without a missing value in {listed([*inputs, *given])}."
        )

    rows, given = inputs[kept], {name: column[kept] for name, column in given.items()}
    _check_text(encoder, rows)
    values, response = encoder.design(rows), encoder.outcome(rows)
    if encoder.offset is not None:
        given["offset"] = encoder.shift(rows)
    origins = encoder.origins
    design = LabelledDesign(
        values, list(origins), list(origins.values()), partial(encoder.rounding, rows)
    )
    n_lagged = int((~within_reach(_expressions(encoder), len(table))).sum())
    return Table(design, response, given, Rows(index, kept, n_lagged), encoder)


def columns_in(formula: str, names: list[str]) -> tuple[list[str], set[str]]:
    """The columns that a formula reads, and those of them that it declares to be factors.

    >>> columns_in("y ~ log(x) + C(`my g`, contr.sum)", ["x", "y", "z", "my g"])
    (['y', 'x', 'my g'], {'my g'})
    """
    expressions = _expressions(_encoder(formula, None, Namespace(names, {})))
    read = dict.fromkeys(name for one in expressions for name in one.sources())
    declared = r"""C\((?:`([^`]*)`|Q\(['"](.*?)['"]\)|([\w.]+))[,)]"""
    matches = filter(None, (re.match(declared, one.text) for one in expressions if one.code))
    return list(read), {match[match.lastindex or 0] for match in matches}


def _encoder(formula: str, offset: str | None, names: Namespace) -> Encoder:
    def expression(factor: Any) -> Expression:
        bare = factor.eval_method.value == "lookup"
        return names.column(factor.expr) if bare else names.expression(factor.expr)

    left, right = sides(formula, list(names.columns))
    parts = left[0].factors
    if len(parts) == 1 and parts[0].eval_method.value != "literal":
        response = expression(parts[0])
    else:
        spelt = (f"`{p.expr}`" if p.eval_method.value == "lookup" else p.expr for p in parts)
        response = names.expression(" * ".join(f"({part})" for part in spelt))
    if re.search(r"(?<![\w)`\]])\.(?!\w)", formula):
        # formulaic's dot would take in a response that is inside Q() or a transform.
        used = set(response.sources())
        right = sides(formula, [name for name in names.columns if name not in used])[1]
    factors = {f.expr: f for term in right for f in term.factors}
    shift = None
    if offset is not None:
        shift = names.column(offset) if offset in names.columns else names.expression(offset)
    return Encoder(
        [tuple(factor.expr for factor in term.factors) for term in right],
        {text: expression(f) for text, f in factors.items() if f.eval_method.value != "literal"},
        response,
        shift,
    )


def _expressions(encoder: Encoder) -> list[Expression]:
    return list(filter(None, [encoder.response, *encoder.factors.values(), encoder.offset]))


def _check_text(encoder: Encoder, rows: pd.DataFrame) -> None:
    """Text that stands in the formula as it is, or only lagged, becomes a factor."""
    for one in [encoder.response, *encoder.factors.values()]:
        if one.text in rows and (column := Column.of(one.text, rows[one.text])).kind == "text":
            check_not_numbers(one.text, column.read(one.text, rows[one.text]))
