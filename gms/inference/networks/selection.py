"""The extended BIC of each network on a penalty path."""

import torch
from torch import Tensor

from gms.solvers import Problem


def ebic(problem: Problem, paths: Tensor, weights: Tensor, n_items: int, gamma: float) -> Tensor:
    """For (B, L, p) estimates under (B, n) row weights, as (B, L).

    It is the sum over items of the EBIC that IsingFit gives each one's regression, so an edge,
    which is in two of them, counts twice. With sampling weights, n is Kish's effective size.
    """
    weights, objective = weights.to(problem.mass), problem.objective
    mass = problem.normalised(weights)
    counts = weights * problem.frequency
    n = 1 / torch.where(counts > 0, mass**2 / counts, 0).sum(1, keepdim=True)
    losses = torch.stack([objective.value(theta, mass) for theta in paths.to(mass).unbind(1)], 1)
    losses = losses / objective.as_composite().component_weights.mean()
    n_edges = (paths[..., n_items:] != 0).sum(2).to(mass)
    return 2 * n * losses + 2 * n_edges * (n.log() + 2 * gamma * n.new_tensor(n_items - 1).log())
