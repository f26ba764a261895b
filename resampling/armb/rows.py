"""Endless rows for chains that start at a fit: the model's own, or a sampler's."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gms import InputError, Model
from gms.toolkit import (
    IGNORES_RNG,
    Coordinates,
    Objective,
    call_sampler,
    check_choice,
    numbers,
    plain,
    position,
    random_source,
    solver_for,
    warn,
)
from resampling.armb.rose import Rose
from resampling.common.observations import MAX_EXPANDED, Observations
from resampling.sgd.batches import Batch

RowSampler = Callable[[np.random.Generator, int], Any]
USAGE = (
    "It is called as sampler(rng, size), many times, with a NumPy generator and any size. It must "
    "return that many row numbers, or a tuple of arrays with that many new rows."
)


@dataclass(frozen=True, eq=False)
class Supply:
    """Rows in the coordinates u, where theta is `model`'s fit plus `basis` u.

    Attributes:
        model: the model whose fit is the centre. With a sampler, it holds one sample.
        source: the model whose rows are picked.
    """

    model: Model
    source: Model
    observations: Observations
    sampler: RowSampler | None
    whiten: bool
    notes: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    @property
    def count(self) -> int:
        return self.observations.count

    @cached_property
    def basis(self) -> Tensor:
        root = self.model.solver.coordinates(0).basis
        return root if self.whiten else torch.eye(len(root)).to(root)

    @property
    def newton_map(self) -> Tensor:
        """Takes minus a gradient in u, as a row, to the Newton step in theta."""
        root = self.model.solver.coordinates(0).basis
        return root.T if self.whiten else root @ root.T

    @cached_property
    def se(self) -> np.ndarray:
        solver = self.model.solver
        variances = solver.problem.variance(solver.linearise(0).influence).diagonal()
        return variances.sqrt().clamp(min=1e-300).cpu().numpy()

    def __call__(self, rng: np.random.Generator, size: int) -> Batch:
        eta = self.model.solver.setting_at(0).eta
        picked = (self.sampler or self.observations.sample)(rng, size)
        if isinstance(picked, tuple):
            return Batch.of(self._around(_new_rows(self.source, picked, size)), eta, None)
        rows = picked if self.sampler is None else _row_numbers(self.source, picked, size)
        return Batch.of(self._table.rows(rows), eta, self.observations.weights_of(rows))

    def losses(self, points: Tensor) -> np.ndarray:
        """The full-data loss at each point."""
        solver = self.model.solver
        theta, problem = solver.fits[0] + points @ self.basis.T, solver.problem
        values = problem.objective.value(theta, problem.mass[None], solver.setting_at(0).eta)
        return values.cpu().numpy()

    @cached_property
    def _table(self) -> Objective:
        local = self._around(self.source.problem.objective)
        return local.for_gathering() if self.whiten else local

    def _around(self, objective: Objective) -> Objective:
        return objective.in_coordinates(Coordinates(self.model.solver.fits[0], self.basis))


def supply_for(model: Model, sampler: str | RowSampler | None, seed: int, whiten: bool) -> Supply:
    """With a sampler, the fit is that of one sample of n rows from it."""
    observations = Observations.of(model)
    if sampler is None:
        return Supply(model, model, observations, None, whiten)
    note = "Rows come from your sampler: the estimate is the fit to one sample from it"
    if not callable(sampler):
        check_choice("sampler", sampler, ["rose"])
        note = (
            "ROSE rows: the coefficients are those of a smoothed population with equal classes, "
            "not the data's, and the errors treat synthetic rows as real"
        )
        sampler = Rose(model)
    problem, size = model.problem, observations.count
    if size > max(MAX_EXPANDED // len(model.terms), model.n_rows):
        raise InputError(f"A sample of {size:,} rows, as the frequencies ask, is too large to fit.")
    before = position(rng := random_source(seed, 0))
    picked = call_sampler(sampler, USAGE, rng, size)
    if isinstance(picked, tuple):
        problem = problem.on_rows(_new_rows(model, picked, size))
    else:
        rows = _row_numbers(model, picked, size)
        problem = problem.on_rows(problem.objective.rows(rows), observations.weights_of(rows))
    if position(rng) == before:
        warn(IGNORES_RNG)
    fitted = copy(model)
    fitted.solver = solver_for(problem)
    return Supply(fitted, model, observations, sampler, whiten, (note,))


def _row_numbers(model: Model, picked: Any, size: int) -> Tensor:
    rows = np.zeros(0)
    with suppress(ValueError):  # arrays of different shapes
        rows = np.asarray(plain(picked))
    whole = rows.dtype.kind in "iu" and rows.shape == (size,)
    if not (whole and rows.min() >= 0 and rows.max() < model.n_rows):
        raise InputError(
            f"sampler(rng, {size}) gave no {size} row numbers below {model.n_rows}. {USAGE}"
        )
    return torch.tensor(rows, dtype=torch.long, device=model.problem.mass.device)


def _new_rows(model: Model, arrays: tuple[Any, ...], size: int) -> Objective:
    objective = model.problem.objective
    tensors = [torch.from_numpy(numbers("The sampler's data", array)) for array in arrays]
    wanted = [(size, *known.shape[1:]) for known in objective.data]
    if [tensor.shape for tensor in tensors] != wanted:
        raise InputError(f"sampler(rng, {size}) gave no arrays of shapes {wanted}. {USAGE}")
    tensors = [
        t.to(like.device, like.dtype) for t, like in zip(tensors, objective.data, strict=True)
    ]
    return objective.with_data(tensors)
