"""Safeguarded Newton steps for a batch: slow, sure, and able to say why a solve failed."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gms.basics.grid import Setting
from gms.objectives.base import Objective
from gms.solvers.solution import Status

MAX_STEPS = 300
# Whitened curvature below this means that the minimum is at infinity or is not unique.
CURVATURE_FLOOR = 1e-9
MIN_DAMPING = 1e-13
# A solve has converged when its gain and its squared step are these shares of the variance.
FINAL_GAIN, FINAL_STEP = 1e-9, 1e-8
# Armijo's share of the promised gain that a step must bring, and the rounding of a loss's value.
SUFFICIENT_GAIN, VALUE_ROUNDING = 1e-4, 1e-11


@dataclass(frozen=True)
class Proposal:
    """A step for each draw, the fall in value that it promises, and the draw's state."""

    step: Tensor
    gain: Tensor
    status: Tensor


def descend(
    value: Callable[[Tensor, Tensor], Tensor],
    propose: Callable[[Tensor, Tensor, Tensor], Proposal],
    start: Tensor,
    max_steps: int = MAX_STEPS,
) -> tuple[Tensor, Tensor]:
    """Follow proposals with a line search, and return the points and their statuses.

    Both functions take points and the numbers of their draws. `propose` also takes a damping,
    which grows while steps overshoot and fades when they do not.
    """
    points = start.clone()
    status = torch.full((len(start),), Status.NOT_CONVERGED, device=start.device)
    live = torch.arange(len(start), device=start.device)
    damping = start.new_full((len(start),), MIN_DAMPING)
    for _ in range(max_steps):
        proposal = propose(points[live], live, damping[live])
        status[live] = proposal.status
        done = proposal.status == Status.CONVERGED
        points[live[done]] += proposal.step[done]
        going = (proposal.status == Status.NOT_CONVERGED) & proposal.gain.isfinite()
        live, step = live[going], proposal.step[going]
        if not len(live):
            break
        length = _backtrack(value, points[live], live, step, proposal.gain[going])
        points[live] += length[:, None] * step
        raised = (damping[live] / length.clamp(min=1e-12)).clamp(1e-6, 1e12)
        damping[live] = torch.where(length < 1, raised, (damping[live] / 10).clamp(min=MIN_DAMPING))
    return points, status


def _backtrack(
    value: Callable[[Tensor, Tensor], Tensor],
    points: Tensor,
    draws: Tensor,
    step: Tensor,
    gain: Tensor,
) -> Tensor:
    """The longest of 1, 1/4, 1/16, ... that lowers the value enough, or zero."""
    current = value(points, draws)
    length = torch.ones_like(gain)
    # A short step whose gain is lost in rounding cannot be judged by value, and needs no judging.
    trying = ((gain > VALUE_ROUNDING * current.abs()) | (gain < 0)).nonzero()[:, 0]
    for _ in range(30):
        if not len(trying):
            break
        trial = value(points[trying] + length[trying, None] * step[trying], draws[trying])
        trying = trying[~(trial <= (current - SUFFICIENT_GAIN * length * gain)[trying])]
        length[trying] /= 4
    length[trying] = 0
    return length


def damped_cholesky(matrices: Tensor, damping: Tensor) -> Tensor:
    """Factors of M + damping I, with more damping wherever that is not positive definite."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    factors, failed = torch.linalg.cholesky_ex(matrices + damping[:, None, None] * identity)
    if (failed := failed > 0).any():
        values = torch.linalg.eigvalsh(matrices[failed].nan_to_num(0, 0, 0))
        shift = 2 * values[:, 0].abs() + 1e-12 * values[:, -1].abs() + damping[failed]
        shifted = matrices[failed] + shift[:, None, None] * identity
        factors[failed] = torch.linalg.cholesky_ex(shifted).L
    return factors


def solve_factored(factors: Tensor, vectors: Tensor) -> Tensor:
    # Two triangular solves are three times faster than cholesky_solve on a CPU.
    half = torch.linalg.solve_triangular(factors, vectors[..., None], upper=False)
    return torch.linalg.solve_triangular(factors.mT, half, upper=True)[..., 0]


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each small matrix times its own vector, which is quicker than a batched product."""
    return (matrices * vectors[:, None]).sum(2)


def exceeds(matrices: Tensor, floor: float) -> Tensor:
    """Whether every eigenvalue of each matrix is above `floor`."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.linalg.cholesky_ex(matrices - floor * identity).info == 0


def newton(
    objective: Objective,
    weights: Tensor,
    setting: Setting,
    start: Tensor,
    variance: float,
    max_steps: int = MAX_STEPS,
) -> tuple[Tensor, Tensor]:
    """Minimise a whitened objective. `variance` is the estimate's, along a typical direction."""

    def value(points: Tensor, draws: Tensor) -> Tensor:
        return objective.value(points, weights[draws], setting[draws].eta)

    def propose(points: Tensor, draws: Tensor, damping: Tensor) -> Proposal:
        at = (points, weights[draws], setting[draws].eta)
        gradient, hessian = objective.gradient(*at), objective.jacobian(*at)
        step = -solve_factored(damped_cholesky(hessian, damping), gradient)
        gain = -(gradient * step).sum(1)
        status = torch.full_like(draws, Status.NOT_CONVERGED)
        close = (gain <= FINAL_GAIN * variance) & (damping <= CURVATURE_FLOOR)
        curved = exceeds(hessian[close], CURVATURE_FLOOR)
        # On the way to infinity the gain vanishes but the steps do not.
        arrived = step[close].square().sum(1) <= FINAL_STEP * variance
        settled = torch.where(arrived, Status.CONVERGED, Status.NOT_CONVERGED)
        status[close] = torch.where(curved, settled, Status.UNIDENTIFIED)
        return Proposal(step, gain, status)

    return descend(value, propose, start, max_steps)
