"""A trained generator."""

from dataclasses import replace
from functools import reduce
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gms.basics.devices import Device, as_device, check_memory
from gms.basics.display import Summary
from gms.basics.errors import AccuracyWarning, InputError, check_count, listed, warn
from gms.basics.pickling import Portable
from gms.basics.seeds import as_seed, random_source
from gms.generator.generator_map import GeneratorMap
from gms.generator.storage import contents as storage
from gms.generator.storage.contents import Contents
from gms.generator.storage.fingerprint import check_same_estimates, check_same_problem
from gms.generator.training.task import Purpose
from gms.generator.validation.accuracy import Judge, measure
from gms.generator.validation.report import Report
from gms.model import Model
from gms.weight_map import WeightMap
from gms.weights.base import same_identity
from gms.weights.batches import as_weight_batch, like_weights
from gms.weights.schemes import SchemeLike, as_scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Generator(Portable):
    """Estimates for any subgroup weights, at once and without the data.

    Get one from `gms.train` or `gms.load`.

    Attributes:
        model: the model that it stands for, or None if it was loaded without one.
    """

    def __init__(
        self, contents: Contents, model: Model | None = None, *, writes: bool = True
    ) -> None:
        self._contents, self.model, self._writes = contents, model, writes

    @property
    def report(self) -> Report:
        return self._contents.report

    @property
    def n_groups(self) -> int:
        return self._contents.coverage.groups.size

    @property
    def partition(self) -> np.ndarray:
        """Each row's subgroup: `alpha[:, partition]` are the row weights that `alpha` means."""
        return self._contents.coverage.groups.spread(np.arange(self.n_groups))

    @property
    def terms(self) -> list[str]:
        return list(self._contents.description.terms)

    @property
    def scheme(self) -> str:
        return self._contents.coverage.scheme.name

    def __call__(self, alpha: Any, lam: Any = None, eta: Any = None, *, raw: bool = False) -> Any:
        """Estimates, (B, p), for (B, n_groups) weights like those that it was trained on.

        `lam` and `eta` are one value, or one for each weight vector, anywhere within the grid.
        `raw=True` skips the correction. Tensors in give tensors out, and anything else NumPy.
        """
        core, grid = self._contents.core, self._contents.description.grid
        weights = as_weight_batch(alpha, self.n_groups, "subgroup")
        shared = np.ndim(lam) == np.ndim(eta) == 0
        setting = grid.setting(lam, eta, 1 if shared else len(weights))
        core.knots.check(setting)
        self._check_spread(weights)
        return like_weights(core.estimates(weights, setting, raw), alpha)

    def to(self, device: Device) -> "Generator":
        """The same generator, drawing on another device."""
        core = self._contents.core.to(as_device(device))
        return Generator(replace(self._contents, core=core), self.model, writes=self._writes)

    def validate(self, n_draws: int | None = None, *, seed: Any = None) -> Report:
        """Measure the accuracy on fresh exact solves, and keep the result as `report`."""
        contents, old = self._contents, self.report
        n_draws = None if n_draws is None else check_count("n_draws", n_draws, least=2)
        check_memory(n_draws or 0, self.n_groups + len(old.terms))
        judge = Judge(self._attached("Validation").solver, contents.coverage)
        core, rng = (
            contents.core.to(torch.device("cpu")),
            random_source(as_seed(seed), Purpose.VALIDATION, 0),
        )
        errors = (old.subgroup_error, old.contrast_error)
        self._contents = replace(
            contents, report=measure(core, judge, rng, n_draws, errors, old.history)
        )
        self.warn_if_untrusted()
        return self.report

    def save(self, path: str | PathLike[str]) -> None:
        """Write one file, with no data rows. An old file is replaced whole or not at all.

        Every rank of a distributed run ends with the same generator, and only the first writes.
        """
        if self._writes:
            storage.save(self._contents, path)

    def summary(self) -> Summary:
        """What the generator covers, and its report."""
        description, coverage = self._contents.description, self._contents.coverage
        head = f"Generator: {self.n_groups} subgroups, {self.scheme} weights"
        head += ", double bootstrap" if coverage.double else ""
        head += "" if coverage.folds is None else f", {coverage.folds.max() + 1} folds"
        covered = [f"terms {listed(self.terms, 20)}"] + [
            f"{name} from {min(axis):g} to {max(axis):g}"
            for name, axis in description.grid.axes.items()
        ]
        report = self.report.summary()
        return Summary([head, *description.lines, "; ".join(covered), *report.lines], report.table)

    def plot(self) -> "Figure":
        """Generated against exact estimates, and the training curve. Needs matplotlib."""
        return self.report.plot()

    def warn_if_untrusted(self) -> None:
        if concerns := self.report.concerns:
            warn(
                reduce(
                    lambda text, concern: text + " " + concern,
                    concerns,
                    "This generator is not accurate enough to trust.",
                ),
                AccuracyWarning,
            )

    def weight_map(
        self, scheme: SchemeLike | None = None, device: Device | None = None, polish: int = 0
    ) -> WeightMap:
        """The generator behind the interface that the procedures use. Internal."""
        contents = (self if device is None else self.to(device))._contents
        trained, groups = contents.coverage.scheme, contents.coverage.groups
        chosen = trained if scheme is None else as_scheme(scheme)
        if scheme is not None and not same_identity(
            chosen.identity(groups), trained.identity(groups)
        ):
            other = "those of another sampler" if chosen.name == self.scheme else chosen.name
            raise InputError(
                f"This generator covers {self.scheme} weights, not {other}. Train one with "
                "that scheme, or use the model."
            )
        model = self._attached("polish=") if check_count("polish", polish, least=0) else self.model
        self.warn_if_untrusted()
        return GeneratorMap(
            contents, chosen, model if model is None or device is None else model.to(device), polish
        )

    def _check_spread(self, weights: Tensor) -> None:
        contents = self._contents
        variance = float(((weights.cpu() - 1) * contents.core.anchor.gain.cpu()).square().mean())
        trained = 2.0 if contents.coverage.double else 1.0
        if variance > trained * (1.6 + 20 / max(weights.numel(), 1) ** 0.5):
            warn(
                f"These weights have variance {variance:.1f}, and the generator was trained on "
                f"about {trained:g}. Its report does not cover them: use model.solve.",
                AccuracyWarning,
            )

    def _attached(self, what: str) -> Model:
        if self.model is None:
            raise InputError(f"{what} needs the data: use gms.load(path, model=model).")
        return self.model

    def __repr__(self) -> str:
        return str(self.summary())


def load(path: str | PathLike[str], *, model: Model | None = None) -> Generator:
    """Open a saved generator. Drawing from it needs no data, and runs no stored code.

    With `model`, check that it is the generator's own problem and attach it, which `polish=`,
    `validate` and cross-validation need.
    """
    contents = storage.load(path)
    if model is not None:
        check_same_problem(model, contents.description, contents.fingerprint)
        check_same_estimates(model, contents.description, contents.core, contents.coverage.groups)
    return Generator(contents, model)
