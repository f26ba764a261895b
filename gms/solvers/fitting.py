"""The full-data fit of a smooth, unpenalised loss, to machine precision or not at all."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gms import tall
from gms.errors import ConvergenceError, InputError, SeparationError, listed
from gms.grid import Setting
from gms.losses import LinearObjective, Objective
from gms.solvers.base import Status, shortest_decimal
from gms.solvers.lbfgs import Lbfgs
from gms.solvers.newton import CURVATURE_FLOOR, MAX_STEPS, exceeds, newton
from gms.solvers.whitening import design_basis, flat_terms, whiten
from gms.tall import Matrix

MAX_GRADIENT_STEPS = 40


def rough_fit(objective: LinearObjective, prior: Tensor, basis: Tensor) -> Tensor:
    """Least squares on the linked response, given the design's orthonormal basis."""
    target = objective.loss.rough_predictor(objective.response)
    if objective.offset is not None:
        target = target - objective.offset
    return basis @ ((prior * target) @ (objective.design @ basis))


def typical_variance(scores: Matrix, prior: Tensor, theta: Tensor, basis: Tensor) -> float:
    """The sandwich variance along an average whitened direction, kept above rounding error."""
    size = torch.linalg.lstsq(basis.cpu(), theta.cpu()[:, None], rcond=0, driver="gels").solution
    # It only sets tolerances, so some of many rows will do.
    rows = some_rows(prior, 1 + tall.MAX_HELD_CELLS // 8 // len(theta))
    spread = (scores[rows] * prior[rows, None]).square().sum(0).mean() / prior[rows].sum()
    return max(float(spread), 1e-19 * float(size.square().sum()), 1e-280)


def fit_smooth(
    objective: Objective, prior: Tensor, setting: Setting, start: Tensor, terms: Sequence[str]
) -> tuple[Tensor, Tensor]:
    """The minimiser, and a basis that whitens the Hessian there."""
    theta, basis = start, design_basis(objective, prior, len(terms))
    origin = torch.zeros_like(start)
    # A built-in loss starts close. A user's start may be far off, where the curvature says
    # little about the minimum, so the first rounds only travel.
    budgets = [5, 10, MAX_STEPS]
    if isinstance(objective, LinearObjective):
        theta, budgets = rough_fit(objective, prior, basis), [MAX_STEPS]
    elif (near := objective.approach(prior, start)) is not None:
        theta, budgets = near, [MAX_STEPS]
    if objective.steady and (found := _by_gradients(objective, prior, setting.eta, theta, basis)):
        return _tidied(*found)
    for budget in budgets:
        if len(budgets) > 1:
            _check_derivatives(objective, prior, theta)
        if not (isinstance(objective, LinearObjective) and objective.loss.location):
            basis = whiten(objective, prior, setting.eta, theta, basis)
        local = objective.around(theta, basis)
        variance = typical_variance(local.scores(origin, setting.eta), prior, theta, basis)
        moved, status = newton(local, prior[None], setting, origin[None], variance, budget)
        theta = theta + basis @ moved[0]
        if status[0] == Status.CONVERGED:
            return _tidied(theta, whiten(objective, prior, setting.eta, theta, basis))

    curvature = local.hessian(moved, prior[None], setting.eta)
    flat = flat_terms(curvature, basis, CURVATURE_FLOOR)[0]
    if torch.linalg.eigvalsh(curvature.nan_to_num(0, 0, 0))[0, 0] < -1e-3:
        raise saddle_error(terms, flat)
    if status[0] == Status.NOT_CONVERGED and exceeds(curvature, CURVATURE_FLOOR)[0]:
        raise ConvergenceError(
            f"The fit did not converge in {MAX_STEPS} Newton steps; it is least determined in "
            f"{_named(terms, flat)}. The loss must be smooth and have a minimum: check it and "
            "the starting values, or add a penalty."
        )
    raise separation_error(terms, flat)


def _tidied(theta: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Rounding leaves an error in each term that goes with the size of the whole fit."""
    size = torch.linalg.solve_ex(basis, theta).result.norm().nan_to_num(0, 0)
    return shortest_decimal(theta, 1e-14 * size * basis.norm(dim=1)), basis


def _by_gradients(
    objective: Objective, prior: Tensor, eta: Tensor | None, start: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor] | None:
    """`fit_smooth` with one whole Hessian, unless there is any doubt about the result."""
    rows = some_rows(prior, max(8 * len(start), tall.MAX_HELD_CELLS // 4 // len(start)))
    origin, weights = torch.zeros_like(start), prior[rows] / prior[rows].sum()
    sampled = objective.rows(rows).around(start, basis).hessian(origin[None], weights[None], eta)
    if (root := _inverse_cholesky(sampled[0], 1e-7)) is None:
        return None
    local, search = objective.around(start, basis := basis @ root), Lbfgs(origin[None])
    # Near enough for the Hessian to be that of the minimum, which a last Newton step then reaches.
    limit = min(1e-16, 1e-9 * typical_variance(local.scores(origin, eta), prior, start, basis))
    for _ in range(MAX_GRADIENT_STEPS):
        gradient = local.gradient(search.points, prior[None], eta)
        if not gradient.square().sum() > limit:
            break
        search.advance(gradient)
    if not gradient.square().sum() <= limit:
        return None
    # With little curvature left, it may be on the way to infinity.
    if (root := _inverse_cholesky(local.hessian(search.points, prior[None], eta)[0], 1e-3)) is None:
        return None
    return start + basis @ (search.points[0] - gradient[0] @ root @ root.T), basis @ root


def _inverse_cholesky(matrix: Tensor, floor: float) -> Tensor | None:
    """R with R' M R = I, if every eigenvalue is above `floor`."""
    if not exceeds(matrix[None], floor)[0]:
        return None
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrix).T, identity, upper=True)


