"""Keeping count of the draws that have no estimate."""

from collections.abc import Sequence

import numpy as np

from gms.basics.errors import ConvergenceError, ConvergenceWarning, keyword, listed, warn
from gms.solvers import Solution

MERGE = "Merge rare levels, or add a penalty."


class Failures:
    """A draw fails if it has no estimate at any one of the grid points."""

    def __init__(self) -> None:
        # For each term, how many draws left it undetermined.
        self._undetermined = np.zeros(1, dtype=int)
        self._failed: list[np.ndarray] = []
        self.error: str | None = None

    def record(self, solution: Solution) -> np.ndarray:
        """The estimates as (B, G * p), with a failed draw all NaN."""
        params = solution.params.flatten(1).cpu().numpy()
        failed = (solution.status != 0).any(1).cpu().numpy()
        params[failed] = np.nan
        self._failed.append(failed)
        self.error = self.error or solution.error
        self._undetermined = self._undetermined + solution.undetermined.cpu().numpy()
        return params

    def extend(self, later: "Failures") -> None:
        self._failed += later._failed
        self.error = self.error or later.error
        self._undetermined = self._undetermined + later._undetermined

    def drop(self, draws: np.ndarray) -> None:
        """Count as failed the draws marked in `draws`, too."""
        self._failed = [~self.succeeded | draws]

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.concatenate(self._failed)

    @property
    def count(self) -> int:
        return sum(int(failed.sum()) for failed in self._failed)

    def report(self, what: str, terms: Sequence[str], keeps_every_row: bool) -> None:
        """Warn of any failures, or raise if too few draws are left."""
        remedy = MERGE
        if not keeps_every_row:
            remedy = "Use Bayesian weights, which keep every row, or " + keyword("strata")
            remedy += " to keep rare levels."
        self._report(what, terms, "They are left out, which can narrow intervals. ", remedy)

    def report_replicates(self, names: Sequence[str], terms: Sequence[str]) -> None:
        lost = listed(name for name, kept in zip(names, self.succeeded, strict=True) if not kept)
        effect = "The others are scaled up to stand for them, which can narrow intervals. "
        self._report(f"replicates ({lost})", terms, effect, MERGE)

    def _report(self, what: str, terms: Sequence[str], effect: str, remedy: str) -> None:
        if not self.count:
            return
        total = sum(map(len, self._failed))
        message = f"{self.count:,} of {total:,} {what} did not converge to an estimate"
        if self._undetermined.any():
            worst = np.argsort(-self._undetermined)[: np.count_nonzero(self._undetermined)]
            names = listed(terms[j] for j in worst)
            message += f": their weights separate the data or leave no rows for {names}"
        if self.error:
            message = message.replace("did not converge to an estimate", "failed")
            remedy = f"The first error: {self.error}"
        if total - self.count < 2:
            raise ConvergenceError(f"{message}. " + remedy)
        warn(f"{message}. {effect}" + remedy, ConvergenceWarning)
