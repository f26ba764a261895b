"""Where SGD starts, and its preconditioner: an exact fit to the first rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms import Model
from gms.toolkit import Capability, Matrix, Solver, fitted_solver, inverse_root, squared_lengths
from resampling.common.needs import check_untied
from resampling.common.observations import Observations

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
        start = model.problem.start
        return cls(start, torch.eye(len(start)).to(start))

    @classmethod
    def of(
        cls, model: Model, observations: Observations, order: Tensor, n_runs: int = 1
    ) -> "Pilot":
        """From as few of the rows in `order` as pin every term down."""
        problem, size = (
            model.problem,
            max(MIN_ROWS, ROWS_PER_TERM * max(len(model.terms), n_runs)),
        )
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
        check_untied(solver)
        local = solver.linearise(0)
        scores = local.scores @ local.root
        covariance = solver.problem.variance(scores)
        return cls(solver.fits[0], local.root, n_rows, covariance, _leverage(solver, scores))

    def far_from(self, params: pd.Series) -> pd.Index:
        """The terms whose estimates are over six of the pilot's standard errors from its fit."""
        assert self.covariance is not None
        se = ((self.basis @ self.covariance) * self.basis).sum(1).sqrt().cpu().numpy()
        centre = self.centre.cpu().numpy()
        return params.index[np.abs(params.to_numpy() - centre) > 6 * se + 1e-9 * np.abs(centre)]


def _leverage(solver: Solver, white_scores: Matrix) -> float:
    problem = solver.problem
    share = problem.mass / problem.frequency
    if problem.objective.has(Capability.CHECK_LOSS):
        lengths = squared_lengths(
            problem.objective.as_regression().matrix @ solver.coordinates(0).basis
        )
        return float((lengths * solver.row_curvatures(0) * share).max())
    if (greatest := float(solver.leverage(0).max())) > 0:
        return greatest
    # A row's share of the scores' spread is its leverage times a squared residual, seldom above 4.
    standardised = white_scores @ inverse_root(problem.variance(white_scores))
    return float((squared_lengths(standardised) * share**2).max()) / 4
