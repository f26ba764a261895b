"""The weight map and the fit of a model that has replicate weights."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from gms.basics.errors import InputError, lowered, warn
from gms.inference.intervals.pivots import StudentT
from gms.inference.procedures.bootstrap import replicate
from gms.inference.results.estimate import Estimate
from gms.inference.results.survival import baseline_map
from gms.model.exact_map import ExactMap
from gms.model.fit import Fit
from gms.solvers import Problem, Solution
from gms.weight_map import Description, WeightMap
from gms.weights.replicates import ReplicateWeights, refusal
from gms.weights.stream import WeightStream


class ReplicateMap(ExactMap):
    """A jackknife replicate moves the fit by far less than the usual solves' tolerance allows."""

    scheme: ReplicateWeights

    def __call__(self, weights: np.ndarray) -> Solution:
        given, solution = torch.from_numpy(weights), Solution.blank(len(weights), self.solver.fits)
        # A replicate may miss a small subpopulation altogether.
        if (present := given @ self.solver.problem.mass.cpu() > 0).any():
            solution[present] = self.solver.solve_precisely(given[present])
        return solution

    def stream(self, seed: int) -> WeightStream:
        """Checked here, as the full-data estimate needs no replicates."""
        if not self.description.smooth and self.scheme.factors.min() < 0:
            raise InputError(
                "Some replicate weights are negative, which leaves a quantile without a minimum "
                "to find. Set them to zero, or use a smooth loss."
            )
        if self.solver.problem.kinked and self.scheme.kind.startswith("jk"):
            warn(
                "Jackknife replicates give unreliable standard errors for quantiles and the lasso, "
                "which are not smooth in the weights. Use other replicates if the survey has them."
            )
        return super().stream(seed)

    def held_out_problem(self) -> Problem:
        raise refusal("Cross-validation")


class ReplicateFit(Fit):
    """Its only covariance is the replicates', which are solved when it is first asked for."""

    def __init__(self, weight_map: WeightMap) -> None:
        scheme = weight_map.scheme
        assert isinstance(scheme, ReplicateWeights)
        self._weight_map = weight_map
        description = self._description = weight_map.description
        params = pd.Series(weight_map.params.flatten(), description.index)
        pivot = StudentT(scheme.formula.degrees)
        found: list[np.ndarray] = []

        def root() -> np.ndarray:
            if not found:
                found.append(replicate(weight_map, scheme)._root)
            return found[0]

        Estimate.__init__(self, params, root, pivot, description.lines, description.penalised)

    def cov(self, *, kind: str = "sandwich") -> pd.DataFrame:
        return Estimate.cov(self._with(kind))

    def conf_int(
        self, level: float = 0.95, *, method: str = "wald", kind: str = "sandwich", **options: Any
    ) -> pd.DataFrame:
        if lowered(method) != "wald":
            raise InputError(f"Replicate weights give Wald intervals alone, not {method!r} ones.")
        return Estimate.conf_int(self._with(kind), level, **options)

    def _with(self, kind: str) -> Fit:
        if kind != "sandwich":
            raise InputError(
                f"The {kind!r} covariance would ignore the replicate weights. Leave out kind=."
            )
        return self

    def _with_baseline(self, new_rows: Any, times: Any) -> tuple[Estimate, Description]:
        extended = baseline_map(self._weight_map, self._description, new_rows, times)
        return ReplicateFit(extended), extended.description

    def _scale(self) -> np.ndarray:
        return Estimate._scale(self)

    def _caption(self, level: float) -> str:
        return f"Replicate standard errors; {Estimate._caption(self, level)}"
