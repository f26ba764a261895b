"""What a solver is given: a loss on its rows, and how those rows were sampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gms.grid import Grid
from gms.hardware import precise_device
from gms.losses import LinearObjective, Objective
from gms.penalties import BoundPenalty
from gms.tall import (
    Matrix,
    Tall,
    add_gram_,
    factored,
    row_spans,
    rowwise,
    symmetric,
)
from gms.weights.units import Units


@dataclass(frozen=True, eq=False)
class Problem:
    """A weighted M-estimation problem. Tensors are float64, and `prior` sums to one.

    `frequency` is the number of identical observations that each row stands for.
    """

    objective: Objective
    prior: Tensor
    frequency: Tensor
    units: Units
    terms: Sequence[str]
    grid: Grid
    start: Tensor
    device: torch.device
    penalty: BoundPenalty | None = None

    @property
    def kinked(self) -> bool:
        """Whether estimates have kinks or jumps as functions of the weights."""
        rough = isinstance(self.objective, LinearObjective) and not self.objective.loss.smooth
        return rough or (self.penalty is not None and self.penalty.l1_ratio > 0)

    def to(self, device: torch.device) -> "Problem":
        home = precise_device(device)
        return replace(
            self,
            objective=self.objective.to(home, torch.float64),
            prior=self.prior.to(home),
            frequency=self.frequency.to(home),
            start=self.start.to(home),
            device=device,
            penalty=None if self.penalty is None else self.penalty.to(home),
        )

    def on_rows(
        self, objective: Objective, weights: Tensor | None = None, units: Units | None = None
    ) -> "Problem":
        """The same loss on other rows, which by default are independent and weigh the same."""
        ones = self.prior.new_ones(objective.n_rows)
        prior = ones if weights is None else weights.to(ones)
        return replace(
            self,
            objective=objective,
            prior=prior / prior.sum(),
            frequency=ones,
            units=units or Units(objective.n_rows),
        )

    def normalised(self, weights: Tensor) -> Tensor:
        """Resampling weights times the prior weights, scaled to sum to one, in float64."""
        combined = weights.to(self.prior.device).double() * self.prior
        return combined.div_(combined.sum(1, keepdim=True))

    def unit_sums(self, by_row: Matrix) -> Matrix:
        """(n, k) row terms, weighted by the prior, summed in units and centred in strata."""
        return self.units.collect(rowwise(torch.mul, by_row, self.prior[:, None]))

    def variance(self, by_row: Matrix) -> Tensor:
        """The sampling covariance of the prior-weighted mean of (n, k) row terms."""
        by_row, basis = factored(by_row)
        if isinstance(by_row, Tall) and self.units.of_row is None and self.units.strata is None:
            middle = self._variance_in_one_pass(by_row)
        else:
            middle = self.units.total(lambda sums, each: each.T @ sums, self.unit_sums(by_row))
        return middle if basis is None else basis.T @ middle @ basis

    def _variance_in_one_pass(self, by_row: Tall) -> Tensor:
        """For independent rows whose mean is small, as that of scores at a fit is."""
        width = by_row.shape[1]
        mean, squares = self.prior.new_zeros(width), self.prior.new_zeros(width, width)
        for rows in row_spans(by_row):
            block, prior = by_row[rows], self.prior[rows]
            mean += prior @ block
            add_gram_(squares, block, prior**2 / self.frequency[rows])
        return symmetric(squares) - mean.outer(mean) / float(self.units.stratum_sizes[0])
