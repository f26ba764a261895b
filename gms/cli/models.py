"""From the command line to a model."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import gms
from gms.cli.arguments import UsageError
from gms.cli.tables import Reading, Role, read_table
from gms.model.formula import columns_in

# Each loss that has a parameter, and that parameter's flag.
PARAMETERS = {"quantile": "quantiles", "huber": "delta", "negative-binomial": "alpha"}
LABELS = ("cluster", "strata")
AMOUNTS = ("weights", "frequency")


def build_model(arguments: Namespace) -> gms.Model:
    options = {name: getattr(arguments, name) for name in (*LABELS, *AMOUNTS, "offset", "block")}
    options |= {"loss": _loss(arguments), "penalty": _penalty(arguments)}
    reading = Reading(**{field.name: getattr(arguments, field.name) for field in fields(Reading)})
    table = read_table(arguments.data, reading, lambda names: _roles(arguments, names))
    return gms.Model.from_formula(arguments.formula, table, **options)


def _loss(arguments: Namespace) -> Any:
    name = arguments.loss or ("linear" if arguments.quantiles is None else "quantile")
    for loss, flag in PARAMETERS.items():
        if getattr(arguments, flag) is not None and name != loss:
            raise UsageError(f"--{flag} goes with --loss {loss}, not {name}.")
    if name not in PARAMETERS:
        return name
    value = getattr(arguments, PARAMETERS[name])
    if name == "quantile":
        return gms.Quantile(0.5 if value is None else value)
    if value is None:
        raise UsageError(f"--loss {name} needs --{PARAMETERS[name]}.")
    return gms.Huber(value) if name == "huber" else gms.NegativeBinomial(value)


def _penalty(arguments: Namespace) -> gms.ElasticNet | None:
    name, ratio = arguments.penalty, arguments.l1_ratio
    if ratio is not None and name != "elastic-net":
        raise UsageError("--l1-ratio goes with --penalty elastic-net.")
    if name is None:
        if arguments.lam is not None or arguments.command == "cv":
            raise UsageError("Choose a --penalty: lasso, ridge or elastic-net.")
        return None
    ratios = {"lasso": 1.0, "ridge": 0.0, "elastic-net": 0.5 if ratio is None else ratio}
    return gms.ElasticNet(arguments.lam, l1_ratio=ratios[name])


def _roles(arguments: Namespace, names: list[str]) -> dict[str, Role]:
    """The columns that the model needs, in the file's order, which is that of `y ~ .`."""
    roles = {getattr(arguments, flag): Role.LABELS for flag in LABELS}
    used, factors = columns_in(arguments.formula, names)
    roles |= {name: Role.FACTOR if name in factors else Role.VALUES for name in used}
    roles |= {getattr(arguments, flag): Role.VALUES for flag in AMOUNTS}
    if (offset := arguments.offset) is not None:
        inside = [offset] if offset in names else columns_in(f"I({offset}) ~ 1", names)[0]
        roles |= dict.fromkeys(inside, Role.VALUES)
    roles.pop(None, None)
    return {name: roles[name] for name in [*names, *roles] if name in roles}
