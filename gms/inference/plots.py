"""Pictures of bootstrap and cross-validation results."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gms.basics.errors import InputError, check_choice, listed
from gms.basics.figures import literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gms.inference.cross_validation import CrossValidation
    from gms.inference.draws import Draws

MAX_PANELS = 12
AXIS_NAMES = {"lam": "penalty level (lam)", "eta": "quantile or loss parameter (eta)"}


def plot_draws(
    draws: "Draws", kind: str | None, terms: list[Any] | None, level: float, method: str | None
) -> "Figure":
    index = draws.params.index
    grids = [name for name in index.names if name in AXIS_NAMES]
    kind = kind or ("intervals" if not grids else "path" if grids == ["lam"] else "bands")
    check_choice("kind", kind, ["intervals", "distributions", "bands", "path", "selection"])
    names = index.get_level_values(-1)
    if unknown := [term for term in terms or [] if term not in names]:
        raise InputError(f"There is no term {listed(unknown)}; there are {listed(names.unique())}.")
    chosen = names.isin(terms or names)
    if kind not in ("intervals", "distributions") and not grids:
        raise InputError(f"A {kind} plot needs a grid of lam or eta.")
    if kind in ("path", "selection"):
        return _lines(draws, kind, chosen, hide_intercept=terms is None)
    table = draws.conf_int(level, method).assign(estimate=draws.params)[chosen]
    caption = f"{level * 100:g}%"
    if kind == "intervals":
        return _intervals(table, caption)
    if kind == "distributions":
        return _distributions(draws.samples, table if terms else table[:MAX_PANELS], caption)
    band = draws.conf_int(level, method, simultaneous=grids[0])[chosen]
    return _bands(table.join(band.add_suffix("_joint")), caption, None if terms else MAX_PANELS)


def _intervals(table: pd.DataFrame, caption: str) -> "Figure":
    figure, (axes,) = panels(1, size=(6.4, min(1.2 + 0.28 * len(table), 40)))
    rows = np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"], linewidth=2)
    axes.plot(table["estimate"], rows, "o", color="black", markersize=3.5)
    if table["lower"].min() < 0 < table["upper"].max():
        axes.axvline(0, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(rows, [literal(label) for label in table.index])
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"estimate and {caption} interval")
    return figure


def _distributions(samples: pd.DataFrame, table: pd.DataFrame, caption: str) -> "Figure":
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


def _bands(table: pd.DataFrame, caption: str, most: int | None) -> "Figure":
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


def _lines(draws: "Draws", kind: str, chosen: np.ndarray, hide_intercept: bool) -> "Figure":
    values = (draws.params if kind == "path" else draws.selection_frequency)[chosen]
    if hide_intercept and values.index.get_level_values(-1).nunique() > 1:
        values = values[values.index.get_level_values(-1) != "Intercept"]
    table = values.unstack(values.index.names[1:]).sort_index()
    figure, (axes,) = panels(1, size=(7.2, 4.2))
    named = table.abs().mean().nlargest(10).index
    axes.plot(table.drop(columns=named), color="lightgrey", linewidth=0.8)
    for label in named:
        axes.plot(table[label], label=literal(label))
    ylabel = "estimate" if kind == "path" else "share of draws that select the term"
    axes.set(ylabel=ylabel, **_grid_axis(table.index.name))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _grid_axis(name: str) -> dict[str, str]:
    return {"xlabel": AXIS_NAMES[name], "xscale": "log" if name == "lam" else "linear"}


def plot_cross_validation(result: "CrossValidation", level: float) -> "Figure":
    bootstrapped = not result.samples.empty
    figure, grid = panels(1 + bootstrapped, size=(5, 3.6), sharex=True)
    mean = result.mean.sort_index()
    band = pd.DataFrame({"lower": mean - result.se, "upper": mean + result.se})
    label = "one standard error"
    if bootstrapped:
        band, label = result.band(level), f"{level * 100:g}% band"
        shares = result.lam_min_draws.value_counts(normalize=True)
        grid[1].vlines(shares.index, 0, shares, linewidth=2)
        grid[1].set(ylabel="share of draws with their minimum here", ylim=0, **_grid_axis("lam"))
    grid[0].fill_between(mean.index, *band.loc[mean.index].to_numpy().T, alpha=0.3, label=label)
    grid[0].plot(mean, color="black")
    grid[0].axvline(result.lam_min, color="C3", linestyle="--", label="lam_min")
    grid[0].axvline(result.lam_1se, color="C2", linestyle=":", label="lam_1se")
    grid[0].set(ylabel="mean held-out loss", **_grid_axis("lam"))
    grid[0].legend(frameon=False)
    return figure
