"""The JSON header of a generator file, in format 1.

Every key is spelt out, in both directions, so that no change to a class can change a file.
"""

from typing import Any

import numpy as np
import pandas as pd

from gms.basics.grid import Grid
from gms.generator.network.knots import Knots
from gms.generator.network.layers import Architecture
from gms.generator.validation.report import Report
from gms.weight_map import Description

Entries = dict[str, Any]


def write_description(description: Description) -> Entries:
    return {
        "terms": description.terms,
        "grid": _write_grid(description.grid),
        "lines": description.lines,
        "loss": description.loss,
        "unit": description.unit,
        "smooth": description.smooth,
        "penalised": description.penalised,
        "has_offset": description.has_offset,
    }


def read_description(entries: Entries) -> Description:
    return Description(
        terms=_texts(entries["terms"]),
        grid=_read_grid(entries["grid"]),
        lines=_texts(entries["lines"]),
        loss=entries["loss"],
        unit=entries["unit"],
        smooth=entries["smooth"],
        penalised=entries["penalised"],
        has_offset=entries["has_offset"],
    )


def write_architecture(shape: Architecture) -> Entries:
    return {
        "anchored": shape.anchored,
        "multiplicative": shape.multiplicative,
        "n_groups": int(shape.n_groups),
        "n_terms": int(shape.n_terms),
        "n_axes": int(shape.n_axes),
        "width": int(shape.width),
        "depth": int(shape.depth),
    }


def read_architecture(entries: Entries) -> Architecture:
    return Architecture(
        anchored=entries["anchored"],
        multiplicative=entries["multiplicative"],
        n_groups=entries["n_groups"],
        n_terms=entries["n_terms"],
        n_axes=entries["n_axes"],
        width=entries["width"],
        depth=entries["depth"],
    )


def write_knots(knots: Knots) -> Entries:
    return {"grid": _write_grid(knots.grid), "quantiles": knots.quantiles}


def read_knots(entries: Entries) -> Knots:
    return Knots(grid=_read_grid(entries["grid"]), quantiles=entries["quantiles"])


def write_report(report: Report) -> Entries:
    """The figures. The report's tables are tensors."""
    return {
        "error": report.error,
        "raw_error": report.raw_error,
        "se_ratio": report.se_ratio,
        "subgroup_error": report.subgroup_error,
        "contrast_error": report.contrast_error,
        "inner_error": report.inner_error,
        "between_error": report.between_error,
        "cv_error": report.cv_error,
        "tied_share": report.tied_share,
        "n_draws": report.n_draws,
        "n_failed": report.n_failed,
        "kinked": report.kinked,
    }


def read_report(
    entries: Entries, terms: pd.DataFrame, history: pd.DataFrame, pairs: np.ndarray
) -> Report:
    return Report(
        error=entries["error"],
        raw_error=entries["raw_error"],
        se_ratio=entries["se_ratio"],
        subgroup_error=entries["subgroup_error"],
        contrast_error=entries["contrast_error"],
        inner_error=entries["inner_error"],
        between_error=entries["between_error"],
        cv_error=entries["cv_error"],
        tied_share=entries["tied_share"],
        n_draws=entries["n_draws"],
        n_failed=entries["n_failed"],
        kinked=entries["kinked"],
        terms=terms,
        history=history,
        pairs=pairs,
    )


def _write_grid(grid: Grid) -> Entries:
    return {"lam": grid.lam, "eta": grid.eta}


def _read_grid(entries: Entries) -> Grid:
    return Grid(lam=_axis(entries["lam"]), eta=_axis(entries["eta"]))


def _axis(value: Any) -> float | tuple[float, ...] | None:
    if isinstance(value, list):
        return tuple(map(float, value))
    return None if value is None else float(value)


def _texts(values: Any) -> tuple[str, ...]:
    if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
        raise TypeError("the terms and the summary's lines must be lists of text")
    return tuple(values)
