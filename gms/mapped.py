"""Arrays in memory-mapped files, which are read in blocks and never copied whole."""

import mmap
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor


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
        with warnings.catch_warnings():  # the file is often read-only, and is never written to
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(np.ascontiguousarray(block, dtype=np.float64))

    def __reduce__(self) -> tuple[Any, ...]:
        array, source = self.array, mapping_of(self.array)
        if source is None or source.filename is None or source.mode == "c":  # changes are private
            return MappedRows, (array,)
        offset = source.offset + array.ctypes.data - source.ctypes.data
        return _reopened, (source.filename, array.shape, array.dtype, offset, array.strides)


def _reopened(path: str, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> MappedRows:
    return MappedRows(np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides))
