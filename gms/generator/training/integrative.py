"""The integrative loss: the weighted objective itself, averaged over random weights."""

from dataclasses import replace

import torch
from torch import Tensor

from gms.basics.devices import precise_device
from gms.generator.network.knots import Place
from gms.generator.network.layers import full_precision
from gms.generator.training.recipe import Recipe
from gms.generator.training.row_batches import AllRows, Question, SomeRows
from gms.generator.training.task import Task
from gms.solvers.newton import solve_factored

MAX_NEWTON_TERMS = 100


class IntegrativeLoss:
    """A task's objective on one device, as a function of a batch of `network.locate` outputs."""

    def __init__(self, task: Task, device: torch.device, recipe: Recipe) -> None:
        anchored, groups = recipe.anchored, task.coverage.groups
        problem, frame = task.solver.problem, task.frame
        self.device, home = device, precise_device(device)
        self.anchor, self.frame = task.anchor.to(device), frame.to(home)
        self.penalty = problem.penalty
        if self.penalty is not None:
            self.penalty = self.penalty.on_groups(torch.from_numpy(groups.of_row), groups.size).to(
                home
            )
        self.loss_scale = task.loss_scale.float().to(device) if anchored else None
        self.hessian = None
        if task.anchor.threshold is not None and len(frame.centre) <= MAX_NEWTON_TERMS:
            # Zeros forbid whitening, so correlated terms would otherwise learn very slowly.
            middle = task.solver.linearise(len(task.anchor.centre) // 2).hessian
            assert middle is not None
            hessian = frame.basis.T @ middle @ frame.basis
            ridge = 0.01 * hessian.diagonal().mean().expand(len(hessian))
            self.hessian = (hessian + torch.diag(ridge)).float().to(device)
        self.rows: AllRows | SomeRows = (
            SomeRows(task, device, recipe.row_batch_size)
            if recipe.row_batch_size and recipe.row_batch_size < problem.objective.n_rows
            else AllRows(task, device, anchored)
        )

    def value(self, points: Tensor, question: Question) -> Tensor:
        """The mean objective, differentiable by autograd."""
        with full_precision(self.device):
            points, question = (
                self.anchor.shrink(points, question.place),
                self._normalised(question),
            )
            values, lam = self.rows.value(points, question), question.setting.lam
            if self.penalty is not None and lam is not None:
                theta = self.frame.params(points)
                values = values + self.penalty.value(
                    theta, self._scale(question), lam.to(theta)
                ).to(values)
        return values.mean()

    def surrogate(self, points: Tensor, question: Question) -> Tensor:
        """A cheaper number that pulls each point the same way as the objective does.

        Each draw's pull is rescaled or preconditioned, which leaves its own minimum where it was.
        """
        assert self.loss_scale is not None
        place = question.place
        with torch.no_grad(), full_precision(self.device):
            # A point outside the parameters' range has no gradient, and must not spoil the rest.
            pull = self._gradient(points, self._normalised(question)).nan_to_num_(0, 0, 0)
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

    def _normalised(self, question: Question) -> Question:
        weights = question.weights
        return replace(question, weights=weights / (weights @ self.anchor.mass)[:, None])

    def _scale(self, question: Question) -> Tensor:
        assert self.penalty is not None
        shares = question.weights * self.anchor.mass
        return self.penalty.scale(shares.to(self.frame.centre.device).double())

    def _gradient(self, points: Tensor, question: Question) -> Tensor:
        place, setting = question.place, question.setting
        shrunk = self.anchor.shrink(points, place)
        gradient = self.rows.gradient(shrunk, question)
        if self.penalty is None or setting.lam is None:
            return gradient
        theta = self.frame.params(shrunk)
        scale, lam = self._scale(question), setting.lam.to(theta)
        slope = self.penalty.smooth_gradient(theta, scale, lam)
        if self.anchor.threshold is not None:
            # Inside the threshold the objective is flat. This subgradient still leads a point to
            # where it belongs, so that a term that should leave zero can.
            share = (points - shrunk) / place.mix(self.anchor.threshold).clamp(min=1e-30)
            slope = slope + self.penalty.l1_strength(scale, lam) * share.to(theta.device)
        return gradient + (slope @ self.frame.basis).float().to(self.device)
