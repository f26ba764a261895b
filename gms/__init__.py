"""Fast bootstrap and resampling inference for weighted M-estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names are imported when first used, so that only training pays for importing Lightning.
_HOMES = {
    "basics.errors": [
        "AccuracyWarning",
        "ConvergenceError",
        "ConvergenceWarning",
        "FileFormatError",
        "InputError",
        "SeparationError",
        "StatisticalWarning",
    ],
    "losses": ["Cox", "Huber", "NegativeBinomial", "Quantile"],
    "penalties": ["ElasticNet", "Lasso", "Penalty", "Ridge"],
    "weights.replicates": ["Replicates"],
    "model": ["Fit", "Model", "gamma_frailty", "ising"],
    "sources": ["Effects", "Joint", "Statistic"],
    "generator": ["Generator", "load", "train"],
    "generator.training.module": ["GeneratorModule"],
    "inference": [
        "CrossValidation",
        "Draws",
        "Network",
        "bootstrap",
        "cross_validate",
        "double_bootstrap",
        "side_by_side",
    ],
}
__all__ = ["datasets", *(name for names in _HOMES.values() for name in names)]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("gms.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"gms.{home}"), name)
    raise AttributeError(f"module 'gms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if TYPE_CHECKING:
    from gms import datasets
    from gms.basics.errors import *  # noqa: F403
    from gms.generator import *  # noqa: F403
    from gms.generator.training.module import GeneratorModule  # noqa: F401
    from gms.inference import *  # noqa: F403
    from gms.losses import Cox, Huber, NegativeBinomial, Quantile  # noqa: F401
    from gms.model import *  # noqa: F403
    from gms.penalties import ElasticNet, Lasso, Penalty, Ridge  # noqa: F401
    from gms.sources import *  # noqa: F403
    from gms.weights.replicates import Replicates  # noqa: F401
