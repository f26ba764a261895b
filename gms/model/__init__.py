"""Models: formulas and arrays in, checked problems and their fits out."""

from gms.model.fit import Fit
from gms.model.model import Model

__all__ = ["Fit", "Model"]
