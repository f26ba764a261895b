"""Pictures of tables. A table of intervals has the columns estimate, lower and upper."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gms.basics.figures import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 12
AXIS_NAMES = {
    "lam": "penalty level (lam)",
    "eta": "quantile or loss parameter (eta)",
    "time": "time",
}


def intervals(table: pd.DataFrame, caption: str) -> "Figure":
    figure, (axes,) = panels(1, size=(6.4, min(1.2 + 0.28 * len(table), 40)))
    rows = np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"], linewidth=2)
    axes.plot(table["estimate"], rows, "o", color="black", markersize=3.5)
    if table["lower"].min() < 0 < table["upper"].max():
        axes.axvline(0, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(rows, [literal(label) for label in table.index])
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"estimate and {caption} interval")
    return figure


def distributions(samples: pd.DataFrame, table: pd.DataFrame, caption: str) -> "Figure":
    figure, grid = panels(len(table))
    for axes, (label, row) in zip(grid, table.iterrows(), strict=True):
        axes.hist(samples[label], bins=50, density=True, alpha=0.6)
        estimate = axes.axvline(row["estimate"], color="black")
        ends = [axes.axvline(row[end], color="C3", linestyle="--") for end in ("lower", "upper")]
        axes.set(title=literal(label), yticks=[])
        axes.locator_params(axis="x", nbins=5)
    labels = ["estimate", f"{caption} interval"]
    figure.legend([estimate, ends[0]], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def bands(table: pd.DataFrame, caption: str, most: int | None) -> "Figure":
    """Each term along a grid. The simultaneous band is in lower_joint and upper_joint."""
    along, *others = table.index.names
    groups = list(table.groupby(level=others if others[1:] else others[0], sort=False))[:most]
    figure, grid = panels(len(groups))
    for axes, (label, part) in zip(grid, groups, strict=True):
        part = part.droplevel(others).sort_index()
        joint = axes.fill_between(part.index, part["lower_joint"], part["upper_joint"], alpha=0.2)
        each = axes.fill_between(part.index, part["lower"], part["upper"], alpha=0.4, fc="C0")
        axes.plot(part["estimate"], color="black")
        axes.set(title=literal(label), **_grid_axis(along))
    labels = [f"{caption} pointwise", f"{caption} simultaneous"]
    figure.legend([each, joint], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def paths(values: pd.Series, ylabel: str, hide_intercept: bool) -> "Figure":
    if hide_intercept and values.index.get_level_values(-1).nunique() > 1:
        values = values[values.index.get_level_values(-1) != "Intercept"]
    table = values.unstack(values.index.names[1:]).sort_index()
    figure, (axes,) = panels(1, size=(7.2, 4.2))
    named = table.abs().mean().nlargest(10).index
    axes.plot(table.drop(columns=named), color="lightgrey", linewidth=0.8)
    for label in named:
        axes.plot(table[label], label=literal(label))
    axes.set(ylabel=ylabel, **_grid_axis(table.index.name))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _grid_axis(name: str) -> dict[str, str]:
    return {"xlabel": AXIS_NAMES[name], "xscale": "log" if name == "lam" else "linear"}


def loss_curve(
    mean: pd.Series,
    choices: dict[str, float],
    band: pd.DataFrame,
    label: str,
    minima: pd.Series | None,
) -> "Figure":
    """A cross-validation's curve, beside the `minima` of its bootstrapped curves if it has any."""
    figure, grid = panels(1 if minima is None else 2, size=(5, 3.6), sharex=True)
    mean = mean.sort_index()
    if minima is not None:
        shares = minima.value_counts(normalize=True)
        grid[1].vlines(shares.index, 0, shares, linewidth=2)
        grid[1].set(ylabel="share of draws with their minimum here", ylim=0, **_grid_axis("lam"))
    grid[0].fill_between(mean.index, *band.loc[mean.index].to_numpy().T, alpha=0.3, label=label)
    grid[0].plot(mean, color="black")
    for (name, lam), colour, dashes in zip(choices.items(), ("C3", "C2"), ("--", ":"), strict=True):
        grid[0].axvline(lam, color=colour, linestyle=dashes, label=name)
    grid[0].set(ylabel="mean held-out loss", **_grid_axis("lam"))
    grid[0].legend(frameon=False)
    return figure
