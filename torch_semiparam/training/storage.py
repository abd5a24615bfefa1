"""Writing checkpoints so that none is lost, and reading them back."""

from __future__ import annotations

import os
import pickle
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins.io import TorchCheckpointIO
from lightning.pytorch import Trainer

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
    """Copy the dicts and lists, which resuming edits. It copies the tensors that it changes."""
    if isinstance(value, dict):
        return {key: _containers_copied(part) for key, part in value.items()}
    return [_containers_copied(part) for part in value] if isinstance(value, list) else value
