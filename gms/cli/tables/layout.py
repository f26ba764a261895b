"""Where the table lies among a sheet's rows: below any title, and above any totals."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from gms.basics.errors import InputError
from gms.cli.tables.cells import check_decoded, is_word, tidy
from gms.cli.tables.options import Cell, RawTable, check_rows, most_rows

# A row's number, as a spreadsheet shows it, and its cells.
Row = tuple[int, Sequence[Cell]]
FIRST_ROWS = 1000
MAX_TITLE_ROWS = 100
TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average):?", re.I)


@dataclass(frozen=True)
class Head:
    """The header's row number and names, and the first rows below it."""

    number: int
    names: list[str]
    rows: list[Sequence[Cell]]


def is_blank(cells: Sequence[Cell]) -> bool:
    return not any(map(str.strip, map(str, cells)))


def below(number: int, rows: Iterable[Row]) -> Iterator[Row]:
    """The rows after a given one that hold anything."""
    return (row for row in rows if row[0] > number and not is_blank(row[1]))


def find_head(rows: Iterable[Row], header_row: int | None) -> Head:
    first = list(islice(below((header_row or 1) - 1, rows), FIRST_ROWS))
    if header_row is not None and (not first or first[0][0] != header_row):
        raise InputError(f"--header-row is {header_row}, but that row is empty.")
    if not first:
        raise InputError("The table is empty.")
    number, cells = first[0] if header_row else _header(first[:MAX_TITLE_ROWS])
    names = [str(tidy(cell)) for cell in cells]
    if not any(names):
        raise InputError(f"Row {number} has no column names. Pass --header-row.")
    for name in names:
        check_decoded(name, number)
    return Head(number, names, [cells for _, cells in below(number, first)])


def _header(rows: list[Row]) -> Row:
    """Of the rows that are wider than a title, the first with the most words.

    A wrong choice cannot pass unseen, because the formula's names would not be in it.
    """
    filled = [sum(tidy(cell) != "" for cell in cells) for _, cells in rows]
    usual = float(np.median(filled))
    wide = [row for row, count in zip(rows, filled, strict=True) if 2 * count > usual]
    return max(wide or rows, key=lambda row: sum(map(is_word, row[1])))


def table_of(head: Head, body: Callable[[], Iterator[Row]]) -> RawTable:
    """`body` gives the rows below the header afresh. Only the wanted cells are kept."""

    def fetch(positions: list[int]) -> pd.DataFrame:
        numbers, kept, cells = [], [], []
        for number, row in islice(body(), most_rows(len(positions)) + 1):
            cells = [*row, *[""] * (len(head.names) - len(row))]
            numbers.append(number)
            kept.append(tuple(map(cells.__getitem__, positions)))
        check_rows(len(numbers), len(positions))
        if numbers:
            _check_not_totals(numbers[-1], cells, head.rows[: len(numbers) - 1])
        return pd.DataFrame(kept, numbers, dtype=object)

    return RawTable(head.names, fetch, head.rows)


def _check_not_totals(number: int, cells: Sequence[Cell], others: list[Sequence[Cell]]) -> None:
    """The last row is one of totals if it starts with a word for them that no other row has."""
    position, label = next((j, cell) for j, cell in enumerate(cells) if str(cell).strip())
    elsewhere = (label in row[position : position + 1] for row in others)
    if TOTAL.fullmatch(str(label).strip()) and not any(elsewhere):
        raise InputError(f"Row {number} is labelled {label!r}, and is not data. Delete it.")


def check_no_sums(table: pd.DataFrame) -> None:
    """A row of totals, whatever it is called, would pass for one wild observation."""
    for name, column in table.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=0)
        last, rest = values[-1], values[:-1]
        if np.count_nonzero(rest) < 10 or not np.abs(rest).max() < abs(last) < 1e300:
            continue
        if abs(rest.sum() / last - 1) < 1e-4:
            raise InputError(
                f"In row {table.index[-1]}, {name!r} is the sum of the rows above. Delete the row "
                "of totals."
            )
