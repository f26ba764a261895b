"""Two simulated surveys and R's results for them, from scripts/references/."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "data"
R_DESIGNS = json.loads((FOLDER / "surveys.json").read_text())
R_REPLICATES = json.loads((FOLDER / "replicates.json").read_text())
SURVEY = pd.DataFrame(R_DESIGNS.pop("data")).eval("domain = w * inside")
REPLICATED = pd.DataFrame(R_REPLICATES.pop("data"))


def replicate_factors(kind):
    return np.reshape(R_REPLICATES[kind]["factors"], (-1, 14)).T[REPLICATED["psu"] - 1]


def replicate_table(kind="Fay"):
    weights = pd.DataFrame(replicate_factors(kind) * REPLICATED[["w"]].to_numpy())
    return REPLICATED.join(weights.rename(columns=lambda r: f"w{r + 1}"))
