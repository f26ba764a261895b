"""The edges of an Ising model: their tests, matrix and picture."""

from itertools import combinations
from math import isqrt
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gms.basics.display import Summarised, Summary
from gms.basics.errors import InputError
from gms.basics.figures import literal, panels
from gms.inference.intervals.bounds import holm
from gms.inference.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Network(Summarised):
    """Wald tests of an Ising model's edges, with Holm's adjustment for their number.

    Args:
        result: a fit, bootstrap or other result of `gms.ising`. A penalised one has no valid
            tests, so keeps the edges that are not zero.
        alpha: the greatest chance of keeping any edge that is truly absent.

    Attributes:
        edges: a row for each pair: `first`, `second`, `estimate`, `se`, `p`, `p_holm` and `kept`.
    """

    def __init__(self, result: Any, *, alpha: float = 0.05) -> None:
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
        terms = list(getattr(getattr(result, "params", None), "index", []))
        self.items = terms[: isqrt(2 * len(terms))]
        pairs = list(combinations(self.items, 2))
        if not pairs or terms[len(self.items) :] != [f"{a}:{b}" for a, b in pairs]:
            raise InputError(
                "A network needs a result of gms.ising, such as its fit(), at one lam."
            )
        edges = pd.DataFrame(pairs, result.params.index[len(self.items) :], ["first", "second"])
        edges["estimate"], self._intercepts = result.params, result.params.iloc[: len(self.items)]
        if result.penalised:
            edges["kept"], self._rule = edges["estimate"] != 0, "not zero under the penalty"
        else:
            edges["se"], edges["p"] = getattr(result, "se", np.nan), _pvalues(result)
            edges["p_holm"] = holm(edges["p"].to_numpy())
            edges["kept"], self._rule = edges["p_holm"] <= alpha, f"by Holm's test at {alpha:g}"
        self.edges = edges

    def matrix(self, *, kept_only: bool = True, intercepts: bool = False) -> pd.DataFrame:
        """Edge weights by item. With intercepts on its diagonal, `simulate_ising` takes it."""
        values = np.zeros((len(self.items), len(self.items)))
        values[np.triu_indices(len(values), 1)] = self.edges["estimate"].where(
            self.edges["kept"] | (not kept_only), 0
        )
        diagonal = np.diag(self._intercepts) if intercepts else 0
        return pd.DataFrame(values + values.T + diagonal, self.items, self.items)

    def summary(self) -> Summary:
        kept = self.edges[self.edges["kept"]].drop(columns=["first", "second", "kept"])
        line = f"{len(kept)} of {len(self.edges)} edges among {len(self.items)} items, {self._rule}"
        return Summary([line], kept)

    def plot(self) -> "Figure":
        """Items on a circle, related ones together, and the edges kept. Needs matplotlib."""
        from scipy.cluster.hierarchy import leaves_list, linkage

        weights = self.matrix().to_numpy()
        strongest = max(np.abs(weights).max(), 1e-300)
        distances = 1 - np.abs(weights[np.triu_indices(len(weights), 1)]) / strongest
        order = leaves_list(linkage(distances, "average", optimal_ordering=True))
        angles = 2 * np.pi * np.argsort(order) / len(order)
        places = np.column_stack([np.cos(angles), np.sin(angles)])
        figure, (axes,) = panels(1, size=(6.4, 6.8))
        styles = {True: {"color": "C0"}, False: {"color": "C3", "linestyle": "--"}}
        for pair in np.argwhere(np.triu(weights)):
            weight = weights[*pair]
            width = 0.4 + 4 * abs(weight) / strongest
            axes.plot(*places[pair].T, linewidth=width, alpha=0.75, **styles[bool(weight > 0)])
        axes.scatter(*places.T, s=120, facecolor="white", edgecolor="black", zorder=3)
        for item, (x, y), angle in zip(self.items, 1.07 * places, np.degrees(angles), strict=True):
            turn = {"rotation": angle - 180 * (x < 0), "ha": "right" if x < 0 else "left"}
            axes.text(x, y, literal(item), va="center", rotation_mode="anchor", **turn)
        axes.set(aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
        axes.set_axis_off()
        figure.supxlabel(
            f"Solid edges are positive, dashed ones negative; the widest is {strongest:.2g}",
            fontsize="medium",
        )
        return figure


def _pvalues(result: Any) -> pd.Series:
    """A pivot's own. Draws cannot resolve the small tails that Holm's test needs, so Wald's."""
    if isinstance(result, Estimate):
        return result.pvalues()
    return 2 * ndtr(-(result.params / result.se).abs())
