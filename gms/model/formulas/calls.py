"""R's calls that shape a model and are never run: Surv(), cbind() and strata()."""

import ast
from typing import Any

from gms.basics.errors import InputError
from gms.model.families.responses import BINOMIAL, EVENT
from gms.model.formulas.expressions import Expression
from gms.model.formulas.names import Namespace
from gms.model.formulas.syntax import python_of

SURV_ARGUMENTS = ["time", "time2", "event"]


def call_in(factor: Any, function: str) -> ast.Call | None:
    """The factor's tree, if all of it is a call of this function."""
    if factor.eval_method.value != "python" or not factor.expr.startswith(function):
        return None
    tree = python_of(factor.expr)
    return tree if isinstance(tree, ast.Call) and ast.unparse(tree.func) == function else None


def several_responses(factor: Any, names: Namespace) -> dict[str, Expression] | None:
    """The columns of Surv() or cbind(), by their roles. None for any other response."""
    if call := call_in(factor, "cbind"):
        if len(call.args) != 2 or call.keywords:
            raise InputError(f"{factor.expr!r} must have the form cbind(successes, failures).")
        return dict(zip(BINOMIAL, map(names.argument, call.args), strict=True))
    if not (call := call_in(factor, "Surv")):
        return None
    named = {option.arg: option.value for option in call.keywords}
    unnamed = iter(call.args)
    found = [named.get(role) or next(unnamed, None) for role in SURV_ARGUMENTS]
    parts = [part for part in found if part is not None]
    if len(parts) < max(2, len(call.args) + len(named)):
        raise InputError(
            f"{factor.expr!r} must have the form Surv(time, event) or Surv(start, stop, event). "
            "Only right censoring is served."
        )
    roles = ["time", EVENT] if len(parts) == 2 else ["start", "stop", EVENT]
    return dict(zip(roles, map(names.argument, parts), strict=True))


def baseline_strata(terms: list[Any], names: Namespace) -> tuple[list[Any], list[Expression]]:
    """The terms other than strata(), and the labels that those name."""
    others = []
    labels: list[Expression] = []
    for term in terms:
        calls = [call for factor in term.factors if (call := call_in(factor, "strata"))]
        if not calls:
            others.append(term)
        elif len(term.factors) > 1 or calls[0].keywords or not calls[0].args:
            raise InputError(
                f"Cannot read {str(term)!r}. Write strata(g) or strata(g, h) as a term of its own, "
                "and a slope for each stratum as x:C(g)."
            )
        else:
            labels += map(names.argument, calls[0].args)
    return others, labels
