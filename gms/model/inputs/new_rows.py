"""Further rows for a model that exists, as a stream brings them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.errors import InputError, listed
from gms.basics.rows import as_pandas, is_table, new_table, row_labels
from gms.model.inputs.arrays import (
    check_same_order,
    complete_rows,
    extra_column,
    numbers,
    one_per_row,
)
from gms.model.inputs.items import ItemCoder
from gms.model.inputs.sampling import row_weights
from gms.objectives.base import Objective
from gms.objectives.regression import Regression
from gms.weight_map import named_columns

if TYPE_CHECKING:
    from gms.model.formulas.encoder import Encoder


def binary_labels(given: Any, response: np.ndarray) -> tuple[Any, Any]:
    """The user's labels for a failure and for a success."""
    column = pd.Series(one_per_row("y", given, len(response)))
    return column.iloc[response.argmin()], column.iloc[response.argmax()]


@dataclass(frozen=True, eq=False)
class RowReader:
    """Reads further rows as the model's own were read."""

    template: Objective
    terms: tuple[str, ...]
    weighted: bool
    labels: tuple[Any, Any] | None = None
    encoder: "Encoder | None" = None
    # The column that the sampling weights were named as.
    weights: str | None = None
    # The columns of those of an own loss's data arrays that were tables.
    headers: dict[int, list[Any]] = field(default_factory=dict)
    # Turns a table of items into numbers.
    coder: ItemCoder | None = None

    def __call__(self, *data: Any, weights: Any, offset: Any) -> tuple[Objective, Tensor] | None:
        """The loss on these rows and their weights, or None if no row is complete."""
        extras = {"weights": weights, "offset": offset}
        if self.encoder is not None or self.coder is not None:
            if len(data) != 1:
                raise InputError("This model takes its new rows as one table.")
            data, extras = self._from_table(data[0], extras)
        check_same_order(**{f"data[{i}]": array for i, array in enumerate(data)}, **extras)
        data = tuple(map(as_pandas, data))
        if not data or not len(data[0]):
            return None
        has_offset = self.template.has(Capability.REGRESSION) and len(self.template.data) > 2
        for name, expected in (("weights", self.weighted), ("offset", has_offset)):
            if expected != (extras.get(name) is not None):
                need = "has, so new rows need" if expected else "lacks, so new rows cannot have"
                raise InputError(f"The model {need} {name}=.")
        linear = self.template.has(Capability.REGRESSION)
        objective = self._linear(data, extras.get("offset")) if linear else self._own(data)
        mass = row_weights("weights", extras.get("weights"), objective.n_rows)
        return objective, self._tensor(mass)

    def _from_table(
        self, rows: Any, extras: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """As in the fit, a row with a missing value in anything that is used is dropped."""
        encoder, coder, index = self.encoder, self.coder, row_labels(rows)
        if coder is not None and not (is_table(rows) or isinstance(rows, pd.Series)):
            return (coder(rows),), extras
        table = new_table(rows, ()).rename(columns=str)
        if not len(table):
            return (), {}
        extras["weights"] = self.weights if extras["weights"] is None else extras["weights"]
        given = {k: extra_column(k, v, table, index) for k, v in extras.items() if v is not None}
        if encoder is None:
            assert coder is not None
            inputs = coder.items(table)
        else:
            offset = None if "offset" in given else encoder.offset
            used = list(filter(None, [encoder.response, *encoder.factors.values(), offset]))
            if any(expression.lags for expression in used):
                raise InputError(
                    "A lag cannot reach from one chunk into the last. Give it a column of its own."
                )
            inputs = encoder.inputs(table, used)
        if not (kept := complete_rows(inputs, given)).any():
            return (), {}
        inputs, given = inputs[kept], {name: column[kept] for name, column in given.items()}
        if coder is not None:
            return (coder(inputs),), given
        assert encoder is not None
        if offset is not None:
            given["offset"] = encoder.shift(inputs)
        return (encoder.design(inputs), encoder.outcome(inputs)), given

    def _linear(self, data: tuple[Any, ...], offset: Any) -> Objective:
        if len(data) != 2:
            raise InputError("New rows come as two arrays, X and y.")
        loss, design = self.template.as_regression().loss, data[0]
        labelled = isinstance(design, pd.DataFrame | pd.Series)
        design = named_columns(design if labelled else numbers("X", design), self.terms)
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
        return Regression.of(loss, self._tensor(design), response, offset)

    def _own(self, data: tuple[Any, ...]) -> Objective:
        arrays, known = [], self.template.data
        for i, array in enumerate(data):
            if isinstance(array, pd.DataFrame) and (header := self.headers.get(i)):
                array, header = array.rename(columns=str), list(map(str, header))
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
