"""Arrays in memory-mapped files, which are read in blocks and never copied whole."""

import mmap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gms.basics.errors import InputError


def mapping_of(array: Any) -> np.memmap | None:
    """The whole mapped array that this one is, or is a view of."""
    while isinstance(array, np.ndarray):
        if isinstance(array.base, mmap.mmap):
            return array if isinstance(array, np.memmap) else None
        array = array.base
    return None


class MappedRows:
    """Gives rows as float64 tensors. It is pickled as its file's name, not its contents."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape = np.asarray(array), torch.Size(array.shape)

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: slice | Tensor) -> Tensor:
        block = self.array[rows if isinstance(rows, slice) else rows.cpu().numpy()]
        # Always a copy: a user's loss may work in place, and must not reach the file.
        return torch.from_numpy(np.array(block, dtype=np.float64, order="C"))

    def __reduce__(self) -> tuple[Any, ...]:
        array, source = self.array, mapping_of(self.array)
        if source is None or source.filename is None or source.mode == "c":  # changes are private
            return MappedRows, (array,)
        offset = source.offset + array.ctypes.data - source.ctypes.data
        return _reopened, (source.filename, array.shape, array.dtype, offset, array.strides)


def _reopened(path: str, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> MappedRows:
    try:
        return MappedRows(np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"The model needs its mapped file {path} here too: {error}") from None
