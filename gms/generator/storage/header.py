"""The JSON header of a generator file.

The keys are listed here and not taken from the classes, so a change to a class can fail to save
or load, but can never change a file. A new key goes into KEYS, and into SINCE_FORMAT_1 with the
value that stands for it in an older file.
"""

from typing import Any

from gms.basics.grid import Grid
from gms.basics.plain_data import texts
from gms.generator.storage.consistency import require

Entries = dict[str, Any]
KEYS = {
    "description": "terms grid lines loss unit smooth penalised has_offset",
    "architecture": "anchored multiplicative n_groups n_terms n_axes width depth heads",
    "knots": "grid quantiles",
    "report": "error raw_error se_ratio subgroup_error contrast_error inner_error between_error "
    "cv_error tied_share n_draws n_failed kinked training_seconds generated_seconds exact_seconds",
    "second_order": "n_steps",
    "strata": "uncorrected lonely",
}
# What a file of format 1 lacks: some parts' keys, and whole parts.
SINCE_FORMAT_1: dict[str, Any] = {
    "architecture": {"heads": 0},
    "report": {"training_seconds": None, "generated_seconds": None, "exact_seconds": None},
    "strata": {"uncorrected": True, "lonely": "adjust"},
    "second_order": None,
    "built_in_loss": True,
    "encoding": None,
    "outputs": None,
}


def upgraded(header: Entries) -> Entries:
    """The header in today's format."""
    if header["version"] > 1:
        return header
    return header | {
        part: header.get(part, {}) | added if isinstance(added, dict) else added
        for part, added in SINCE_FORMAT_1.items()
    }


def write(part: str, record: object) -> Entries:
    """One part of the header, from the attributes that have its keys' names."""
    entries = {key: getattr(record, key) for key in KEYS[part].split()}
    if "grid" in entries:
        entries["grid"] = {"lam": entries["grid"].lam, "eta": entries["grid"].eta}
    return entries


def read(part: str, header: Entries) -> Entries:
    """One part of the header, as arguments for its class."""
    entries = header[part]
    require(entries.keys() == set(KEYS[part].split()), f"{part} has other keys")
    readers = {"grid": _grid, "terms": texts, "lines": texts}
    return entries | {key: read(entries[key]) for key, read in readers.items() if key in entries}


def _grid(entries: Entries) -> Grid:
    return Grid(lam=_axis(entries["lam"]), eta=_axis(entries["eta"]))


def _axis(value: Any) -> float | tuple[float, ...] | None:
    if isinstance(value, list):
        return tuple(map(float, value))
    return None if value is None else float(value)
