"""Running a Trainer on a caller's behalf: quietly, and leaving the process as it was."""

from __future__ import annotations

import inspect
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.trainer.connectors import callback_connector
from torch.multiprocessing import ProcessRaisedException

from torch_semiparam.errors import DataError
from torch_semiparam.training.checkpoints import hand_over
from torch_semiparam.training.quiet import quiet

PathLike = str | os.PathLike[str]
_LIMITS = {"max_steps", "max_epochs"}
_SCANNING = threading.Lock()
_TRAINER_KEYS = tuple(inspect.signature(Trainer).parameters)


def launch(
    model: LightningModule,
    datamodule: LightningDataModule,
    callbacks: list[Callback],
    arguments: Mapping[str, Any],
    *,
    log_dir: PathLike | None,
    checkpoint_dir: PathLike | None,
    checkpoint_every: int,
    resume: dict[str, Any] | None = None,
    keep: bool = False,
) -> dict[str, Any] | None:
    """Call ``Trainer.fit``, going on from the checkpoint ``resume`` if there is one.

    ``arguments`` are the Trainer's, and override the defaults here.
    With ``keep``, return the last checkpoint, unless the run took place in other processes.
    """
    for key in arguments.keys() - set(_TRAINER_KEYS):
        near = get_close_matches(key, _TRAINER_KEYS, 1)
        raise DataError(
            f"Trainer has no argument {key!r}" + (f"; is it {near[0]!r}?" if near else "")
        )
    extra = arguments.get("callbacks") or []
    callbacks = [*callbacks, *([extra] if isinstance(extra, Callback) else extra)]
    if checkpoint_dir is not None:
        callbacks.append(
            ModelCheckpoint(
                Path(checkpoint_dir),
                save_last=True,
                save_top_k=0,
                every_n_train_steps=checkpoint_every,
                enable_version_counter=False,
            )
        )
    settings: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": -1,
        "logger": log_dir is not None
        and TensorBoardLogger(Path(log_dir), name="", default_hp_metric=False),
        "enable_checkpointing": any(isinstance(c, ModelCheckpoint) for c in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_autolog_hparams": False,
        "num_sanity_val_steps": 0,
    }
    if not arguments.keys() & {"devices", "num_nodes", "strategy", "plugins"}:
        # One process inside a cluster job is not a rank of that job.
        settings["plugins"] = [LightningEnvironment()]
    if log_dir is None and checkpoint_dir is None and arguments.keys() <= _LIMITS:
        settings["barebones"] = True  # nothing could read what self.log is given
    # Lightning switches gradients on and leaves them so.
    with quiet(), torch.enable_grad():
        with _plugins_known():
            trainer = Trainer(**{**settings, **arguments, "callbacks": callbacks})
        path = None if resume is None else hand_over(trainer, resume)
        with _own_errors():
            trainer.fit(model, datamodule=datamodule, ckpt_path=path, weights_only=True)
        last = None
        if keep and trainer.optimizers:
            last = trainer._checkpoint_connector.dump_checkpoint(weights_only=False)
    # Only an object of the caller's, such as a callback, could still reach the Trainer.
    if all(value is None or isinstance(value, str | int | float) for value in arguments.values()):
        _dismantle(trainer)
    return last


def _dismantle(trainer: Trainer) -> None:
    """Break the Trainer's reference cycles, so that the table is freed at once.

    Python's next full collection can be dozens of fits away.
    """
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for name in ("log", "log_dict"):  # the model's methods
            vars(callback).pop(name, None)
    vars(trainer).clear()


@cache
def _has_plugins() -> bool:
    return bool(entry_points(group="lightning.pytorch.callbacks_factory"))


@contextmanager
def _plugins_known() -> Iterator[None]:
    """Spare a new Trainer its search of all installed packages, which can outlast a small fit."""
    with _SCANNING:
        search = callback_connector._load_external_callbacks
        if not _has_plugins():
            callback_connector._load_external_callbacks = lambda group: []
        try:
            yield
        finally:
            callback_connector._load_external_callbacks = search


@contextmanager
def _own_errors() -> Iterator[None]:
    """Raise Ctrl-C and workers' DataErrors as themselves; Lightning exits, or wraps them."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except ProcessRaisedException as error:
        _, found, message = str(error).rpartition(f"{DataError.__module__}.DataError: ")
        if found:
            raise DataError(message.strip()) from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
