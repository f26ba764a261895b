"""The weighted loss and its gradient, from all the rows or from a few of them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gms.basics.coordinates import Coordinates
from gms.basics.devices import bfloat16_pays, precise_device, spans
from gms.basics.grid import Setting
from gms.designs.blocks import MAX_HELD_CELLS, group_totals, rowwise
from gms.generator.network.knots import Place
from gms.generator.training.task import Task
from gms.objectives.base import Objective

# The subgroups' Hessians are kept up to this many numbers (128 MB).
MAX_HESSIAN_CELLS = 2**24
# A share of a standard error: the step of a finite difference, and the anchor's offset from ties.
NUDGE = 1e-3


@dataclass(frozen=True)
class Question:
    """A batch of (B, S) subgroup weights with mean one, and where on the grid each is asked."""

    weights: Tensor
    setting: Setting
    place: Place
    rng: np.random.Generator


class AllRows:
    """Points are in the frame's coordinates, and float32."""

    def __init__(self, task: Task, device: torch.device, anchored: bool) -> None:
        problem, frame = task.solver.problem, task.frame
        # Rounding is lost in the noise of training, unless a grid puts the fits far apart.
        half = anchored and len(task.anchor.centre) == 1
        half = half and problem.penalty is None and bfloat16_pays(device, len(frame.centre))
        self.device, self.dtype = device, torch.bfloat16 if half else torch.float32
        self.objective = problem.objective.in_coordinates(frame).to(device, self.dtype)
        self.mass = problem.mass.to(self.dtype).to(device)
        self.group = torch.from_numpy(task.coverage.groups.of_row).to(device)

    def value(self, points: Tensor, question: Question) -> Tensor:
        weights = self._rows(question.weights).float()
        return self.objective.value(points, weights, self._eta(question)).float()

    def gradient(self, points: Tensor, question: Question) -> Tensor:
        return self.objective.gradient(points, self._rows(question.weights), self._eta(question))

    def _eta(self, question: Question) -> Tensor | None:
        return question.setting.to(torch.float32).to(self.device).eta

    def _rows(self, weights: Tensor) -> Tensor:
        return weights.to(self.dtype).gather(1, self.group.expand(len(weights), -1)).mul_(self.mass)


class SomeRows:
    """The same from `size` rows a step, with the anchor as a control variate.

    A row's gradient is about the root of n times the pull that is to be learnt. So the rows only
    estimate what is left after the gradient at the anchor, whose subgroup sums are known exactly.
    With one knot and a smooth loss, the term in the Hessian is taken out too.
    """

    def __init__(self, task: Task, device: torch.device, size: int) -> None:
        solver, home, groups = task.solver, precise_device(device), task.coverage.groups
        self.problem, self.size, self.frame = solver.problem, size, task.frame.to(home)
        self.group, self.home = torch.from_numpy(groups.of_row), home
        mass = self.problem.mass
        self.ends = None if (mass == mass[0]).all() else mass.cumsum(0).cpu()
        shift = task.frame.basis @ torch.arange(1, len(task.frame.centre) + 1).to(solver.fits).cos()
        anchors, knots = solver.fits + NUDGE * shift, range(len(solver.fits))
        etas = [solver.setting_at(knot).eta for knot in knots]
        sums = [self._gradient_sums(*pair, groups.size) for pair in zip(anchors, etas, strict=True)]
        self.anchors, self.sums = anchors.to(home), torch.stack(sums).to(home) @ self.frame.basis
        self.etas = None if etas[0] is None else torch.cat(etas).to(home)  # type: ignore[arg-type]
        self.hessians = None
        affordable = groups.size * solver.fits.numel() ** 2 <= MAX_HESSIAN_CELLS
        if len(knots) == 1 and affordable and not task.coverage.knots.quantiles:
            hessians = self._hessians(anchors[0], task.frame.basis, etas[0], groups.size)
            self.hessians = hessians.to(home)

    def value(self, points: Tensor, question: Question) -> Tensor:
        objective, rows, eta = self._sample(question)
        return (objective.losses(self.frame.params(points), eta) * rows).sum(1).to(points)

    def gradient(self, points: Tensor, question: Question) -> Tensor:
        objective, rows, eta = self._sample(question)
        theta, weights = self.frame.params(points), question.weights.to(self.home).double()
        sampled, known = objective.gradient(theta, rows, eta), torch.zeros_like(theta)
        place = question.place.to(self.home)
        for knots, shares in zip(place.knots.T, place.shares.T[..., None], strict=True):
            knots = knots.expand(len(theta))
            eta = None if self.etas is None else self.etas[knots]
            at_anchor = objective.gradient(self.anchors[knots], rows, eta)
            sampled -= shares * at_anchor
            known += shares * (weights[:, None] @ self.sums[knots])[:, 0]
        if self.hessians is not None:
            moves = theta - self.anchors
            nearby = objective.gradient(self.anchors + NUDGE * moves, rows, eta)
            sampled -= (nearby - at_anchor) / NUDGE
            steps = torch.linalg.solve(self.frame.basis, moves.T).T
            known += ((weights @ self.hessians).view(*steps.shape, -1) @ steps[..., None])[..., 0]
        return (known + sampled @ self.frame.basis).to(points)

    def _sample(self, question: Question) -> tuple[Objective, Tensor, Tensor | None]:
        """Rows picked by their sampling weights, and their weights in each draw."""
        dice = torch.from_numpy(np.sort(question.rng.random(self.size)))
        if self.ends is None:
            rows = (dice * len(self.group)).long()
        else:
            rows = torch.searchsorted(self.ends, dice * self.ends[-1], right=True)
        weights = question.weights.to(self.home).double()[:, self.group[rows]] / self.size
        objective = self.problem.objective.rows(rows).to(self.home, torch.float64)
        return objective, weights, question.setting.to(self.home).eta

    def _gradient_sums(self, theta: Tensor, eta: Tensor | None, n_groups: int) -> Tensor:
        scores = self.problem.objective.scores(theta, eta)
        return group_totals(
            rowwise(torch.mul, scores, self.problem.mass[:, None]), self.group, n_groups
        )

    def _hessians(self, theta: Tensor, basis: Tensor, eta: Tensor | None, n_groups: int) -> Tensor:
        """Flattened, (S, p * p). Rows are read in order, as a file prefers."""
        origin, mass = torch.zeros_like(theta[None]), self.problem.mass
        total = theta.new_zeros(n_groups, len(theta), len(theta))
        for block in spans(len(mass), max(MAX_HELD_CELLS // len(theta), 500 * n_groups)):
            labels = self.group[block]
            members = (block.start + labels.argsort(stable=True)).split(labels.bincount().tolist())
            for group, rows in enumerate(members):
                if len(rows):
                    local = self.problem.objective.rows(rows).in_coordinates(
                        Coordinates(theta, basis)
                    )
                    total[group] += local.jacobian(origin, mass[rows][None], eta)[0]
        return total.flatten(1)
