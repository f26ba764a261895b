"""The exact solver for penalised smooth losses: proximal Newton on a working set of terms."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gms.errors import ConvergenceError, InputError
from gms.grid import Setting
from gms.hardware import chunk_size
from gms.losses import Linear, LinearObjective, Objective
from gms.losses.objective import block_of
from gms.solvers.active_set import l1_quadratic_step, steepest_slope
from gms.solvers.base import Linearisation, Solution, Solver, Status
from gms.solvers.fitting import fit_smooth, saddle_error, separation_error
from gms.solvers.least_squares import penalised_path
from gms.solvers.newton import MAX_STEPS, Proposal, descend, exceeds
from gms.solvers.problem import Problem
from gms.solvers.whitening import flat_terms, inverse_root
from gms.tall import extremes, held, rowwise

# The optimality conditions hold to this share of each gradient's sampling noise.
TOLERANCE = 1e-7
# Up to this many terms, squared loss works from each draw's whole Gram matrix.
MAX_GRAM_TERMS = 250


class ProximalSolver(Solver):
    """Works with the columns centred, when there is an intercept to absorb their means."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.penalty is not None
        self.penalty = problem.penalty
        self.objective = objective = problem.objective
        self.means, self.intercept = torch.zeros_like(problem.start), 0
        if isinstance(objective, LinearObjective) and self.penalty.function is None:
            low, high = extremes(objective.design, problem.prior > 0)
            level = torch.where(low == high, low, problem.prior @ objective.design)
            if (constant := (low == high) & (level != 0) & ~self.penalty.penalised).any():
                self.intercept = int(constant.nonzero()[0])
                shift = level * ~constant
                centred = held(rowwise(lambda block: block - shift, objective.design))
                self.objective = replace(objective, design=centred)
                self.means = shift / level[self.intercept]
        squared = isinstance(objective, LinearObjective) and isinstance(objective.loss, Linear)
        self.from_gram = squared and len(problem.terms) <= MAX_GRAM_TERMS

    @property
    def chunk(self) -> int:
        n, p = self.objective.n_rows, len(self.problem.terms)
        cells = n + p * (min(p, 2 * n) if self.penalty.l1_ratio else p)
        return min(chunk_size(cells, self.problem.device), 4096)

    @cached_property
    def _null(self) -> Tensor:
        """The fit with every penalised term at zero: where a path starts."""
        problem, free = self.problem, ~self.penalty.penalised
        if self.penalty.function is not None:
            return problem.start
        null = torch.zeros_like(problem.start)
        if free.any():
            only_free = self.objective.around(null, torch.diag(free.to(null))[:, free])
            if isinstance(self.objective, LinearObjective):
                columns = rowwise(lambda block: block[:, free], self.objective.design)
                only_free = replace(self.objective, design=columns)
            terms = [term for term, kept in zip(problem.terms, free, strict=True) if kept]
            setting, start = self.setting_at(0), problem.start[free]
            null[free] = fit_smooth(only_free, problem.prior, setting, start, terms)[0]
        return null

    @cached_property
    def _first(self) -> Tensor:
        """Where the first solve starts. Zero may be a saddle, which a user's own start avoids."""
        if self.objective.convex:
            return self._null
        return torch.where(self.penalty.penalised, self.problem.start, self._null)

    @cached_property
    def _yardsticks(self) -> tuple[Tensor, Tensor]:
        """For each term, the root of a typical curvature and its gradient's sampling noise."""
        prior, eta = self.problem.prior, self.setting_at(0).eta
        noise = (
            prior.square() @ rowwise(torch.square, self.objective.scores(self._first, eta))
        ).sqrt()
        if isinstance(objective := self.objective, LinearObjective):
            curvature = objective.curvatures(self._null[None], eta)[0]
            curvature = prior @ curvature if not objective.loss.location else torch.ones(())
            size = (curvature * prior @ rowwise(torch.square, objective.design)).sqrt()
        else:
            size = objective.hessian(self._first[None], prior[None])[0].diagonal().abs().sqrt()
        size = torch.where(size > 0, size, 1.0)
        return size, noise.clamp(min=size * (noise / size).mean() * 1e-3 + 1e-300)

    def automatic_path(self) -> tuple[float, ...]:
        """100 levels, evenly spaced in log, down from the least that keeps every term at zero."""
        prior, etas = self.problem.prior[None], self.problem.grid.points
        scale = self.penalty.scale(prior)[0]
        gradients = [
            self.objective.gradient(self._null[None], prior, self.setting_at(point).eta)[0]
            for point in range(len(etas))
        ]
        steepest = float((torch.stack(gradients).abs() / scale)[:, scale > 0].max())
        if not steepest > 0:
            raise InputError("No term is related to the response, so there is no path. Give lam.")
        # A hair above the boundary, so that rounding the key cannot let a term in.
        top = steepest / max(self.penalty.l1_ratio, 1e-3) * (1 + 1e-9)
        n_penalised = int((scale > 0).sum())
        ratio = 1e-4 if int((prior > 0).sum()) > n_penalised else 1e-2
        return tuple(np.geomspace(top, top * ratio, 100))

    @cached_property
    def fits(self) -> Tensor:
        solution = self._walk(self.problem.prior[None])
        if solution.undetermined.any():
            raise separation_error(self.problem.terms, solution.undetermined)
        if (failed := solution.status[0].nonzero()).numel():
            lam = self.problem.grid.points[int(failed[0])][0]
            raise ConvergenceError(
                f"The penalised fit did not converge at lam = {lam:g}. Use larger levels, and "
                "check that the loss and the penalty are smooth and bounded below."
            )
        if not self.objective.convex or self.penalty.function is not None:
            self._refuse_saddles(solution.params[0])
        return solution.params[0]

    def _refuse_saddles(self, fits: Tensor) -> None:
        """The gradient is zero at a saddle too, as it is at a symmetric start."""
        batch, terms = _Batch(self, self.problem.prior[None]), self.problem.terms
        for point in torch.linspace(0, len(fits) - 1, 5).long().unique().tolist():
            theta = fits[point]
            free = (theta != 0) | ~self.penalty.penalised | (self.penalty.l1_ratio == 0)
            numbers, at = free.nonzero().T, self._centred(theta)[None]
            if free.any():
                curvature = batch._curvature(
                    at, numbers[0, :1] * 0, self.setting_at(point), numbers
                )
                if not exceeds(curvature, -1e-6)[0]:
                    flat = flat_terms(curvature, torch.diag(free.to(theta))[:, free], 0)
                    raise saddle_error(terms, flat[0])

    def solve_near(self, point: int, weights: Tensor, setting: Setting) -> Solution:
        start = self._centred(self.fits[point]).expand(len(weights), -1)
        batch = _Batch(self, self.problem.normalised(weights))
        return self._uncentred(batch, *batch.solve(start, setting))

    def solve_path(self, weights: Tensor) -> Solution:
        if len(self.fits) == 1:
            return super().solve_path(weights)
        return self._walk(self.problem.normalised(weights))

    def polish(self, point: int, weights: Tensor, start: Tensor, n_steps: int) -> Solution:
        batch, setting = _Batch(self, self.problem.normalised(weights)), self.setting_at
        points, status = batch.solve(self._centred(start), setting(point, len(start)), n_steps)
        return self._uncentred(batch, points, status.masked_fill(status == Status.NOT_CONVERGED, 0))

    def linearise(self, point: int) -> Linearisation:
        objective, prior, penalty = self.problem.objective, self.problem.prior[None], self.penalty
        theta, setting = self.fits[point][None], self.setting_at(point)
        assert setting.lam is not None
        scale, terms = penalty.scale(prior), torch.arange(theta.shape[1], device=theta.device)
        scores = objective.scores(theta[0], setting.eta)
        gradient = prior @ scores
        smooth = penalty.smooth_gradient(theta, scale, setting.lam)
        scores = rowwise(lambda block: block - gradient, scores)
        if (scale_influence := penalty.scale_influence()) is not None:
            # The l1 slope, -(gradient + smooth), goes with the scale; the ridge's with its square.
            scores = rowwise(
                lambda own, pull: own + (smooth - gradient) * pull, scores, scale_influence
            )
        hessian = objective.hessian(theta, prior, setting.eta)[0]
        hessian = hessian + penalty.smooth_hessian(theta, scale, setting.lam, terms[None])[0]
        strength = penalty.l1_strength(scale, setting.lam)[0]
        free = (theta[0] != 0) | (strength == 0)
        root = hessian.new_zeros(len(terms), int(free.sum()))
        root[free] = inverse_root(hessian[free][:, free])
        if not penalty.l1_ratio:
            return Linearisation(scores, root, hessian)
        subgradient = torch.where(strength > 0, -(gradient + smooth)[0] / strength, 0).clamp(-1, 1)
        return Linearisation(scores, root, hessian, strength, subgradient)

    def _walk(self, weights: Tensor) -> Solution:
        """Solve at every grid point, from the heaviest penalty down."""
        grid, batch = self.problem.grid, _Batch(self, weights)
        lams = weights.new_tensor([lam for lam, _ in grid.points])
        points = weights.new_zeros(len(weights), len(grid), len(self.means))
        status = points.new_zeros(points.shape[:2], dtype=torch.long)
        left = torch.arange(len(weights), device=weights.device)
        if batch.gram is not None and not self.penalty.function:
            moment = -self.objective.gradient(self._null.expand(len(weights), -1), weights)
            ratio = self.penalty.l1_ratio
            points, optimal = penalised_path(batch.gram, moment, batch.scale, lams, ratio)
            points += self._null
            left = left[~optimal]
            batch = _Batch(self, weights[left]) if len(left) else batch
        start = self._first.expand(len(left), -1)
        for point in lams.argsort(descending=True, stable=True).tolist() if len(left) else []:
            found, state = batch.solve(start, self.setting_at(point, len(left)))
            points[left, point], status[left, point] = found, state
            start = torch.where(state[:, None] == Status.CONVERGED, found, start)
        return self._uncentred(batch, points, status)

    def _centred(self, theta: Tensor) -> Tensor:
        points = theta.clone()
        points[..., self.intercept] += theta @ self.means
        return points

    def _uncentred(self, batch: "_Batch", points: Tensor, status: Tensor) -> Solution:
        points[..., self.intercept] -= points @ self.means
        return Solution.of(points, status, batch.flat)


