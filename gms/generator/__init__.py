"""The generative sampler: a network that learns the map from weights to estimates.

Imports point one way: training/ uses `Generator`, which uses storage/, validation/ and network/,
and each of those uses only the ones after it.
"""

from gms.generator.generator import Generator, load
from gms.generator.training.train import train

__all__ = ["Generator", "load", "train"]
