"""A model's exact solver, as a weight map."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from gms.basics.rows import Rows
from gms.designs.blocks import Matrix
from gms.solvers import Problem, Solution, Solver
from gms.weight_map import Description, WeightMap
from gms.weights.base import Scheme


class ExactMap(WeightMap):
    method = "exact solves"
    problem: Problem

    def __init__(
        self,
        solver: Solver,
        description: Description,
        scheme: Scheme,
        encoder: Callable[[Any], np.ndarray] | None,
        rows: Rows | None,
    ) -> None:
        self.rows = rows
        self.solver, self.problem, self.encoder = solver, solver.problem, encoder
        self.description, self.scheme = description, scheme
        self.units = scheme.units(self.problem.units)
        self.params = solver.fits.cpu().numpy()
        solver.check_minimum()
        solver.check_lone_rows()
        self.chunk = max(1, min(solver.chunk, 2**23 // self.params.size))

    def __call__(self, weights: np.ndarray) -> Solution:
        return self.solver.solve_grid(torch.from_numpy(self.units.spread(weights)))

    def influence(self, point: int) -> Matrix:
        return self.problem.unit_sums(self.solver.deletion_influence(point))

    def design(self, new_rows: Any) -> np.ndarray:
        return super().design(new_rows) if self.encoder is None else self.encoder(new_rows)
