"""A program written against the last release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

import released

RECORD = json.loads((Path(__file__).parent / "data" / "released.json").read_text())
OPEN_ENDED = ("VAR_POSITIONAL", "VAR_KEYWORD")
# A transform was tested against zero, which was wrong. Coefficients still are.
CORRECTED_DEFAULTS = {("gms.Draws.pvalues", "null")}


def recorded(kind):
    pairs = (key.split(" ", 1) for key in RECORD)
    return {name: RECORD[f"{kind} {name}"] for its_kind, name in pairs if its_kind == kind}


def test_released_names_take_their_released_arguments():
    today = released.names()
    for path, before in recorded("name").items():
        assert path in today, f"{path} is gone"
        if before is None:
            continue
        positional = [argument for argument in before if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert [a[:2] for a in today[path][: len(positional)]] == [a[:2] for a in positional], path
        defaults = {name: default for name, _, default in today[path]}
        kinds = {kind for _, kind, _ in today[path]}
        for name, kind, default in before:
            # An argument that was required may have become optional.
            same = name in defaults and default in (None, defaults[name])
            same |= name in defaults and (path, name) in CORRECTED_DEFAULTS
            kept = kind in kinds if kind in OPEN_ENDED else same
            assert kept, f"{path} has changed its {name}"
        for name, kind, default in today[path]:
            known = any(name == argument[0] for argument in before)
            assert known or default is not None or kind in OPEN_ENDED, f"{path} now needs {name}"


def test_released_flags_take_their_released_choices():
    today = released.flags()
    for command, flags in recorded("command").items():
        for flag, choices in flags.items():
            assert set(choices) <= set(today[command][flag]), f"gms {command} {flag}"


@pytest.mark.parametrize("name", recorded("seeded"))
def test_a_seed_and_a_named_method_give_the_released_numbers(name):
    """Each release solves to 0.01 standard errors, so two may differ by twice that."""
    before, today = recorded("seeded")[name], released.seeded(name)
    se = np.array(before["se"])
    for part, values in before.items():
        gaps = np.abs(today[part] - values).T / se
        assert gaps.max() < 0.02, part
