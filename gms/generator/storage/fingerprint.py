"""Recognising a model again, without keeping any of its rows."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from gms.basics.errors import InputError
from gms.designs.blocks import group_totals, row_spans
from gms.generator.network.anchor import expand
from gms.generator.network.core import Core
from gms.model import Model
from gms.weight_map import Description
from gms.weights.units import Units


def fingerprint(model: Model) -> Tensor:
    """Two sums for each data column: one that depends on the rows' order, and one for its size.

    Unlike a hash, this survives the last-digit differences between two machines' logarithms.
    """
    problem, units = model.problem, model.problem.units
    design = (torch.from_numpy(units.spread(label)) for label in _design_labels(units))
    sums = []
    for column in chain(problem.objective.data, [problem.mass], design):
        total = torch.zeros(2, column.shape[1:].numel(), dtype=torch.float64)
        for rows in row_spans(column):
            table = column[rows].reshape(rows.stop - rows.start, -1).cpu().double()
            total[0] += torch.arange(rows.start + 1, rows.stop + 1).double().cos() @ table
            total[1] += table.abs().sum(0)
        sums.append(total)
    return torch.cat(sums, dim=1)


def _design_labels(units: Units) -> Iterator[np.ndarray]:
    yield np.arange(units.size)
    yield np.ones(units.size) if units.counts is None else units.counts
    yield units.stratum


def same_data(one: Tensor, other: Tensor) -> bool:
    """Whether two fingerprints agree, up to rounding."""
    return one.shape == other.shape and bool(((one - other).abs() <= 1e-11 * other[1]).all())


def same_fits(one: Tensor, other: Tensor, sd: Tensor) -> bool:
    """Whether two sets of estimates agree, up to the solver's tolerance."""
    allowed = 1e-3 * sd.amax(0) + 1e-6 * one.abs().amax(0)
    return one.shape == other.shape and not ((one - other).abs() > allowed).any()


def check_same_problem(model: Model, description: Description, mark: Tensor) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be a gms.Model, not {type(model).__name__}.")
    theirs = model.description
    for part, same in (
        ("terms", theirs.terms == description.terms),
        ("loss", theirs.loss == description.loss),
        ("data, row order, weights or clusters", same_data(fingerprint(model), mark)),
        ("lam or eta", _same_axes(theirs, description)),
    ):
        if not same:
            raise mismatch(part, description)


def check_same_estimates(model: Model, description: Description, core: Core, groups: Units) -> None:
    """Tell losses and penalties apart by what they do: their fits, and how weights move those."""
    knots, problem = core.knots_of(description.grid), model.problem
    same = same_fits(model.solver.fits.cpu(), core.fits[knots], core.first_order_sd())
    own = description.loss == "own" or bool(problem.penalty and problem.penalty.function)
    # At a kink, rounding decides which terms move. The paper's recipe keeps no effects.
    if same and own and not problem.kinked and core.architecture.anchored:
        group = np.zeros(problem.units.size, dtype=np.int64)
        group[problem.units.spread(np.arange(len(group)))] = groups.spread(np.arange(groups.size))
        frame = core.frame.to(problem.mass.device)
        for point, knot in enumerate(knots):
            influence = expand(model.solver, frame, point).influence
            effects = group_totals(influence, torch.from_numpy(group), groups.size) @ frame.basis.T
            same &= same_effects(effects.cpu(), core.first_order_effects(knot))
    if not same:
        raise mismatch("loss or penalty", description)


def same_effects(one: Tensor, other: Tensor) -> bool:
    """Whether subgroups' (S, p) effects on the terms agree to a hundredth of a standard error."""
    sd = other.norm(dim=0)
    return bool(((one - other).norm(dim=0) <= 0.01 * sd + 1e-6 * sd.max()).all())


def mismatch(part: str, description: Description) -> InputError:
    return InputError(
        f"This model is not the generator's: it differs in its {part}. The generator covers: "
        f"{'; '.join(description.lines)}."
    )


def _same_axes(one: Description, other: Description) -> bool:
    pairs = [(one.grid.lam, other.grid.lam), (one.grid.eta, other.grid.eta)]
    return all(
        a is b
        or (
            a is not None
            and b is not None
            and np.shape(a) == np.shape(b)
            and np.allclose(a, b, 1e-8, 0)
        )
        for a, b in pairs
    )
