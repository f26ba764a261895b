"""Text tables: their encoding, their separator, and rows of the wrong length.

The standard library splits the cells, because pandas pads a short row in silence.
"""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

from gms.basics.errors import InputError
from gms.cli.tables import layout
from gms.cli.tables.options import RawTable, Reading

# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A tie goes to the earlier one: decimal commas can be as regular as the true separator.
SEPARATORS = "\t;,|"
EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?\s*')


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    # Undecodable bytes are kept, and refused only if they turn up in a cell that is used.
    try:
        yield from io.TextIOWrapper(io.BytesIO(content), encoding, "surrogateescape", newline="")
    except (UnicodeError, LookupError) as error:
        message = f"The table cannot be read as {encoding} ({error}). Check --encoding."
        raise InputError(message) from None


def _rows(lines: Iterator[str], separator: str) -> Iterator[layout.Row]:
    number, reader = 0, csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for number, cells in enumerate(reader, 1):
            yield number, cells
    except csv.Error as error:
        raise InputError(
            f"Row {number + 1} cannot be split into cells ({error}). Look there for a stray "
            "quotation mark, or pass --separator."
        ) from None


def open_delimited(content: bytes, reading: Reading) -> RawTable:
    marked = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    text = partial(_lines, content, marked or reading.encoding or "utf-8")
    lines = list(islice(text(), layout.FIRST_ROWS))
    if lines and lines[0].count("\0") > 1:
        raise InputError(
            "The table is not text, xlsx, Parquet, Stata, SPSS or SAS. If it is UTF-16 with no "
            "byte-order mark, pass --encoding utf-16-le."
        )
    hint = EXCEL_HINT.fullmatch(lines[0]) if lines else None
    separator = reading.separator or (hint[1] if hint else _separator(lines))
    head = layout.find_head(_rows(text(), separator), reading.header_row)
    if _has_row_names(head, lines):
        head = replace(head, names=["", *head.names])
    table = layout.table_of(head, lambda: _even(_rows(text(), separator), head))
    return replace(table, separator=separator)


def _separator(lines: list[str]) -> str:
    """The separator that cuts the most rows into one and the same number of cells."""

    def regularity(separator: str) -> int:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            widths.update(len(cells) for cells in rows if "".join(cells).strip())
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {separator: regularity(separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    # Spaces, as R's write.table leaves, count only where nothing else is regular.
    return " " if 2 * scores[best] < regularity(" ") > len(lines) / 2 else best


def _has_row_names(head: layout.Head, lines: list[str]) -> bool:
    """R's write.table starts each row with a quoted name that has no cell in the header."""
    if not head.rows or any(len(cells) != len(head.names) + 1 for cells in head.rows):
        return False
    if not all(line.startswith('"') for line in lines[head.number - 1 :][:2] or [""]):
        return False
    if not any(cells[-1] for cells in head.rows):
        raise InputError(
            "Each row has one more cell than the header: a row name at its start, or an empty "
            "cell at its end. Add a separator to the header, on the side where it is missing."
        )
    return True


def _even(rows: Iterator[layout.Row], head: layout.Head) -> Iterator[layout.Row]:
    """A row with a cell too many or too few would put its values in the wrong columns."""
    width = len(head.names)
    named = max(position + 1 for position, name in enumerate(head.names) if name)
    usual = Counter(map(len, head.rows)).most_common(1)[0][0] if head.rows else width
    for number, cells in layout.below(head.number, rows):
        overflows = len(cells) > width and not layout.is_blank(cells[width:])
        if overflows or len(cells) < named or len(cells) != usual:
            other = f"the header has {width}"
            if not overflows and len(cells) >= named and usual != width:
                other = f"most have {usual}"
            count = "one cell" if len(cells) == 1 else f"{len(cells)} cells"
            raise InputError(
                f"Row {number} has {count}, and {other}. Look for a note, a cut-off "
                "row, unquoted decimal commas or unnamed row names, or pass --separator or "
                "--header-row."
            )
        yield number, cells
