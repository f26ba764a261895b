"""The penalty levels (lam) and loss parameters (eta) at which a model is solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.basics import limits
from gms.basics.errors import InputError

# One number, a grid of them, or nothing where the model has no such parameter.
Axis = float | tuple[float, ...] | None


def as_axis(name: str, values: Any, low: float, high: float = np.inf) -> float | tuple[float, ...]:
    """Check a number or a grid against an open range, and round it to make reliable keys."""
    values = values.tolist() if isinstance(values, Tensor) else values
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a number or a flat, non-empty list of numbers.")
    if not ((array > low) & (array < high)).all():
        bounds = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else " and finite")
        raise InputError(f"{name} must be {bounds}, not {values!r}.")
    keys = tuple(float(f"{value:.12g}") for value in array.ravel())
    if len(set(keys)) < len(keys):
        raise InputError(f"The grid of {name} repeats a value.")
    return keys if array.ndim else keys[0]


@dataclass(frozen=True)
class Setting:
    """A value of lam and of eta for each weight vector of a batch, as (B, 1) columns."""

    lam: Tensor | None = None
    eta: Tensor | None = None

    def __getitem__(self, draws: Any) -> "Setting":
        return Setting(*(None if value is None else value[draws] for value in (self.lam, self.eta)))

    def to(self, *args: Any) -> "Setting":
        return Setting(*(None if v is None else v.to(*args) for v in (self.lam, self.eta)))


@dataclass(frozen=True)
class Grid:
    """Every pair of lam and eta, numbered with eta running fastest."""

    lam: Axis = None
    eta: Axis = None

    def __post_init__(self) -> None:
        if len(self) > limits.MAX_GRID_POINTS:
            raise InputError(
                f"A grid of {len(self):,} points of lam and eta is above the limit of "
                f"{limits.MAX_GRID_POINTS:,}. Use fewer levels."
            )

    @property
    def axes(self) -> dict[str, tuple[float, ...]]:
        """The parameters that have a grid, and so a level in the index of results."""
        both = {"lam": self.lam, "eta": self.eta}
        return {name: axis for name, axis in both.items() if isinstance(axis, tuple)}

    @cached_property
    def points(self) -> list[tuple[float | None, float | None]]:
        return list(product(_values(self.lam), _values(self.eta)))

    def __len__(self) -> int:
        return len(_values(self.lam)) * len(_values(self.eta))

    def at(self, point: int, n_draws: int = 1) -> Setting:
        """The setting that puts a whole batch at one grid point."""
        lam, eta = self.points[point]
        return Setting(_column("lam", lam, n_draws), _column("eta", eta, n_draws))

    def setting(self, lam: Any, eta: Any, n_draws: int) -> Setting:
        """A user's lam and eta, filled in where the model has just one value."""
        columns = []
        for name, axis, given in (("lam", self.lam, lam), ("eta", self.eta, eta)):
            if given is None and isinstance(axis, tuple) and len(axis) > 1:
                raise InputError(
                    f"There is a grid of {name}, from {min(axis):g} to {max(axis):g}. "
                    f"Pass {name}=: one value, or one for each weight vector."
                )
            if given is not None and axis is None:
                lacks = "penalty" if name == "lam" else "loss parameter"
                raise InputError(f"{name}= does not apply: the model has no {lacks}.")
            columns.append(_column(name, _values(axis)[0] if given is None else given, n_draws))
        return Setting(*columns)

    def nearest(self, setting: Setting, n_draws: int) -> Tensor:
        """The number of the grid point closest to each draw's setting."""
        point = torch.zeros(n_draws, dtype=torch.long)
        for axis, column in ((self.lam, setting.lam), (self.eta, setting.eta)):
            if isinstance(axis, tuple) and column is not None:
                gaps = (column.cpu() - torch.tensor(axis, dtype=torch.float64)).abs()
                point = point * len(axis) + gaps.argmin(1)
        return point

    def index(self, terms: Sequence[Any], name: str = "term") -> pd.Index:
        """Labels (lam, eta, term), without the levels that have no grid."""
        if not self.axes:
            return pd.Index(terms, name=name)
        return product_index({**self.axes, name: terms})


def product_index(levels: dict[str, Sequence[Any]]) -> pd.MultiIndex:
    """Every combination. Codes in running order keep it sorted for pandas, whatever the labels."""
    codes = np.indices([len(level) for level in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(list(levels.values()), codes, names=list(levels))


def _values(axis: Axis) -> tuple[float | None, ...]:
    return axis if isinstance(axis, tuple) else (axis,)


def _column(name: str, values: Any, n_draws: int) -> Tensor | None:
    if values is None:
        return None
    plain = values.detach().cpu().double().numpy() if isinstance(values, Tensor) else values
    column = torch.tensor(np.array(plain, dtype=float)).reshape(-1, 1)
    if len(column) not in (1, n_draws):
        raise InputError(f"{name} has {len(column)} values for {n_draws} weight vectors.")
    if not column.isfinite().all():
        raise InputError(f"{name} must be finite.")
    return column.expand(n_draws, 1)
