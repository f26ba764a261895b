"""What the processes of a distributed run must share."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch.strategies import Strategy

from gms.basics.errors import InputError
from gms.generator.storage.fingerprint import same_data
from gms.generator.training.task import Task


def agreed(strategy: Strategy, seed: int, task: Task, identity: dict[str, Any]) -> tuple[int, Task]:
    """The first rank's seed and subgroups. Another's may differ by its seed, or by rounding."""
    data, fixed = (
        identity["data"],
        [identity[part] for part in ("terms", "loss", "scheme", "lam or eta")],
    )
    first_data, first_fixed = strategy.broadcast((data, fixed))
    if not strategy.reduce_boolean_decision(same_data(data, first_data) and fixed == first_fixed):
        raise InputError(
            "The ranks have different models or options. Each needs the same whole data, in the "
            "same order: it is the weights that they share out."
        )
    coverage, cpu = task.coverage, torch.device("cpu")
    own = (seed, coverage.groups, coverage.folds, task.frame.to(cpu), task.anchor)
    first_seed, groups, folds, frame, anchor = strategy.broadcast(own)
    errors = strategy.broadcast((task.subgroup_error, task.contrast_error))
    if first_seed == seed and np.all(groups.of_row == coverage.groups.of_row):
        return seed, task
    coverage = replace(coverage, groups=groups, folds=folds)
    return first_seed, Task(
        task.solver, coverage, frame.to(task.frame.centre.device), anchor, *errors
    )
