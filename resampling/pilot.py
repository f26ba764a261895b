"""Where SGD starts, and its preconditioner: an exact fit to the first rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.errors import listed, warn
from gms.model import Model
from gms.solvers import QuantileSolver, Solver
from gms.solvers.whitening import inverse_root
from gms.tall import Matrix, squared_lengths
from resampling.observations import Observations
from resampling.refit import fitted_solver

MIN_ROWS, ROWS_PER_TERM = 1000, 40
# The pilot grows until no row has more say than this in its own fitted value.
MAX_LEVERAGE = 0.1


@dataclass(frozen=True, eq=False)
class Pilot:
    """Gives the coordinates u of the runs: theta = centre + basis u.

    Attributes:
        covariance: the pilot's sandwich, in those coordinates.
        leverage: the greatest among its rows.
    """

    centre: Tensor
    basis: Tensor
    n_rows: int = 0
    covariance: Tensor | None = None
    leverage: float = 0.0

    @classmethod
    def none(cls, model: Model) -> "Pilot":
        start = model.solver.problem.start
        return cls(start, torch.eye(len(start)).to(start))

    @classmethod
    def of(cls, model: Model, observations: Observations, order: Tensor) -> "Pilot":
        """From as few of the rows in `order` as pin every term down."""
        problem, size = model.solver.problem, max(MIN_ROWS, ROWS_PER_TERM * len(model.terms))
        while size < len(order):
            rows = order[:size]
            part = problem.on_rows(problem.objective.rows(rows), observations.weights_of(rows))
            solver = fitted_solver(part)
            if solver is not None and (pilot := cls._at(solver, size)).leverage <= MAX_LEVERAGE:
                return pilot
            size *= 2
        model.solver.check_lone_rows()
        return cls._at(model.solver, len(order))

    @classmethod
    def _at(cls, solver: Solver, n_rows: int) -> "Pilot":
        local = solver.linearise(0)
        scores = local.scores @ local.root
        covariance = solver.problem.variance(scores)
        return cls(solver.fits[0], local.root, n_rows, covariance, _leverage(solver, scores))

    def check_drift(self, params: pd.Series) -> None:
        if self.covariance is None:
            return
        se = ((self.basis @ self.covariance) * self.basis).sum(1).sqrt().cpu().numpy()
        if (far := np.abs(params.to_numpy() - self.centre.cpu().numpy()) > 6 * se).any():
            warn(
                f"The estimates of {listed(params.index[far])} have moved over six standard errors "
                "from the fit to the first rows. The stream is sorted, clustered or drifting, and "
                "the intervals assume rows in random order. Shuffle it."
            )


def _leverage(solver: Solver, white_scores: Matrix) -> float:
    problem = solver.problem
    share = problem.prior / problem.frequency
    if isinstance(solver, QuantileSolver):
        lengths = squared_lengths(solver.objective.design @ solver.root(0))
        return float((lengths * solver.density(0) * share).max())
    if (greatest := float(solver.leverage(0).max())) > 0:
        return greatest
    # A row's share of the scores' spread is its leverage times a squared residual, seldom above 4.
    standardised = white_scores @ inverse_root(problem.variance(white_scores))
    return float((squared_lengths(standardised) * share**2).max()) / 4
