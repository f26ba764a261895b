"""ROSE (Menardi and Torelli): smoothed, class-balanced rows for an imbalanced binary response."""

import re

import numpy as np
import torch
from torch import Tensor

from gms import InputError, Model
from gms.toolkit import Capability, Matrix, extremes, materialised, rowwise, sum_blocks

# How the formula library names a column of a factor's contrasts, such as "group[T.b]".
FACTOR_TERM = re.compile(r"\[[A-Z]?\..*\]")


class Rose:
    """Picks a class with chance one half, then one of its rows, and blurs its numeric columns."""

    def __init__(self, model: Model) -> None:
        problem = model.problem
        objective = problem.objective
        binary = objective.has(Capability.REGRESSION) and objective.as_regression().loss.binary
        if not binary or model.sampling.weighted or model.sampling.mean_trials != 1:
            raise InputError("ROSE needs a logistic or probit model without weights or trials.")
        objective = objective.as_regression()
        if ((objective.response > 0) & (objective.response < 1)).any():
            raise InputError("ROSE needs two classes, and this response holds shares.")
        self.objective, counts = objective, problem.frequency * (problem.mass > 0)
        members = torch.stack([1 - objective.response, objective.response]) * counts
        sizes = members.sum(1, keepdim=True)
        if sizes.min() < 2:
            raise InputError("ROSE needs at least two rows in each class.")
        self.ends = (members / sizes).flatten().cumsum(0).cpu().numpy()

        means = members @ objective.matrix / sizes
        squares = rowwise(lambda block, y: (block - means[y.long()]).square(), *objective.data[:2])
        numeric = _numeric_columns(objective.matrix, counts > 0, model.terms)
        q = int(numeric.sum())
        spread = (members @ squares / (sizes - 1)).sqrt()
        self.bandwidths = spread * (4 / ((q + 2) * sizes)) ** (1 / (q + 4)) * numeric

    def __call__(self, rng: np.random.Generator, size: int) -> tuple[Tensor, ...]:
        places = np.searchsorted(self.ends, rng.random(size) * self.ends[-1], "right")
        rows = torch.from_numpy(places % self.objective.n_rows)
        design, response, *offset = map(materialised, self.objective.rows(rows).data)
        noise = torch.from_numpy(rng.standard_normal(design.shape, dtype=np.float32)).to(design)
        return design.addcmul_(noise, self.bandwidths[response.long()]), response, *offset


def _numeric_columns(design: Matrix, used: Tensor, terms: list[str]) -> Tensor:
    """Those with more than two values, unless they code a factor."""
    low, high = extremes(design, used)
    between = sum_blocks(
        lambda block, kept: ((block > low) & (block < high))[kept].sum(0), design, used
    )
    factors = torch.tensor([bool(FACTOR_TERM.search(term)) for term in terms], device=low.device)
    return (between > 0) & ~factors
