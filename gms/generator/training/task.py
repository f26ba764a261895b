"""What a generator is to learn: its subgroups, its anchor and the weights that it will meet."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gms.basics.capabilities import Capability
from gms.basics.coordinates import Coordinates
from gms.basics.errors import InputError, keyword
from gms.basics.grid import Setting
from gms.basics.seeds import as_seed, random_source
from gms.designs.blocks import Matrix, group_totals, materialised
from gms.generator.network.anchor import Anchor, build_anchor, expand, frame_of, no_anchor
from gms.generator.network.knots import Knots
from gms.generator.training.recipe import Recipe, check_size
from gms.model import Model
from gms.solvers import Solver, solver_for
from gms.weights.balance import balanced, mismatch, simulated_mismatch
from gms.weights.base import Scheme
from gms.weights.folds import check_fold_table, unit_folds
from gms.weights.partition import Partition, bundled, random_partition
from gms.weights.schemes import SCHEMES
from gms.weights.units import Units

# At most this many influence values are balanced.
MAX_BALANCED_CELLS = 2**24


class Purpose(IntEnum):
    """Keeps the random streams of each stage apart, and apart from those of a bootstrap."""

    PARTITION = 2**30
    NETWORK = 2**30 + 1
    TRAINING = 2**30 + 2
    MONITORING = 2**30 + 3
    CORRECTION = 2**30 + 4
    VALIDATION = 2**30 + 5


@dataclass(frozen=True, eq=False)
class Coverage:
    """The weights and settings that a generator answers for. `folds` is each subgroup's."""

    groups: Units
    scheme: Scheme
    knots: Knots
    double: bool
    folds: np.ndarray | None

    def weights(self, rng: np.random.Generator, n_draws: int) -> np.ndarray:
        return self.scheme.draw(rng, self.groups, n_draws) / self.groups.multiplicity

    def children(self, rng: np.random.Generator, parents: np.ndarray, each: int) -> np.ndarray:
        """Second-level weights, in runs of `each` for each parent."""
        counts = self.groups.multiplicity
        families = (replace(self.groups, counts=parent * counts) for parent in parents)
        return np.concatenate([self.scheme.draw(rng, family, each) for family in families]) / counts

    def mixture(self, rng: np.random.Generator, n_draws: int) -> tuple[Tensor, Setting]:
        """A training batch.

        A double bootstrap makes half of it second-level. Folds make a quarter of it plain folds
        and another three eighths bootstrapped folds.
        """
        weights = self.weights(rng, n_draws)
        if self.double and (count := n_draws // 16):
            weights[-8 * count :] = self.children(rng, weights[:count], 8)
        if self.folds is not None:
            kind = rng.random(n_draws)
            held_out = self.folds == rng.integers(0, self.folds.max() + 1, (n_draws, 1))
            weights[kind < 0.25] = 1
            weights[(kind < 0.625)[:, None] & held_out] = 0
        weights[weights.sum(1) == 0] = 1  # Poisson weights on a handful of units
        return torch.from_numpy(weights).float(), self.knots.sample(rng, n_draws)


@dataclass(frozen=True, eq=False)
class Task:
    """`subgroup_error` and `contrast_error` are the two figures of `balance.mismatch`."""

    solver: Solver
    coverage: Coverage
    frame: Coordinates
    anchor: Anchor
    subgroup_error: float
    contrast_error: float

    @cached_property
    def loss_scale(self) -> Tensor:
        """For each knot, what brings the loss of a typical error to about one, (K, 1)."""
        curvature = [
            expand(self.solver, self.frame, k).curvature for k in range(len(self.anchor.scale))
        ]
        return 1 / (torch.stack(curvature).cpu() * self.anchor.scale**2).mean(1, keepdim=True)


def solver_at_knots(model: Model, knots: Knots) -> Solver:
    problem = model.problem
    return (
        model.solver
        if knots.grid == problem.grid
        else solver_for(replace(problem, grid=knots.grid))
    )


def prepare(
    model: Model,
    recipe: Recipe,
    scheme: Scheme,
    n_groups: int | None,
    double: bool,
    folds: Any,
    seed: int,
) -> Task:
    problem, rng = model.problem, random_source(seed, Purpose.PARTITION)
    if not scheme.exchangeable:
        raise InputError(
            "Overlapping blocks cannot be cut into subgroups. With "
            + keyword("block")
            + ", any other scheme "
            "resamples whole blocks that do not overlap."
        )
    if folds is not None:
        problem.objective.require(Capability.ROW_LOSSES, "Cross-validation")
    if double:
        scheme.check_nests()
    if folds is not None and problem.penalty is None:
        raise InputError("folds= is for cross-validation, which needs a model with a penalty.")
    quantiles = problem.objective.has(Capability.CHECK_LOSS)
    knots = Knots.covering(problem.grid, quantiles)
    solver, units = solver_at_knots(model, knots), problem.units
    fold = None if folds is None else unit_folds(folds, units, seed, model.weight_map().rows)
    if fold is not None:  # for the report's cross-validation curve
        check_fold_table(int(fold.max()) + 1, model.n_rows)
    pieces, bundles = units, bundled(units, fold, n_groups, rng)
    if bundles:
        pieces, fold = bundles.as_units(units), bundles.of_groups(fold)
    partition = random_partition(pieces, n_groups, fold, rng)
    check_size(recipe, model, partition.size, len(knots.grid))

    frame = frame_of(solver)
    influence = [_by_piece(part, bundles) for part in _influences(solver, frame, pieces.size)]
    if recipe.balance:
        losses = [] if fold is None else [_by_piece(_held_out_losses(solver), bundles)]
        columns = np.hstack([*influence, *losses])
        partition = balanced(partition, pieces, scheme, columns, len(problem.terms), rng)
    errors = np.array([mismatch(part, pieces, partition, scheme) for part in influence])
    if scheme not in SCHEMES.values():
        errors[:, 0] = simulated_mismatch(influence[0], pieces, partition, scheme, as_seed(rng))
    if bundles:  # random bundles have some noise of their own
        errors = np.hypot(errors, (2 * bundles.size) ** -0.5)
    group = partition.group[bundles.group] if bundles else partition.group
    groups = partition.as_units(pieces)
    if recipe.anchored:
        anchor = build_anchor(solver, frame, group, groups)
    else:
        frame, anchor = no_anchor(solver, groups)
    coverage = Coverage(groups, scheme, knots, double, partition.of_groups(fold))
    return Task(solver, coverage, frame, anchor, *np.sqrt((errors**2).mean(0)).tolist())


def _spaced_knots(solver: Solver, most: int) -> list[int]:
    """Evenly spaced knots, the middle one first."""
    count = len(solver.fits)
    spaced = np.linspace(0, count - 1, min(count, most) if most > 1 else 0).round().astype(int)
    return list(dict.fromkeys([count // 2, *spaced.tolist()]))


def _influences(solver: Solver, frame: Coordinates, n_pieces: int) -> Iterator[Matrix]:
    """Each unit's influence on the terms, at as many knots as is affordable."""
    n_terms = len(frame.centre)
    most = min(1000 // n_terms, MAX_BALANCED_CELLS // (n_terms * n_pieces), 20)
    for knot in _spaced_knots(solver, most):
        yield expand(solver, frame, knot).influence @ frame.basis.T


def _held_out_losses(solver: Solver) -> Matrix:
    """Each unit's share of the loss, whose variance sets the width of a cross-validation band."""
    fits, eta = solver.fits[_spaced_knots(solver, 10)], solver.setting_at(0).eta
    return solver.problem.unit_sums(solver.problem.objective.losses(fits, eta).T)


def _by_piece(by_unit: Matrix, bundles: Partition | None) -> np.ndarray:
    if bundles:
        by_unit = group_totals(by_unit, torch.from_numpy(bundles.group), bundles.size)
    return materialised(by_unit).cpu().numpy()
