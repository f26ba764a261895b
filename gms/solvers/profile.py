"""Ends of profile-likelihood intervals, for all terms and both sides as one batch."""

import torch
from torch import Tensor

from gms.basics.devices import chunk_size
from gms.basics.errors import ConvergenceWarning, listed, warn
from gms.objectives.base import Objective
from gms.solvers.base import Solver
from gms.solvers.newton import Proposal, damped_cholesky, descend, solve_factored
from gms.solvers.solution import Status


def profile_ends(solver: Solver, point: int, variance: float, cutoff: float) -> Tensor:
    """Where each term's signed root deviance reaches -cutoff and cutoff, as (2, p).

    `variance` is the dispersion over the number of observations.
    """
    problem, fit = solver.problem, solver.coordinates(point)
    theta, basis = fit.centre, fit.basis
    local, eta = problem.objective.in_coordinates(fit), solver.setting_at(point).eta
    # In whitened coordinates, fixing a term fixes the distance along its row of the basis.
    axes = basis / basis.norm(dim=1, keepdim=True)
    size = chunk_size(local.n_rows + len(theta) ** 2, theta.device, least=8)
    distances = [
        _distances(local, problem.mass[None], eta, part, variance, cutoff)
        for part in torch.cat([-axes, axes]).split(size)
    ]
    margins = torch.cat(distances).view(2, -1) * basis.norm(dim=1)
    if (lost := margins.isnan().any(0)).any():
        names = listed(term for term, failed in zip(problem.terms, lost, strict=True) if failed)
        warn(f"The profile likelihood of {names} has an end that is NaN.", ConvergenceWarning)
    return theta + margins * theta.new_tensor([[-1], [1]])


def _distances(
    objective: Objective,
    mass: Tensor,
    eta: Tensor | None,
    axes: Tensor,
    variance: float,
    cutoff: float,
) -> Tensor:
    """Newton's method on the root deviance, which is nearly linear in the distance."""
    identity = torch.eye(axes.shape[1], dtype=axes.dtype, device=axes.device)

    def value(points: Tensor, draws: Tensor) -> Tensor:
        return objective.value(points, mass.expand(len(points), -1), eta)

    def propose(points: Tensor, draws: Tensor, damping: Tensor) -> Proposal:
        weights, along = mass.expand(len(points), -1), axes[draws, :, None] * axes[draws, None]
        across = identity - along
        gradient = (across @ objective.gradient(points, weights, eta)[..., None])[..., 0]
        hessian = across @ objective.jacobian(points, weights, eta) @ across + along
        step = -solve_factored(damped_cholesky(hessian, damping), gradient)
        gain = -(gradient * step).sum(1)
        return Proposal(step, gain, torch.where(gain < 1e-6 * variance, 0, Status.NOT_CONVERGED))

    least = objective.value(torch.zeros_like(axes[:1]), mass, eta)
    distance = torch.full_like(axes[:, 0], cutoff * variance**0.5)
    points = distance[:, None] * axes
    for _ in range(40):
        points, status = descend(value, propose, points)
        weights = mass.expand(len(points), -1)
        root = (2 * (objective.value(points, weights, eta) - least) / variance).sqrt()
        slope = (objective.gradient(points, weights, eta) * axes).sum(1) / (variance * root)
        stretch = (1 + (cutoff - root) / (slope * distance)).clamp(0.5, 2)
        distance, points = distance * stretch, points * stretch[:, None]
        settled = ((root - cutoff).abs() < 1e-4) & (status == Status.CONVERGED)
        if settled.all():
            break
    return torch.where(settled, distance, torch.nan)
