"""A regression from its design and response, and further rows for it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from gms.basics.capabilities import Capability
from gms.basics.devices import Device, as_device, precise_device
from gms.basics.errors import InputError, check_choice, keyword, listed
from gms.basics.rows import Rows, unboxed
from gms.designs.blocks import as_matrix, on_device
from gms.losses import NAMED_LOSSES, Loss
from gms.model.inputs.arrays import (
    LabelledDesign,
    check_same_order,
    design_matrix,
    numbers,
    one_per_row,
)
from gms.model.inputs.new_rows import RowReader
from gms.model.inputs.sampling import SamplingOptions
from gms.model.rank import check_rank
from gms.model.specification import Specification
from gms.objectives.regression import Regression
from gms.penalties import ElasticNet, Penalty
from gms.weight_map import named_columns


@dataclass(eq=False, kw_only=True)
class RegressionReader(RowReader):
    loss: Loss
    terms: tuple[str, ...]
    # The user's labels for a failure and for a success, if the response had two.
    labels: list[Any] | None

    def arrays(self, data: tuple[Any, ...], offset: Any) -> list[np.ndarray]:
        if len(data) != 2:
            raise InputError("New rows come as two arrays, X and y.")
        labelled, loss = isinstance(data[0], pd.DataFrame | pd.Series), self.loss
        design = named_columns(data[0] if labelled else numbers("X", data[0]), self.terms)
        y = one_per_row("y", data[1], len(design))
        if self.labels is not None:
            column = pd.Series(y)
            failure, y = ((column == one).to_numpy(bool, na_value=False) for one in self.labels)
            if unknown := column[~(failure | y)].unique().tolist():
                raise InputError(
                    f"The response has {listed(unknown)}, where the model knows "
                    f"{listed(map(str, self.labels))}."
                )
        if not loss.accepts(torch.from_numpy(y := numbers("y", y))).all():
            raise InputError(f"The {loss.name} loss needs a response that is {loss.response_rule}.")
        return [design, y, *_offsets(offset, len(y))]


def read_regression(
    X: Any,
    y: Any,
    options: SamplingOptions,
    loss: str | Loss = "linear",
    penalty: ElasticNet | Penalty | None = None,
    offset: Any = None,
    device: Device | None = None,
) -> Specification:
    """X is as the user gave it, or the `LabelledDesign` of a formula."""
    if y is None:
        raise InputError("The response is missing: write Model(X, y), or use Model.from_formula.")
    if not isinstance(loss, Loss):
        check_choice("loss", loss, NAMED_LOSSES)
        loss = NAMED_LOSSES[loss]
    check_same_order(X=X, y=y, offset=offset, **options.by_row)
    design = X if isinstance(X, LabelledDesign) else design_matrix(X)
    sampling = options.read(len(design.values))
    response, labels = _response(y, loss, used := sampling.mass > 0)
    data = [response, *_offsets(offset, len(used))]
    if loss.binary and options.frequency is not None and ((response > 0) & (response < 1)).any():
        raise InputError(
            "frequency counts identical rows, so with shares as the response it would hide "
            "the binomial noise. Give each group two rows, successes and failures, each "
            "with its own frequency."
        )
    matrix = as_matrix(design.values)
    check_rank(design, matrix, used, penalty, Capability.SMOOTH in loss.capabilities)

    device = as_device(device or (X.device if isinstance(X, torch.Tensor) else "cpu"))
    home, terms = precise_device(device), design.terms
    tensors = [torch.from_numpy(array).to(home) for array in data]
    objective = Regression.of(loss, on_device(matrix, home), *tensors)
    title = f"{loss.name[0].upper()}{loss.name[1:]} loss"
    title += f" ({loss.eta:g})" if isinstance(loss.eta, float) else ""
    title += f", success is {str(labels[1])!r}" if labels else ""
    reader = RegressionReader(
        weighted=options.weighted,
        has_offset=offset is not None,
        loss=loss,
        terms=tuple(terms),
        labels=labels,
    )
    start = tensors[0].new_zeros(len(terms))
    rows = Rows(X.index, np.ones(len(X), dtype=bool)) if isinstance(X, pd.DataFrame) else None
    return Specification(objective, start, terms, sampling, title, reader, penalty, device, rows)


def _offsets(offset: Any, n_rows: int) -> list[np.ndarray]:
    return [] if offset is None else [numbers("offset", one_per_row("offset", offset, n_rows))]


def _response(values: Any, loss: Loss, used: np.ndarray) -> tuple[np.ndarray, list[Any] | None]:
    """The response as numbers, and if it is binary, its labels for a failure and a success."""
    column = unboxed(pd.Series(one_per_row("y", values, len(used))))
    name = "The response" + ("" if column.name is None else f" {column.name!r}")
    labels = None
    if loss.binary and not column.isna().any():
        levels = pd.Categorical(column).remove_unused_categories().categories
        numeric = pd.api.types.is_numeric_dtype(column)
        if len(levels) == 2 and (not numeric or set(levels) in ({0, 1}, {1, 2}, {-1, 1})):
            labels, column = list(levels), column == levels[1]
        elif not numeric:
            raise InputError(f"{name} must have two levels, but has {listed(levels)}.")
    two_labels = not pd.api.types.is_numeric_dtype(column) and column.nunique() == 2
    if two_labels and pd.to_numeric(column.astype(object), errors="coerce").isna().all():
        raise InputError(
            f"{name} is not numeric, but has two labels. Use " + keyword("loss", "logistic") + "."
        )
    y = numbers(name, column)
    if not (accepted := loss.accepts(torch.from_numpy(y)).numpy()).all():
        row = int(accepted.argmin())
        raise InputError(
            f"{name} is {y[row]:g} in the row labelled {column.index[row]}"
            f"{', which is negative' if y[row] < 0 else ''}: "
            f"outside the range of the {loss.name} loss, which needs values that are "
            f"{loss.response_rule}. Correct the data or choose another loss."
        )
    if np.ptp(y[used]) == 0:
        raise InputError(f"{name} is constant, so there is nothing to estimate.")
    return y, labels
