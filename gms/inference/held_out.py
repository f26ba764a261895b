"""Fitting without each fold, and scoring the fits on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from gms.errors import ConvergenceError, InputError, keyword
from gms.executors import within
from gms.hardware import chunk_size, spans
from gms.inference.failures import Failures
from gms.solvers import Solution
from gms.weight_map import WeightMap
from gms.weights.folds import split_counts, unit_folds
from gms.weights.stream import WeightStream
from gms.weights.units import Units


class Scorer:
    """`shares`, (folds, units), is how much of each unit lies in each fold.

    That is one or zero, except where a frequency count is shared out as the expanded table's
    rows would be.
    """

    def __init__(self, weight_map: WeightMap, folds: Any, seed: int) -> None:
        assert weight_map.problem is not None
        self.weight_map, self.problem, units = weight_map, weight_map.problem, weight_map.units
        if units.block is not None and units.of_row is None:
            raise InputError("Moving blocks would straddle the folds. Use another scheme.")
        self.stream = weight_map.stream(seed)
        folds = 10 if folds is None and weight_map.folds is None else folds
        if weight_map.folds is None and np.ndim(folds) == 0 and units.multiplicity.max() > 1:
            counts = split_counts(folds, units, seed)
            self.shares = counts / units.multiplicity.clip(min=1)
            strata = None if units.strata is None else np.tile(units.strata, folds)
            pieces = Units(counts.size, counts=counts.ravel().astype(float), strata=strata)
            self.stream = WeightStream(weight_map.scheme, pieces, seed)
        else:
            labels = _labels(weight_map, folds, seed)
            self.shares = (labels == np.arange(labels.max() + 1)[:, None]).astype(np.float32)
        self.n_folds, self.row_folds = len(self.shares), units.spread(self.shares.argmax(0))
        prior = self.problem.prior
        inside = torch.from_numpy(units.spread(self.shares)).to(prior) * prior > 0
        self.rows = [rows.nonzero()[:, 0] for rows in inside]

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean held-out loss at each level, and its standard error."""
        failures = Failures(self.weight_map)
        losses, sizes = self._score(
            self.weight_map.without_fold, self.shares[None], self.shares[None], failures
        )
        if failures.count:
            raise ConvergenceError(
                f"The fit did not converge without {failures.count} of the folds. A fold may "
                "hold all the events, or a whole level of an unpenalised term: use "
                + keyword("strata")
                + "."
            )
        losses, sizes = losses[0, sizes[0] > 0], sizes[0, sizes[0] > 0]
        mean = losses.sum(0) / sizes.sum()
        spread = sizes @ (losses / sizes[:, None] - mean) ** 2 / sizes.sum()
        return mean, np.sqrt(spread / (len(sizes) - 1))

    @property
    def chunk(self) -> int:
        return max(1, self.weight_map.chunk // self.n_folds)

    def bootstrapped(self, weight_held_out: bool, share: slice) -> tuple[np.ndarray, Failures]:
        """The curves of some draws, (B, G)."""
        failures = Failures(self.weight_map)
        curves = [
            self._curves(draws, failures, weight_held_out) for draws in within(share, self.chunk)
        ]
        return np.concatenate(curves), failures

    def _curves(self, draws: slice, failures: Failures, weight_held_out: bool) -> np.ndarray:
        weights = self.stream[draws]
        by_fold = weights.reshape(len(weights), -1, self.shares.shape[1]) * self.shares
        scoring = by_fold if weight_held_out else np.tile(self.shares, (len(weights), 1, 1))
        losses, sizes = self._score(self.weight_map, by_fold, scoring, failures)
        return losses.sum(1) / sizes.sum(1, keepdims=True)

    def _score(
        self,
        solve: Callable[[np.ndarray], Solution],
        by_fold: np.ndarray,
        scoring: np.ndarray,
        failures: Failures,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From (B, folds, units) weights: summed losses, (B, folds, G), and the folds' weights."""
        prior, shape = self.problem.prior, self.weight_map.params.shape
        training = (by_fold.sum(1, keepdims=True) - by_fold).reshape(-1, by_fold.shape[2])
        fits = failures.record(solve(training))
        params = torch.from_numpy(fits).to(prior).view(*by_fold.shape[:2], *shape)
        row_weights = torch.from_numpy(self.weight_map.units.spread(scoring)).to(prior) * prior
        eta = self.problem.grid.at(0).to(prior.device).eta
        totals = prior.new_zeros(params.shape[:3])
        for fold, members in enumerate(self.rows):
            for rows in members.split(chunk_size(max(shape), prior.device)):
                part = self.problem.objective.rows(rows)
                for draws in spans(len(params), chunk_size(shape[0] * len(rows), prior.device)):
                    theta = params[draws, fold]
                    losses = part.losses(theta.flatten(0, 1), eta).view(*theta.shape[:2], len(rows))
                    totals[draws, fold] += (losses @ row_weights[draws, fold, rows, None])[..., 0]
        return totals.cpu().numpy(), row_weights.sum(2).cpu().numpy()


def _labels(weight_map: WeightMap, folds: Any, seed: int) -> np.ndarray:
    """Each unit's fold."""
    units, fixed = weight_map.units, weight_map.folds
    if fixed is None:
        return unit_folds(folds, units, seed, weight_map.rows)
    same = folds is None or (np.ndim(folds) == 0 and folds == fixed.max() + 1)
    if np.ndim(folds):
        given = (
            np.asarray(folds) if weight_map.rows is None else weight_map.rows.select("folds", folds)
        )
        same = np.array_equal(pd.factorize(given)[0], pd.factorize(units.spread(fixed))[0])
    if not same:
        raise InputError(
            f"This generator covers only the {fixed.max() + 1} folds that it was trained with. "
            "Leave folds= out, or train another with these folds."
        )
    return fixed
