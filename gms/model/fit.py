"""The full-data estimate and its large-sample inference."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtri, ndtr, ndtri
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.display import Summarised, Summary
from gms.basics.errors import InputError, check_choice, check_level, warn
from gms.basics.pickling import Portable
from gms.model.inputs.sampling import Sampling
from gms.solvers import Solver
from gms.solvers.profile import profile_ends
from gms.solvers.whitening import inverse_root
from gms.weight_map import Description

MAX_MEAN_LEVERAGE = 0.2
# Standard errors that trust the loss are doubted if they are off by more than this factor, and by
# more than noise explains with this chance in each tail.
MAX_SE_RATIO, NOISE_TAIL = 1.5, 0.002
# A sandwich variance is about as noisy as a chi-square with one degree of freedom for this many
# residuals, since rows count unequally: one for an intercept, three for a normal covariate.
RESIDUALS_PER_DEGREE = 2


class Fit(Summarised, Portable):
    """`params` and `se` are Series by term, or by (lam, eta, term) where there is a grid."""

    def __init__(self, solver: Solver, description: Description, sampling: Sampling) -> None:
        self._solver, self._description, self._sampling = solver, description, sampling
        self._problem = solver.problem
        self.penalised = description.penalised
        self.params = self._series(solver.fits.flatten(), "estimate")

    @cached_property
    def se(self) -> pd.Series:
        """Sandwich standard errors, clustered if the model is, with no small-sample factor."""
        return self._standard_errors("sandwich")

    def cov(self, *, kind: str = "sandwich") -> pd.DataFrame:
        """The covariance of the estimates.

        "sandwich" is H^-1 J H^-1 with the observed Hessian. "model" trusts the loss: the inverse
        expected information times the dispersion, as R's `glm` gives it.
        """
        check_choice("kind", kind, ("sandwich", "model"))
        if kind == "model" and len(self._problem.grid) > 1:
            raise InputError("The model covariance is for one grid point. Use the sandwich.")
        matrix = self._covariance(kind, range(len(self._problem.grid))).cpu().numpy()
        return pd.DataFrame(matrix, self.params.index, self.params.index)

    def conf_int(
        self, level: float = 0.95, *, method: str = "wald", kind: str = "sandwich"
    ) -> pd.DataFrame:
        """Wald intervals from the covariance `kind`, or "profile" likelihood intervals."""
        check_level(level)
        check_choice("method", method, ("wald", "profile"))
        check_choice("kind", kind, ("sandwich", "model"))
        cutoff = float(ndtri((1 + level) / 2))
        if method == "profile":
            lower, upper = self._profile(cutoff).cpu().numpy()
            return pd.DataFrame({"lower": lower, "upper": upper}, self.params.index)
        margin = cutoff * (self.se if kind == "sandwich" else self._standard_errors(kind))
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def summary(self, level: float = 0.95) -> Summary:
        lines, table = self._description.lines, self.params.to_frame()
        if self.penalised:  # shrunken estimates make Wald tests invalid
            return Summary([*lines, "For the uncertainty of this fit, use gms.bootstrap"], table)
        table = pd.concat([table, self.se, self.conf_int(level)], axis=1)
        table["p"] = 2 * ndtr(-(self.params / self.se).abs())
        note = (
            f"Sandwich standard errors over {self._sampling.unit}; {level * 100:g}% Wald intervals"
        )
        return Summary([*lines, note], table)

    def _series(self, values: Tensor, name: str) -> pd.Series:
        return pd.Series(values.cpu().numpy().copy(), self._description.index, name=name)

    def _standard_errors(self, kind: str) -> pd.Series:
        points = range(len(self._problem.grid))
        variances = [self._covariance(kind, range(k, k + 1)).diagonal() for k in points]
        return self._series(torch.cat(variances).sqrt(), "se")

    def _covariance(self, kind: str, points: range) -> Tensor:
        if self._problem.sparse:
            raise InputError(
                "A lasso or elastic-net fit has no sandwich standard errors, since the terms "
                "that it keeps vary from sample to sample. Use gms.bootstrap."
            )
        if kind == "model":
            return self._model_covariance(points[0])
        covariance = self._solver.sandwich(points)
        for point, se in zip(
            points, covariance.diagonal().sqrt().view(len(points), -1), strict=True
        ):
            eta = self._problem.grid.points[point][1]
            self._problem.objective.check_estimate(self._solver.fits[point], se, eta)
            self._check_leverage(point)
        return covariance

    def _check_leverage(self, point: int) -> None:
        self._solver.check_lone_rows()
        n = self._sampling.n_observations
        used = float(self._solver.leverage(point) @ self._problem.frequency)
        if used > MAX_MEAN_LEVERAGE * n:
            warn(
                f"The fit uses {used:.0f} degrees of freedom on {n:.0f} observations, so sandwich "
                "standard errors are too small. Use fewer terms, or gms.double_bootstrap."
            )

    def _check_model(self, point: int, variances: Tensor) -> None:
        """Warn if variances that trust the loss are far from those that do not."""
        n = self._sampling.n_observations
        if (spare := n - len(variances)) <= 0:  # no residual is left to tell
            return
        sandwich = self._problem.variance(self._solver.linearise(point).influence).diagonal()
        ratio, degrees = float((sandwich / variances).median().sqrt()), spare / RESIDUALS_PER_DEGREE
        low, high = np.sqrt(chdtri(degrees, [1 - NOISE_TAIL, NOISE_TAIL]) / degrees)
        # Fitting shrinks the residuals, and the sandwich with them.
        shrinkage = np.sqrt(spare / n)
        low, high = min(low, 1 / MAX_SE_RATIO) * shrinkage, max(high * shrinkage, MAX_SE_RATIO)
        if ratio < low or ratio > high:
            cause = (
                "A sum of squares is one only when divided by twice the errors' variance."
                if self._description.loss == "own"
                else "Overdispersion is a usual cause."
            )
            warn(
                f"Sandwich standard errors are {ratio:.2g} times those that trust the loss as a "
                f"negative log-likelihood, so these are doubtful. {cause} Use the sandwich, or "
                "gms.bootstrap."
            )

    def _require_plain_rows(self, what: str) -> None:
        if self._problem.objective.has(Capability.COMPONENTS):
            raise InputError(
                f"{what} needs a full likelihood, and a composite one counts the data more than "
                "once. Use the sandwich, which is Godambe's, or gms.bootstrap."
            )
        if self._sampling.units.of_row is not None or self._description.penalised:
            raise InputError(
                f"{what} needs independent rows and no penalty, so it does not apply to a "
                "clustered or penalised model. Use the sandwich, or gms.bootstrap."
            )

    def _model_covariance(self, point: int) -> Tensor:
        self._require_plain_rows("The model covariance")
        objective, mass = self._problem.objective, self._problem.mass
        root = self._solver.coordinates(point).basis
        loss = objective.as_regression().loss if objective.has(Capability.REGRESSION) else None
        if self._sampling.weighted and not (loss and loss.has_dispersion):
            raise InputError(
                "Sampling weights have no scale, so they give this loss no model covariance. "
                "Use the sandwich, or frequency= if they are counts."
            )
        if objective.has(Capability.REGRESSION):
            objective = objective.as_regression()
            eta, loss = self._solver.setting_at(point).eta, objective.loss
            z = objective.predictor(self._solver.fits[point][None])
            information = (
                loss.information(z, objective.response, eta)
                if objective.has(Capability.LIKELIHOOD)
                else 1
            )
            white = objective.in_coordinates(self._solver.coordinates(point))
            root = root @ inverse_root(white.design.gram((information * mass).view(1, -1))[0])
        covariance = root @ root.T * self._dispersion(point) / self._sampling.n_observations
        self._check_model(point, covariance.diagonal())
        return covariance

    def _dispersion(self, point: int) -> float:
        """Pearson's dispersion, or its analogue for a robust loss with identical errors."""
        objective, mass = self._problem.objective, self._problem.mass
        if not objective.has(Capability.REGRESSION):
            return 1.0
        objective = objective.as_regression()
        loss, y, eta = objective.loss, objective.response, self._solver.setting_at(point).eta
        if objective.has(Capability.LIKELIHOOD) and not loss.has_dispersion:
            return 1.0
        if objective.has(Capability.CHECK_LOSS) and eta is not None:
            return float(eta * (1 - eta) / (mass @ self._solver.row_curvatures(point)) ** 2)
        z = objective.predictor(self._solver.fits[point][None])
        curvature = 1 if objective.has(Capability.LIKELIHOOD) else loss.curvature(z, y, eta) @ mass
        n = self._sampling.n_observations
        unbiased = n / (n - len(self._problem.terms)) if n > len(self._problem.terms) else np.nan
        return float(loss.slope_(z, y, eta).square() @ mass / curvature**2) * unbiased

    def _profile(self, cutoff: float) -> Tensor:
        self._require_plain_rows("A profile likelihood")
        objective = self._problem.objective
        if not objective.has(Capability.LIKELIHOOD) or self._sampling.weighted:
            raise InputError(
                "A profile likelihood needs a loss that is a likelihood, and no sampling "
                "weights. Use method='wald', or gms.bootstrap."
            )
        ends = []
        for point in range(len(self._problem.grid)):
            self._model_covariance(point)  # for its warning when the likelihood does not fit
            variance = self._dispersion(point) / self._sampling.n_observations
            ends.append(profile_ends(self._solver, point, variance, cutoff))
        return torch.cat(ends, dim=1)
