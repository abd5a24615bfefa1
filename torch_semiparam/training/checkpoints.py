"""Leaving checkpoints that resume, and refusing those that cannot."""

from __future__ import annotations

import signal
import threading
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_semiparam.core.group import current_group
from torch_semiparam.errors import DataError


def save_last(trainer: Trainer, ended: bool = False) -> None:
    """Write ``last.ckpt`` now, where checkpointing is on."""
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, ModelCheckpoint) and callback.dirpath:
            name = callback.CHECKPOINT_NAME_LAST + callback.FILE_EXTENSION
            callback.last_model_path = callback.last_model_path or f"{callback.dirpath}/{name}"
            trainer.save_checkpoint(callback.last_model_path, weights_only=False)
            # With nothing monitored, "best" means latest, and is what most people load.
            if (
                ended
                and callback.monitor is None
                and callback.save_top_k == 1
                and callback.best_model_path
            ):
                trainer.save_checkpoint(callback.best_model_path, weights_only=False)
            return


def check_checkpoint(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            whole = archive.testzip() is None
    except zipfile.BadZipFile:
        whole = False
    if not whole:
        raise DataError(
            f"the checkpoint {path} is truncated or damaged; delete it to start again, or put an "
            "earlier copy in its place"
        )


class Interrupts(Callback):
    """Turns SIGTERM and Ctrl-C into a checkpoint taken between two steps.

    Left alone, Ctrl-C lands in the middle of an update, and SIGTERM exits with status 0 and saves
    nothing. A second Ctrl-C interrupts at once.
    """

    def __init__(self) -> None:
        self.pressed = False
        self.previous: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.pressed = False
        if trainer.checkpoint_callbacks and threading.current_thread() is threading.main_thread():
            self.previous = signal.signal(signal.SIGINT, self._on_ctrl_c)

    def _on_ctrl_c(self, *_: Any) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True

    def between_steps(self, trainer: Trainer) -> None:
        """Save and leave if any process has been signalled."""
        signals = torch.tensor([trainer.received_sigterm, self.pressed], dtype=torch.float64)
        terminated, pressed = current_group().total(signals).tolist()
        if terminated or pressed:
            self._restore()
            save_last(trainer)
            raise SystemExit(128 + signal.SIGTERM) if terminated else KeyboardInterrupt

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        self._restore()
        # Lightning looks for SIGTERM between steps too, and may see it first.
        if isinstance(error, SystemExit) and error.code is None and trainer.received_sigterm:
            error.code = 128 + signal.SIGTERM
            if trainer.world_size == 1:
                save_last(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore()

    def _restore(self) -> None:
        if self.previous is not None:
            signal.signal(signal.SIGINT, self.previous)
            self.previous = None
