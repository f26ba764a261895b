"""Exact fits to some of the rows, which may have none."""

from dataclasses import replace

import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.errors import InputError
from gms.designs.blocks import MAX_HELD_CELLS, LazyMatrix, rowwise, triangle
from gms.solvers import Problem, Solver, solver_for


def fitted_solver(problem: Problem) -> Solver | None:
    """None if the rows separate the data or leave a term undetermined."""
    if problem.objective.has(Capability.REGRESSION):
        regression = problem.objective.as_regression()
        if regression.matrix.shape.numel() > MAX_HELD_CELLS // 8:
            # In blocks, so that working copies add little to the memory of the whole data.
            regression = regression.with_matrix(LazyMatrix(Tensor.double, (regression.matrix,)))
            problem = replace(problem, objective=regression)
        found = triangle(rowwise(torch.mul, regression.matrix, problem.mass[:, None] > 0))
        square = len(found) == len(problem.terms)
        if not (square and (found.diagonal().abs() > 1e-9 * found.norm(dim=0)).all()):
            return None
    try:
        solver = solver_for(problem)
        return solver if solver.fits.isfinite().all() else None
    except InputError:
        return None
