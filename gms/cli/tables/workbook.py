"""Excel workbooks, with their merged cells and formulas."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any
from xml.etree.ElementTree import iterparse

import pandas as pd

from gms.basics.errors import InputError, listed, warn
from gms.cli.tables import layout
from gms.cli.tables.binary import parsing
from gms.cli.tables.cells import tidy
from gms.cli.tables.options import Cell, RawTable, Reading, check_bytes, match_name

EXCEL_ROWS = 2**20
RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it."


@dataclass
class _Marks:
    """What a sheet's values do not show. Rows count from 1, and columns' positions from 0."""

    merged: list[Any] = field(default_factory=list)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)


def open_workbook(content: bytes, reading: Reading) -> RawTable:
    with parsing("xlsx", "openpyxl"):
        from openpyxl import load_workbook

        archive = zipfile.ZipFile(io.BytesIO(content))
        check_bytes(sum(part.file_size for part in archive.filelist))
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = _choose_sheet(book.worksheets, reading.sheet)
        marks = _marks(archive, sheet)
    if marks.uncalculated and not any(layout.below(0, _rows(sheet))):
        raise InputError(f"The sheet has only formulas that were never calculated. {RECALCULATE}")
    head = layout.find_head(_filled(sheet, marks), reading.header_row)
    table = layout.table_of(head, lambda: layout.below(head.number, _filled(sheet, marks)))
    if any(row == head.number for row, _ in marks.uncalculated):
        warn(f"Row {head.number} has names that are uncalculated formulas. {RECALCULATE}")

    def fetch(positions: list[int]) -> pd.DataFrame:
        for position in positions:
            _check_column(position, head, marks)
        return table.fetch(positions)

    return replace(table, fetch=fetch)


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        if (title := match_name(name, titles)) not in titles:
            raise InputError(f"The workbook has no sheet {name!r}; it has {listed(titles, 50)}.")
        return sheets[titles.index(title)]
    tables = [sheet for sheet in sheets if _holds_a_table(sheet)] or sheets
    if len(tables) > 1:
        raise InputError(
            f"The workbook has tables on the sheets {listed(sheet.title for sheet in tables)}. "
            "Choose one with --sheet."
        )
    return tables[0]


def _holds_a_table(sheet: Any) -> bool:
    """As opposed to nothing, or notes: lines of words in one column."""
    rows = islice(layout.below(0, _rows(sheet)), layout.MAX_TITLE_ROWS)
    filled = ([cell for cell in cells if cell != ""] for _, cells in rows)
    return any(len(cells) > 1 or not layout.is_word(cells[0]) for cells in filled)


def _rows(sheet: Any) -> Iterator[layout.Row]:
    sheet.reset_dimensions()  # some programs record a size that leaves rows out
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with parsing("xlsx", "openpyxl"):
            batch = [(n, list(map(tidy, cells))) for n, cells in islice(rows, layout.FIRST_ROWS)]
        if not batch:
            return
        if batch[-1][0] > EXCEL_ROWS:
            raise InputError(f"The sheet claims more than Excel's limit of {EXCEL_ROWS:,} rows.")
        yield from batch


def _filled(sheet: Any, marks: _Marks) -> Iterator[layout.Row]:
    """A merged cell's value belongs to each row beside it. It makes no row out of a blank one."""
    starting = defaultdict(list)
    for span in marks.merged:
        starting[span.min_row].append(span)
    running: dict[int, tuple[int, Cell]] = {}
    for number, cells in layout.below(0, _rows(sheet)):
        running = {position: run for position, run in running.items() if run[0] >= number}
        row = [*cells, *[""] * (max(running, default=-1) + 1 - len(cells))]
        for position, (_, value) in running.items():
            row[position] = value if row[position] == "" else row[position]
        for span in starting.get(number, ()):
            if span.min_col <= len(row):
                running[span.min_col - 1] = span.max_row, row[span.min_col - 1]
        yield number, row


def _marks(archive: zipfile.ZipFile, sheet: Any) -> _Marks:
    """From the sheet's XML, since openpyxl shows neither of these when it streams values."""
    from openpyxl.utils import coordinate_to_tuple
    from openpyxl.worksheet.cell_range import CellRange

    marks, xml = _Marks(), archive.read(sheet._worksheet_path)
    if not re.search(rb"[<:](f|mergeCell)[\s>/]", xml):
        return marks
    zeros, calculated, number = [], set(), 0
    for _, element in iterparse(io.BytesIO(xml)):
        space, _, tag = element.tag.rpartition("}")
        if tag == "mergeCell":
            marks.merged.append(CellRange(element.attrib["ref"]))
        elif tag == "row":
            number, position = int(element.get("r", number + 1)), -1
            for cell in element:
                address = cell.get("r")
                position = coordinate_to_tuple(address)[1] - 1 if address else position + 1
                if cell.find(space + "}f") is None:
                    continue
                value = cell.findtext(space + "}v")
                if value == "0":
                    zeros.append((number, position))
                elif value or cell.get("t") == "inlineStr" or (value, cell.get("t")) == ("", "str"):
                    calculated.add(position)
                else:
                    marks.uncalculated.append((number, position))
            element.clear()
    # Some writers store 0 for every formula, and ask the spreadsheet to calculate on opening.
    books = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    if re.search(rb'fullCalcOnLoad="(1|true)"', b"".join(books)):
        marks.uncalculated += [zero for zero in zeros if zero[1] not in calculated]
    return marks


def _check_column(position: int, head: layout.Head, marks: _Marks) -> None:
    name = head.names[position]
    if rows := [row for row, j in marks.uncalculated if j == position and row > head.number]:
        raise InputError(
            f"Column {name!r} has a formula that was never calculated, in row {min(rows)}. "
            + RECALCULATE
        )
    below = (span for span in marks.merged if span.min_row > head.number)
    if across := [span.coord for span in below if span.min_col <= position < span.max_col]:
        warn(
            f"Column {name!r} is missing where it is merged with a column to its left, in "
            f"{listed(across)}. If the value belongs to both, unmerge the cells and fill them in."
        )
