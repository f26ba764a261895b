"""Training's progress bar."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Callback

from gms.basics.display import progress_bar


class Progress(Callback):
    """The bar is made once training starts, and so in the process that trains."""

    def __init__(self, shown: bool | None) -> None:
        self.shown, self.bar = shown, None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = progress_bar(module.n_steps, "Training", trainer.is_global_zero and self.shown)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.bar is not None:
            self.bar.set_postfix(
                error=float(trainer.callback_metrics.get("error", "nan")), refresh=False
            )
            self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
