"""Exact fits to some of the rows, which may have none."""

from dataclasses import replace

import torch
from torch import Tensor

from gms.errors import InputError
from gms.losses import LinearObjective
from gms.solvers import Problem, Solver, solver_for
from gms.tall import MAX_HELD_CELLS, Tall, rowwise, triangle


def fitted_solver(problem: Problem) -> Solver | None:
    """None if the rows separate the data or leave a term undetermined."""
    if isinstance(problem.objective, LinearObjective):
        if problem.objective.design.shape.numel() > MAX_HELD_CELLS // 8:
            # In blocks, so that working copies add little to the memory of the whole data.
            design = Tall(Tensor.double, (problem.objective.design,))
            problem = replace(problem, objective=replace(problem.objective, design=design))
        assert isinstance(problem.objective, LinearObjective)
        found = triangle(rowwise(torch.mul, problem.objective.design, problem.prior[:, None] > 0))
        square = len(found) == len(problem.terms)
        if not (square and (found.diagonal().abs() > 1e-9 * found.norm(dim=0)).all()):
            return None
    try:
        solver = solver_for(problem)
        return solver if solver.fits.isfinite().all() else None
    except InputError:
        return None
