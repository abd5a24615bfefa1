"""Going on from a one-pass fit with new rows, for `Result.update`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from torch_semiparam.assembly.runs import finish, run_fit
from torch_semiparam.config import Config
from torch_semiparam.data.columns.roles import ROLES
from torch_semiparam.errors import DataError
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.results.result import Result
from torch_semiparam.training.datamodule import TabularDataModule

# The Trainer's arguments that an update does not inherit.
_OF_ONE_RUN = ("callbacks", "logger", "max_steps", "limit_train_batches")


def updater(
    checkpoint: dict[str, Any] | None,
    config: Config,
    smoother: NadarayaWatson | None,
    formula: str | None,
    options: dict[str, Any],
) -> Callable[..., Result] | None:
    """Return what `Result.update` calls. Roles that were given as arrays are left out."""
    if checkpoint is None:
        return None
    named = {k: v for k, v in options.items() if k not in ROLES or _names_columns(v)}
    trainer = {k: v for k, v in config.trainer.items() if k not in _OF_ONE_RUN}
    return partial(_update, checkpoint, replace(config, trainer=trainer), smoother, formula, named)


def _names_columns(role: Any) -> bool:
    return isinstance(role, str) or (type(role) is list and len(role) == 1 and type(role[0]) is str)


def _update(
    checkpoint: dict[str, Any],
    config: Config,
    smoother: NadarayaWatson | None,
    formula: str | None,
    options: dict[str, Any],
    data: Any,
    **roles: Any,
) -> Result:
    """Go on from a one-pass checkpoint with the rows of ``data``, and write no file."""
    options = options | {name: value for name, value in roles.items() if value is not None}
    if formula is not None:
        table = TabularDataModule(formula, data, batch_size=config.batch_size, **options)
    elif isinstance(data, tuple) and len(data) == 2:
        table = TabularDataModule.from_arrays(*data, batch_size=config.batch_size, **options)
    else:
        raise DataError("the model was fitted to arrays, so the new rows must be the pair (x, y)")
    head, record, last = run_fit(table, "akmbgd", config, smoother, False, None, None, checkpoint)
    update = updater(last, config, smoother, formula, options)
    return finish(head, record, options.get("context"), None, update, stacklevel=5)
