"""Training with a Lightning Trainer that leaves no trace on the program around it."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from gms.errors import InputError
from gms.generator.generator import Generator
from gms.model import Model
from gms.weights.schemes import UserSampler

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

    from gms.generator.checkpoint import RunCheckpoint


def train(
    model: Model,
    *,
    n_groups: int | None = None,
    scheme: str | UserSampler = "bayesian",
    double: bool = False,
    folds: Any = None,
    preset: str = "default",
    trainer: Mapping[str, Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    seed: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Generator:
    """Train a generator for a model, correct it against exact solves, and measure it.

    Args:
        n_groups: how many subgroups get a weight each.
        scheme: the weights that the generator will be asked about.
        double: also cover the second level of a double bootstrap.
        folds: also cover cross-validation, with this many folds or these labels.
        preset: "default", or "paper" for the recipe of Shin, Wang and Liu as they state it.
        trainer: options for `lightning.Trainer`, such as callbacks, a logger or a precision.
            The default uses one GPU if there is one.
        checkpoint: a file that is rewritten every 50 steps. If it exists, training resumes from
            it, and with its seed if none is given.

    Keyword Args:
        max_steps, batch_size, learning_rate: of Adam.
        row_batch_size: rows that each step samples, or None for all. By default all, up to 65,536.
        early_stopping: whether to stop once the measured error is below `tolerance`, or with
            the paper's preset by the paper's rule.
        architecture: "wm-mlp", or "mlp" to leave out the weight-multiplicative term.
        width, depth: of the network.
        balance: whether to balance the subgroups.
        correct: whether to correct each term's mean and spread.
    """
    from gms.generator.checkpoint import RunCheckpoint
    from gms.generator.module import GeneratorModule
    from gms.generator.progress import Progress

    kept = None if checkpoint is None else RunCheckpoint(Path(checkpoint).expanduser())
    with _as_a_guest():
        runner = _trainer(dict(trainer or {}), kept)  # first, as bad options should fail at once
        module = GeneratorModule(
            model,
            n_groups=n_groups,
            scheme=scheme,
            double=double,
            folds=folds,
            preset=preset,
            seed=kept.seed if kept and seed is None else seed,
            **options,
        )
        start = kept.begin(runner, module) if kept else None
        runner.callbacks.append(Progress(progress))  # type: ignore[attr-defined]
        runner.fit(module, ckpt_path=start, weights_only=True)
    return module.to_generator()


def _trainer(given: dict[str, Any], kept: "RunCheckpoint | None") -> "Trainer":
    from lightning.pytorch import Trainer
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    given["callbacks"] = _as_list(given.get("callbacks"))
    if kept:
        given["callbacks"].append(kept)
        given["plugins"] = [*_as_list(given.get("plugins")), kept.plugin()]
    try:
        return Trainer(**_quiet_options(given["callbacks"]) | given)
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"Lightning cannot train with these options: {error}") from None


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _quiet_options(callbacks: list[Any]) -> dict[str, Any]:
    """No output and no files, except from callbacks that the user brought for them."""
    from lightning.pytorch.callbacks import Checkpoint, ProgressBar

    return {
        "accelerator": "auto",
        "devices": 1,
        "max_epochs": -1,
        "logger": False,
        "enable_model_summary": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
    }


@contextmanager
def _as_a_guest() -> Iterator[None]:
    """Silence Lightning's banners, and undo its habit of ending the program on Ctrl-C."""
    from lightning.pytorch.utilities.exceptions import SIGTERMException

    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt, n_threads = signal.getsignal(signal.SIGINT), torch.get_num_threads()
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Lightning's own use of a class that torch has deprecated is not the user's concern.
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            yield
    except SIGTERMException:
        # Lightning's status is zero, which would tell a scheduler that the job had succeeded.
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        if torch.get_num_threads() != n_threads:  # Lightning shares the cores out among ranks
            torch.set_num_threads(n_threads)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
