"""Recognising a model again, without keeping any of its rows."""

import numpy as np
import torch
from torch import Tensor

from gms.errors import InputError
from gms.model import Model
from gms.tall import whole
from gms.weight_map import Description


def fingerprint(model: Model) -> Tensor:
    """Two sums for each data column: one that depends on the rows' order, and one for its size.

    Unlike a hash, this survives the last-digit differences between two machines' logarithms.
    """
    problem, units = model.solver.problem, model.solver.problem.units
    design = [np.arange(units.size), units.multiplicity, units.stratum]
    columns = [whole(matrix).cpu() for matrix in (*problem.objective.data, problem.prior)]
    columns += [torch.from_numpy(units.spread(labels)) for labels in design]
    pattern = torch.arange(1, model.n_rows + 1, dtype=torch.float64).cos()
    sums = []
    for column in columns:
        table = column.reshape(model.n_rows, -1).double()
        sums.append(torch.stack([pattern @ table, table.abs().sum(0)]))
    return torch.cat(sums, dim=1)


def same_data(one: Tensor, other: Tensor) -> bool:
    """Whether two fingerprints agree, up to rounding."""
    return one.shape == other.shape and bool(((one - other).abs() <= 1e-11 * other[1]).all())


def same_fits(one: Tensor, other: Tensor, sd: Tensor) -> bool:
    """Only the estimates can tell one user's loss, or one penalty, from another."""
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
