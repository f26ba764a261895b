"""The integrative loss: the weighted objective itself, averaged over random weights."""

from dataclasses import replace

import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.devices import precise_device
from gms.generator.network.knots import GridPosition
from gms.generator.network.layers import full_precision
from gms.generator.training.preparation import Preparation
from gms.generator.training.recipe import Recipe
from gms.generator.training.row_batches import AllRows, Batch, SomeRows
from gms.solvers.newton import solve_factored

# A Newton step for each draw costs p cubed. Its Hessian gets this share of ridge, to stay solvable.
MAX_NEWTON_TERMS, RIDGE = 100, 0.01
# A draw's gradient is cut to this many times the median, so that wild weights do not rule a step.
MAX_GRADIENT = 4
# The curvature along a gradient is measured this far along it, and kept to this range.
SECANT_STEP, FLATTEST, STEEPEST = 0.5, 0.125, 3.0


class IntegrativeLoss:
    """The objective on one device, as a function of a batch of `predict_points` outputs."""

    def __init__(self, prepared: Preparation, device: torch.device, recipe: Recipe) -> None:
        problem, groups = prepared.solver.problem, prepared.domain.groups
        self.device, home, basis = device, precise_device(device), prepared.coordinates.basis
        self.anchor, self.coordinates = prepared.anchor.to(device), prepared.coordinates.to(home)
        group, penalty = torch.from_numpy(groups.of_row), problem.penalty
        self.penalty = penalty and penalty.on_groups(group, groups.size).to(home)
        self.loss_scale, self.hessian = prepared.loss_scale.float().to(device), None
        if self.anchor.threshold is not None and len(basis) <= MAX_NEWTON_TERMS:
            # Zeros forbid whitening, so correlated terms would otherwise learn very slowly.
            hessian = prepared.solver.linearise(len(prepared.anchor.centre) // 2).hessian
            assert hessian is not None
            hessian = basis.T @ hessian @ basis
            ridge = RIDGE * hessian.diagonal().mean().expand(len(hessian))
            self.hessian = (hessian + torch.diag(ridge)).float().to(device)
        self.inverse = None
        if not problem.objective.has(Capability.VALUE):
            # Equations have no downhill: only the inverse Jacobian says where their root lies.
            middle = len(prepared.anchor.centre) // 2
            at = prepared.coordinates.points(prepared.solver.fits[middle])[None]
            local = problem.objective.in_coordinates(prepared.coordinates)
            jacobian = local.jacobian(
                at, problem.mass[None], prepared.solver.setting_at(middle).eta
            )
            self.inverse = torch.linalg.inv(jacobian[0]).float().to(device)
        self.rows: AllRows | SomeRows = (
            SomeRows(prepared, device, recipe.row_batch_size)
            if recipe.row_batch_size and recipe.row_batch_size < problem.objective.n_rows
            else AllRows(prepared, device, recipe.anchored)
        )
        self.secant = recipe.secant and isinstance(self.rows, AllRows)

    def value(self, points: Tensor, batch: Batch) -> Tensor:
        """The mean objective, differentiable by autograd."""
        with full_precision(self.device):
            points = self.anchor.soft_threshold(points, batch.position)
            batch = self._normalised(batch)
            values, lam = self.rows.value(points, batch), batch.setting.lam
            if self.penalty is not None and lam is not None:
                theta = self.coordinates.params(points)
                penalty = self.penalty.value(theta, self._scale(batch), lam.to(theta))
                values = values + penalty.to(values)
        return values.mean()

    def surrogate(self, points: Tensor, batch: Batch) -> Tensor:
        """A cheaper number that has the same minima as the objective.

        Each draw's gradient is rescaled or preconditioned, which does not move its own minimum.
        """
        scale = batch.position.interpolate(self.anchor.scale)
        with torch.no_grad(), full_precision(self.device):
            batch = self._normalised(batch)
            step = self._step(points, batch, scale)
            if self.secant:  # a draw whose loss is flat lies further off than its gradient shows
                move = step * scale**2
                fall = step - self._step(points - SECANT_STEP * move, batch, scale)
                curvature = (fall * move).sum(1) / (SECANT_STEP * step * move).sum(1)
                step /= curvature.nan_to_num_(1).clamp_(FLATTEST, STEEPEST)[:, None]
            size = (step * scale).norm(dim=1, keepdim=True)
            step *= (MAX_GRADIENT * size.median() / size.clamp(min=1e-30)).clamp(max=1)
        return (step * (points - points.detach())).sum(1).mean() + size.square().mean()

    def _step(self, points: Tensor, batch: Batch, scale: Tensor) -> Tensor:
        """Roughly, the gradient of half the squared distance from the solution, in `scale`."""
        # A point outside the parameters' range has no gradient, and must not spoil the rest.
        gradient = self._gradient(points, batch).nan_to_num_(0, 0, 0)
        if self.inverse is not None:
            return gradient @ self.inverse.T / scale**2
        if self.hessian is not None:
            return self._newton_step(points, gradient, batch.position) / scale**2
        return gradient * batch.position.interpolate(self.loss_scale)

    def _newton_step(self, points: Tensor, gradient: Tensor, position: GridPosition) -> Tensor:
        """Roughly, each point's distance from its solution if its zeros stay as they are."""
        assert self.hessian is not None
        active = (self.anchor.soft_threshold(points, position) != 0).float()
        system = self.hessian * active[:, None] * active[..., None] + torch.diag_embed(1 - active)
        factors = torch.linalg.cholesky_ex(system).L
        step = solve_factored(factors, gradient * active)
        return step + (1 - active) * (gradient - step @ self.hessian) / self.hessian.diagonal()

    def _normalised(self, batch: Batch) -> Batch:
        return replace(batch, weights=batch.weights / (batch.weights @ self.anchor.mass)[:, None])

    def _scale(self, batch: Batch) -> Tensor:
        assert self.penalty is not None
        shares = batch.weights * self.anchor.mass
        return self.penalty.scale(shares.to(self.coordinates.centre.device).double())

    def _gradient(self, points: Tensor, batch: Batch) -> Tensor:
        position, setting = batch.position, batch.setting
        shrunk = self.anchor.soft_threshold(points, position)
        gradient = self.rows.gradient(shrunk, batch)
        if self.penalty is None or setting.lam is None:
            return gradient
        theta = self.coordinates.params(shrunk)
        scale, lam = self._scale(batch), setting.lam.to(theta)
        slope = self.penalty.smooth_gradient(theta, scale, lam)
        if self.anchor.threshold is not None:
            # Inside the threshold the objective is flat. This subgradient still leads a point to
            # where it belongs, so that a term that should leave zero can.
            share = (points - shrunk) / position.interpolate(self.anchor.threshold).clamp(min=1e-30)
            slope = slope + self.penalty.l1_strength(scale, lam) * share.to(theta.device)
        return gradient + (slope @ self.coordinates.basis).float().to(self.device)
