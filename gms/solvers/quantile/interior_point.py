"""Weighted quantile regression for a batch, by a primal-dual interior-point method.

The linear program is: maximise sum w y a over 0 <= a <= 1, subject to X'(w a) = target.
Its multipliers are the coefficients, and a is one for rows above the plane and zero below.
Steps are Mehrotra's predictor and corrector, as in Portnoy and Koenker (1997).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gms.designs.design import Design
from gms.solvers.newton import damped_cholesky, solve_factored
from gms.solvers.solution import Status

# The duality gap, relative to the loss.
TOLERANCE = 1e-9
# Mehrotra's steps can jam against a bound. After more of them than a solve usually takes, every
# few steps one only returns to the central path.
USUAL_STEPS, CENTRING_EVERY = 30, 5


@dataclass(frozen=True, eq=False)
class OwnRows:
    """A small design for each draw, (B, k, p), with the products of a `Design`."""

    matrix: Tensor

    def predictor(self, theta: Tensor, offset: None) -> Tensor:
        return (theta[:, None] @ self.matrix.mT)[:, 0]

    def transposed_product(self, values: Tensor) -> Tensor:
        return (values[:, None] @ self.matrix)[:, 0]

    def gram(self, weights: Tensor) -> Tensor:
        return self.matrix.mT @ (self.matrix * weights[..., None])


def interior_point(
    design: Design | OwnRows,
    response: Tensor,
    weights: Tensor,
    quantile: Tensor,
    target: Tensor,
    typical: float,
    max_steps: int = 200,
) -> tuple[Tensor, Tensor, Tensor]:
    """Coefficients (B, p), a (B, n) and statuses, starting from coefficients of zero.

    The design should be near orthonormal, and weights near one. `typical` is a typical loss of
    one row, below a tiny share of which the gap counts as closed.
    """
    coefficients, shares = torch.zeros_like(target), torch.zeros_like(weights)
    status = torch.full((len(weights),), Status.NOT_CONVERGED, device=weights.device)
    live = torch.arange(len(weights), device=weights.device)

    beta, a = coefficients.clone(), (1 - quantile).expand_as(weights).clone()
    residual = weights * response
    cushion = residual.abs().mean(1, keepdim=True) * 0.3 + 1e-6 * typical
    below, above = (-residual).clamp_(min=0) + cushion, residual.clamp_(min=0) + cushion
    rest = 1 - a
    for number in range(max_steps):
        residual = above - below
        gap = (a * below).addcmul_(rest, above).sum(1, keepdim=True)
        loss = (quantile * residual).sub_(residual.clamp(max=0)).sum(1, keepdim=True)
        unmet = target - design.transposed_product(weights * a)
        closed = gap <= TOLERANCE * (loss + 1e-4 * typical * weights.shape[1])
        done = closed[:, 0] & (unmet.abs().amax(1) <= 1e-8 * weights.shape[1])
        going = ~done & (gap[:, 0] < 1e6 * typical * weights.shape[1])
        if not going.all():
            coefficients[live[done]], shares[live[done]] = beta[done], a[done]
            status[live[done]] = Status.CONVERGED
            if not going.any():
                break
            live, beta, a, rest, below, above = (
                t[going] for t in (live, beta, a, rest, below, above)
            )
            weights, quantile, target = weights[going], quantile[going], target[going]
            residual, gap, unmet = residual[going], gap[going], unmet[going]
            design = OwnRows(design.matrix[going]) if isinstance(design, OwnRows) else design
        centring = number >= USUAL_STEPS and number % CENTRING_EVERY == 0
        _step(design, weights, (beta, a, rest, below, above), residual, gap, unmet, centring)
    return coefficients, shares, status


def _step(
    design: Design | OwnRows,
    weights: Tensor,
    state: tuple[Tensor, Tensor, Tensor, Tensor, Tensor],
    residual: Tensor,
    gap: Tensor,
    unmet: Tensor,
    centring: bool,
) -> None:
    """Advance the state in place. At the optimum a * below = (1 - a) * above = 0."""
    beta, a, rest, below, above = state
    stiffness = (below / a).addcdiv_(above, rest).reciprocal_()
    weighted = stiffness * weights
    normal = design.gram(weighted * weights)
    factor = damped_cholesky(normal, 1e-15 * normal.diagonal(dim1=1, dim2=2).amax(1))

    def direction(pull: Tensor) -> tuple[Tensor, Tensor]:
        change = solve_factored(factor, design.transposed_product(weighted * pull) - unmet)
        return change, (stiffness * pull).addcmul_(
            weighted, design.predictor(change, None), value=-1
        )

    # Changes are held relative to the variable, so a step's length is read off their minimum.
    _, move = direction(residual)
    up, down = move / a, move / rest
    primal = _length(torch.minimum(up.amin(1), -down.amax(1)))
    dual = _length(torch.minimum(-1 - up.amax(1), down.amin(1) - 1))
    d_below, d_above = (-below).addcmul_(below, up, value=-1), (-above).addcmul_(above, down)
    predicted = torch.addcmul(a, primal, move).mul_(torch.addcmul(below, dual, d_below))
    predicted.addcmul_(torch.addcmul(rest, primal, -move), torch.addcmul(above, dual, d_above))
    barrier = (predicted.sum(1, keepdim=True) / gap) ** 3 * gap / (2 * weights.shape[1])

    if centring:
        barrier, move = gap / (2 * weights.shape[1]), torch.zeros_like(move)

    aim_below = torch.addcmul(barrier, move, d_below, value=-1).div_(a)
    aim_above = torch.addcmul(barrier, move, d_above).div_(rest)
    change, move = direction((residual + aim_below).sub_(aim_above))
    up, down = move / a, move / rest
    d_below = aim_below.sub_(below).addcmul_(below, up, value=-1)
    d_above = aim_above.sub_(above).addcmul_(above, down)
    primal = _length(torch.minimum(up.amin(1), -down.amax(1)))
    dual = _length(torch.minimum((d_below / below).amin(1), (d_above / above).amin(1)))
    a.addcmul_(primal, move)
    rest.addcmul_(primal, move, value=-1)
    below.addcmul_(dual, d_below)
    above.addcmul_(dual, d_above)
    beta.addcmul_(dual, change)


def _length(steepest_fall: Tensor) -> Tensor:
    """The longest step, up to one, that stops just short of a bound."""
    return (0.9995 / (-steepest_fall).clamp(min=0.9995))[:, None]
