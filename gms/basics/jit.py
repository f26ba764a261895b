"""Compiling a loop with Numba, which takes a while to import and so waits until it is needed."""

from collections.abc import Callable
from functools import cache
from typing import Any


@cache
def compiled(function: Callable[..., None], reorder_sums: bool = False) -> Callable[..., None]:
    """The function, which then releases the GIL. Its machine code is kept on disk, if it can be."""
    import numba

    try:
        return numba.njit(function, cache=True, nogil=True, **options(reorder_sums))
    except RuntimeError:  # there is no folder that Numba may write to
        return numba.njit(function, nogil=True, **options(reorder_sums))


def options(reorder_sums: bool) -> dict[str, Any]:
    """Sums that may be reordered vectorise. NaN keeps its meaning either way."""
    return {"fastmath": {"reassoc", "contract"} if reorder_sums else False, "error_model": "numpy"}
