import json
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def R():
    """What scripts/references/families.R found."""
    return json.loads((Path(__file__).parents[1] / "data" / "families.json").read_text())


@pytest.fixture
def table(R):
    return pd.DataFrame(R["data"])


@pytest.fixture
def new():
    return pd.DataFrame({"x": [-1, 0.5], "z": [0, 1], "g": "b"})
