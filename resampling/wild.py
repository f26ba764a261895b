"""The wild bootstrap: each row or cluster keeps its own residuals, times a random factor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.constants import golden
from torch import Tensor

from gms import Draws, Model
from gms.toolkit import (
    Failures,
    Matrix,
    QuantileSolver,
    Solution,
    Solver,
    Units,
    as_seed,
    check_choice,
    progress_bar,
    random_source,
    rowwise,
    side_by_side,
    spans,
    squared_lengths,
)
from resampling.common.multipliers import Multipliers, random_sums
from resampling.common.needs import Needs
from resampling.common.results import as_draws, check_draws

NEEDS = Needs("The wild bootstrap", clusters=True, strata=True, grids=True, quantiles=True)
_MAMMEN_CHANCE = golden / 5**0.5
# Values and their chances. Each has mean zero and variance one.
FACTORS = {
    "rademacher": ([-1.0, 1.0], [0.5, 0.5]),
    "mammen": ([1 - golden, golden], [_MAMMEN_CHANCE, 1 - _MAMMEN_CHANCE]),
    "webb": ([sign * v**0.5 for v in (0.5, 1, 1.5) for sign in (-1, 1)], [1 / 6] * 6),
}


def wild_bootstrap(
    model: Model,
    n_draws: int = 1000,
    *,
    factors: str | None = None,
    seed: Any = None,
    progress: bool | None = None,
) -> Draws:
    """Draws that allow any heteroskedasticity, by row or by the model's clusters.

    A smooth loss takes one Newton step on its scores times the factors, which for least squares
    is the exact refit. A row's residual is first divided by the root of one minus its leverage.
    The quantile loss is refitted exactly.

    Args:
        factors: "rademacher" (the default), "mammen", or "webb" for few clusters. Under the
            quantile loss they disturb the gradient. By default that loss disturbs the residuals
            where that is sound, with factors of its own.
    """
    NEEDS.check(model)
    n_draws, seed, solver = check_draws("n_draws", n_draws, model), as_seed(seed), model.solver
    problem, name = solver.problem, factors or "rademacher"
    check_choice("factors", name, FACTORS)
    multipliers, sampling = _multipliers(name, problem.units), model.sampling
    how, points = f"{name.capitalize()} factors on {sampling.unit}", range(len(solver.fits))
    if not isinstance(solver, QuantileSolver):
        effects = side_by_side([_influence(solver, point) for point in points])
        errors = random_sums(effects, n_draws, multipliers, seed, progress).cpu().numpy()
    elif factors is None and _suits_residuals(model, solver):
        how = "factors of -2q and 2(1 - q) on absolute residuals"
        errors = _refits(model, _QuantileErrors(solver, seed), n_draws, progress)
    else:
        how = f"{name.capitalize()} factors on the gradients of {sampling.unit}"
        scores = problem.unit_sums(side_by_side([solver.linearise(k).scores for k in points]))
        pulls = random_sums(scores, n_draws, multipliers, seed, False).view(-1, *solver.fits.shape)

        def solve(point: int, draws: slice) -> Solution:
            return solver.solve_disturbed(point, pull=pulls[draws, point])

        errors = _refits(model, solve, n_draws, progress)
    return as_draws(model, errors, seed, f"Wild bootstrap: {n_draws:,} draws, {how}")


def _suits_residuals(model: Model, solver: QuantileSolver) -> bool:
    """Errors on the short side are 2 min(q, 1 - q) residuals, which must dwarf a standard error."""
    q, sampling = np.asarray(model.description.grid.eta), model.sampling
    plain = sampling.independent and sampling.units.multiplicity.max() == 1
    room = sampling.n_observations * np.minimum(q, 1 - q).min() ** 3 / len(model.terms)
    return bool(plain and room >= 2 and not solver.tied)


def _multipliers(name: str, units: Units) -> Multipliers:
    """A row that stands for several observations gets the mean of that many factors."""
    values, chances = map(np.array, FACTORS[name])

    def draw(rng: np.random.Generator, n_draws: int, rows: slice) -> np.ndarray:
        shape = (n_draws, rows.stop - rows.start)
        if units.counts is not None:
            counts = units.counts[rows].astype(np.int64)
            return rng.multinomial(counts, chances, shape) @ values / counts.clip(min=1)
        if np.ptp(chances):
            return values.take(rng.random(shape, np.float32) >= chances[0])
        return values.take(rng.integers(0, len(values), shape, np.uint8))

    return draw


def _influence(solver: Solver, point: int) -> Matrix:
    sums = solver.problem.unit_sums(solver.linearise(point).influence)
    if solver.problem.units.of_row is not None:
        return sums
    remainder = (1 - solver.leverage(point)).clamp_(min=0.01).sqrt_()
    return rowwise(torch.div, sums, remainder[:, None])


class _QuantileErrors:
    """Feng, He and Hu's draws. All quantiles share their uniforms, which ties them rightly."""

    def __init__(self, solver: QuantileSolver, seed: int) -> None:
        self.solver, self.seed = solver, seed
        whitened = solver.objective.matrix @ solver.orthonormal.basis
        self.leverage = squared_lengths(whitened) * solver.problem.mass
        self.sizes = [self._sizes(point) for point in range(len(solver.fits))]

    def _sizes(self, point: int) -> Tensor:
        """Absolute residuals, pushed outwards by as much as each row pulls the fit to itself."""
        solver, q = self.solver, self._quantile(point)
        residual = solver.objective.response - solver.objective.predictor(solver.fits[[point]])[0]
        density = solver.problem.mass @ solver.row_curvatures(point)
        return (residual + self.leverage * (q - (residual < 0).to(residual)) / density).abs()

    def _quantile(self, point: int) -> float:
        return float(self.solver.problem.grid.points[point][1] or 0)

    def __call__(self, point: int, draws: slice) -> Solution:
        sizes, q = self.sizes[point], self._quantile(point)
        numbers = range(draws.start, draws.stop)
        uniforms = np.stack([random_source(self.seed, 0, b).random(len(sizes)) for b in numbers])
        factors = torch.from_numpy(np.where(uniforms < q, -2 * q, 2 * (1 - q)))
        return self.solver.solve_disturbed(point, errors=factors.to(sizes) * sizes)


def _refits(
    model: Model, solve: Callable[[int, slice], Solution], n_draws: int, progress: bool | None
) -> np.ndarray:
    """The errors of `solve(point, draws)` at every grid point."""
    solver, failures = model.solver, Failures()
    params = np.empty((n_draws, solver.fits.numel()))
    with progress_bar(n_draws, "Wild bootstrap", progress) as bar:
        for draws in spans(n_draws, solver.chunk):
            solution = Solution.blank(draws.stop - draws.start, solver.fits)
            for point in range(len(solver.fits)):
                solution[:, point] = solve(point, draws)
            params[draws] = failures.record(solution)
            bar.update(draws.stop - draws.start)
    failures.report("draws", model.terms, keeps_every_row=True)
    return params - solver.fits.flatten().cpu().numpy()
