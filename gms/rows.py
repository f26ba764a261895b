"""Matching one value for each row to the rows of a user's table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gms.errors import InputError


def aligned(name: str, values: Any, index: pd.Index) -> Any:
    """A Series in the order of `index`. Anything else is matched by position, so stays as it is."""
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    if not (values.index.is_unique and index.isin(values.index).all()):
        raise InputError(
            f"The index of {name} does not match the table's. Pass .to_numpy() to match rows by "
            "position."
        )
    return values.reindex(index)


@dataclass(frozen=True, eq=False)
class Rows:
    """The labels of a table's rows, and which of them a model kept."""

    index: pd.Index
    kept: np.ndarray

    def select(self, name: str, values: Any) -> np.ndarray:
        """The kept rows' values, from values for those rows or for the whole table."""
        whole = len(values) == len(self.index) and not isinstance(values, pd.Series)
        if whole or (isinstance(values, pd.Series) and values.index.equals(self.index)):
            return np.asarray(values)[self.kept]
        return np.asarray(aligned(name, values, self.index[self.kept]))
