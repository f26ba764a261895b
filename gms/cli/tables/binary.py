"""Parquet files, and what the readers of all binary files share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from gms.basics.errors import InputError
from gms.cli.tables.cells import tidy
from gms.cli.tables.options import RawTable, check_rows


@contextmanager
def parsing(kind: str, package: str) -> Iterator[None]:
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


def open_parquet(content: bytes) -> RawTable:
    with parsing("Parquet", "pyarrow"):
        from pyarrow import BufferReader, parquet

        file = parquet.ParquetFile(BufferReader(content), page_checksum_verification=True)
        stored = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]

    def fetch(positions: list[int]) -> pd.DataFrame:
        names = [stored[position] for position in positions]
        with parsing("Parquet", "pyarrow"):
            check_rows(file.metadata.num_rows, len(names))
            table = file.read(names, use_threads=False)
            table.validate(full=True)
            # As floats, long identifiers with gaps among them would lose their last digits.
            frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
            return frame[names].set_axis(range(1, len(frame) + 1))

    return RawTable([str(tidy(name)) for name in stored], fetch)
