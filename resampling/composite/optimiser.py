"""Composite SGD's iterations, on the parameters' unconstrained scales."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np
import torch
from torch import Tensor

from gms.toolkit import Problem, inverse_root
from resampling.common.observations import Observations
from resampling.composite.components import ComponentSampler
from resampling.sgd.chains import Chains, Schedule

# A step takes the draws of at most this many iterations.
MAX_BATCH = 64
# The preconditioner is the Hessian of this many rows for each term, or of all if they are few.
ROWS_PER_TERM, MIN_ROWS = 50, 5000


@dataclass(frozen=True, eq=False)
class Optimiser:
    """`inverse` preconditions the steps, which then take several iterations' draws at once."""

    problem: Problem
    observations: Observations
    sampler: ComponentSampler
    schedule: Schedule
    inverse: Tensor | None = None
    batch_size: int | None = None

    def preconditioned_at(self, free: Tensor, rng: np.random.Generator) -> "Optimiser":
        objective = self.problem.objective.as_composite()
        count = min(self.observations.count, max(MIN_ROWS, ROWS_PER_TERM * len(free)))
        rows = self.observations.distinct(rng, count)
        theta, slopes = objective.constrained(free)
        weights = self.observations.weights_of(rows)
        weights = free.new_ones(count) if weights is None else weights
        hessian = objective.rows(rows).jacobian(theta[None], weights[None] / count)[0]
        if not hessian.isfinite().all():
            return self
        hessian = hessian * slopes * slopes[:, None]
        # A little ridge keeps the steps short in directions that these rows hardly see.
        scale = hessian.diagonal().abs()
        root = inverse_root(hessian + torch.diag(1e-3 * scale + scale.median() / count))
        return replace(self, inverse=root @ root.T)

    def run(self, chains: Chains, n_iterations: int, rng: np.random.Generator) -> Chains:
        """Advance one chain, (1, p), unless it diverges."""
        count = self.sampler.n_components
        for length in self.sampler.stretches(n_iterations):
            cells, real = self.sampler(rng, length)
            rows = self.observations.unit_of(cells // count)
            components, used = torch.from_numpy(cells % count).to(rows.device), 0
            weights = torch.from_numpy(real).to(self.problem.mass)
            if (given := self.observations.weights_of(rows)) is not None:
                weights *= given
            while used < length:
                size = min(self._next_size(chains.n_seen), length - used)
                drawn = [t[used : used + size].view(1, -1) for t in (rows, components, weights)]
                rate, used = self.schedule(chains.n_seen, size), used + size
                chains = chains.advance(partial(self.gradient, *drawn), size, rate)
            if chains.diverged().any():
                return replace(chains, total=chains.total * torch.nan)
        return chains

    def gradient(self, rows: Tensor, components: Tensor, weights: Tensor, free: Tensor) -> Tensor:
        objective = self.problem.objective.as_composite()
        theta, slopes = objective.constrained(free)
        gradient = objective.component_gradient(theta, rows, components, weights) * slopes
        return gradient if self.inverse is None else gradient @ self.inverse

    def _next_size(self, n_seen: int) -> int:
        if self.batch_size or self.inverse is None:
            return self.batch_size or 1
        return ceil(min(MAX_BATCH, 0.2 / self.schedule(n_seen)))
