"""Draws for a sparse design, whose Hessians cost little more than its gradients.

So each draw takes Newton's steps, and needs none of the dense guards against a rare column.
"""

from typing import Any

import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.coordinates import Coordinates
from gms.basics.devices import chunk_size, spans
from gms.basics.grid import Setting
from gms.designs.blocks import as_matrix, sparse_rows
from gms.designs.sparse import is_well_conditioned
from gms.objectives.regression import Regression
from gms.solvers.fitting import typical_variance
from gms.solvers.newton import CURVATURE_FLOOR, newton
from gms.solvers.problem import Problem
from gms.solvers.smooth.solver import SmoothSolver
from gms.solvers.solution import Solution, Status
from gms.solvers.whitening import flat_terms


class SparseSolver(SmoothSolver):
    def _local_problem(self, eta: Tensor | None, fit: Coordinates) -> Any:
        return SparseProblem(self.problem, eta, fit)


class SparseProblem:
    """Stands in for a `LocalProblem`. It only rescales the columns, unless they are collinear."""

    def __init__(self, problem: Problem, eta: Tensor | None, fit: Coordinates) -> None:
        regression, mass = problem.objective.as_regression(), problem.mass
        self.problem, self.at, self.local = problem, fit, regression.in_coordinates(fit)
        self.variance = typical_variance(self.local.scores(fit.origin[0], eta), mass, fit)
        hessian = regression.jacobian(fit.centre[None], mass[None], eta)[0]
        if (rows := sparse_rows(regression.matrix)) is not None and is_well_conditioned(hessian):
            scales, fitted = hessian.diagonal().rsqrt(), regression.predictor(fit.centre[None])[0]
            y, location = regression.response, regression.has(Capability.LOCATION)
            data = (y - fitted, None) if location else (y, fitted)
            self.local = Regression.of(regression.loss, as_matrix(rows.scaled(scales)), *data)
            self.at = Coordinates(fit.centre, scales.diag())

    def solve(
        self, weights: Tensor, setting: Setting, start: Tensor | None = None, n_steps: int = 0
    ) -> Solution:
        """Solve each draw outright, whatever the start."""
        at, local = self.at, self.local
        solution = Solution.blank(len(weights), at.centre)
        size = chunk_size(local.n_rows + len(at.centre) ** 2, at.centre.device, least=2)
        for draws in spans(len(weights), size):
            rows, own = self.problem.normalised(weights[draws]), setting[draws]
            points, status = newton(local, rows, own, at.origin.repeat(len(rows), 1), self.variance)
            flat = torch.zeros_like(points, dtype=torch.bool)
            if (lost := status == Status.UNIDENTIFIED).any():
                hessian = local.jacobian(points[lost], rows[lost], own[lost].eta)
                flat[lost] = flat_terms(hessian, at.basis, CURVATURE_FLOOR)
            solution[draws] = Solution.of(at.params(points), status, flat)
        return solution

    solve_precisely = solve
