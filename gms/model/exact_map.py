"""A model's exact solver, as a weight map."""

from dataclasses import replace

import numpy as np
import torch

from gms.basics.rows import Rows
from gms.designs.blocks import Matrix
from gms.model.nuisance import nuisance_terms
from gms.solvers import Problem, Solution, Solver
from gms.solvers.leverage import Leverage
from gms.solvers.unit_hessians import leverage_at
from gms.weight_map import Description, WeightMap
from gms.weights.base import Scheme


class ExactMap(WeightMap):
    method = "exact solves"
    exact_influence = True

    def __init__(
        self, solver: Solver, description: Description, scheme: Scheme, rows: Rows | None
    ) -> None:
        self.solver, self.description, self.scheme, self.rows = solver, description, scheme, rows
        self.units = scheme.units(solver.problem.units)
        self.params = solver.fits.cpu().numpy()
        solver.check_fit()
        solver.check_lone_rows()
        self.chunk = self.limited(solver.chunk)
        self.share_threads(solver.problem.device, solver.threaded)

    def __call__(self, weights: np.ndarray) -> Solution:
        return self.solver.solve_grid(torch.from_numpy(self.units.spread(weights)))

    def without_fold(self, weights: np.ndarray) -> Solution:
        # Leaving out one row moves the fit by less than the usual solves' tolerance allows.
        return self.solver.solve_precisely(torch.from_numpy(self.units.spread(weights)))

    def influence(self, point: int) -> Matrix:
        return self.solver.problem.unit_sums(self.solver.deletion_influence(point))

    def leverage(self, point: int) -> Leverage | None:
        found = leverage_at(self.solver.for_leverage, point)
        return found and replace(found, root=found.root[: self.params.shape[1]])

    @property
    def n_fitted(self) -> float:
        rows_are_units = self.solver.problem.units.of_row is None
        return self.params.shape[1] + self.solver.n_absorbed * rows_are_units

    def nuisance(self) -> np.ndarray:
        return nuisance_terms(self.solver.problem)

    def held_out_problem(self) -> Problem:
        return self.solver.problem
