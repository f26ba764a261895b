"""The generative sampler: a network that learns the map from weights to estimates."""

from gms.generator.generator import Generator, load
from gms.generator.training.train import train

__all__ = ["Generator", "load", "train"]