def some_rows(prior: Tensor, count: int) -> Tensor:
    """At least `count` rows that have weight, or all of them: a random one from each run."""
    rows = prior.nonzero()[:, 0]
    run = max(1, len(rows) // count)
    # Even spacing would meet a single arm or season, where those alternate.
    places = torch.randint(run, (len(rows) // run,), generator=torch.Generator().manual_seed(0))
    return rows[(places + run * torch.arange(len(places))).to(rows.device)]


def _named(terms: Sequence[str], marked: Tensor) -> str:
    return listed(term for term, mark in zip(terms, marked.tolist(), strict=True) if mark)


def saddle_error(terms: Sequence[str], flat: Tensor) -> ConvergenceError:
    return ConvergenceError(
        f"The fit stopped where the loss curves downwards in {_named(terms, flat)}: at a "
        "saddle point, or on a slope without end. Start elsewhere, breaking any symmetry."
    )


def separation_error(terms: Sequence[str], flat: Tensor) -> SeparationError:
    names = _named(terms, flat)
    return SeparationError(
        f"No finite, unique estimate exists for {names}: the loss is flat there, or keeps "
        "falling. The usual cause is separation, where these terms predict the response "
        "perfectly on some rows, such as a level with no events. Drop or merge the terms, or "
        "add a penalty such as gms.Ridge."
    )


def _check_derivatives(objective: Objective, prior: Tensor, theta: Tensor) -> None:
    hessian = objective.hessian(theta[None], prior[None])
    if not hessian.isfinite().all():
        raise InputError(
            "The loss has non-finite derivatives at the starting values or near them. Start "
            "elsewhere, or write the loss in a form that cannot overflow."
        )
    if not hessian.any():
        raise InputError(
            "The loss has no curvature: it is not smooth, or the data are separated. A loss of "
            "your own must be twice differentiable. For absolute or check loss, use gms.Quantile."
        )
