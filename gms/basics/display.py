"""Summaries and progress bars, for terminals and notebooks."""

from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd
from tqdm.auto import tqdm


class Summary(str):
    """Text that also shows as a table in a notebook. `table` holds the numbers."""

    lines: tuple[str, ...]
    table: pd.DataFrame

    def __new__(cls, lines: Sequence[str], table: pd.DataFrame) -> "Summary":
        body = table.to_string(float_format=_number, max_rows=400, min_rows=40)
        summary = super().__new__(cls, "\n".join([*lines, "", body]))
        summary.lines, summary.table = tuple(lines), table
        return summary

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.lines, self.table

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        head = "<br>".join(escape(line) for line in self.lines)
        return f"<p>{head}</p>{self.table.to_html(float_format=_number, max_rows=60)}"


class Summarised:
    """Shows a result as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _number(value: float) -> str:
    return f"{value:#.4g}" if abs(value) < 1000 or abs(value) >= 1e9 else f"{value:.0f}"


def progress_bar(total: int, label: str, progress: bool | None) -> tqdm:
    """With `progress=None`, the bar appears only on long work that someone is watching."""
    if progress is None:
        return tqdm(total=total, desc=label, disable=None, delay=2, leave=False)
    return tqdm(total=total, desc=label, disable=not progress)
