"""Blank figures. matplotlib is an extra, imported only here and only when it is needed."""

from math import ceil
from typing import TYPE_CHECKING, Any

from gms.basics.typesetting import label_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def panels(
    count: int, *, columns: int = 3, size: tuple[float, float] = (3.4, 2.6), **options: Any
) -> tuple["Figure", list[Any]]:
    """A figure with `count` axes of the given size in inches."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    columns = min(count, columns)
    rows = ceil(count / columns)
    inches = (size[0] * columns, size[1] * rows)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=inches, squeeze=False, layout="constrained", **options
    )
    for spare in grid.flat[count:]:
        spare.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def literal(label: object) -> str:
    """A label that matplotlib will not read as mathematics."""
    return label_text(label).replace("$", r"\$")
