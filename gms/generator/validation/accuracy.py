"""Holding a generator to the exact solver: while it trains, to correct it, and to report."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.basics.devices import spans
from gms.basics.errors import ConvergenceError
from gms.basics.grid import Setting
from gms.basics.seeds import as_seed
from gms.generator.network.core import Core
from gms.generator.network.correction import MIN_DRAWS, fit_correction
from gms.generator.training.task import Coverage
from gms.generator.validation.report import Report
from gms.solvers import Solver
from gms.weights.stream import WeightStream

CORRECTION_DRAWS = 500
VALIDATION_DRAWS = 300
# Exact solves are dear on a long grid, so fewer draws are taken and the knots share them.
CORRECTION_SOLVES = 6000
VALIDATION_SOLVES = 2000
INNER_EACH = 2
MAX_PAIRS = 3000


@dataclass(frozen=True, eq=False)
class Judge:
    """The exact solver, on the subgroup weights that a generator covers."""

    solver: Solver
    coverage: Coverage

    def affordable(self, n_draws: int, n_solves: int) -> int:
        """The draws to take: more on a small problem, and fewer on a long grid."""
        problem = self.solver.problem
        cost = problem.objective.n_rows * len(problem.terms) ** 2
        wanted = max(100, np.clip(1e6 / cost, 1, 4) * min(n_draws, n_solves / len(problem.grid)))
        # Very many rows make solves dear, and the estimate nearly linear in the weights.
        wanted = max(100, wanted * min(1, 2e7 / (problem.objective.n_rows * len(problem.terms))))
        if self.coverage.knots.quantiles:  # each solve is dear, and the many terms pool their draws
            wanted = max(MIN_DRAWS, wanted * min(1, max(2e7 / cost, 15 / len(problem.terms))))
        return int(wanted)

    def exact(self, weights: Tensor, setting: Setting | None = None) -> Tensor:
        """(B, p) at a setting, or else (B, G, p) on the solver's grid. NaN where there is none."""
        parts = []
        for draws in spans(len(weights), self.solver.chunk):
            rows = torch.from_numpy(self.coverage.groups.spread(weights[draws].numpy()))
            if setting is None:
                parts.append(self.solver.solve_grid(rows).params.cpu())
            else:
                parts.append(self.solver.solve(rows, setting[draws]).params.cpu())
        return torch.cat(parts)

    def first_level(self, rng: np.random.Generator, n_draws: int) -> tuple[Tensor, Tensor]:
        """Weights that have a solution at every grid point, and those solutions."""
        weights = torch.from_numpy(self.coverage.weights(rng, n_draws)).float()
        exact = self.exact(weights)
        solved = _solved(exact)
        return weights[solved], exact[solved]

    def against_rows(
        self, core: Core, rng: np.random.Generator, n_draws: int, raw: bool
    ) -> tuple[Tensor, Tensor]:
        """Many generated draws, and exact ones for weights on the rows themselves.

        Balancing cannot make subgroups stand in for rows under the quantile loss, whose slopes
        flip as the plane moves. Its generator is therefore held to these.
        """
        stream = WeightStream(self.coverage.scheme, self.solver.problem.units, as_seed(rng))
        rows = (stream.units.spread(stream[part]) for part in spans(n_draws, self.solver.chunk))
        exact = torch.cat([self.solver.solve_grid(torch.from_numpy(w)).params.cpu() for w in rows])
        exact = exact[_solved(exact)]
        weights = torch.from_numpy(self.coverage.weights(rng, 8 * len(exact)))
        return core.on_grid(weights, self.solver.problem.grid, raw), exact

    def second_level(
        self, core: Core, rng: np.random.Generator, weights: Tensor, exact: Tensor
    ) -> tuple[Tensor, ...]:
        """Generated and exact inner estimates, then their generated and exact parents."""
        grid = self.solver.problem.grid
        inner = torch.from_numpy(self.coverage.children(rng, weights.numpy(), INNER_EACH)).float()
        parents, truth = core.on_grid(weights, grid), self.exact(inner)
        pairs = [core.nested(inner, parents, grid), truth]
        pairs += [table.repeat_interleave(INNER_EACH, dim=0) for table in (parents, exact)]
        return tuple(table[_solved(truth)] for table in pairs)


def _solved(exact: Tensor) -> Tensor:
    solved = ~exact.flatten(1).isnan().any(1)
    if solved.sum() < min(MIN_DRAWS, len(exact)):
        raise ConvergenceError(
            "Hardly any subgroup weights have an exact solution: they separate the data or leave "
            "a term without rows. Use Bayesian weights, more subgroups, or a penalty."
        )
    return solved


class Monitor:
    """The error on one fixed batch like those of training, cheap enough to measure often."""

    def __init__(self, judge: Judge, core: Core, rng: np.random.Generator) -> None:
        weights, setting = judge.coverage.mixture(rng, min(256, judge.affordable(256, 2**20)))
        exact = judge.exact(weights, setting)
        solved = _solved(exact)
        self.weights, self.setting, self.exact = weights[solved], setting[solved], exact[solved]
        place = core.knots.place(self.setting)
        sd = place.mix(core.first_order_sd().cpu())
        sd = torch.where(sd > 0, sd, 1)
        spread = ((self.exact - place.mix(core.fits.cpu())) / sd).std(0)
        self.unit = sd * (spread.clamp(min=0.5) if core.architecture.anchored else spread + 1e-12)

    def error(self, core: Core) -> float:
        generated = core.estimates(self.weights, self.setting, raw=True).cpu()
        return _rms((generated - self.exact) / self.unit)