class _Batch:
    """One chunk of normalised weights, with what its solves share from level to level.

    `flat` marks the terms, (B, p), that some solve has left undetermined.
    """

    def __init__(self, solver: ProximalSolver, weights: Tensor) -> None:
        self.objective: Objective = solver.objective
        self.penalty, self.weights = solver.penalty, weights
        self.size, self.noise = solver._yardsticks
        self.scale = self.penalty.scale(weights)
        self.flat = torch.zeros_like(self.penalty.penalised).expand(len(weights), -1)
        self.gram = None
        if solver.from_gram and isinstance(self.objective, LinearObjective):
            self.gram = self.objective.gram(weights)

    def solve(
        self, start: Tensor, setting: Setting, max_steps: int = MAX_STEPS
    ) -> tuple[Tensor, Tensor]:
        def value(points: Tensor, draws: Tensor) -> Tensor:
            at = setting[draws]
            assert at.lam is not None
            loss = self.objective.value(points, self.weights[draws], at.eta)
            return loss + self.penalty.value(points, self.scale[draws], at.lam)

        def propose(points: Tensor, draws: Tensor, damping: Tensor) -> Proposal:
            return self._propose(points, draws, damping, setting[draws])

        points, status = descend(value, propose, start, max_steps)
        flat = self._undetermined(points, setting)
        self.flat = self.flat | flat
        return points, status.masked_fill(flat.any(1), Status.UNIDENTIFIED)

    def _undetermined(self, points: Tensor, setting: Setting) -> Tensor:
        """Which terms, (B, p), neither the loss nor the penalty pins down."""
        assert setting.lam is not None
        exposed = ~self.penalty.penalised | (setting.lam == 0) | (self.penalty.function is not None)
        found, terms = torch.zeros_like(exposed), exposed.any(0).nonzero()[:, 0]
        if not len(terms):
            return found
        everyone, mask = torch.arange(len(points), device=points.device), exposed[:, terms].double()
        block = self._curvature(points, everyone, setting, terms.expand(len(points), -1))
        block = block * mask[:, None] * mask[..., None] + torch.diag_embed(1 - mask)
        # A separated term stops with a little curvature left. Residuals cannot separate.
        location = isinstance(self.objective, LinearObjective) and self.objective.loss.location
        floor = 3e-10 if location else 3e-7
        lost = ~exceeds(block, floor)
        identity = torch.eye(len(terms), dtype=points.dtype, device=points.device)
        found[everyone[lost, None], terms] = flat_terms(block[lost], identity, floor)
        return found

    def _curvature(self, points: Tensor, draws: Tensor, setting: Setting, terms: Tensor) -> Tensor:
        """The Hessian on each draw's `terms`, in units that put its diagonal near one."""
        assert setting.lam is not None
        if self.gram is None:
            block = self.objective.hessian_block(points, self.weights[draws], setting.eta, terms)
        else:
            block = block_of(self.gram[draws], terms)
        if self.penalty.l1_ratio < 1:
            block += self.penalty.smooth_hessian(points, self.scale[draws], setting.lam, terms)
        size = self.size[terms]
        return block.div_(size[:, None]).div_(size[..., None])

    def _propose(self, points: Tensor, draws: Tensor, damping: Tensor, at: Setting) -> Proposal:
        assert at.lam is not None
        scale = self.scale[draws]
        gradient = self.objective.gradient(points, self.weights[draws], at.eta)
        gradient += self.penalty.smooth_gradient(points, scale, at.lam)
        strength = self.penalty.l1_strength(scale, at.lam)
        violation = steepest_slope(points, gradient, strength).abs_() / self.noise
        moving = ~(violation.amax(1) <= TOLERANCE)
        step = torch.zeros_like(points)
        if moving.any():
            terms = _working_set(points[moving], violation[moving], strength[moving])
            hessian = self._curvature(points[moving], draws[moving], at[moving], terms)
            size = self.size[terms]
            slope, here, pull = (t[moving].gather(1, terms) for t in (gradient, points, strength))
            there = l1_quadratic_step(
                hessian, slope / size, here * size, pull / size, damping[moving]
            )
            step[moving] = step[moving].scatter(1, terms, there / size - here)
        gain = -(gradient * step + strength * ((points + step).abs() - points.abs())).sum(1)
        return Proposal(step, gain.abs(), torch.where(moving, Status.NOT_CONVERGED, 0))


def _working_set(points: Tensor, violation: Tensor, strength: Tensor) -> Tensor:
    """Each draw's terms in use, then those that most want to enter, as (B, k) indices."""
    in_use = (points != 0) | (strength == 0)
    n_in_use = in_use.sum(1)
    n_entering = ((violation > 0) & ~in_use).sum(1).clamp(max=10 + n_in_use // 4)
    priority = violation.masked_fill(in_use, torch.inf)
    return priority.topk(max(1, int((n_in_use + n_entering).max())), dim=1).indices
