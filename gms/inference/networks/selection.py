"""The extended BIC of each network on a penalty path."""

import torch
from torch import Tensor

from gms.objectives.base import Objective
from gms.solvers import Problem


def effective_size(problem: Problem, weights: Tensor) -> Tensor:
    """The cases that (B, n) weights keep, as (B, 1). With sampling weights it is Kish's count."""
    counts = weights.to(problem.mass) * problem.frequency
    squares = torch.where(counts > 0, problem.normalised(weights) ** 2 / counts, 0)
    return 1 / squares.sum(1, keepdim=True)


def ebic(objective: Objective, paths: Tensor, mass: Tensor, n: Tensor, gamma: float) -> Tensor:
    """For (B, L, p) estimates and row weights that sum to one, as (B, L).

    It is the sum over items of the EBIC that IsingFit gives each one's regression, so an edge,
    which is in two of them, counts twice.
    """
    item_weights = objective.as_composite().component_weights
    losses = torch.stack([objective.value(theta, mass) for theta in paths.to(mass).unbind(1)], 1)
    n_items = len(item_weights)
    cost = n.log() + 2 * gamma * n.new_tensor(n_items - 1).log()
    return 2 * n * losses / item_weights.mean() + 2 * (paths[..., n_items:] != 0).sum(2) * cost
