"""Coordinates in which the curvature is the identity."""

import torch
from torch import Tensor

from gms.losses import LinearObjective, Objective
from gms.tall import rowwise, triangle


def inverse_root(matrix: Tensor) -> Tensor:
    """R with R' M R = I, for a symmetric M whose rows may be on wildly different scales.

    Negative eigenvalues count by their size, and tiny ones are raised, so R is always finite.
    """
    scale = matrix.diagonal().abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)
    values, vectors = torch.linalg.eigh(matrix / scale / scale[:, None])
    values = values.abs().clamp(min=1e-13)
    return (vectors * values.rsqrt()) @ vectors.T / scale[:, None]


def design_basis(objective: Objective, prior: Tensor, n_terms: int) -> Tensor:
    """A basis that makes the design orthonormal, by QR so that conditioning is not squared."""
    identity = torch.eye(n_terms, dtype=prior.dtype, device=prior.device)
    if not isinstance(objective, LinearObjective):
        return identity
    weighted = rowwise(lambda block, mass: block * mass.sqrt()[:, None], objective.design, prior)
    return torch.linalg.solve_triangular(triangle(weighted), identity, upper=True)


def whiten(
    objective: Objective, prior: Tensor, eta: Tensor | None, theta: Tensor, basis: Tensor
) -> Tensor:
    """Refine `basis` so that the Hessian at `theta` is the identity in its coordinates."""
    origin = torch.zeros_like(basis[:1])
    return basis @ inverse_root(objective.around(theta, basis).hessian(origin, prior[None], eta)[0])


def flat_terms(curvature: Tensor, basis: Tensor, floor: float) -> Tensor:
    """Which terms, (B, p), move along directions whose whitened curvature is below `floor`."""
    values, vectors = torch.linalg.eigh(curvature.nan_to_num(0, 0, 0))
    flat = values <= values[:, :1].clamp(min=floor)
    movement = (basis @ (vectors * flat[:, None])).norm(dim=2) / basis.norm(dim=1)
    return movement > 0.05 * movement.amax(1, keepdim=True)
