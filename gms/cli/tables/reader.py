"""From a file of any kind to a DataFrame of the columns that are wanted."""

import io
import os
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd

from gms.basics.errors import InputError, listed
from gms.cli.tables import binary, layout, statistical
from gms.cli.tables.cells import ColumnReader
from gms.cli.tables.codes import decode
from gms.cli.tables.delimited import open_delimited
from gms.cli.tables.options import RawTable, Reading, Role, check_bytes
from gms.cli.tables.workbook import open_workbook

Chooser = Callable[[list[str]], Mapping[str, Role]]

OTHER_FORMATS = {
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected Excel workbook. Save it as xlsx",
    (b"**COMPRESSED**",): "from SAS's PROC CPORT. Save it as sas7bdat, or with the XPORT engine",
    (b"\x1f\x8b", b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd"): "compressed. Unpack it first",
}


def read_table(path: Path, reading: Reading, choose: Chooser | None = None) -> pd.DataFrame:
    """The columns that `choose` picks from the file's names, or all, indexed by row number.

    Only those columns are converted, so that a fault in any other stops nothing.
    """
    raw = _open(_content(path), path.suffix.lower(), reading)
    names = [name for name in dict.fromkeys(raw.names) if name]
    roles = dict.fromkeys(names, Role.VALUES) if choose is None else choose(names)
    if absent := [name for name in roles if name not in names]:
        raise InputError(
            f"The table has no column {listed(absent)}; it has {listed(names, 50)}."
            + (" If those are not its names, see --header-row." if raw.first_rows else "")
        )
    if repeated := [name for name in roles if raw.names.count(name) > 1]:
        raise InputError(f"The table has more than one column named {listed(repeated)}.")
    columns = raw.fetch([raw.names.index(name) for name in roles])
    if columns.empty:
        raise InputError("The table has no rows of data.")
    convert, converted = ColumnReader(reading, raw), {}
    for (name, role), (_, cells) in zip(roles.items(), columns.items(), strict=True):
        if coding := raw.codings.get(name):
            converted[name] = decode(name, cells, coding, role, convert)
        else:
            converted[name] = convert(name, cells, role)
    table = pd.DataFrame(converted)
    layout.check_no_sums(table)
    return table


def _content(path: Path) -> bytes:
    content = io.BytesIO()
    with open(path, "rb") as file:
        check_bytes(os.fstat(file.fileno()).st_size)
        while block := file.read(2**24):  # a pipe does not know its size
            content.write(block)
            check_bytes(content.tell())
    return content.getvalue()


def _open(content: bytes, suffix: str, reading: Reading) -> RawTable:
    """The kind of file is told by its first bytes, which unlike its name cannot be wrong."""
    if content.startswith(b"PK\x03\x04"):
        return open_workbook(content, reading)
    if reading.sheet is not None:
        raise InputError("--sheet is for xlsx workbooks, and the table is not one.")
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content):
        return binary.open_parquet(content)
    if form := statistical.format_of(content, suffix):
        return statistical.open_statistical(content, form, reading)
    for signatures, kind in OTHER_FORMATS.items():
        if content.startswith(signatures):
            raise InputError(f"The table is {kind}.")
    return open_delimited(content, reading)
