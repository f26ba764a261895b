"""Numbers as they are written with a decimal point, or with a decimal comma."""

import re
from collections.abc import Collection, Container, Iterable
from typing import Any

import numpy as np

MARKS = (".", ",")
SIGN = "[+\u2212-]?"
# Between thousands, in any locale.
GAPS = " '\u2019"


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _grammar(mark: str) -> re.Pattern[str]:
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e{SIGN}\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{_other(mark)}]\d{{3}})+|(?:[{GAPS}]\d{{3}})+)"
    return re.compile(rf"{SIGN}(?:{plain}|{grouped}(?:[{mark}]\d*)?|inf(?:inity)?)", re.A | re.I)


GRAMMARS = {mark: _grammar(mark) for mark in MARKS}
PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(_other(mark) + GAPS, ""))
    for mark in MARKS
}


def is_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in GRAMMARS.values())


def fitting_marks(texts: Collection[str], marks: Iterable[str] = MARKS) -> list[str]:
    """The decimal marks under which every text is a number."""
    return [mark for mark in marks if all(map(GRAMMARS[mark].fullmatch, texts))]


def value(text: str, mark: str) -> float:
    """
    >>> value("1.234,5", ","), value("1,234.5", ".")
    (1234.5, 1234.5)
    """
    return float(text.translate(PLAIN[mark]))


def plain_values(cells: list[Any], missing: Container[Any], mark: str | None) -> np.ndarray | None:
    """A quick way through the usual column, of bare numbers. None if it is anything else.

    >>> plain_values(["1,5", "NA"], {"NA"}, None).tolist(), plain_values(["1,500"], {}, None)
    ([1.5, nan], None)
    """
    if set(map(type, cells)) != {str}:
        return None
    texts = [cell for cell in cells if cell not in missing]
    joined = " ".join(texts)
    marks = fitting_marks(texts[:100]) if mark is None else [mark]
    allowed = marks[0] if len(marks) == 1 else ""
    if not re.fullmatch(f"[0-9eE+ {allowed}-]*", joined):
        return None
    try:
        return np.array([np.nan if c in missing else float(c.replace(",", ".")) for c in cells])
    except ValueError:
        return None


def doubtful(texts: Collection[str], marks: list[str]) -> str | None:
    """A text whose value depends on the decimal mark, where its column does not settle that.

    With one fitting mark, 1.234 among 12,5 and 3,75 is still in doubt: it may be a slip. Only a
    number such as 1.234,5 shows that the column groups its thousands.

    >>> doubtful(["12", "1.234"], [".", ","]), doubtful(["1.234", "1.234,5"], [","])
    ('1.234', None)
    """
    grouped = [text for text in texts if any(_other(mark) in text for mark in marks)]
    proven = any(len(fitting_marks([text])) == 1 for text in grouped)
    return grouped[0] if grouped and not proven else None
