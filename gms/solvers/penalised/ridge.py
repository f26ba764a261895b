"""Whole ridge paths for squared loss, from one eigendecomposition of each draw's Gram matrix."""

import torch
from torch import Tensor

# A draw goes to proximal Newton if a pivot is a smaller share of its diagonal than this.
LEAST_PIVOT = 1e-9


def ridge_path(gram: Tensor, moment: Tensor, scale: Tensor, lams: Tensor) -> tuple[Tensor, Tensor]:
    """Minimise x'Gx / 2 - m'x + lam |scale * x|^2 / 2 for each draw and level.

    Takes G (B, p, p), m and scale (B, p), and lams (L,). Returns the solutions (B, L, p), and
    which draws are conditioned well enough to trust them.
    """
    inside, outside = (scale[0] > 0).nonzero()[:, 0], (scale[0] == 0).nonzero()[:, 0]
    both = torch.cat([gram[:, :, inside], moment[..., None]], dim=2)
    # Unpenalised terms are linear in the others, so they can be eliminated.
    factor, singular = torch.linalg.cholesky_ex(gram[:, outside][:, :, outside])
    pivots = factor.diagonal(dim1=1, dim2=2).square() / gram.diagonal(dim1=1, dim2=2)[:, outside]
    slopes = torch.cholesky_solve(both[:, outside], factor)
    scale = scale[:, inside]
    reduced = (both[:, inside] - both[:, outside, :-1].mT @ slopes) / scale[..., None]
    reduced = reduced.nan_to_num_(0, 0, 0)
    matrix, target = reduced[..., :-1] / scale[:, None], reduced[..., -1]

    diagonal = matrix.diagonal(dim1=1, dim2=2)
    values, vectors = torch.linalg.eigh(matrix)
    path = (target[:, None] @ vectors / (values[:, None] + lams[:, None])) @ vectors.mT
    # Eigenvalues are accurate only relative to the largest.
    optimal = values[:, 0] + lams.min() > LEAST_PIVOT * diagonal.amax(1)
    path *= (diagonal > 0)[:, None] / scale[:, None]  # zero columns stay 0
    solution = path.new_empty(*path.shape[:2], gram.shape[1])
    solution[..., inside] = path
    solution[..., outside] = slopes[..., -1][:, None] - path @ slopes[..., :-1].mT
    return solution, optimal & (singular == 0) & (pivots > LEAST_PIVOT).all(1)
