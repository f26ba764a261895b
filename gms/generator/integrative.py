"""The integrative loss: the weighted objective itself, averaged over random weights."""

import torch
from torch import Tensor

from gms.generator.knots import Place
from gms.generator.network import full_precision
from gms.generator.task import Task
from gms.grid import Setting
from gms.hardware import has_fast_bfloat16, precise_device
from gms.solvers.newton import solve_factored

MAX_NEWTON_TERMS = 100


class IntegrativeLoss:
    """A task's objective on one device, as a function of a batch of `network.locate` outputs."""

    def __init__(self, task: Task, device: torch.device, anchored: bool) -> None:
        problem, frame = task.solver.problem, task.frame
        self.device, home = device, precise_device(device)
        self.anchor, self.frame = task.anchor.to(device), frame.to(home)
        self.penalty = None if problem.penalty is None else problem.penalty.to(home)
        self.loss_scale = task.loss_scale.float().to(device) if anchored else None
        self.hessian = None
        if task.anchor.threshold is not None and len(frame.origin) <= MAX_NEWTON_TERMS:
            # Zeros forbid whitening, so correlated terms would otherwise learn very slowly.
            middle = task.solver.linearise(len(task.anchor.centre) // 2).hessian
            assert middle is not None
            hessian = frame.basis.T @ middle @ frame.basis
            ridge = 0.01 * hessian.diagonal().mean().expand(len(hessian))
            self.hessian = (hessian + torch.diag(ridge)).float().to(device)
        # Rounding is lost in the noise of training, unless a grid puts the fits far apart.
        half = anchored and len(task.anchor.centre) == 1 and len(frame.origin) >= 48
        half = half and self.penalty is None and has_fast_bfloat16(device)
        self.dtype = torch.bfloat16 if half else torch.float32
        self.objective = problem.objective.around(frame.origin, frame.basis).to(device, self.dtype)
        self.prior = problem.prior.to(self.dtype).to(device)
        self.group = torch.from_numpy(task.coverage.groups.of_row).to(device)

    def value(self, points: Tensor, weights: Tensor, setting: Setting, place: Place) -> Tensor:
        """The mean objective, differentiable by autograd."""
        with full_precision(self.device):
            points, rows = self.anchor.shrink(points, place), self._rows(weights)
            eta = setting.to(torch.float32).to(self.device).eta
            values = (self.objective.losses(points, eta) * rows).sum(1, dtype=torch.float32)
            if self.penalty is not None and setting.lam is not None:
                theta = self.frame.to_params(points)
                scale = self.penalty.scale(rows.to(theta.device).double())
                values = values + self.penalty.value(theta, scale, setting.lam.to(theta)).to(values)
        return values.mean()

    def surrogate(self, points: Tensor, weights: Tensor, setting: Setting, place: Place) -> Tensor:
        """A cheaper number that pulls each point the same way as the objective does.

        Each draw's pull is rescaled or preconditioned, which leaves its own minimum where it was.
        """
        assert self.loss_scale is not None
        with torch.no_grad(), full_precision(self.device):
            pull = self._gradient(points, weights, setting, place)
            if self.hessian is None:
                pull *= place.mix(self.loss_scale)
            else:
                pull = self._newton_step(points, pull, place) / place.mix(self.anchor.scale) ** 2
            size = (pull * place.mix(self.anchor.scale)).norm(dim=1, keepdim=True)
            pull *= (4 * size.median() / size.clamp(min=1e-30)).clamp(max=1)
        return (pull * (points - points.detach())).sum(1).mean() + size.square().mean()

    def _newton_step(self, points: Tensor, gradient: Tensor, place: Place) -> Tensor:
        """Roughly, each point's distance from its solution if its zeros stay as they are."""
        assert self.hessian is not None
        active = (self.anchor.shrink(points, place) != 0).float()
        system = self.hessian * active[:, None] * active[..., None] + torch.diag_embed(1 - active)
        factors = torch.linalg.cholesky_ex(system).L
        step = solve_factored(factors, gradient * active)
        return step + (1 - active) * (gradient - step @ self.hessian) / self.hessian.diagonal()

    def _rows(self, weights: Tensor) -> Tensor:
        weights = weights / (weights @ self.anchor.mass)[:, None]
        return (
            weights.to(self.dtype).gather(1, self.group.expand(len(weights), -1)).mul_(self.prior)
        )

    def _gradient(self, points: Tensor, weights: Tensor, setting: Setting, place: Place) -> Tensor:
        shrunk, rows = self.anchor.shrink(points, place), self._rows(weights)
        gradient = self.objective.gradient(
            shrunk, rows, setting.to(torch.float32).to(self.device).eta
        )
        if self.penalty is None or setting.lam is None:
            return gradient
        theta = self.frame.to_params(shrunk)
        scale, lam = self.penalty.scale(rows.to(theta.device).double()), setting.lam.to(theta)
        slope = self.penalty.smooth_gradient(theta, scale, lam)
        if self.anchor.threshold is not None:
            # Inside the threshold the objective is flat. This subgradient still leads a point to
            # where it belongs, so that a term that should leave zero can.
            share = (points - shrunk) / place.mix(self.anchor.threshold).clamp(min=1e-30)
            slope = slope + self.penalty.l1_strength(scale, lam) * share.to(theta.device)
        return gradient + (slope @ self.frame.basis).float().to(self.device)
