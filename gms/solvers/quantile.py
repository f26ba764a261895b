"""The exact solver for the quantile loss."""

from functools import cached_property
from math import pi, sqrt

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from gms.errors import ConvergenceError
from gms.grid import Setting
from gms.hardware import chunk_size
from gms.losses import LinearObjective
from gms.solvers.base import Linearisation, Solution, Solver, Status, shortest_decimal
from gms.solvers.fitting import rough_fit
from gms.solvers.interior_point import interior_point
from gms.solvers.newton import CURVATURE_FLOOR, exceeds
from gms.solvers.problem import Problem
from gms.solvers.whitening import design_basis, flat_terms, inverse_root
from gms.tall import extremes, rowwise, summed, whole

# Rows further than this many standard errors from the fitted plane are assumed not to cross it.
BAND = 6.0


class QuantileSolver(Solver):
    """Works on an orthonormal design, with the fit at the nearest quantile taken out of y."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.objective, LinearObjective)
        self.objective = problem.objective
        self.basis = design_basis(self.objective, problem.prior, len(problem.terms))
        self._least_squares = rough_fit(self.objective, problem.prior, self.basis)
        self._white = self.objective.around(self._least_squares, self.basis).held()
        low, high = extremes(self.objective.design, problem.prior > 0)
        self._column_sizes = torch.maximum(-low, high)
        spread = float(problem.prior @ self._white.response.abs())
        self._typical = max(spread, 1e-12 * float(self.objective.response.abs().max()))
        self._bands: dict[int, tuple[Tensor, LinearObjective] | None] = {}

    @property
    def chunk(self) -> int:
        n, p = self.objective.design.shape
        return min(chunk_size(8 * n + 2 * p * p, self.problem.device, min(8, 1 + 2**22 // n)), 4096)

    @cached_property
    def _anchors(self) -> tuple[Tensor, Tensor]:
        """Whitened full-data fits, and the share of each row that lies above its plane."""
        prior, grid = self.problem.prior, self.problem.grid
        quantiles = prior.new_tensor([eta for _, eta in grid.points])[:, None]
        weights = (prior * len(prior)).expand(len(grid), -1)
        origin = torch.zeros_like(self._least_squares)
        points, shares, status = self._solve(origin, weights, quantiles)
        if status.any():
            failed = float(quantiles[status != Status.CONVERGED][0])
            raise ConvergenceError(f"The quantile fit did not converge at q = {failed:g}.")
        return points, shares

    @cached_property
    def fits(self) -> Tensor:
        return self._tidy(self._anchors[0])

    def solve_near(self, point: int, weights: Tensor, setting: Setting) -> Solution:
        assert setting.eta is not None
        rows = self.problem.normalised(weights) * weights.shape[1]
        centre = self._anchors[0][point]
        points = centre.repeat(len(rows), 1)
        status = torch.full((len(rows),), Status.NOT_CONVERGED, device=rows.device)
        flat = torch.zeros_like(points, dtype=torch.bool)
        if not (rows > 0).all():
            gram = self._white.gram((rows > 0).to(rows) * self.problem.prior)
            lost = ~exceeds(gram, CURVATURE_FLOOR)
            status[lost] = Status.UNIDENTIFIED
            flat[lost] = flat_terms(gram[lost], self.basis, CURVATURE_FLOOR)
        left = (status == Status.NOT_CONVERGED).nonzero()[:, 0]
        if len(left) and (band := self._band(point)) is not None:
            points[left], status[left] = self._solve_in_band(
                centre, *band, rows[left], setting.eta[left]
            )
            left = (status == Status.NOT_CONVERGED).nonzero()[:, 0]
        if len(left):
            points[left], _, status[left] = self._solve(centre, rows[left], setting.eta[left])
        return Solution.of(self._tidy(points, self.fits[point]), status, flat)

    def solve_disturbed(
        self, point: int, *, errors: Tensor | None = None, pull: Tensor | None = None
    ) -> Solution:
        """Fits to the fitted values plus (B, n) `errors`, or with (B, p) added to the gradient."""
        given = pull if errors is None else errors
        assert given is not None
        prior, centre = self.problem.prior, self._anchors[0][point]
        quantile = self.setting_at(point, len(given)).eta
        assert quantile is not None
        weights = (prior * len(prior)).expand(len(given), -1)
        target = (1 - quantile) * (weights[0] @ self._white.design)
        if pull is not None:
            target += pull @ self.basis * len(prior)
        response = self._residual(centre) if errors is None else errors
        moved, _, status = interior_point(
            self._white, response, weights, quantile, target, self._typical
        )
        return Solution.of(self._tidy(centre + moved, self.fits[point]), status)

    @property
    def tied(self) -> bool:
        """Whether a fit passes through many more rows than it has terms, as on discrete data."""
        problem = self.problem
        for centre in self._anchors[0]:
            on_plane = (self._residual(centre).abs() < 1e-6 * self._typical) & (problem.prior > 0)
            if problem.frequency[on_plane].sum() > 4 * len(centre) + 10:
                return True
        return False

    def density(self, point: int) -> Tensor:
        """Each row's kernel weight in Powell's estimate of the Hessian.

        The kernel is normal and the bandwidth Hall and Sheather's, as in R's quantreg.
        """
        prior, q = self.problem.prior, float(self.problem.grid.points[point][1] or 0)
        residual = self._residual(self._anchors[0][point])
        n = float(1 / (prior.square() / self.problem.frequency).sum())
        z = ndtri(q)
        width = n ** (-1 / 3) * (ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * pi)) ** (1 / 3)
        width /= (2 * z * z + 1) ** (1 / 3)
        while not width < min(q, 1 - q):
            width /= 2
        sd = float((prior @ (residual - prior @ residual).square() * n / max(n - 1, 1)).sqrt())
        spread = min(sd, _interquartile_range(residual, prior, n) / 1.34)
        spread = spread if spread > 1e-6 * sd else sd  # heavy ties close the quartiles up
        bandwidth = float(ndtri(q + width) - ndtri(q - width)) * max(spread, 1e-9 * self._typical)
        return (residual / bandwidth).square().div(-2).exp() / (bandwidth * sqrt(2 * pi))

    def linearise(self, point: int) -> Linearisation:
        # The program's own solution gives the rows on the plane the slopes that balance the rest.
        q = float(self.problem.grid.points[point][1] or 0)
        slopes = 1 - q - self._anchors[1][point]
        scores = rowwise(torch.mul, self.objective.design, slopes[:, None])
        weights = (self.density(point) * self.problem.prior)[None]
        root = self.basis @ inverse_root(self._white.gram(weights)[0])
        return Linearisation(scores, root)

    def independent_covariance(self, points: range) -> Tensor:
        """Powell's sandwich for independent rows, whose slopes have a known covariance."""
        prior, grid = self.problem.prior, self.problem.grid
        roots = [self.linearise(point).root for point in points]

        def moments(block: Tensor, variances: Tensor) -> Tensor:
            effects = torch.cat([block @ root @ root.T for root in roots], dim=1)
            return (effects.T * variances) @ effects

        q = prior.new_tensor([grid.points[k][1] for k in points]).repeat_interleave(len(roots[0]))
        bridge = torch.minimum(q, q[:, None]) - q * q[:, None]
        return bridge * summed(moments, self.objective.design, prior**2 / self.problem.frequency)

    def _residual(self, centre: Tensor) -> Tensor:
        return self._white.response - self._white.design @ centre

    def _solve(
        self, centre: Tensor, weights: Tensor, quantile: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        target = (1 - quantile) * (weights @ self._white.design)
        found = interior_point(
            self._white, self._residual(centre), weights, quantile, target, self._typical
        )
        return centre + found[0], found[1], found[2]

    def _band(self, point: int) -> tuple[Tensor, LinearObjective] | None:
        """The rows near the fitted plane, when they are few enough to be worth picking out."""
        if point not in self._bands:
            design = self.objective.design
            covariance = self.problem.variance(self.linearise(point).influence)
            variances = rowwise(lambda block: ((block @ covariance) * block).sum(1), design)
            se = whole(variances).clamp_(min=0).sqrt_()
            near = self._residual(self._anchors[0][point]).abs() <= BAND * se
            worthwhile = 10 * design.shape[1] < near.sum() < len(design) / 2
            self._bands[point] = (
                (near, self._white.rows(near.nonzero()[:, 0])) if worthwhile else None
            )
        return self._bands[point]

    def _solve_in_band(
        self, centre: Tensor, near: Tensor, band: LinearObjective, weights: Tensor, quantile: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Solve with the far rows held on their side of the plane, then check that they are."""
        residual, design = self._residual(centre), self._white.design
        side = residual.sign() * ~near
        target = (weights * (1 - quantile - (side > 0).to(weights))) @ design
        moved, _, status = interior_point(
            band, residual[near], weights[:, near], quantile, target, self._typical, max_steps=40
        )
        crossed = ((residual - moved @ design.T) * side * weights < 0).any(1)
        return centre + moved, status.masked_fill(crossed, Status.NOT_CONVERGED)

    def _tidy(self, points: Tensor, fit: Tensor | None = None) -> Tensor:
        """Coefficients, put on a short decimal or on the fit if within the solver's noise of it."""
        theta = torch.addmm(self._least_squares, points, self.basis.T)
        noise = 1e-7 * self._typical / self._column_sizes
        theta = shortest_decimal(theta, noise)
        return theta if fit is None else torch.where((theta - fit).abs() < noise, fit, theta)


def _interquartile_range(values: Tensor, prior: Tensor, n: float) -> float:
    """As if each value stood n * prior times in a table of n, interpolating as R does."""
    ordered, order = values.sort()
    places = (n - 1) * values.new_tensor([0.25, 0.75])
    ranks = torch.stack([places.floor(), places.floor() + 1]) + 0.5
    found = torch.searchsorted(prior[order].cumsum(0) * n, ranks).clamp(max=len(values) - 1)
    below, above = ordered[found]
    return float(torch.lerp(below, above, places.frac()).diff())
