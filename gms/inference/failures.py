"""Keeping count of the draws that have no estimate."""

import numpy as np

from gms.basics.errors import ConvergenceError, ConvergenceWarning, keyword, listed, warn
from gms.solvers import Solution
from gms.weight_map import WeightMap


class Failures:
    """A draw fails if it has no estimate at any one of the grid points."""

    def __init__(self, weight_map: WeightMap) -> None:
        self._terms, self._keeps_rows = (
            weight_map.description.terms,
            weight_map.scheme.keeps_every_row,
        )
        self._undetermined = np.zeros(len(self._terms), dtype=int)
        self._failed: list[np.ndarray] = []

    def record(self, solution: Solution) -> np.ndarray:
        """The estimates as (B, G * p), with a failed draw all NaN."""
        params = solution.params.flatten(1).cpu().numpy()
        failed = (solution.status != 0).any(1).cpu().numpy()
        params[failed] = np.nan
        self._failed.append(failed)
        self._undetermined += solution.undetermined.cpu().numpy()
        return params

    def extend(self, later: "Failures") -> None:
        self._failed += later._failed
        self._undetermined += later._undetermined

    def drop(self, draws: np.ndarray) -> None:
        """Count as failed the draws marked in `draws`, too."""
        self._failed = [~self.succeeded | draws]

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.concatenate(self._failed)

    @property
    def count(self) -> int:
        return sum(int(failed.sum()) for failed in self._failed)

    def report(self, what: str) -> None:
        if not self.count:
            return
        total = sum(map(len, self._failed))
        message = f"{self.count:,} of {total:,} {what} did not converge to an estimate"
        if self._undetermined.any():
            worst = np.argsort(-self._undetermined)[: np.count_nonzero(self._undetermined)]
            names = listed(self._terms[j] for j in worst)
            message += f": their weights separate the data or leave no rows for {names}"
        remedy = "Merge rare levels, or add a penalty."
        if not self._keeps_rows:
            remedy = (
                "Use Bayesian weights, which keep every row, or "
                + keyword("strata")
                + " to keep rare levels."
            )
        if total - self.count < 2:
            raise ConvergenceError(f"{message}. " + remedy)
        warn(
            f"{message}. They are left out, which can narrow intervals. " + remedy,
            ConvergenceWarning,
        )
