"""From what users pass to checked NumPy arrays."""

from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch

from gms import limits
from gms.errors import InputError, keyword, listed, option
from gms.hardware import spans
from gms.losses import Loss
from gms.mapped import mapping_of
from gms.tall import is_large


def plain(values: Any) -> Any:
    """A tensor or sparse matrix as a NumPy array; anything else as it is."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return values.toarray() if scipy.sparse.issparse(values) else values


def numbers(name: str, values: Any, columns: list[str] | None = None) -> np.ndarray:
    """A finite float64 copy."""
    values = plain(values)
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        elif np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if np.iscomplexobj(values):
            raise TypeError("complex numbers")
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        text = (
            values.select_dtypes(exclude=["number", "bool"]) if hasattr(values, "columns") else []
        )
        where = f" in {listed(text)}" if len(list(text)) else ""
        remedy = "Use Model.from_formula for factors." if where else "Convert it to numbers."
        raise InputError(f"{name} is not numeric{where} ({error}). {remedy}") from None
    _check_finite(name, np.atleast_1d(array), columns)
    return array


def matrix_of(name: str, values: Any, columns: list[str] | None = None) -> np.ndarray:
    """As `numbers`, except that a large memory-mapped array is checked where it lies."""
    if mapping_of(values) is None or not is_large(values) or values.dtype.kind not in "biuf":
        return numbers(name, values, columns)
    _check_finite(name, values, columns)
    return values


def _check_finite(name: str, array: np.ndarray, columns: list[str] | None) -> None:
    for rows in spans(len(array), 1 + 2**20 // max(array[:1].size, 1)):
        if not (finite := np.isfinite(array[rows])).all():
            row, *rest = np.argwhere(~finite)[0]
            kind = "a missing value" if np.isnan(array[rows][row, *rest]) else "an infinity"
            column = f", column {columns[rest[0]] if columns else int(rest[0])!r}" if rest else ""
            raise InputError(
                f"{name} is not finite: it has {kind} (NaN or inf) in row {rows.start + row}"
                f"{column}, counting from 0. Drop or correct such rows."
            )


def row_name(values: Any, position: int) -> str:
    """For a message: a Series' own label, which survives the dropping of rows."""
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(len(values))):
        return f"the row labelled {values.index[position]}"
    return f"row {position}"


def one_per_row(name: str, values: Any, n_rows: int) -> Any:
    """A flat array or Series of the right length."""
    values = plain(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif not isinstance(values, pd.Series | pd.Categorical | np.ma.MaskedArray):
        values = np.asarray(values)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise InputError(f"{name} must have one value for each row, not shape {values.shape}.")
    if len(values) != n_rows:
        raise InputError(f"Mismatched lengths: {name} has {len(values)} rows, not {n_rows}.")
    return values


def labels(name: str, values: Any, n_rows: int) -> np.ndarray:
    """Labels of any type as whole numbers from zero, in order of first appearance."""
    codes = pd.factorize(pd.Series(one_per_row(name, values, n_rows)))[0]
    if (codes < 0).any():
        raise InputError(f"{name} has a missing value in row {np.argmax(codes < 0)}.")
    return codes.astype(np.int64)


def check_same_order(**inputs: Any) -> None:
    """Rows are matched by position, which is a trap when pandas labels say otherwise."""
    indexed = [(k, v.index) for k, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        shuffled = len(index) == len(reference) and not index.equals(reference)
        if shuffled and index.isin(reference).all():
            raise InputError(
                f"{name} has the row labels of {first} in another order. Align them with .loc, or "
                "pass .to_numpy() to match rows by position."
            )


def design_matrix(values: Any) -> tuple[np.ndarray, list[str]]:
    """The (n, p) design and its terms."""
    if isinstance(values, str):
        raise InputError("X is text, not numeric. For a formula, use Model.from_formula.")
    values = values.to_frame() if isinstance(values, pd.Series) else values
    names = [str(name) for name in values.columns] if isinstance(values, pd.DataFrame) else None
    if getattr(values, "ndim", None) == 2:
        # A dense design has its memory already, and a sparse one is about to be filled in.
        check_size(values.shape[0] if scipy.sparse.issparse(values) else 0, values.shape[1])
    design = matrix_of("X", values, names)
    design = design[:, None] if design.ndim == 1 else design
    if design.ndim != 2 or not design.size:
        raise InputError(f"X has no rows or no columns, or is not a table: shape {design.shape}.")
    return design, distinct(names or [f"x{j}" for j in range(design.shape[1])])


def check_size(n_rows: int, n_terms: int, remedy: str = "Use fewer terms.") -> None:
    if n_terms > limits.MAX_TERMS:
        raise InputError(f"{n_terms:,} terms are above the limit of {limits.MAX_TERMS:,}. {remedy}")
    if n_rows * n_terms > (most := limits.memory_budget() // 8):
        raise InputError(
            f"{n_rows:,} rows of {n_terms:,} terms are above the limit of a quarter of this "
            f"machine's memory, which holds {most:,} numbers. {remedy}"
        )


def distinct(terms: list[str]) -> list[str]:
    if repeated := pd.Index(terms)[pd.Index(terms).duplicated()].unique().tolist():
        raise InputError(f"Terms need distinct names, but {listed(repeated)} is repeated.")
    return terms


def response(values: Any, loss: Loss, used: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The response as numbers, and the label that counts as success if it is binary."""
    column = pd.Series(one_per_row("y", values, len(used)))
    name = "The response" + ("" if column.name is None else f" {column.name!r}")
    success = None
    if loss.binary and not column.isna().any():
        levels = pd.Categorical(column).remove_unused_categories().categories
        numeric = pd.api.types.is_numeric_dtype(column)
        if len(levels) == 2 and (not numeric or set(levels) in ({0, 1}, {1, 2}, {-1, 1})):
            success, column = str(levels[1]), column == levels[1]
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
    return y, success


def check_rank(design: np.ndarray, terms: list[str], tolerance: float) -> None:
    """Refuse columns that are linear combinations of the ones before them."""
    if not terms:
        return
    if len(design) < len(terms):
        raise InputError(
            f"There are fewer rows ({len(design)}) than terms ({len(terms)}). Drop terms, or add "
            "a penalty such as " + option("gms.Lasso()", "--penalty lasso") + "."
        )
    scale = np.abs(design).max(0)
    triangle = torch.linalg.qr(torch.from_numpy(design / np.where(scale, scale, 1)), "r").R.numpy()
    triangle = triangle / np.linalg.norm(triangle, axis=0).clip(min=1e-300)
    aliased = np.flatnonzero(np.abs(np.diag(triangle)) < tolerance)
    if not len(aliased):
        return
    first = aliased[0]
    shares = (
        scipy.linalg.solve_triangular(triangle[:first, :first], triangle[:first, first])
        if first
        else []
    )
    partners = [term for term, share in zip(terms, shares, strict=False) if abs(share) > 1e-5]
    cause = f"is a linear combination of {listed(partners)}" if partners else "is always zero"
    raise InputError(
        f"Collinear (aliased) columns: {terms[first]!r} {cause}. Drop "
        f"{listed(terms[j] for j in aliased)}, or add a penalty."
    )
