"""What a generator consists of, as tensors and JSON. docs/file-format.md describes the layout."""

from dataclasses import asdict, dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gms.errors import FileFormatError, InputError
from gms.generator import consistency, container
from gms.generator.anchor import Anchor, Frame
from gms.generator.core import Core
from gms.generator.correction import Correction
from gms.generator.knots import Knots
from gms.generator.network import Architecture
from gms.generator.report import Report
from gms.generator.task import Coverage
from gms.grid import Grid
from gms.weight_map import Description
from gms.weights.schemes import SCHEMES, Scheme
from gms.weights.units import Units

REPORT_TABLES = ("terms", "history", "pairs")
INCONSISTENCIES = (LookupError, TypeError, ValueError, RuntimeError, AttributeError, OverflowError)


@dataclass(frozen=True, eq=False)
class Contents:
    description: Description
    core: Core
    coverage: Coverage
    report: Report
    fingerprint: Tensor
    acceleration: Tensor


def save(contents: Contents, path: str | PathLike[str]) -> None:
    core, coverage, report = contents.core, contents.coverage, contents.report
    arrays = {
        "groups.of_row": coverage.groups.of_row,
        "groups.counts": coverage.groups.counts,
        "groups.strata": coverage.groups.strata,
        "groups.folds": coverage.folds,
        "report.terms": report.terms.to_numpy(),
        "report.history": report.history.reset_index().to_numpy(float),
        "report.pairs": report.pairs,
    }
    tensors = {
        name: torch.from_numpy(np.require(array, requirements="W"))
        for name, array in arrays.items()
        if array is not None
    }
    tensors |= {
        "fits": core.fits,
        "fingerprint": contents.fingerprint,
        "acceleration": contents.acceleration,
    }
    parts = {
        "network": core.network.state_dict(),
        "frame": vars(core.frame),
        "anchor": core.anchor.tensors(),
        "correction": vars(core.correction) if core.correction else {},
        "inner_correction": vars(core.inner_correction) if core.inner_correction else {},
    }
    for prefix, part in parts.items():
        tensors |= {f"{prefix}.{name}": value for name, value in part.items() if value is not None}
    figures = [field.name for field in fields(Report) if field.name not in REPORT_TABLES]
    header = {
        "description": asdict(contents.description),
        "architecture": asdict(core.architecture),
        "knots": asdict(core.knots),
        "scheme": coverage.scheme.name,
        "double": bool(coverage.double),
        "report": {name: getattr(report, name) for name in figures},
    }
    container.write(Path(path).expanduser(), tensors, header)


def load(path: str | PathLike[str]) -> Contents:
    tensors, header = container.read(Path(path).expanduser())
    file = _Tensors(tensors)
    try:
        contents = _assemble(file, header)
        consistency.require(not file.unused, f"{sorted(file.unused)} have no place")
        consistency.check_values(tensors)
        consistency.check_parts(contents.description, contents.core, contents.coverage)
        consistency.check_types(contents.report)
        consistency.require(contents.report.n_draws, "the report rests on no draws")
    except INCONSISTENCIES as error:
        fault = f"{error!r:.300}"
        raise FileFormatError(f"{path} is not a consistent generator file: {fault}") from None
    return contents


