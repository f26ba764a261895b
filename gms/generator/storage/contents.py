"""What a generator consists of, as tensors and JSON. docs/file-format.md describes the layout.

Every tensor's name is spelt out, so that no change to a class can change a file.
"""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from gms.basics.coordinates import Coordinates
from gms.basics.errors import FileFormatError
from gms.generator.network.anchor import Anchor
from gms.generator.network.core import Core
from gms.generator.network.correction import Correction
from gms.generator.network.knots import Knots
from gms.generator.network.layers import Architecture, GatedNetwork, PaperNetwork
from gms.generator.storage import consistency, container, header
from gms.generator.training.task import Coverage
from gms.generator.validation.report import Report
from gms.weight_map import Description
from gms.weights.schemes import SCHEMES, Absent
from gms.weights.units import Units

TERM_COLUMNS = ["error", "se_ratio"]
HISTORY_COLUMNS = ["step", "error", "seconds"]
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
    tensors = {
        name: value if isinstance(value, Tensor) else torch.from_numpy(np.require(value, None, "W"))
        for name, value in _tables(contents).items()
        if value is not None
    }
    container.write(Path(path).expanduser(), tensors, _header(contents))


def _header(contents: Contents) -> header.Entries:
    return {
        "description": header.write_description(contents.description),
        "architecture": header.write_architecture(contents.core.architecture),
        "knots": header.write_knots(contents.core.knots),
        "scheme": contents.coverage.scheme.identity(contents.coverage.groups),
        "double": bool(contents.coverage.double),
        "report": header.write_report(contents.report),
    }


def _tables(contents: Contents) -> dict[str, Tensor | np.ndarray | None]:
    core, coverage, report = contents.core, contents.coverage, contents.report
    tables = {
        "groups.of_row": coverage.groups.of_row,
        "groups.counts": coverage.groups.counts,
        "groups.strata": coverage.groups.strata,
        "groups.folds": coverage.folds,
        "report.terms": report.terms[TERM_COLUMNS].to_numpy(),
        "report.history": report.history.reset_index()[HISTORY_COLUMNS].to_numpy(float),
        "report.pairs": report.pairs,
        "fits": core.fits,
        "fingerprint": contents.fingerprint,
        "acceleration": contents.acceleration,
        "frame.origin": core.frame.centre,
        "frame.basis": core.frame.basis,
        "anchor.mass": core.anchor.mass,
        "anchor.gain": core.anchor.gain,
        "anchor.centre": core.anchor.centre,
        "anchor.scale": core.anchor.scale,
        "anchor.linear": core.anchor.linear,
        "anchor.threshold": core.anchor.threshold,
    }
    corrections = {"correction": core.correction, "inner_correction": core.inner_correction}
    for name, correction in corrections.items():
        if correction is not None:
            tables[f"{name}.shift"] = correction.shift
            tables[f"{name}.stretch"] = correction.stretch
            tables[f"{name}.sparse"] = correction.sparse
    for name, layer in _layers(core.network).items():
        tables |= {f"{name}.weight": layer.weight, f"{name}.bias": layer.bias}
    return tables


def _layers(network: nn.Module) -> dict[str, nn.Linear]:
    """A network's layers, by their names in a file."""
    layers: dict[str, nn.Module | None]
    if isinstance(network, GatedNetwork):
        layers = {"entry": network.entry, "per_weight": network.per_weight, "exit": network.exit}
        layers |= {f"gates.{k}": gate for k, gate in enumerate(network.gates)}
        layers |= {f"merges.{k}": merge for k, merge in enumerate(network.merges)}
    else:
        assert isinstance(network, PaperNetwork)
        layers = {"direct": network.direct, "combine": network.combine}
        layers |= {f"body.{k}.0": layer for k, layer in enumerate(_linear(network.body))}
        if network.per_weight is not None:
            layers["per_weight.0.0"], layers["per_weight.1"] = _linear(network.per_weight)
    return {f"network.{n}": layer for n, layer in layers.items() if isinstance(layer, nn.Linear)}


def _linear(stack: nn.Module) -> list[nn.Linear]:
    return [layer for layer in stack.modules() if isinstance(layer, nn.Linear)]


def load(path: str | PathLike[str]) -> Contents:
    tensors, entries = container.read(Path(path).expanduser())
    file = _Tensors(tensors)
    try:
        contents = _assemble(file, entries)
        for part, known in _header(contents).items():
            if isinstance(known, dict):
                consistency.require(entries[part].keys() == known.keys(), f"{part} has other keys")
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
        self.unused = set(tensors)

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
        sparse = self.optional(f"{prefix}.sparse", n_terms, dtype=torch.bool)
        return Correction(shift=shift, stretch=stretch, sparse=sparse)


def _assemble(file: _Tensors, entries: header.Entries) -> Contents:
    description = header.read_description(entries["description"])
    knots = header.read_knots(entries["knots"])
    consistency.check_grids(description.grid, knots)
    shape = header.read_architecture(entries["architecture"])
    core, size = _core(file, shape, knots, len(description.terms)), shape.n_groups
    counts = file.optional("groups.counts", size)
    groups = Units(
        size=size,
        of_row=file.labels("groups.of_row", -1, size),
        counts=None if counts is None else counts.numpy(),
        strata=file.labels("groups.strata", size, size),
    )
    name = entries["scheme"]
    scheme = SCHEMES[name] if name in SCHEMES else Absent(str(name))
    coverage = Coverage(
        groups, scheme, knots, entries["double"], file.labels("groups.folds", size, size)
    )

    terms = file.take("report.terms", len(description.grid) * len(description.terms), 2).numpy()
    history = pd.DataFrame(file.take("report.history", -1, 3).numpy(), columns=HISTORY_COLUMNS)
    report = header.read_report(
        entries["report"],
        terms=pd.DataFrame(terms, description.index, TERM_COLUMNS),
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
    if not (shape.n_terms == p and 0 < shape.depth <= len(file.tensors) and shape.width > 0):
        raise ValueError("the network does not match its description")
    with torch.device("meta"):  # takes no memory and no random numbers, whatever sizes are claimed
        network = shape.build()
    for name, layer in _layers(network).items():
        layer.weight = nn.Parameter(file.take(f"{name}.weight", *layer.weight.shape, dtype=single))
        if layer.bias is not None:
            layer.bias = nn.Parameter(file.take(f"{name}.bias", *layer.bias.shape, dtype=single))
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
        Coordinates(file.take("frame.origin", p), file.take("frame.basis", p, p)),
        anchor,
        knots,
        file.take("fits", k, p),
        file.correction("correction", k, p),
        file.correction("inner_correction", k, p),
    )
