"""From a formula and a table to arrays."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import pandas as pd

from gms.basics.devices import Device
from gms.basics.errors import InputError, listed, lowered
from gms.basics.rows import Rows, as_table, column_names, row_labels
from gms.losses import Cox, Loss
from gms.model.families import family_of
from gms.model.families.responses import EVENT
from gms.model.formulas.calls import baseline_strata, several_responses
from gms.model.formulas.columns import Column, check_not_numbers
from gms.model.formulas.encoder import Encoder, labels_of, sources, within_reach
from gms.model.formulas.expressions import Expression
from gms.model.formulas.names import Namespace
from gms.model.formulas.parts import Parts
from gms.model.formulas.syntax import sides
from gms.model.inputs.absorbed import read_absorbed
from gms.model.inputs.arrays import LabelledDesign, check_column, check_finite, complete_rows
from gms.model.inputs.instruments import with_instruments
from gms.model.inputs.new_rows import Chunk, complete_table
from gms.model.inputs.regression import RegressionReader, read_regression
from gms.model.inputs.sampling import SamplingOptions
from gms.model.specification import Specification
from gms.penalties import ElasticNet, Penalty


@dataclass(eq=False, kw_only=True)
class FormulaReader(RegressionReader):
    encoder: Encoder
    # The column that the sampling weights were named as.
    weights: str | None

    def complete(self, data: tuple[Any, ...], extras: dict[str, Any]) -> Chunk:
        encoder = self.encoder if extras["offset"] is None else replace(self.encoder, offset=None)
        if any(expression.lags for expression in encoder.expressions):
            raise InputError(
                "A lag cannot reach from one chunk into the last. Give it a column of its own."
            )
        rows, extras = complete_table(data, extras, self.weights, encoder.inputs)
        return encoder.arrays(rows, extras) if len(rows) else ((), {})


def read_formula(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    loss: str | Loss | Cox = "linear",
    penalty: ElasticNet | Penalty | None = None,
    offset: Any = None,
    device: Device | None = None,
    trials: Any = None,
    **sampling: Any,
) -> Specification:
    """`scope` holds the caller's variables. All inputs lose the same rows."""
    if not isinstance(formula, str) or isinstance(data, str):
        raise InputError("Give a formula, then a table such as a DataFrame. Read a file first.")
    if sampling.pop("absorb", None) is not None:
        raise InputError("A formula names its absorbed effects itself: 'y ~ x | firm + year'.")
    options, loss = SamplingOptions.of(sampling), lowered(loss)
    shift, offset = (offset, None) if isinstance(offset, str) else (None, offset)
    names, index = [str(name) for name in column_names(data)], row_labels(data)
    named = options.named(names)
    if isinstance(trials, str):
        check_column("trials", trials, names)
        named.append(trials)
    by_row = {"offset": offset, "trials": None if isinstance(trials, Real) else trials}
    family = family_of(loss)
    levelled = bool(family and family.instead_of_intercept)
    # A first reading finds the columns to fetch. Only with their length is the second complete.
    encoder = _encoder(formula, shift, Namespace(names, scope), levelled)
    wanted = {*sources(encoder.expressions), *named}
    table = as_table(data, wanted).rename(columns=str)
    if any(one.context or one.lags for one in encoder.expressions):
        namespace = Namespace(names, scope, len(table), index)
        encoder = _encoder(formula, shift, namespace, levelled)
        outside = {name: column.array for name, column in namespace.outside.items()}
        table = pd.concat([table, pd.DataFrame(outside, table.index)], axis=1)

    extras = options.in_table(table, names) | by_row
    rows, extras, kept = complete_rows(encoder.inputs(table), extras, table, index)
    if not kept.any():
        raise InputError(
            f"There are no rows without a missing value in {listed([*rows, *extras])}."
        )
    _check_text(encoder, rows)
    (values, y), extras = encoder.arrays(rows, extras)
    if not (terms := list(encoder.origins)):
        remedy = (
            "This model needs one."
            if encoder.implicit_intercept
            else "For a mean alone, write y ~ 1."
        )
        raise InputError("The formula has no terms. " + remedy)
    check_finite("The design", values, terms)
    origins = list(encoder.origins.values())
    design = LabelledDesign(values, terms, origins, partial(encoder.rounding, rows))
    offset, trials = extras.pop("offset", None), extras.pop("trials", trials)
    if encoder.instruments and encoder.absorbed:
        raise InputError("Effects are not absorbed beside instruments. Add them as terms: C(firm).")
    read: Callable[..., Specification] = partial(read_regression, trials=trials)
    if encoder.absorbed and trials is None:
        read = partial(read_absorbed, absorb=labels_of(encoder.absorbed, rows))
    elif encoder.absorbed:
        raise InputError("Effects are not absorbed for binomial data. Add them as terms: C(firm).")
    found = read(design, y, options.with_rows(extras), loss, penalty, offset, device)
    if other := encoder.instruments:
        values, rounding = other.design(rows), partial(other.rounding, rows)
        origins = list(other.origins.values())
        found = with_instruments(
            found, LabelledDesign(values, list(other.origins), origins, rounding)
        )
    for expression in encoder.expressions:
        expression.seal()
    own: dict[str, Any] = {"encoder": encoder, "weights": options.columns.get("weights")}
    reader = FormulaReader(**vars(found.reader) | own)
    n_lagged = int((~within_reach(encoder.expressions, len(table))).sum())
    origin = Rows(index, kept, n_lagged, table, tuple(sources(encoder.expressions)))
    origin = origin.then(found.rows) if found.rows else origin
    return replace(found, reader=reader, rows=origin, formula=formula)


