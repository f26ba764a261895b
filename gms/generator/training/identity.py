"""What a network is learning, so that a checkpoint cannot resume as something else."""

from collections.abc import Callable
from operator import eq
from typing import Any

import torch

from gms.basics.errors import InputError
from gms.generator.network.core import Core
from gms.generator.storage.fingerprint import fingerprint, same_data, same_effects, same_fits
from gms.generator.storage.header import write_architecture
from gms.generator.training.task import Coverage
from gms.model import Model
from gms.weights.base import same_identity

FITS, EFFECTS = "loss or penalty", "loss or penalty away from the fit"


def identity(model: Model, core: Core, coverage: Coverage) -> dict[str, Any]:
    """Tensors and plain values only, which load without running a pickle's code."""
    grid, folds = core.knots.grid, coverage.folds
    return {
        "terms": model.terms,
        "loss": model.description.loss,
        "data": fingerprint(model),
        "lam or eta": [f"{value:.8g}" for point in grid.points for value in point if value],
        FITS: core.fits,
        "scheme": coverage.scheme.identity(coverage.groups),
        "cover of a double bootstrap": bool(coverage.double),
        "folds": None if folds is None else folds.tolist(),
        "subgroups": torch.from_numpy(coverage.groups.of_row),
        "network": write_architecture(core.architecture),
        EFFECTS: core.first_order_effects(0),
    }


def check_same_identity(saved: dict[str, Any], own: dict[str, Any], core: Core) -> None:
    tests: dict[str, Callable[[Any, Any], bool]] = {
        "scheme": same_identity,
        "data": same_data,
        FITS: lambda one, other: same_fits(one, other, core.first_order_sd().cpu()),
        "subgroups": torch.equal,
        EFFECTS: same_effects,
    }
    for part, before in saved.items():
        if not tests.get(part, eq)(
            own.get(part), before.cpu() if torch.is_tensor(before) else before
        ):
            raise InputError(
                f"The checkpoint is of another run: it differs in its {part}. Resume with the "
                "same model and options, or name another checkpoint file."
            )
