"""When checkpoints are written: at the end of a run, and on a signal."""

from __future__ import annotations

import signal
import threading
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_semiparam.training.parts import group_of


def save_last(trainer: Trainer, ended: bool = False) -> None:
    """Bring up to date the checkpoints that are meant to hold the run's last state.

    No file is written that a `ModelCheckpoint` was not asked for.
    """
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint) or not callback.dirpath:
            continue
        # With nothing monitored, "best" means latest, and is what most people load.
        latest = callback.monitor is None and callback.save_top_k == 1
        if ended and callback.best_model_path and (latest or _saved_now(trainer, callback)):
            callback._save_checkpoint(trainer, callback.best_model_path)
        if callback.save_last:
            callback._save_last_checkpoint(trainer, callback._monitor_candidates(trainer))
        elif not ended and latest:
            callback._save_topk_checkpoint(trainer, callback._monitor_candidates(trainer))


def _saved_now(trainer: Trainer, callback: ModelCheckpoint) -> bool:
    """Whether the best checkpoint is of the last step, and so lacks only the conclusion."""
    newest = callback._last_checkpoint_saved == callback.best_model_path
    return newest and callback._last_global_step_saved == trainer.global_step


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
        terminated, pressed = trainer.received_sigterm, self.pressed
        if trainer.world_size > 1:
            signals = torch.tensor([terminated, pressed], dtype=torch.float64)
            terminated, pressed = group_of(trainer).total(signals).tolist()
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