def corrected(core: Core, judge: Judge, rng: np.random.Generator) -> Core:
    """The core with its corrections. The judge's grid must be the knots."""
    n_draws = judge.affordable(CORRECTION_DRAWS, CORRECTION_SOLVES)
    sparse = None if core.anchor.threshold is None else (core.anchor.threshold > 0).any(0)
    if judge.coverage.double or not core.knots.quantiles:
        weights, exact = judge.first_level(rng, n_draws)
    if core.knots.quantiles:
        rough, target = judge.against_rows(core, rng, n_draws, raw=True)
    else:
        rough, target = core.on_grid(weights, core.knots.grid, raw=True), exact
    core = replace(core, correction=fit_correction(rough, target, core.fits, core.fits, sparse))
    if not judge.coverage.double:
        return core
    inner, truth, parents, true_parents = judge.second_level(core, rng, weights, exact)
    correction = fit_correction(inner, truth, parents, true_parents, sparse)
    return replace(core, inner_correction=correction)


def measure(
    core: Core,
    judge: Judge,
    rng: np.random.Generator,
    n_draws: int | None,
    subgroup_errors: tuple[float, float],
    history: pd.DataFrame,
) -> Report:
    """The judge's grid must be the model's own."""
    problem, coverage = judge.solver.problem, judge.coverage
    grid, quantiles, kinked = problem.grid, core.knots.quantiles, problem.kinked
    n_draws = n_draws or judge.affordable(VALIDATION_DRAWS, VALIDATION_SOLVES)
    weights, exact = judge.first_level(rng, n_draws)
    generated, raw = core.on_grid(weights, grid), core.on_grid(weights, grid, raw=True)
    # A term that is nearly always on one value has no spread of its own to measure against.
    floor = core.first_order_sd()[core.knots_of(grid)] * (0.5 if kinked else 1e-3) + 1e-150
    unit = torch.maximum(exact.std(0), floor)
    errors = (generated - exact) / unit
    mine, target = (
        judge.against_rows(core, rng, n_draws, False) if quantiles else (generated, exact)
    )
    sd = target.std(0)
    terms = {
        "error": errors.square().mean(0).sqrt().flatten(),
        "se_ratio": (torch.maximum(mine.std(0), floor) / torch.maximum(sd, floor)).flatten(),
    }
    inner_error = between_error = None
    if coverage.double:
        inner, truth, parents, true_parents = judge.second_level(core, rng, weights, exact)
        change = truth - true_parents
        inner_error = _rms((inner - parents - change) / torch.maximum(change.std(0), floor))
    if grid.axes:
        setting = core.knots.sample(rng, len(weights))
        gaps = core.estimates(weights, setting) - judge.exact(weights, setting)
        between_error = _rms(gaps / unit[grid.nearest(setting, len(weights))])
    pairs = ((torch.stack([exact, generated]) - exact.mean(0)) / unit).flatten(1).numpy()
    return Report(
        error=_rms(errors),
        raw_error=_rms((raw - exact) / unit),
        se_ratio=float(terms["se_ratio"][(sd >= floor).flatten()].mean().nan_to_num(1)),
        subgroup_error=subgroup_errors[0],
        contrast_error=subgroup_errors[1],
        inner_error=inner_error,
        between_error=between_error,
        cv_error=None if coverage.folds is None else _cv_error(core, judge, coverage.folds),
        tied_share=float((target == target.median(0).values).double().mean(0).max()) * quantiles,
        n_draws=n_draws,
        n_failed=n_draws - len(weights),
        kinked=kinked,
        terms=pd.DataFrame({k: v.numpy() for k, v in terms.items()}, grid.index(problem.terms)),
        history=history,
        pairs=pairs[:, rng.choice(pairs.shape[1], min(MAX_PAIRS, pairs.shape[1]), replace=False)],
    )


def _cv_error(core: Core, judge: Judge, folds: np.ndarray) -> float:
    """Shows whether held-out rows leak in through the anchor, which has seen them."""
    problem = judge.solver.problem
    held_out = folds == np.arange(folds.max() + 1)[:, None]
    training = torch.from_numpy(~held_out).float()
    scoring = torch.from_numpy(judge.coverage.groups.spread(held_out)).to(problem.mass)
    eta = judge.solver.setting_at(0).eta

    def curve(fits: Tensor) -> Tensor:
        by_fold = zip(fits.to(problem.mass), scoring * problem.mass, strict=True)
        return torch.stack([problem.objective.value(f, w[None], eta) for f, w in by_fold]).sum(0)

    exact = curve(judge.exact(training))
    return float((curve(core.on_grid(training, problem.grid, raw=True)) / exact - 1).abs().max())


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
