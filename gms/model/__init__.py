"""Models: formulas and arrays in, checked problems and their fits out."""

from gms.model.composites import gamma_frailty, ising
from gms.model.fit import Fit
from gms.model.model import Model

__all__ = ["Fit", "Model", "gamma_frailty", "ising"]
