"""Numbers, labels and containers of them as JSON, from which they return with the same types."""

import datetime
from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd


class NotPlainError(TypeError):
    """Something that is code, or some other object that JSON cannot stand for."""


def written(value: Any) -> Any:
    """Whatever JSON has no type for becomes {kind: arguments}.

    >>> written([1, (2.5, "a")])
    [1, {'tuple': [2.5, 'a']}]
    """
    if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
        value = value.item()
    if isinstance(value, float) and not isfinite(value):
        return {"float": [str(value)]}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return list(map(written, value))
    kind, arguments = _parts(value)
    return {kind: list(map(written, arguments))}


def _parts(value: Any) -> tuple[str, Any]:
    match value:
        case tuple():
            return "tuple", value
        case dict():
            return "dict", map(list, value.items())
        case np.ndarray() if value.dtype.kind in "biuf":
            return "array", [value.tolist()]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.Timedelta():
            return "duration", [value.isoformat()]
        case datetime.datetime():
            return "time", [value.isoformat()]
        case datetime.date():
            return "date", [value.isoformat()]
    raise NotPlainError(type(value).__name__)


READERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "array": lambda numbers: np.array(numbers),
    "interval": pd.Interval,
    "duration": pd.Timedelta,
    "time": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def restored(entry: Any) -> Any:
    if isinstance(entry, list):
        return list(map(restored, entry))
    if not isinstance(entry, dict):
        return entry
    ((kind, arguments),) = entry.items()
    return READERS[kind](*map(restored, arguments))


def texts(entry: Any) -> tuple[str, ...]:
    if not (isinstance(entry, list) and all(isinstance(value, str) for value in entry)):
        raise TypeError("names and a summary's lines must be lists of text")
    return tuple(entry)