def columns_in(formula: str, names: list[str]) -> tuple[list[str], set[str]]:
    """The columns that a formula reads, and those of them that it declares to be factors.

    >>> columns_in("y ~ log(x) + C(`my g`, contr.sum)", ["x", "y", "z", "my g"])
    (['y', 'x', 'my g'], {'my g'})
    """
    expressions = _encoder(formula, None, Namespace(names, {})).expressions
    declared = r"""C\((?:`([^`]*)`|Q\(['"](.*?)['"]\)|([\w.]+))[,)]"""
    matches = filter(None, (re.match(declared, one.text) for one in expressions if one.code))
    return sources(expressions), {match[match.lastindex or 0] for match in matches}


def _encoder(formula: str, offset: str | None, names: Namespace, levelled: bool = False) -> Encoder:
    """A model is `levelled` if something of its own takes the place of an intercept."""
    parts, shift = Parts.of(formula), None
    if offset is not None:
        shift = names.column(offset) if offset in names.columns else names.expression(offset)
    absorbed = {} if parts.absorbed is None else _effects(parts.absorbed, names)
    taken = sources(chain(*absorbed.values()))
    encoder = _plain_encoder(parts.main, names, taken)
    encoder.offset, encoder.absorbed = shift, absorbed
    encoder.implicit_intercept = levelled or bool(absorbed)
    if parts.instruments is not None:
        if _has_dot(parts.main) or _has_dot(parts.instruments):
            raise InputError("A formula with instruments must name its terms, without a dot.")
        encoder.instruments = _plain_encoder(parts.instruments, names, taken)
        encoder.instruments.implicit_intercept = encoder.implicit_intercept
        _check_endogenous(str(parts.endogenous), encoder.instruments, names)
    encoder.outside = list(names.outside)
    return encoder


def _plain_encoder(formula: str, names: Namespace, taken: list[str]) -> Encoder:
    """For a response and terms alone. A dot does not stand for the columns that are `taken`."""
    left, right = sides(formula, list(names.columns))
    parts = left[0].factors
    response: Expression | dict[str, Expression]
    if len(parts) == 1 and parts[0].eval_method.value != "literal":
        response = several_responses(parts[0], names) or _expression(parts[0], names)
    else:
        spelt = (f"`{p.expr}`" if p.eval_method.value == "lookup" else p.expr for p in parts)
        response = names.expression(" * ".join(f"({part})" for part in spelt))
    encoder, terms = Encoder([], {}, response), list(right)
    survival = isinstance(response, dict) and EVENT in response
    encoder.strata = baseline_strata(terms, names)[1] if survival else []
    if _has_dot(formula):
        # formulaic's dot would take in a response that is inside Q() or a transform.
        used = {*sources(encoder.expressions), *taken}
        terms = list(sides(formula, [name for name in names.columns if name not in used])[1])
    terms = baseline_strata(terms, names)[0] if survival else terms
    factors = {
        f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"
    }
    encoder.terms = [tuple(factor.expr for factor in term.factors) for term in terms]
    encoder.factors = {text: _expression(factor, names) for text, factor in factors.items()}
    return encoder


def _check_endogenous(text: str, instruments: Encoder, names: Namespace) -> None:
    """A term that is made of exogenous columns alone, as d is beside d:x, cannot be endogenous."""
    exogenous = {name for one in instruments.factors.values() for name in one.inputs}
    for term, factors in _effects(text, names).items():
        if all(exogenous.issuperset(one.inputs) for one in factors):
            raise InputError(
                f"{term!r} is endogenous, but its columns are also among the instruments or the "
                "other terms. Put every term that is made from it in the brackets, as in "
                "[d + d:x ~ z + z:x]. If that is not meant, give it a column of its own."
            )


def _effects(text: str, names: Namespace) -> dict[str, list[Expression]]:
    """The factors of each term in a sum of labels, such as firm + region:year."""
    terms = [term for term in sides(f"labels ~ {text}", [])[1] if term.degree]
    if not terms:
        raise InputError(f"{text!r} names no column of labels.")
    return {str(term): [_expression(factor, names) for factor in term.factors] for term in terms}


def _expression(factor: Any, names: Namespace) -> Expression:
    bare = factor.eval_method.value == "lookup"
    return names.column(factor.expr) if bare else names.expression(factor.expr)


def _has_dot(formula: str) -> bool:
    return bool(re.search(r"(?<![\w)`\]])\.(?!\w)", formula))


def _check_text(encoder: Encoder, rows: pd.DataFrame) -> None:
    """Text that stands in the formula as it is, or only lagged, becomes a factor."""
    for one in [*encoder.responses, *encoder.factors.values()]:
        if one.text in rows and (column := Column.of(one.text, rows[one.text])).kind == "text":
            check_not_numbers(one.text, column.read(one.text, rows[one.text]))
