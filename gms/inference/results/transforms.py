"""A user's function of the coefficients, applied to many draws."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gms.basics.errors import InputError, listed
from gms.inference.results.base import Function


def over_draws(
    function: Callable[[Any], Any], index: pd.Index, examples: np.ndarray
) -> tuple[Function, pd.Index]:
    """The function on (B, K) arrays, and the labels of its results.

    It is defined by what it does to one Series of coefficients. If it does the same to each
    row of a DataFrame, which is checked on a dozen of them, it gets all the draws at once.
    Its values need not be finite: see `check_finite`.
    """

    def on_frame(values: np.ndarray) -> tuple[np.ndarray, Any]:
        return _columns(function(pd.DataFrame(values, columns=index)), len(values))

    def one_by_one(values: np.ndarray) -> np.ndarray:
        return np.stack([_vector(function(pd.Series(row, index))) for row in values])

    try:
        first, labels = _vector(result := function(pd.Series(examples[0], index))), None
        if isinstance(result, Mapping | pd.Series):
            labels = pd.Series(result).index
        takes_series = True
    except Exception as error:
        try:  # written for a DataFrame alone
            (first, *_), labels = on_frame(examples)
        except Exception:
            raise error from None
        takes_series = False

    def at_once(values: np.ndarray) -> np.ndarray | None:
        spots = np.unique(np.linspace(0, len(values) - 1, 12).astype(int))
        try:
            results = on_frame(values)[0]
        except Exception:
            return None
        expected = one_by_one(values[spots])
        agree = results[spots].shape == expected.shape and np.allclose(
            results[spots], expected, 1e-10, 0, True
        )
        return results if agree else None

    width = len(first)
    if labels is None:
        labels = ["value"] if width == 1 else [f"value{j}" for j in range(width)]
    labels = labels if isinstance(labels, pd.Index) else pd.Index(labels, name="term")

    def on_arrays(values: np.ndarray) -> np.ndarray:
        if not takes_series:
            return on_frame(values)[0]
        results = at_once(values) if len(values) > 12 else None
        return one_by_one(values) if results is None else results

    return on_arrays, labels


def check_finite(values: np.ndarray, labels: pd.Index) -> np.ndarray:
    if (broken := ~np.isfinite(values).all(0)).any():
        raise InputError(f"The transform is not finite in some draws of {listed(labels[broken])}.")
    return values


def attempted(function: Function, points: np.ndarray, width: int) -> np.ndarray:
    """The function at points that are not draws, and NaN at those where it has no value."""
    try:
        with np.errstate(all="ignore"):
            return np.array(function(points), dtype=float)
    except Exception:  # a user's function may refuse such points in any way
        if len(points) == 1:
            return np.full((1, width), np.nan)
        return np.vstack([attempted(function, point[None], width) for point in points])


def _vector(result: Any) -> np.ndarray:
    result = list(result.values()) if isinstance(result, Mapping) else result
    values = np.atleast_1d(np.asarray(result, dtype=float))
    if values.ndim != 1:
        raise InputError("A transform must return a number, a flat array, a dict or a Series.")
    return values


def _columns(result: Any, n_draws: int) -> tuple[np.ndarray, Any]:
    result = pd.DataFrame(result) if isinstance(result, Mapping) else result
    values = np.asarray(result, dtype=float)
    values = values.T if isinstance(result, list | tuple) else values
    if values.shape[:1] != (n_draws,):
        raise InputError("The result does not have one row for each draw.")
    return values.reshape(n_draws, -1), result.columns if isinstance(result, pd.DataFrame) else None
