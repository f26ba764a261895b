"""The sandwiches HC0 to HC3 and CR0 to CR3, and Student's intervals from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.special import stdtr, stdtrit
from torch import Tensor

from gms.basics.capabilities import Capability, NotApplicableError
from gms.basics.errors import InputError
from gms.designs.blocks import Matrix, materialised, rowwise, sum_blocks, triangle
from gms.inference.intervals.pivots import StudentT
from gms.inference.results.base import Function
from gms.inference.results.estimate import Estimate
from gms.model.covariance import Covariance
from gms.model.cr2 import adjusted_design
from gms.model.hat import GLM, WorkingModel
from gms.model.inputs.sampling import Sampling
from gms.solvers import Solver
from gms.solvers.whitening import root_of

KINDS = ("HC0", "HC1", "HC2", "HC3", "CR0", "CR1", "CR2", "CR3")


class SmallSample:
    """One of `KINDS`. With clusters, an HC kind is the CR kind; HC1 has Stata's factor."""

    def __init__(self, solver: Solver, sampling: Sampling, kind: str) -> None:
        self._solver, self._sampling, self.kind = solver, sampling, kind
        problem, self._units, self._order = solver.problem, sampling.units, int(kind[-1])
        name, remedy = f"The {kind} covariance", "the sandwich, or gms.bootstrap"
        if problem.penalty is not None:
            raise NotApplicableError(f"{name} does not apply to a penalised model. Use {remedy}.")
        if self._units.strata is not None:
            raise NotApplicableError(
                f"{name} does not apply to strata or a finite population, whose sandwich has the "
                f"design's own factors. Use {remedy}."
            )
        if self._order > 1:
            self._units.refuse_two_way(name)
            self._solver = solver.with_dummies(name)
            self._solver.problem.objective.require(GLM, name, f"'HC1', {remedy}")
            if len(problem.grid) > 1:
                raise NotApplicableError(f"{name} is for one grid point. Use {remedy}.")
        self._n_terms = len(problem.terms)
        self._spare = sampling.n_observations - self._n_terms - solver.n_absorbed
        if self._spare < 1 or self._units.multiplicity.sum() < 2:
            raise InputError(f"{name} needs more rows than terms, and at least two units.")

    @cached_property
    def root(self) -> np.ndarray:
        """R with R'R the covariance."""
        problem, units = self._solver.problem, self._units
        if not problem.objective.has(GLM) or len(problem.grid) > 1:
            return Covariance(self._solver, self._sampling, "sandwich").root * self._factor**0.5
        self._solver.check_lone_rows()
        working = self._working
        sums = working.totals(rowwise(torch.mul, self._adjusted, working.residuals))
        if units.ways is None:
            white = triangle(rowwise(torch.div, sums, working.counts.sqrt())).cpu().numpy()
        else:
            white = root_of(units.covariance(sums).cpu().numpy())
        return white @ self._basis * self._factor**0.5

    def degrees(self, contrasts: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | float:
        """Of Student's t, for the linear function that maps (B, p) parameters to (B, K) values."""
        if self._order != 2:
            return self._spare if self._units.of_row is None else self._units.degrees
        white = torch.from_numpy(contrasts(self._basis)).to(self._working.basis)
        return np.array([self._satterthwaite(one) for one in white.T])

    @property
    def _factor(self) -> float:
        if self._order != 1:
            return 1.0
        factor = 1 + 1 / self._units.degrees
        stata = (self._sampling.n_observations - 1) / self._spare
        return factor * stata if self.kind == "HC1" else factor

    @cached_property
    def _working(self) -> WorkingModel:
        fit, eta = self._solver.coordinates(0), self._solver.setting_at(0).eta
        return WorkingModel.at(fit.centre, fit.basis, self._solver.problem, eta)

    @property
    def _basis(self) -> np.ndarray:
        """How the terms move, in a row for each column of the working design."""
        return self._working.basis[: self._n_terms].T.cpu().numpy()

    @cached_property
    def _adjusted(self) -> Matrix:
        """What multiplies the residuals in the scores, (n, p)."""
        if self._order < 2:
            return self._working.design
        if self._is_cr2 and (self._sampling.weighted or not self._is_squares):
            return adjusted_design(self._working, *self._target, self._root_scales())
        return self._working.inflated((self._order - 1) / 2)

    @property
    def _is_squares(self) -> bool:
        return self._solver.problem.objective.has(Capability.SQUARED_ERROR)

    @property
    def _is_cr2(self) -> bool:
        return self.kind == "CR2" or (self.kind == "HC2" and self._units.of_row is not None)

    @cached_property
    def _weights(self) -> Tensor:
        """The sampling weight of one observation in each row, with mean one: (n, 1)."""
        problem = self._solver.problem
        return (problem.mass / problem.frequency * self._sampling.n_observations)[:, None]

    @cached_property
    def _target(self) -> tuple[Tensor, Tensor]:
        """The working errors' variances F, (n, 1), for which the kind is unbiased; and Z' F Z."""
        unequal = self._is_cr2 and self._is_squares
        variances = self._weights if unequal else torch.ones_like(self._weights)
        return variances, sum_blocks(lambda z, f: z.T @ (z * f), self._working.design, variances)

    def _root_scales(self) -> Tensor:
        """CR2's S: the variance of a GLM's response, or the inverse root of a row's weight."""
        if self._is_squares:
            return self._weights.rsqrt()
        problem = self._solver.problem
        regression = problem.objective.as_regression()
        z = regression.predictor(self._solver.fits[:1])
        slopes = torch.func.grad(lambda at: regression.loss.mean(at).sum())(z)
        return (slopes.square() * problem.frequency).T.clamp(min=1e-200) / self._working.roots**2

    def _satterthwaite(self, contrast: Tensor) -> float:
        """Bell and McCaffrey's (tr P)^2 / tr P^2, for P the covariance of the units' scores.

        P is diag(d) + a b' + b a', so nothing of size units by units is formed.
        """
        working, (variances, spread) = self._working, self._target
        g = (self._adjusted @ (contrast / contrast.norm().clamp(min=1e-300)))[:, None]
        d = materialised(working.totals(variances * g**2))
        a, c = (working.totals(rowwise(torch.mul, working.design, v)) for v in (g, variances * g))

        def moments(d: Tensor, a: Tensor, c: Tensor, counts: Tensor) -> Tensor:
            b, each = a @ spread / 2 - c, a / counts
            own = 2 * (each * b).sum(1, keepdim=True)
            traces = torch.stack([(d + own).sum(), (d * (d + 2 * own) / counts).sum()])
            grams = torch.stack([each.T @ a, each.T @ b, (b / counts).T @ b])
            return torch.cat([traces, grams.flatten()])

        sums = sum_blocks(moments, d, a, c, working.counts)
        aa, ab, bb = sums[2:].view(3, len(contrast), -1)
        degrees = sums[0] ** 2 / (sums[1] + 2 * (aa * bb + ab * ab.T).sum())
        return float(degrees.nan_to_num(1, 1, 1).clamp(min=1))


@dataclass(frozen=True)
class _OwnDegrees(StudentT):
    """Student's t with degrees of freedom for each quantity, found when they are first needed."""

    find: Callable[[], np.ndarray | float] = lambda: np.inf

    @cached_property
    def each(self) -> np.ndarray | float:
        return self.find()

    @property
    def name(self) -> str:
        return "Student's t"

    def tail(self, size: np.ndarray) -> np.ndarray:
        return 2 * stdtr(self.each, -size)

    def critical(self, chance: float) -> float:
        return -stdtrit(self.each, chance / 2)


class SmallSampleEstimate(Estimate):
    """A linear function of a fit's parameters, with a small-sample covariance."""

    def __init__(
        self,
        params: pd.Series,
        covariance: SmallSample,
        lines: Sequence[str],
        function: Function = np.asarray,
    ) -> None:
        self._covariance, self._function = covariance, function
        self._student = _OwnDegrees(find=lambda: covariance.degrees(function))
        super().__init__(params, lambda: function(covariance.root), self._student, lines)

    def _contrasted(self, function: Function, index: pd.Index) -> "SmallSampleEstimate":
        params, inner = pd.Series(function(self._estimate[None])[0], index), self._function
        return SmallSampleEstimate(
            params, self._covariance, self._lines, lambda at: function(inner(at))
        )

    def _ends(self, critical: float) -> np.ndarray:
        return self._estimate + np.outer([-1, 1], critical * self._scale())

    def _tests(self) -> pd.DataFrame:
        return self.pvalues().to_frame().assign(df=self._student.each)

    def _caption(self, level: float) -> str:
        return f"{self._covariance.kind} standard errors; {super()._caption(level)}"
