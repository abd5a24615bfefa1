"""A progress bar that shows how far there is to go."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm.auto import tqdm

from torch_semiparam.training.parts import find_optimizer


class Progress(Callback):
    def __init__(self) -> None:
        self.bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            steps = find_optimizer(trainer).steps
            self.bar = tqdm(desc="fitting", unit=" steps", initial=steps, leave=False)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.bar is not None:
            report = find_optimizer(trainer).report
            if report.rows is not None:
                self.bar.set_postfix_str(f"{report.rows:,} rows", refresh=False)
            elif math.isfinite(distance := report.distance):
                self.bar.set_postfix_str(f"{distance:.2g} standard errors to go", refresh=False)
            self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
