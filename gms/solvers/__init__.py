"""Exact solvers for many weight vectors at once: smooth, penalised and quantile."""

from gms.losses import LinearObjective
from gms.solvers.base import Linearisation, Solution, Solver, Status
from gms.solvers.problem import Problem
from gms.solvers.proximal import ProximalSolver
from gms.solvers.quantile import QuantileSolver
from gms.solvers.smooth import SmoothSolver

__all__ = [
    "Linearisation",
    "Problem",
    "ProximalSolver",
    "QuantileSolver",
    "SmoothSolver",
    "Solution",
    "Solver",
    "Status",
    "solver_for",
]


def solver_for(problem: Problem) -> Solver:
    if problem.penalty is not None:
        return ProximalSolver(problem)
    if isinstance(problem.objective, LinearObjective) and not problem.objective.loss.smooth:
        return QuantileSolver(problem)
    return SmoothSolver(problem)
