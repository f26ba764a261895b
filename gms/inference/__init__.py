"""Procedures on a weight map, and their results."""

from gms.inference.cross_validation import CrossValidation, cross_validate
from gms.inference.draws import Draws
from gms.inference.network import Network
from gms.inference.resample import bootstrap, double_bootstrap

__all__ = ["CrossValidation", "Draws", "Network", "bootstrap", "cross_validate", "double_bootstrap"]
