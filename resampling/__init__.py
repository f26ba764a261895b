"""Resampling and stochastic-gradient inference on a `gms.Model`."""

from resampling.comparison import compare, plot_comparison
from resampling.composite import composite_sgd
from resampling.estimate import Estimate, from_runs
from resampling.online import Online, parallel_t, random_scaling
from resampling.residuals import residual_bootstrap, srb
from resampling.robbins_monro import armb
from resampling.subsets import blb, subsampling
from resampling.wild import wild_bootstrap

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
]
