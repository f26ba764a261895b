"""The exact solver for smooth, unpenalised losses.

Whitened at the full-data fit, every draw starts near its solution with curvature near the
identity, so a few L-BFGS steps in low precision are enough. A draw that gives any reason for
doubt goes to Newton's method in float64.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gms.errors import warn
from gms.grid import Setting
from gms.hardware import chunk_size, has_fast_bfloat16, spans
from gms.losses import LinearObjective, Objective
from gms.losses.predictor import PredictorObjective
from gms.solvers.base import Linearisation, Solution, Solver, Status
from gms.solvers.fitting import fit_smooth, some_rows, typical_variance
from gms.solvers.lbfgs import Lbfgs
from gms.solvers.minima import lower_minimum
from gms.solvers.newton import CURVATURE_FLOOR, newton
from gms.solvers.problem import Problem
from gms.solvers.rank import NEGLIGIBLE_WEIGHT, RankCheck
from gms.solvers.support import LeveragePoints, Support
from gms.solvers.whitening import flat_terms
from gms.tall import is_mapped

# A draw takes its last step once its gradient is below this, in standard errors, on every term.
TOLERANCE = 0.007
# Steps are taken in bfloat16 until the typical draw's gradient is below this.
COARSE_TOLERANCE = 0.06
MAX_FAST_STEPS = 40
# A term that the data fix without error moves by rounding alone, below this many typical SEs.
NOISE = 1e-2
# A draw that keeps less than this share of the information in some direction goes to Newton.
MIN_SUPPORT = 0.15
# The search for a lower minimum stays cheap: random lines find little among more terms.
MAX_SEARCHED_TERMS, SEARCHED_ROWS = 30, 1000


class SmoothSolver(Solver):
    def __getstate__(self) -> dict[str, Any]:
        # A worker makes its own working copies of the design.
        return {name: value for name, value in vars(self).items() if name != "_neighbourhoods"}

    @cached_property
    def _anchors(self) -> list[tuple[Tensor, Tensor]]:
        problem = self.problem
        settings = map(self.setting_at, range(len(problem.grid)))
        return [
            fit_smooth(problem.objective, problem.prior, setting, problem.start, problem.terms)
            for setting in settings
        ]

    @cached_property
    def fits(self) -> Tensor:
        return torch.stack([theta for theta, _ in self._anchors])

    def check_minimum(self) -> None:
        if self._lower_minimum is not None:
            start = ", ".join(f"{value:.4g}" for value in self._lower_minimum.tolist())
            warn(
                "The fit stopped at a local minimum, and the loss has a lower one. To fit that "
                f"one, pass start=[{start}]."
            )

    @cached_property
    def _lower_minimum(self) -> Tensor | None:
        problem, setting = self.problem, self.setting_at(0)
        if problem.objective.convex or len(problem.terms) > MAX_SEARCHED_TERMS:
            return None
        (theta, basis), prior = self._anchors[0], problem.prior
        local = problem.objective.around(theta, basis)
        scores = local.scores(torch.zeros_like(theta), setting.eta)
        variance = typical_variance(scores, prior, theta, basis)
        sizes = theta.abs() + (theta - problem.start).abs() / 2 + basis.norm(dim=1) * variance**0.5
        moves = torch.linalg.solve(basis, torch.diag(sizes))
        if len(prior) > 2 * SEARCHED_ROWS:
            # Search on some of the rows, and confirm what they suggest on all.
            rows = some_rows(prior, SEARCHED_ROWS)
            few = problem.objective.rows(rows).around(theta, basis)
            found = lower_minimum(few, prior[rows] / prior[rows].sum(), setting, moves, variance)
        else:
            found = lower_minimum(local, prior, setting, moves, variance)
        if found is None:
            return None
        found, status = newton(local, prior[None], setting, found[None], variance)
        here, there = local.value(torch.cat([0 * found, found]), prior.expand(2, -1), setting.eta)
        lower = status[0] == Status.CONVERGED and here - there > variance
        return theta + basis @ found[0] if lower else None

    @cached_property
    def _neighbourhoods(self) -> dict[int, "_Neighbourhood"]:
        return {}

    def linearise(self, point: int) -> Linearisation:
        theta, basis = self._anchors[point]
        scores = self.problem.objective.scores(theta, self.setting_at(point).eta)
        return Linearisation(scores, basis)

    def root(self, point: int) -> Tensor:
        return self._anchors[point][1]

    def solve_near(self, point: int, weights: Tensor, setting: Setting) -> Solution:
        return self._near(point).solve(weights, setting)

    def polish(self, point: int, weights: Tensor, start: Tensor, n_steps: int) -> Solution:
        setting = self.setting_at(point, len(weights))
        return self._near(point).solve(weights, setting, start, n_steps)

    def _near(self, point: int) -> "_Neighbourhood":
        if point not in self._neighbourhoods:
            eta = self.setting_at(point).eta
            self._neighbourhoods[point] = _Neighbourhood(self.problem, eta, *self._anchors[point])
        return self._neighbourhoods[point]


class _Neighbourhood:
    """The problem in the coordinates u of one fit: theta = centre + basis u."""

    def __init__(self, problem: Problem, eta: Tensor | None, centre: Tensor, basis: Tensor) -> None:
        self.problem, self.centre, self.basis = problem, centre, basis
        self.exact = problem.objective.around(centre, basis)
        scores = self.exact.scores(torch.zeros_like(centre), eta)
        covariance = problem.variance(scores)
        self.variance = typical_variance(scores, problem.prior, centre, basis)
        least = 1e-12 * self.variance * basis.square().sum(1)
        se = ((basis @ covariance) * basis).sum(1).clamp(min=least).sqrt()
        self.in_se = (basis / se[:, None]).T
        self.noise = NOISE * self.variance**0.5 * basis.norm(dim=1) * (se.square() < 100 * least)
        # Curvature that can jump, as Huber's does and a user's may, can hide a flat stretch.
        steady = self.exact.steady
        if isinstance(self.exact, PredictorObjective):
            steady = self.exact.is_steady(covariance.diagonal().sqrt())
            self.exact = self.exact.for_measuring(se)
        self.tolerance = TOLERANCE if steady else TOLERANCE / 10
        self._choose_precisions(covariance, eta)
        self.rows = self.exact.information_rows(torch.zeros_like(centre), eta)
        by_row = problem.objective.support(centre, basis @ basis.T, eta)
        self.levers = LeveragePoints(self.rows, problem.prior, self.device)
        self.support = Support(by_row, problem.prior, self.coarse_dtype, self.device)
        uniform = bool((problem.prior == problem.prior[0]).all())
        self.prior = (
            None if uniform else (problem.prior * len(scores)).to(self.dtype).to(self.device)
        )

    @cached_property
    def rank_check(self) -> RankCheck:
        return RankCheck(self.rows, self.problem.prior, self.device)

    def _choose_precisions(self, covariance: Tensor, eta: Tensor | None) -> None:
        """Use a precision only if its rounding, measured here, is far below the tolerance."""
        prior, device = self.problem.prior, self.problem.device
        shift = covariance.diagonal().sqrt()[None]
        truth = self.exact.gradient(shift, prior[None], eta)

        def rounded(source: Objective, dtype: torch.dtype, tolerance: float) -> Objective | None:
            copy = source.to(prior.device, dtype)
            gradient = copy.gradient(shift, (prior * len(prior)).to(dtype)[None], eta) / len(prior)
            return copy if ((gradient - truth) @ self.in_se).abs().max() < tolerance else None

        single = half = None
        if (self.exact.rounds or self.exact.steady) and 1e-24 < self.variance < 1e24:
            single = rounded(self.exact, torch.float32, self.tolerance / 20)
        # With few terms the elementwise passes dominate, and bfloat16 does not speed those.
        wide = len(self.centre) >= 48 and self.exact.rounds and not is_mapped(*self.exact.data)
        if single is not None and wide and has_fast_bfloat16(device):
            half = rounded(single, torch.bfloat16, COARSE_TOLERANCE)
        self.dtype, self.device = (torch.float32, device) if single else (prior.dtype, prior.device)
        self.coarse_dtype = torch.bfloat16 if half else self.dtype
        self.fine, self.coarse = single or self.exact, half
        if self.device != prior.device:
            self.fine = self.fine.to(self.device, self.dtype)
            self.coarse = half and half.to(self.device, torch.bfloat16)
        self.in_se = self.in_se.to(self.dtype).to(self.device)

    def solve(
        self,
        weights: Tensor,
        setting: Setting,
        start: Tensor | None = None,
        n_steps: int | None = None,
    ) -> Solution:
        """Solve each draw, or with `n_steps` only improve the estimates `start`."""
        points = self.centre.new_zeros(len(weights), len(self.centre))
        if start is not None:
            points = torch.linalg.solve(self.basis, (start - self.centre).T).T
        fast, trusted = self._fast(weights, setting, points, n_steps)
        fast, trusted = fast.to(points.device).double(), trusted.to(points.device)
        points = torch.where(trusted[:, None], fast, 0)
        status = torch.where(trusted, Status.CONVERGED, Status.NOT_CONVERGED)
        flat = torch.zeros_like(points, dtype=torch.bool)
        doubtful = (~trusted).nonzero()[:, 0]
        size = chunk_size(self.exact.n_rows + len(self.centre) ** 2, points.device, least=8)
        for draws in (doubtful[part] for part in spans(len(doubtful), size)):
            rows = self.problem.normalised(weights[draws.to(weights.device)])
            found = newton(self.exact, rows, setting[draws], points[draws], self.variance)
            points[draws], status[draws] = found
            if (lost := found[1] == Status.UNIDENTIFIED).any():
                curvature = self.exact.hessian(found[0][lost], rows[lost], setting[draws][lost].eta)
                flat[draws[lost]] = flat_terms(curvature, self.basis, CURVATURE_FLOOR)
        moves = points @ self.basis.T
        moves.masked_fill_(moves.abs() < self.noise, 0)
        return Solution.of(moves.add_(self.centre), status, flat)

    def _fast(
        self, weights: Tensor, setting: Setting, start: Tensor, n_steps: int | None
    ) -> tuple[Tensor, Tensor]:
        """L-BFGS points, and which of them can be trusted."""
        given = weights.to(self.dtype).to(self.device)
        rows = given if self.prior is None else given * self.prior
        totals = rows.sum(1, keepdim=True)
        coarse_rows = rows.to(self.coarse_dtype)
        support = self.support.least(given) * rows.shape[1] / totals
        if len(self.levers.rows):
            support = support.minimum(self.levers.least(given * rows.shape[1] / totals))
        eta = setting.to(self.dtype).to(self.device)
        search = Lbfgs(start.to(self.dtype).to(self.device))

        def advance(objective: Objective, rows: Tensor) -> Tensor:
            shared = (
                isinstance(objective, LinearObjective)
                and eta.eta is None
                and not search.points.any()
            )
            gradient = (
                objective.gradient(search.points[: 1 if shared else None], rows, eta.eta) / totals
            )
            search.advance(gradient)
            return (gradient @ self.in_se).abs_().amax(1, keepdim=True)

        if self.coarse is not None and n_steps is None:
            sizes = [advance(self.coarse, coarse_rows).nanmedian()]
            while sizes[-1] > COARSE_TOLERANCE and len(sizes) < 12:
                sizes.append(advance(self.coarse, coarse_rows).nanmedian())
            search.forget_gradient()

        points = torch.zeros_like(search.points)
        trusted = torch.zeros(len(points), dtype=torch.bool, device=self.device)
        live = torch.arange(len(points), device=self.device)
        sound = (support >= MIN_SUPPORT) & self._enough_units(given)
        if given.amin() < NEGLIGIBLE_WEIGHT * given[0].mean():
            sound &= self.rank_check(given / given.mean(1, keepdim=True))[:, None]
        for number in range(1, (n_steps or MAX_FAST_STEPS) + 1):
            size = advance(self.fine, rows)
            sound &= size.isfinite() & (search.flattest > 0.02)
            # Where the curvature is low, a small gradient may still be far from the minimum.
            caution = (torch.minimum(search.flattest, 1.5 * support) / 0.7).clamp(max=1) ** 1.5
            done = (sound & ((size < self.tolerance * caution) | (number == n_steps)))[:, 0]
            points[live[done]], trusted[live[done]] = search.points[done], True
            going = (sound[:, 0] & ~done).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(live):
                search.keep(going)
                live, rows, totals, support = (
                    live[going],
                    rows[going],
                    totals[going],
                    support[going],
                )
                sound, eta = sound[going], eta[going]
        return points, trusted

    def _enough_units(self, weights: Tensor) -> Tensor:
        """Whether enough independent units carry weight that a rank loss is not in question."""
        effective_rows = (weights.sum(1) / weights.norm(dim=1)).square()[:, None]
        return effective_rows * self.problem.units.size / weights.shape[1] > 1.5 * len(self.centre)
