"""One pass of averaged SGD over a stream of rows, dealt among independent runs."""

from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil

import torch
from torch import Tensor

from gms import ConvergenceError
from resampling.online.pilot import Pilot
from resampling.sgd.batches import Batch
from resampling.sgd.chains import Chains, Schedule

# Larger batches are no faster, and a step that diverges after so many halvings is not the cause.
MAX_BATCH, MAX_HALVINGS = 256, 6
# Steps fall as t^-POWER: faster than the paper's, since their bias falls with them.
POWER = 0.75


@dataclass(frozen=True, eq=False)
class PathSums:
    """Three running sums that give the random scaling of (..., p) totals at any moment."""

    squares: Tensor | float = 0.0
    products: Tensor | float = 0.0
    weight: float = 0.0

    def add(self, total: Tensor, count: int, size: int) -> "PathSums":
        """After a step of `size` rows, when `count` rows have added up to `total`."""
        squares = self.squares + size * total[..., None] * total[..., None, :]
        products = self.products + float(size * count) * total
        return PathSums(squares, products, self.weight + size * count**2)

    def scaling(self, total: Tensor, count: int) -> Tensor:
        """V / t, where V = t^-2 sum_s s^2 (m_s - m_t)(m_s - m_t)' for the running mean m."""
        mean = total / count
        cross = (self.products - self.weight * mean / 2)[..., None] * mean[..., None, :]
        return (self.squares - cross - cross.mT) / float(count) ** 3


@dataclass(frozen=True, eq=False)
class Runs:
    """K runs, and the rows that they still have to take.

    Chains are (K, 1, p), or (K, 2, p) where each run's rows also feed one pooled chain.

    Attributes:
        n_pilot: rows that each run takes at the start without moving. With any, a run's estimate
            is its Newton average, and else its plain one.
        radius: how far from the start a run can be without having diverged.
        pending: rows too few for a whole step, which wait for more.
    """

    chains: Chains
    schedule: Schedule
    batch_size: int | None
    n_pilot: int = 0
    radius: float | Tensor = torch.inf
    pending: Batch | None = None
    n_halvings: int = 0
    sums: PathSums = field(default_factory=PathSums)

    @classmethod
    def plain(cls, origin: Tensor, n_runs: int, step: float | None, batch: int | None) -> "Runs":
        """The paper's runs, which have no pilot."""
        schedule = Schedule(step or 0.5, power=0.505)
        return cls(Chains.at(origin.repeat(n_runs, 1, 1)), schedule, batch or 1)

    @classmethod
    def piloted(cls, pilot: Pilot, n_runs: int, step: float | None, batch: int | None) -> "Runs":
        chains = Chains.at(pilot.coordinates.origin.repeat(n_runs, 2 if n_runs > 1 else 1, 1))
        n_pilot = pilot.n_rows // n_runs
        # At first a run forgets half its past, or less if a single row could then throw it.
        memory = max(n_pilot / 2, pilot.leverage * pilot.n_rows)
        schedule = Schedule(step or n_pilot**POWER / memory, power=POWER)
        radius = 50 * (n_runs * pilot.covariance.trace()).sqrt() + 1e-300
        return cls(chains, schedule, batch, n_pilot, radius)

    @property
    def n_runs(self) -> int:
        return len(self.chains.points)

    @property
    def averages(self) -> Tensor:
        return self._totals(self.chains)[:, 0] / self.chains.n_seen

    @property
    def estimate(self) -> Tensor:
        """The runs' mean. Their bias is K times the pooled chain's, which lets it be removed."""
        mean, pooled = self.averages.mean(0), self._totals(self.chains)[0, -1] / self.chains.n_seen
        if self.chains.points.shape[1] == 1:
            return mean
        return pooled - (mean - pooled) / (self.n_runs - 1)

    @property
    def scaling(self) -> Tensor:
        return self.sums.scaling(self._totals(self.chains)[0, 0], self.chains.n_seen)

    def after(self, rows: Batch) -> "Runs":
        """The state after these rows. If they make a run diverge, the step is halved."""
        start, rows = self, rows if self.pending is None else self.pending.joined(rows)
        while (end := start._steps(rows)).chains.diverged(self.radius).any():
            if not self.n_pilot or start.n_halvings == MAX_HALVINGS:
                raise ConvergenceError(
                    f"SGD diverged by row {end.chains.n_seen * self.n_runs:,}. Use the default "
                    "preset and step, and see that a stream's rows come in random order. For "
                    "columns with far outliers, use gms.bootstrap."
                )
            slower = replace(start.schedule, step=start.schedule.step / 2)
            start = replace(start, schedule=slower, n_halvings=start.n_halvings + 1)
        return end

    def flushed(self) -> "Runs":
        """With the waiting rows taken too, as far as they go round."""
        if self.pending is None or not (size := len(self.pending) // self.n_runs):
            return self
        return replace(self, batch_size=size, pending=None).after(self.pending)

    def _totals(self, chains: Chains) -> Tensor:
        return chains.newton_total if self.n_pilot else chains.total

    def _steps(self, rows: Batch) -> "Runs":
        chains, sums, used = self.chains, self.sums, 0
        while (end := used + self.n_runs * (size := self._next_size(chains.n_seen))) <= len(rows):
            rate = self.schedule(chains.n_seen, size) * (chains.n_seen >= self.n_pilot)
            chains, used = chains.advance(partial(_gradient, rows[used:end]), size, rate), end
            if chains.n_seen == self.n_pilot:
                chains = replace(chains, points=chains.newton_average)
            if self.n_runs == 1:  # for random scaling
                sums = sums.add(self._totals(chains)[0, 0], chains.n_seen, size)
        return replace(self, chains=chains, sums=sums, pending=rows[used:].joined(rows[:0]))

    def _next_size(self, n_seen: int) -> int:
        """Small against the rows so far, and against a step that would overshoot."""
        count = max(n_seen, self.n_pilot)
        size = self.batch_size or ceil(min(MAX_BATCH, 0.25 / self.schedule(count), count / 50))
        return min(size, self.n_pilot - n_seen) if n_seen < self.n_pilot else size


def _gradient(rows: Batch, points: Tensor) -> Tensor:
    """The pooled chain, of which each run holds a copy, takes the mean over all their rows."""
    gradient = rows.gradient(points)
    if gradient.shape[1] > 1:
        gradient[:, 1] = gradient[:, 1].mean(0)
    return gradient
