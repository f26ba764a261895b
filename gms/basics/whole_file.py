"""Files that are written whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Write a draft beside the target, which takes its place only once it is on the disk."""
    with _draft_for(path) as (draft, target):
        with open(draft, "xb") as file:
            with suppress(OSError):  # a private file stays private, where there are modes
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)


def check_writable(path: Path) -> None:
    """Raise now what `whole_file` would raise after the work. Only trying can tell."""
    with _draft_for(path) as (draft, _), open(draft, "xb") as file:
        file.write(b"\0")


@contextmanager
def _draft_for(path: Path) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.tmp"
    try:
        if target.exists() and not target.is_file():  # a rename would replace even a device
            raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not a regular file")
        yield draft, target
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
