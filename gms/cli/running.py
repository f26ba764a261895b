"""Running a command, and turning whatever goes wrong into one line and an exit status."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gms.basics.errors import InputError, StatisticalWarning, for_command
from gms.cli.arguments import UsageError, build_parser

BAD_INPUT, BAD_USAGE, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run `gms` with these arguments, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    try:
        _run(argv or ["--help"])
    except UsageError as error:
        return _fail(str(error), BAD_USAGE)
    except InputError as error:
        return _fail(for_command(error), BAD_INPUT)
    except BrokenPipeError:  # as after `| head`; Python would complain again on its way out
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}.", BAD_INPUT)
    except MemoryError:
        return _fail("Out of memory. Use fewer rows, terms or draws.", BAD_INPUT)
    except KeyboardInterrupt as stop:
        return _fail(f"Interrupted. {stop}", INTERRUPTED)
    return 0


def _run(argv: Sequence[str]) -> None:
    arguments = build_parser().parse_args(argv)
    from gms.cli import commands, output

    with _warnings_as_lines() as doubts:
        result = commands.run(arguments)
        if result is not None:
            output.show(result, arguments.format, doubts, arguments.quiet)


@contextmanager
def _warnings_as_lines() -> Iterator[list[str]]:
    """Print each distinct warning as it comes, and collect them."""
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := _one_line(for_command(message))) not in seen:
            seen.append(line)
            print(f"gms: warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", StatisticalWarning)
        warnings.showwarning = show
        yield seen


def _fail(message: str, status: int) -> int:
    print(f"gms: error: {_one_line(message)}", file=sys.stderr)
    return status


def _one_line(message: str) -> str:
    """Without line breaks, or the colours in which formulaic marks a fault."""
    words = " ".join(re.sub(r"\x1b\[[\d;]*m", "", message).split())
    return "".join(character if character.isprintable() else "?" for character in words)
