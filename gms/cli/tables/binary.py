"""Excel workbooks, Parquet and Stata files."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pandas as pd

from gms.cli.tables import layout
from gms.cli.tables.cells import tidy
from gms.cli.tables.options import RawTable, Reading, check_bytes, most_rows, too_many_rows
from gms.errors import InputError, listed

EXCEL_ROWS = 2**20


@contextmanager
def _parsing(kind: str, package: str) -> Iterator[None]:
    """These parsers meet damage with errors of every type, so none can be singled out."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles, not of values
            yield
    except InputError:
        raise
    except ImportError:
        raise InputError(f"Reading {kind} needs {package}: pip install {package}") from None
    except Exception as error:
        raise InputError(f"The table cannot be read as {kind}: {error!r:.300}") from None


def open_workbook(content: bytes, reading: Reading) -> RawTable:
    with _parsing("xlsx", "openpyxl"):
        from openpyxl import load_workbook

        check_bytes(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).filelist))
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = _choose_sheet(book.worksheets, reading.sheet)
    head = layout.find_head(_rows(sheet), reading.header_row)
    return layout.table_of(head, lambda: layout.below(head.number, _rows(sheet)))


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if name is not None:
        if name not in titles:
            raise InputError(f"The workbook has no sheet {name!r}; it has {listed(titles, 50)}.")
        return sheets[titles.index(name)]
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
        with _parsing("xlsx", "openpyxl"):
            batch = [(n, list(map(tidy, cells))) for n, cells in islice(rows, layout.FIRST_ROWS)]
        if not batch:
            return
        if batch[-1][0] > EXCEL_ROWS:
            raise InputError(f"The sheet claims more than Excel's limit of {EXCEL_ROWS:,} rows.")
        yield from batch


def open_parquet(content: bytes) -> RawTable:
    with _parsing("Parquet", "pyarrow"):
        from pyarrow import BufferReader, parquet

        file = parquet.ParquetFile(BufferReader(content), page_checksum_verification=True)
        stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]

    def fetch(positions: list[int]) -> list[pd.Series]:
        names = [stored[position] for position in positions]
        with _parsing("Parquet", "pyarrow"):
            if file.metadata.num_rows > most_rows(len(names)):
                raise too_many_rows(len(names))
            table = file.read(names, use_threads=False)
            table.validate(full=True)
            # As floats, long identifiers with gaps among them would lose their last digits.
            frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
            return _numbered(frame, names)

    return RawTable([str(tidy(name)) for name in stored], fetch)


def open_stata(content: bytes) -> RawTable:
    with _parsing("Stata", "pandas"), pd.read_stata(io.BytesIO(content), iterator=True) as file:
        stored = list(file.variable_labels())

    def fetch(positions: list[int]) -> list[pd.Series]:
        names = [stored[position] for position in positions]
        with _parsing("Stata", "pandas"):
            most = most_rows(len(names))
            with pd.read_stata(io.BytesIO(content), iterator=True) as file:
                frame = file.read(most + 1, columns=names)
            if len(frame) > most:
                raise too_many_rows(len(names))
            return _numbered(frame, names)

    return RawTable(stored, fetch)


def _numbered(frame: pd.DataFrame, names: list[str]) -> list[pd.Series]:
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return [frame[name] for name in names]
