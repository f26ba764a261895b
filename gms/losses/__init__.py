"""Losses as pointwise formulas of a row's linear predictors. They know nothing of designs."""

from gms.losses.base import Loss, PredictorLoss
from gms.losses.cox import Cox
from gms.losses.glm import Gamma, Linear, Logistic, NegativeBinomial, Poisson, Probit
from gms.losses.robust import Huber, Quantile

NAMED_LOSSES = {loss.name: loss for loss in (Linear(), Logistic(), Probit(), Poisson(), Gamma())}
# By a built-in loss's name, which is all that a generator file keeps of it.
INVERSE_LINKS = {
    loss.name: loss.mean
    for loss in (*NAMED_LOSSES.values(), NegativeBinomial(1), Huber(1), Quantile(0.5))
}

__all__ = ["Cox", "Huber", "Loss", "NegativeBinomial", "PredictorLoss", "Quantile"]
