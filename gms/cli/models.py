"""From the command line to a model."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

import gms
from gms.cli.arguments import UsageError
from gms.cli.names import NO_USE, spellings, uses
from gms.cli.tables import Reading, Role, read_table
from gms.cli.tables.options import match_name
from gms.model.formulas.formula import columns_in

# Each loss that has a parameter, and that parameter's flag.
PARAMETERS = {"quantile": "quantiles", "huber": "delta", "negative-binomial": "alpha"}
LABELS = ("cluster", "strata")
AMOUNTS = ("weights", "frequency")
BINARY_LOSSES = ("logistic", "probit")


def build_model(arguments: Namespace) -> gms.Model:
    options = {"loss": _loss(arguments), "penalty": _penalty(arguments), "block": arguments.block}
    reading = Reading(**{field.name: getattr(arguments, field.name) for field in fields(Reading)})
    columns = _Columns(arguments)
    table = columns.as_typed(read_table(arguments.data, reading, columns.choose))
    return gms.Model.from_formula(arguments.formula, table, **options, **columns.options)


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


class _Columns:
    """Finds the model's columns among a file's, and keeps the names under which it found them."""

    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        given = {flag: getattr(arguments, flag) for flag in (*LABELS, *AMOUNTS, "offset")}
        self.options = {flag: name for flag, name in given.items() if name is not None}
        self.in_file: dict[str, str] = {}

    def choose(self, names: list[str]) -> dict[str, Role]:
        arguments, offset = self.arguments, self.options.get("offset")
        binary = arguments.loss in BINARY_LOSSES
        done = [*uses(arguments.formula, NO_USE if binary else Role.CODES).items()]
        expression = offset is not None and match_name(offset, names) not in names
        done += uses(f"I({offset})").items() if expression else ()
        self.in_file = spellings([name for name, _ in done], names)
        typed = list(self.in_file)

        used, factors = columns_in(arguments.formula, typed)
        kinds = {self._flag(flag, names): Role.LABELS for flag in LABELS if flag in self.options}
        kinds |= dict.fromkeys(used, Role.VALUES) | dict.fromkeys(factors & {*used}, Role.FACTOR)
        flags = AMOUNTS if expression else (*AMOUNTS, "offset")
        amounts = [self._flag(flag, names) for flag in flags if flag in self.options]
        inside = columns_in(f"I({offset}) ~ 1", typed)[0] if expression else []
        kinds |= dict.fromkeys([*amounts, *inside], Role.VALUES)
        self.in_file = {
            name: self.in_file.get(name, name) for name in [*typed, *kinds] if name in kinds
        }
        roles = {self.in_file[name]: kind for name, kind in kinds.items()}

        done += [(name, Role.CODES) for name in amounts]
        named = dict(done)
        done += [(name, Role.TERM) for name in used if name not in named]  # by the dot
        for name, use in done:
            if name in self.in_file:
                roles[self.in_file[name]] |= use
        for name in (match_name(name, names) for name in arguments.numeric or ()):
            roles[name] = roles.get(name, Role.VALUES) | Role.STORED
        return {name: roles[name] for name in [*names, *roles] if name in roles}

    def as_typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """In the file's order, which is that of `y ~ .`."""
        return table[list(self.in_file.values())].set_axis(list(self.in_file), axis=1)

    def _flag(self, flag: str, names: list[str]) -> str:
        """The flag's column, under the formula's spelling if it has one."""
        column = match_name(self.options[flag], names)
        ways = (way for way, name in self.in_file.items() if name == column)
        self.options[flag] = next(ways, column)
        return str(self.options[flag])
