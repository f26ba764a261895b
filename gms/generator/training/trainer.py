"""A quiet Lightning Trainer from a user's options, and its progress bar."""

from copy import deepcopy
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from gms.basics.display import progress_bar
from gms.basics.errors import InputError

# The Trainer's options that decide which processes there are.
LAYOUT = ("accelerator", "devices", "num_nodes", "strategy")


def quiet_trainer(given: dict[str, Any]) -> Trainer:
    """No output and no files, except from callbacks that the user brought for them."""
    callbacks = given.get("callbacks", [])
    quiet: dict[str, Any] = {
        "devices": 1,
        "max_epochs": -1,
        "logger": False,
        "enable_model_summary": False,
        "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
        "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
    }
    try:
        return Trainer(**quiet | given)
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"Lightning cannot train with these options: {error}") from None


def may_be_launched(given: dict[str, Any]) -> bool:
    """Whether the run's ranks may be a launcher's processes, or the user has named a cluster."""
    parts = [*given["plugins"], getattr(given.get("strategy"), "cluster_environment", None)]
    if any(isinstance(part, ClusterEnvironment) for part in parts):
        return True
    # Only a Trainer knows what devices="auto" comes to, and it alters a strategy that it is given.
    layout = {name: deepcopy(given[name]) for name in LAYOUT if name in given}
    trial = quiet_trainer(layout | {"plugins": [LightningEnvironment()]})
    starts_its_own = getattr(trial.strategy, "_start_method", None) in ("fork", "spawn")
    return trial.num_nodes > 1 or (trial.world_size > 1 and not starts_its_own)


class Progress(Callback):
    """The bar is made once training starts, and so in the process that trains."""

    def __init__(self, shown: bool | None) -> None:
        self.shown, self.bar = shown, None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = progress_bar(module.n_steps, "Training", trainer.is_global_zero and self.shown)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.bar is not None:
            error = float(trainer.callback_metrics.get("error", "nan"))
            self.bar.set_postfix(error=error, refresh=False)
            self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
