"""The uncertainty of a composite SGD estimate: the data's, the optimiser's, or both."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri
from torch import Tensor

from gms import ConvergenceError, ConvergenceWarning
from gms.toolkit import (
    Estimate,
    Problem,
    StudentT,
    check_choice,
    exceeds,
    inverse_root,
    listed,
    root_of,
    sum_blocks,
    warn,
)
from resampling.composite.components import ComponentSampler

REGIMES = {1: "the data's noise alone", 2: "the optimiser's noise alone", 3: "both kinds of noise"}


@dataclass(frozen=True, eq=False)
class Covariances:
    """Two covariances, and the Newton step from the estimate to the exact fit."""

    data: np.ndarray
    optimiser: np.ndarray
    newton_step: np.ndarray

    @classmethod
    def at(
        cls, problem: Problem, theta: Tensor, sampler: ComponentSampler, n_averaged: int
    ) -> "Covariances":
        """With H the observed Hessian: H^-1 J H^-1 / n, and H^-1 V H^-1 / (T - B)."""
        objective, mass = problem.objective.as_composite(), problem.mass
        hessian = objective.jacobian(theta[None], mass[None])[0]
        if not (hessian.isfinite().all() and exceeds(hessian[None], 0)[0]):
            raise ConvergenceError(
                "SGD ended where the loss is flat or curves downwards, so there are no standard "
                "errors. Take more steps, or use model.fit(), which says if there is no estimate."
            )
        bread, scores = (root := inverse_root(hessian)) @ root.T, objective.scores(theta)
        squared = mass**2 / problem.frequency * sampler.n_rows
        if sampler.sampling == "standard":
            meat = sum_blocks(lambda block, w: (block.T * w) @ block, scores, squared)
        else:
            meat = objective.component_variance(theta, squared)
        optimiser = bread @ meat @ bread * sampler.variance_factor / n_averaged
        newton_step = -objective.gradient(theta[None], mass[None])[0] @ bread
        parts = (bread @ problem.variance(scores) @ bread, optimiser, newton_step)
        return cls(*(part.cpu().numpy() for part in parts))

    def in_regime(self, regime: int) -> np.ndarray:
        check_choice("regime", regime, REGIMES)
        return self.data * (regime != 2) + self.optimiser * (regime != 1)

    def check(self, terms: pd.Index) -> None:
        """Warn if the estimate is further from the exact fit than its intervals allow for."""
        own, data = np.diag(self.optimiser), np.diag(self.data)
        # A gap that is small against the data's noise does no harm.
        gaps = np.abs(self.newton_step) / np.sqrt(own + data / 16 + 1e-300)
        far = gaps > 1.25 * -ndtri(0.0005 / len(gaps))
        if np.mean(gaps**2) > 1.5 + 10 * (2 / len(gaps)) ** 0.5:
            far |= gaps > 2
        if far.any():
            warn(
                f"SGD has not converged for {listed(terms[far])}: it is further from the exact fit "
                "than its noise explains, so intervals may cover too little. Take more steps, "
                "change the step, or use model.fit().",
                ConvergenceWarning,
            )


class CompositeEstimate(Estimate):
    """The result of `composite_sgd`.

    Attributes:
        step: eta_0, as given or chosen.
        n_steps: the iterations taken, burn-in included.
    """

    def __init__(
        self,
        params: pd.Series,
        covariances: Covariances,
        regime: int,
        lines: Sequence[str],
        step: float,
        n_steps: int,
    ) -> None:
        root, note = root_of(covariances.in_regime(regime)), f"Regime {regime}: {REGIMES[regime]}"
        super().__init__(params, root, StudentT(), [*lines, note])
        self._parts, self.step, self.n_steps = covariances, step, n_steps

    def regime(self, number: int) -> "CompositeEstimate":
        """The same estimate, with the standard errors of another regime.

        Args:
            number: 1 counts the data's noise, 2 the optimiser's, and 3 both.

        Returns:
            A new result.
        """
        lines = self._lines[:-1]
        return CompositeEstimate(self.params, self._parts, number, lines, self.step, self.n_steps)
