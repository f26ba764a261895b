"""The case-dropping bootstrap of Epskamp, Borsboom and Fried (2018)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gms.basics.display import Summarised, Summary
from gms.basics.figures import panels
from gms.basics.seeds import random_source
from gms.inference.networks.centrality import MEASURES, as_matrix, centrality
from gms.weights.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The shares of cases that are dropped, as in bootnet.
SHARES = np.linspace(0.05, 0.75, 10)
# The coefficient asks for this correlation with the full data's values, with this certainty.
CORRELATION, CERTAINTY = 0.7, 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Summarised):
    """How well a network's centralities and edges keep their pattern as cases are dropped.

    Attributes:
        correlations: for each subset, by the share `dropped`, each measure's correlation with
            its values on the full data. A subset that has no estimate, or whose measure is the
            same for all items, counts as uncorrelated.
        n_failed: how many subsets had no estimate.
    """

    correlations: pd.DataFrame
    n_failed: int

    @property
    def coefficient(self) -> pd.Series:
        """The CS-coefficient: the most that can be dropped while 95% of correlations reach 0.7.

        Its authors advise interpreting a measure only above 0.25, and preferably above 0.5.
        """
        holds = (self.correlations >= CORRELATION).groupby("dropped").mean() >= CERTAINTY
        return holds.cummin().mul(holds.index, axis=0).max().rename("cs")

    def summary(self) -> Summary:
        """The mean correlation at each share dropped, below the coefficients."""
        found = ", ".join(f"{name} {value:.2f}" for name, value in self.coefficient.items())
        lines = [f"{len(self.correlations):,} subsets; CS-coefficients: {found}"]
        if self.n_failed:
            lines.append(f"{self.n_failed:,} had no estimate, and count as uncorrelated")
        table = self.correlations.groupby("dropped").mean().rename(index=lambda s: round(s, 2))
        return Summary([*lines, "Mean correlation with the full data's values"], table)

    def plot(self) -> "Figure":
        """Each measure's mean correlation, and the central 95% of them. Needs matplotlib."""
        figure, (axes,) = panels(1, size=(7.2, 4.2))
        for name, values in self.correlations.items():
            by_share = values.groupby("dropped")
            axes.plot(mean := by_share.mean(), marker="o", markersize=3, label=name)
            axes.fill_between(mean.index, *map(by_share.quantile, (0.025, 0.975)), alpha=0.15)
        axes.axhline(CORRELATION, color="grey", linewidth=0.8, zorder=0)
        axes.set(xlabel="share of cases dropped", ylabel="correlation with the full data")
        figure.legend(loc="outside right upper", frameon=False)
        return figure


def subset_weights(units: Units, draw: int, seed: int) -> np.ndarray:
    """The share of each unit that a subset keeps. Cases are dropped within each stratum."""
    rng, share = random_source(seed, draw), 1 - SHARES[draw % len(SHARES)]
    counts, kept = units.multiplicity.round().astype(np.int64), np.zeros(units.size)
    order = np.argsort(units.stratum, kind="stable")
    for members in np.split(order, np.cumsum(np.bincount(units.stratum))[:-1]):
        size = int(share * counts[members].sum() + rng.random())  # right on average
        kept[members] = rng.multivariate_hypergeometric(counts[members], size)
    return kept / counts.clip(min=1)


def stability_of(edges: np.ndarray, subsets: np.ndarray, n_items: int) -> Stability:
    """From the full data's edges, and a row for each subset, which is NaN if it failed."""

    def measures(values: np.ndarray) -> list[np.ndarray]:
        return [*centrality(as_matrix(values, n_items)).T, values]

    whole, failed = measures(edges), np.isnan(subsets).any(1)
    found = np.zeros((len(subsets), len(whole)))
    for draw in np.flatnonzero(~failed):
        found[draw] = list(map(_correlation, whole, measures(subsets[draw])))
    index = pd.Index(np.resize(SHARES, len(subsets)), name="dropped")
    return Stability(pd.DataFrame(found, index, [*MEASURES, "edges"]), int(failed.sum()))


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.corrcoef(one, other)[0, 1]) if np.ptp(one) and np.ptp(other) else 0.0
