"""Further rows for a model that exists, as a stream brings them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.errors import InputError, listed
from gms.losses import LinearObjective, Objective
from gms.model.arrays import check_same_order, numbers, one_per_row
from gms.model.sampling import row_weights
from gms.rows import aligned
from gms.weight_map import named_columns

if TYPE_CHECKING:
    from gms.model.formula import Encoder


def binary_labels(given: Any, response: np.ndarray) -> tuple[Any, Any]:
    """The user's labels for a failure and for a success."""
    column = pd.Series(one_per_row("y", given, len(response)))
    return column.iloc[response.argmin()], column.iloc[response.argmax()]


@dataclass(frozen=True, eq=False)
class RowReader:
    """`columns` are the formula model's options, such as its offset, that were given by name."""

    template: Objective
    terms: tuple[str, ...]
    weighted: bool
    labels: tuple[Any, Any] | None = None
    formula: str | None = None
    encoder: "Encoder | None" = None
    columns: dict[str, str] = field(default_factory=dict)
    # The columns of those of an own loss's data arrays that were tables.
    headers: dict[int, list[Any]] = field(default_factory=dict)
    # Turns a table of items into numbers.
    coder: Callable[[Any], np.ndarray] | None = None

    def __call__(self, *data: Any, weights: Any, offset: Any) -> tuple[Objective, Tensor] | None:
        """The loss on these rows and their weights, or None if no row is complete."""
        extras = {"weights": weights, "offset": offset}
        if self.formula is not None:
            if len(data) != 1:
                raise InputError("A formula model takes its new rows as one table.")
            record = isinstance(data[0], dict | pd.Series) and all(
                map(np.isscalar, dict(data[0]).values())
            )
            data, extras = self._from_table(pd.DataFrame([data[0]] if record else data[0]), extras)
        if self.coder is not None:
            data = tuple(map(self.coder, data))
        if not data or not len(data[0]):
            return None
        check_same_order(**{f"data[{i}]": array for i, array in enumerate(data)}, **extras)
        has_offset = isinstance(self.template, LinearObjective) and self.template.offset is not None
        for name, expected in (("weights", self.weighted), ("offset", has_offset)):
            if expected != (extras.get(name) is not None):
                need = "has, so new rows need" if expected else "lacks, so new rows cannot have"
                raise InputError(f"The model {need} {name}=.")
        linear = isinstance(self.template, LinearObjective)
        objective = self._linear(data, extras.get("offset")) if linear else self._own(data)
        prior = row_weights("weights", extras.get("weights"), objective.n_rows)
        return objective, self._tensor(prior)

    def _from_table(
        self, table: pd.DataFrame, given: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        from gms.model.formula import read_formula

        assert self.formula is not None and self.encoder is not None
        formula, context = f"{self.formula.partition('~')[0]} ~ 1", self.encoder.context
        for name, values in given.items():
            if values is not None:
                given[name] = one_per_row(name, aligned(name, values, table.index), len(table))
        extras = self.columns | {name: v for name, v in given.items() if v is not None}
        used = [name for name in [*self.encoder.columns, *self.columns.values()] if name in table]
        response_names = [name for name in table if str(name) == formula[:-4].strip(" `")]
        complete = table[used + response_names].notna().all(axis=1).to_numpy()
        if not complete.any():
            return (), {}
        read = read_formula(formula, table, extras, context)
        if not response_names:
            _check_rowwise(formula, table[read.rows.kept], read.response, context)
        kept = complete[read.rows.kept]
        design = self.encoder(table[read.rows.kept & complete])
        others = {name: values.to_numpy()[kept] for name, values in read.extras.items()}
        return (design, read.response.to_numpy()[kept]), others

    def _linear(self, data: tuple[Any, ...], offset: Any) -> Objective:
        assert isinstance(self.template, LinearObjective)
        if len(data) != 2:
            raise InputError("New rows come as two arrays, X and y.")
        loss, design = self.template.loss, data[0]
        design = design[:, None] if np.ndim(design) == 1 and len(self.terms) == 1 else design
        if not isinstance(design, pd.DataFrame):
            design = numbers("X", design)
        design = numbers("X", named_columns(design, self.terms), list(self.terms))
        y = one_per_row("y", data[1], len(design))
        if self.labels is not None:
            y = pd.Series(y)
            failure, success = (
                (y == label).to_numpy(bool, na_value=False) for label in self.labels
            )
            if not (known := failure | success).all():
                raise InputError(
                    f"The response has {listed(y[~known].unique().tolist())}, where the model "
                    f"knows {listed(map(str, self.labels))}."
                )
            y = success
        response = self._tensor(numbers("y", y))
        if not loss.accepts(response).all():
            raise InputError(f"The {loss.name} loss needs a response that is {loss.response_rule}.")
        if offset is not None:
            offset = self._tensor(numbers("offset", one_per_row("offset", offset, len(design))))
        return LinearObjective(loss, self._tensor(design), response, offset)

    def _own(self, data: tuple[Any, ...]) -> Objective:
        arrays, known = [], self.template.data
        for i, array in enumerate(data):
            if isinstance(array, pd.DataFrame) and (header := self.headers.get(i)):
                if absent := [name for name in header if name not in array]:
                    raise InputError(f"The new rows lack {listed(absent)}.")
                array = array if list(array) == header else array[header]
            arrays.append(numbers(f"data[{i}]", array))
        wanted = [(len(arrays[0]), *tensor.shape[1:]) for tensor in known]
        if [array.shape for array in arrays] != wanted:
            raise InputError(f"New rows need the model's data arrays, with shapes {wanted}.")
        tensors = (self._tensor(a).to(like.dtype) for a, like in zip(arrays, known, strict=True))
        return self.template.with_data(list(tensors))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.template.data[0].device)


def _check_rowwise(formula: str, table: pd.DataFrame, response: pd.Series, context: Any) -> None:
    from gms.model.formula import read_formula

    half = read_formula(formula, table.iloc[: len(table) // 2 + 1], {}, context).response
    if not np.allclose(half, response.iloc[: len(half)], 1e-10, 0):
        raise InputError(
            "The formula's response depends on all the rows at once, so it would mean something "
            "else in each chunk. Give it a column of its own."
        )
