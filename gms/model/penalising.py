"""A model's penalty: which columns it leaves free, and its path."""

from dataclasses import replace

import numpy as np
import torch

from gms.basics.errors import InputError
from gms.basics.grid import as_axis
from gms.designs.blocks import Matrix, rowwise, triangle
from gms.penalties import ElasticNet, Penalty
from gms.solvers import PenalisedSolver, Problem


def unpenalised_columns(
    design: Matrix, used: np.ndarray, terms: list[str], penalty: ElasticNet | Penalty | None
) -> tuple[np.ndarray, list[str]]:
    """The columns that get no penalty, so must not be collinear, as the triangle of their QR."""
    marks, free = torch.from_numpy(used), torch.ones(len(terms), dtype=torch.bool)
    if isinstance(penalty, ElasticNet):
        free = penalty.unpenalised(terms, design, marks)
    elif penalty is not None:  # only the solver can tell what a user's penalty leaves free
        free = ~free
    columns = rowwise(lambda block, kept: block[:, free] * kept[:, None], design, marks)
    return triangle(columns)[: used.sum()].numpy(), [
        term for term, kept in zip(terms, free, strict=True) if kept
    ]


def with_penalty(problem: Problem, penalty: ElasticNet | Penalty) -> Problem:
    if not isinstance(penalty, ElasticNet | Penalty):
        raise InputError("penalty must be a gms.Lasso, gms.Ridge, gms.ElasticNet or gms.Penalty.")
    first = problem.objective.data[0]
    design = first if first.shape[1:] == problem.start.shape else None
    problem = replace(problem, penalty=penalty.bind(problem.terms, design, problem.mass))
    lam = penalty.lam or as_axis("lam", PenalisedSolver(problem).automatic_path(), 0)
    return replace(problem, grid=replace(problem.grid, lam=lam))