class _Tensors:
    """Hands out a file's tensors, each checked against the shape that the header implies."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors
        self.unused = {name for name in tensors if not name.startswith("network.")}

    def take(self, name: str, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        tensor = self.tensors[name]
        self.unused.discard(name)
        sizes = zip(tensor.shape, shape, strict=True)
        if tensor.dtype != dtype or any(wanted not in (-1, size) for size, wanted in sizes):
            raise ValueError(f"{name} is {tensor.dtype} {tuple(tensor.shape)}, not {dtype} {shape}")
        return tensor

    def optional(self, name: str, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor | None:
        return self.take(name, *shape, dtype=dtype) if name in self.tensors else None

    def labels(self, name: str, length: int, limit: int) -> np.ndarray | None:
        tensor = self.optional(name, length, dtype=torch.int64)
        if tensor is not None and not ((tensor >= 0) & (tensor < limit)).all():
            raise ValueError(f"{name} is out of range")
        return None if tensor is None else tensor.numpy()

    def correction(self, prefix: str, n_knots: int, n_terms: int) -> Correction | None:
        if f"{prefix}.shift" not in self.tensors:
            return None
        shift, stretch = (
            self.take(f"{prefix}.{n}", n_knots, n_terms) for n in ("shift", "stretch")
        )
        return Correction(
            shift, stretch, self.optional(f"{prefix}.sparse", n_terms, dtype=torch.bool)
        )


def _assemble(file: _Tensors, header: dict[str, Any]) -> Contents:
    described = header["description"]
    lists = {name: _texts(described[name]) for name in ("terms", "lines")}
    description = Description(**described | lists | {"grid": _grid(described["grid"])})
    knots = Knots(_grid(header["knots"]["grid"]), header["knots"]["quantiles"])
    consistency.check_grids(description.grid, knots)
    core = _core(file, Architecture(**header["architecture"]), knots, len(description.terms))
    size = core.architecture.n_groups
    counts = file.optional("groups.counts", size)
    of_row, strata = (
        file.labels("groups.of_row", -1, size),
        file.labels("groups.strata", size, size),
    )
    groups = Units(size, of_row, None if counts is None else counts.numpy(), strata)
    name = header["scheme"]
    scheme = SCHEMES[name] if name in SCHEMES else Scheme(str(name), _absent_sampler)
    coverage = Coverage(
        groups, scheme, knots, header["double"], file.labels("groups.folds", size, size)
    )

    terms = file.take("report.terms", len(description.grid) * len(description.terms), 2).numpy()
    history = pd.DataFrame(
        file.take("report.history", -1, 3).numpy(), columns=["step", "error", "seconds"]
    )
    report = Report(
        **header["report"],
        terms=pd.DataFrame(terms, description.index, ["error", "se_ratio"]),
        history=history.astype({"step": int}).set_index("step"),
        pairs=file.take("report.pairs", 2, -1).numpy(),
    )
    return Contents(
        description,
        core,
        coverage,
        report,
        file.take("fingerprint", 2, -1),
        file.take("acceleration", len(terms)),
    )


def _core(file: _Tensors, shape: Architecture, knots: Knots, p: int) -> Core:
    k, s, single = len(knots.grid), shape.n_groups, torch.float32
    state = {
        n.removeprefix("network."): t for n, t in file.tensors.items() if n.startswith("network.")
    }
    if not (shape.n_terms == p and 0 < shape.depth <= len(state) and shape.width > 0) or any(
        t.dtype != single for t in state.values()
    ):
        raise ValueError("the network does not match its description")
    with torch.device("meta"):  # takes no memory and no random numbers, whatever sizes are claimed
        network = shape.build()
    network.load_state_dict(state, assign=True)
    anchor = Anchor(
        mass=file.take("anchor.mass", s, dtype=single),
        gain=file.take("anchor.gain", s, dtype=single),
        centre=file.take("anchor.centre", k, p, dtype=single),
        scale=file.take("anchor.scale", k, p, dtype=single),
        linear=file.take("anchor.linear", k, s, p, dtype=single),
        threshold=file.optional("anchor.threshold", k, p, dtype=single),
    )
    return Core(
        shape,
        network.requires_grad_(False),
        Frame(file.take("frame.origin", p), file.take("frame.basis", p, p)),
        anchor,
        knots,
        file.take("fits", k, p),
        file.correction("correction", k, p),
        file.correction("inner_correction", k, p),
    )


def _texts(values: Any) -> tuple[str, ...]:
    if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
        raise TypeError("the terms and the summary's lines must be lists of text")
    return tuple(values)


def _grid(axes: dict[str, Any]) -> Grid:
    def axis(value: Any) -> Any:
        return (
            tuple(map(float, value))
            if isinstance(value, list)
            else None
            if value is None
            else float(value)
        )

    return Grid(axis(axes["lam"]), axis(axes["eta"]))


def _absent_sampler(*_: Any) -> NoReturn:
    raise InputError(
        "This generator was trained with a sampler of your own, and a file holds no code. "
        "Pass the same sampler as scheme=."
    )
