"""Losses of a linear predictor, and the objectives that bind a loss to its data."""

from collections.abc import Callable

from torch import Tensor

from gms.losses.autograd import AutogradObjective
from gms.losses.base import Loss
from gms.losses.glm import Gamma, Linear, Logistic, NegativeBinomial, Poisson, Probit
from gms.losses.linear import LinearObjective
from gms.losses.objective import Objective
from gms.losses.robust import Huber, Quantile

NAMED_LOSSES = {loss.name: loss for loss in (Linear(), Logistic(), Probit(), Poisson(), Gamma())}
REGRESSIONS = (*NAMED_LOSSES, NegativeBinomial.name, Huber.name, Quantile.name)

__all__ = [
    "NAMED_LOSSES",
    "REGRESSIONS",
    "AutogradObjective",
    "Huber",
    "Linear",
    "LinearObjective",
    "Loss",
    "NegativeBinomial",
    "Objective",
    "Quantile",
    "inverse_link",
]


def inverse_link(name: str) -> Callable[[Tensor], Tensor]:
    """From a built-in loss's name, which is all that a generator file keeps of it."""
    losses = NAMED_LOSSES | {NegativeBinomial.name: NegativeBinomial(1)}
    return losses.get(name, Linear()).mean
