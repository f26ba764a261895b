"""Draws from this package's methods, as the result that `gms.bootstrap` gives."""

import numpy as np

from gms.basics.devices import check_memory
from gms.basics.errors import check_count
from gms.inference import Draws
from gms.inference.intervals import Sample
from gms.inference.origin import Origin
from gms.model import Model


def check_draws(name: str, n_draws: int, model: Model) -> int:
    n_draws = check_count(name, n_draws, least=2)
    check_memory(n_draws, len(model.description.index))
    return n_draws


def as_draws(
    model: Model, errors: np.ndarray, seed: int, *procedure: str, method: str | None = None
) -> Draws:
    """From draws of the estimate's error, (B, G * p), which are NaN where a draw failed."""
    weight_map = model.weight_map()
    estimate, kept = weight_map.params.ravel().copy(), np.flatnonzero(~np.isnan(errors).any(1))
    origin = Origin(weight_map, seed, len(errors), kept, procedure=procedure, default_method=method)
    return Draws(Sample(estimate, estimate + errors[kept]), model.description.index, origin)
