"""Resampling and stochastic-gradient inference on a `gms.Model`."""

from gms.toolkit import Estimate

# The functions armb, blb and srb take the place of their modules, which must all be loaded here.
from resampling.armb.method import armb
from resampling.blb import blb, subsampling
from resampling.common.estimate import from_runs
from resampling.comparison import compare, plot_comparison
from resampling.composite.method import composite_sgd
from resampling.online.method import Online, parallel_t, random_scaling
from resampling.srb import residual_bootstrap, srb
from resampling.wild.hypothesis import wild_test
from resampling.wild.method import wild_bootstrap

__all__ = [
    "Estimate",
    "Online",
    "armb",
    "blb",
    "compare",
    "composite_sgd",
    "from_runs",
    "parallel_t",
    "plot_comparison",
    "random_scaling",
    "residual_bootstrap",
    "srb",
    "subsampling",
    "wild_bootstrap",
    "wild_test",
]
