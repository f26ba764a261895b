"""Wild bootstraps of a quantile fit, which is solved again for every draw."""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch

from gms import Model
from gms.toolkit import (
    Failures,
    QuantileSolver,
    Solution,
    progress_bar,
    random_source,
    spans,
    squared_lengths,
    stacked_columns,
)
from resampling.common.multipliers import Multipliers, random_sums


def suits_residuals(model: Model) -> bool:
    """Errors on the short side are 2 min(q, 1 - q) residuals, which must dwarf a standard error."""
    q, sampling = np.asarray(model.problem.grid.eta), model.sampling
    plain = sampling.independent and sampling.units.multiplicity.max() == 1
    room = sampling.n_observations * np.minimum(q, 1 - q).min() ** 3 / len(model.terms)
    return bool(plain and room >= 2 and not model.solver.tied)


def by_residuals(model: Model, n_draws: int, seed: int, progress: bool | None) -> np.ndarray:
    """Feng, He and Hu's draws. All quantiles share their uniforms, which ties them rightly."""
    solver, mass = cast(QuantileSolver, model.solver), model.problem.mass
    regression, sizes = solver.objective, []
    quantiles = [float(eta or 0) for _, eta in model.problem.grid.points]
    leverage = squared_lengths(regression.matrix @ solver.orthonormal.basis) * mass
    for point, q in enumerate(quantiles):
        # Residuals are pushed outwards by as much as each row pulls the fit to itself.
        residual = regression.response - regression.predictor(solver.fits[[point]])[0]
        density = mass @ solver.row_curvatures(point)
        sizes.append((residual + leverage * (q - (residual < 0).to(residual)) / density).abs())

    def solve(point: int, draws: slice) -> Solution:
        q, numbers = quantiles[point], range(draws.start, draws.stop)
        uniforms = np.stack([random_source(seed, 0, b).random(len(mass)) for b in numbers])
        factors = torch.from_numpy(np.where(uniforms < q, -2 * q, 2 * (1 - q)))
        return solver.solve_disturbed(point, errors=factors.to(mass) * sizes[point])

    return _refits(model, solve, n_draws, progress)


def by_gradients(
    model: Model, multipliers: Multipliers, n_draws: int, seed: int, progress: bool | None
) -> np.ndarray:
    """Hagemann's draws, which add the units' scores, times their factors, to the gradient."""
    solver = cast(QuantileSolver, model.solver)
    scores = stacked_columns(solver.linearise(point).scores for point in range(len(solver.fits)))
    pulls = random_sums(model.problem.unit_sums(scores), n_draws, multipliers, seed, False)
    pulls = pulls.view(-1, *solver.fits.shape)

    def solve(point: int, draws: slice) -> Solution:
        return solver.solve_disturbed(point, pull=pulls[draws, point])

    return _refits(model, solve, n_draws, progress)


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
