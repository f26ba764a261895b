"""Keeping Lightning from changing the program around it, or from taking orders meant for others."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

# What tells Lightning or torch that this process is one rank of a job. SLURM_NTASKS also makes
# Lightning resume from any hpc_ckpt_* file. The job's other variables stay, for a user's logger.
LAUNCH_VARIABLES = (
    *("RANK", "LOCAL_RANK", "NODE_RANK", "GROUP_RANK", "WORLD_SIZE"),
    *("MASTER_ADDR", "MASTER_PORT", "SLURM_NTASKS"),
)
LAUNCH_PREFIXES = ("PL_TRAINER_", "TORCHELASTIC_")
# Lightning sets these for deterministic=True and for a GPU.
CUDA_VARIABLES = ("CUBLAS_WORKSPACE_CONFIG", "CUDA_DEVICE_ORDER")


@contextmanager
def as_a_guest() -> Iterator[None]:
    """Silence Lightning's banners, and undo its habit of ending the program on Ctrl-C."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt = signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(), _torch_settings_kept(), _variables_kept(*CUDA_VARIABLES):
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
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


@contextmanager
def outside_any_job() -> Iterator[None]:
    """Hide a scheduler's or a launcher's orders, so that this process is the first rank."""
    names = {*LAUNCH_VARIABLES, *(name for name in os.environ if name.startswith(LAUNCH_PREFIXES))}
    # Lightning read its rank on import, and only the first rank's loggers write.
    rank = vars(rank_zero_only)["rank"]
    with _variables_kept(*names), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The `srun` command is available")
        for name in names:
            os.environ.pop(name, None)
        vars(rank_zero_only)["rank"] = 0
        try:
            yield
        finally:
            vars(rank_zero_only)["rank"] = rank


@contextmanager
def _variables_kept(*names: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _torch_settings_kept() -> Iterator[None]:
    n_threads, benchmark = torch.get_num_threads(), torch.backends.cudnn.benchmark
    deterministic, warn_only = _determinism()
    try:
        yield
    finally:
        torch.backends.cudnn.benchmark = benchmark
        if torch.get_num_threads() != n_threads:  # Lightning shares the cores out among ranks
            torch.set_num_threads(n_threads)
        if _determinism() != (deterministic, warn_only):  # setting it imports torch's compiler
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)


def _determinism() -> tuple[bool, bool]:
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )
