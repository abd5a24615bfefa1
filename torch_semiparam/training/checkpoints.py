"""Checkpoint files: written whole, at the end of a run and on a signal, and read back."""

from __future__ import annotations

import os
import pickle
import signal
import threading
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins.io import TorchCheckpointIO
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_semiparam.core.group import current_group
from torch_semiparam.errors import DataError

_IN_MEMORY = "checkpoint-in-memory"  # the path under which the Trainer asks for a held checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    """Drafts a checkpoint beside its target and renames it, so that one is always whole.

    Lightning's own drafts in the temporary folder, which may be on another disk, and says nothing
    when it has no permission to write.
    """

    def __init__(self, held: dict[str, Any] | None = None) -> None:
        self.held = held

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name}.{os.getpid()}.draft")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            for other in target.parent.iterdir():  # left by a run that was killed
                if other.name.startswith(f".{target.name}.") and other.suffix == ".draft":
                    other.unlink()
            with draft.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except (OSError, RuntimeError) as error:  # torch reports a full disk as the second
            raise DataError(
                f"the checkpoint {path} cannot be written ({error}); any earlier one is unchanged"
            ) from None
        finally:
            with suppress(OSError):
                draft.unlink()

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if self.held is None or str(path) != _IN_MEMORY:
            return super().load_checkpoint(path, *args, **kwargs)
        held, self.held = self.held, None
        return _containers_copied(held)


def write_safely(trainer: Trainer) -> None:
    """Replace Lightning's stock writer of checkpoints, but not one that the user chose."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = SafeCheckpointIO()


def hand_over(trainer: Trainer, checkpoint: dict[str, Any]) -> str:
    """Return the ``ckpt_path`` at which the Trainer will find a checkpoint that is in memory."""
    trainer.strategy.checkpoint_io = SafeCheckpointIO(checkpoint)
    return _IN_MEMORY


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint without running any code in it, and raise DataError if it is damaged."""
    with suppress(zipfile.BadZipFile, RuntimeError, pickle.UnpicklingError):
        with zipfile.ZipFile(path) as archive:
            whole = archive.testzip() is None
        if whole:
            return torch.load(path, map_location="cpu", weights_only=True)
    raise DataError(
        f"the checkpoint {path} is truncated or damaged; delete it to start again, or put an "
        "earlier copy in its place"
    )


def _containers_copied(value: Any) -> Any:
    """Copy the dicts and lists, which resuming edits in place, and share the tensors."""
    if isinstance(value, dict):
        return {key: _containers_copied(part) for key, part in value.items()}
    return [_containers_copied(part) for part in value] if isinstance(value, list) else value


def save_last(trainer: Trainer, ended: bool = False) -> None:
    """Bring up to date the checkpoints that are meant to hold the run's last state.

    No file is written that a `ModelCheckpoint` was not asked for. ``ended`` is False for a run
    that a signal has interrupted.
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
