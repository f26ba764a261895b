"""Counts whose overdispersion is estimated."""

from typing import Any

import torch
from torch import Tensor

from gms.basics.errors import InputError, option
from gms.losses import NegativeBinomial
from gms.model.families.base import Built, Family, Inputs
from gms.model.families.responses import one_column, read_response
from gms.model.inputs.arrays import numbers
from gms.objectives.base import Objective
from gms.objectives.families.counts import OverdispersedRegression
from gms.objectives.families.outputs import LogLinear, Outputs


class OverdispersedFamily(Family):
    takes_penalty = False

    def build(self, given: Inputs) -> Built:
        if given.penalty is not None:
            raise InputError(
                "A penalty needs a known alpha, since an estimated one would take up what the "
                "penalty leaves unexplained. Give it, as in "
                + option("gms.NegativeBinomial(0.5)", "--alpha 0.5")
                + "."
            )
        if "alpha" in (columns := given.design.terms):
            raise InputError("The model's last term is named 'alpha', so rename that column.")
        y = read_response(given.y, NegativeBinomial(), given.sampling.mass > 0)[0]
        return Built(
            OverdispersedRegression.of(given.matrix, torch.from_numpy(y), given.offset),
            torch.zeros(len(columns) + 1, dtype=torch.float64),
            [*columns, "alpha"],
            "Negative binomial loss, alpha estimated",
            LogLinear(tuple(columns)),
        )

    def on_rows(self, outputs: Outputs, design: Tensor, y: Any, offset: Tensor | None) -> Objective:
        if ((counts := numbers("y", one_column(y, len(design)))) < 0).any():
            raise InputError("The negative binomial loss needs a response that is zero or more.")
        return OverdispersedRegression.of(design, torch.from_numpy(counts), offset)
