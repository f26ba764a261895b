"""Pairing a rare level's rows, since one that is alone in its subgroup cannot enter its Hessian."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from gms.designs.blocks import materialised
from gms.objectives.base import Objective
from gms.weights.partition import Partition

# Pairs halve a level's weights. With this many rows, that moves its standard error by under 2%.
MIN_ROWS = 30
# A level with more rows for each subgroup than this is hardly ever alone in one.
ROWS_A_GROUP = 6
PASSES = 3


def paired(partition: Partition, objective: Objective, rng: np.random.Generator) -> Partition:
    """Swap each lone row of a rare level to a subgroup that has another.

    The cells are then cut by level, so that balancing keeps each subgroup's count of each.
    """
    most = min(ROWS_A_GROUP * partition.size, objective.n_rows // 10)
    levels = [level for level in _levels(objective) if MIN_ROWS <= level.sum() <= most]
    if not levels or 2 * (plain := ~np.any(levels, axis=0)).sum() < len(plain):
        return partition
    member, group = np.column_stack(levels), partition.group.copy()
    counts = np.column_stack([np.bincount(group, level, partition.size) for level in levels])
    cell = np.zeros(partition.size, dtype=np.int64)
    cell[group] = partition.cell
    for _ in range(PASSES):
        for row in np.flatnonzero((member & (counts[group] == 1)).any(1)):
            home, own = group[row], counts[:, member[row]]
            # The change in the number of lone rows, for a move to each subgroup.
            change = (own == 0).sum(1) - (own == 1).sum(1) + (own[home] == 2).sum()
            change = change - (own[home] == 1).sum() + rng.random(len(own)) / 2
            change[(cell != cell[home]) | (np.arange(len(own)) == home)] = np.inf
            away = change.argmin()
            if change[away] < 0 and len(partners := np.flatnonzero(plain & (group == away))):
                group[row], group[rng.choice(partners)] = away, home
                counts[home] -= member[row]
                counts[away] += member[row]
    cells = partition.cell
    for level in levels:
        cells = pd.factorize(2 * cells + level)[0]
    return replace(partition, group=group, cell=cells)


def _levels(objective: Objective) -> Iterator[np.ndarray]:
    """The rows where a column is not zero, and those that a run of dummies leaves out."""
    for array in objective.data:
        if len(array.shape) == 2 and len(array) == objective.n_rows:
            run = np.zeros(objective.n_rows, dtype=bool)
            for column in materialised(array).cpu().numpy().T:
                yield (used := column != 0)
                if (run & used).any():
                    yield ~run
                    run = used
                else:
                    run = run | used
            yield ~run
