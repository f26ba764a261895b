"""The l1-penalised quadratic step of proximal Newton, by a batched active-set method."""

import torch
from torch import Tensor

from gms.solvers.newton import damped_cholesky, solve_factored


def steepest_slope(point: Tensor, gradient: Tensor, strength: Tensor) -> Tensor:
    """The smallest subgradient of the smooth part plus the l1 part: zero at a minimum."""
    at_zero = gradient - gradient.clamp(-strength, strength)
    return torch.where(point == 0, at_zero, gradient + strength * point.sign())


def l1_quadratic_step(
    hessian: Tensor, gradient: Tensor, point: Tensor, strength: Tensor, damping: Tensor
) -> Tensor:
    """Lower g'd + d'(H + damping I)d / 2 + sum strength |point + d|, and return point + d.

    Terms that are non-zero, or want to be, keep their sign. The method moves towards the minimum
    for those signs, fixes a term at zero when it gets there, and goes on until none does.
    """
    slope = steepest_slope(point, gradient, strength)
    sign = torch.where(point == 0, -slope.sign(), point.sign())
    free = (sign != 0) | (strength == 0)
    result = point.clone()
    live = torch.arange(len(point), device=point.device)
    for _ in range(point.shape[1] + 1):
        mask = free.to(point.dtype)
        system = hessian * mask[:, None] * mask[..., None] + torch.diag_embed(1 - mask)
        step = -solve_factored(damped_cholesky(system, damping), slope * mask)
        crossing = free & (strength > 0) & (sign * (point + step) < 0)
        room = torch.where(crossing, -point / step, 1.0)
        length = room.amin(1, keepdim=True)
        stopped = crossing & (room <= length)
        result[live] = point = torch.where(stopped, 0, point + length * step)
        again = crossing.any(1)
        if not again.any():
            break
        slope, free = slope * (1 - length), free & ~stopped
        live, point, slope, free, sign = (t[again] for t in (live, point, slope, free, sign))
        hessian, strength, damping = hessian[again], strength[again], damping[again]
    return result
