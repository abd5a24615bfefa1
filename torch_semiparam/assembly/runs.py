"""One run of the Trainer with the public model and callbacks, or of a parametric method."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback

from torch_semiparam.assembly.settings import KNOWN_LINKS, config_for_rows
from torch_semiparam.config import Config
from torch_semiparam.data.columns.roles import roles_of
from torch_semiparam.errors import DataError, announce
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.baselines import fit_baseline
from torch_semiparam.inference.ordered import fit_ologit
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.results.result import Result
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.training.callbacks.averaging import PolyakAveraging
from torch_semiparam.training.callbacks.burn_in import BurnIn
from torch_semiparam.training.callbacks.covariance import SubsampleCovariance
from torch_semiparam.training.callbacks.progress import Progress
from torch_semiparam.training.callbacks.stopping import StableMeanStopping
from torch_semiparam.training.callbacks.trace import CoefficientTrace
from torch_semiparam.training.checkpoints import read_checkpoint
from torch_semiparam.training.datamodule import TabularDataModule
from torch_semiparam.training.launch import PathLike, launch
from torch_semiparam.training.model import MonotoneIndexModel

# The most steps of a run, and the steps between two checkpoints, for each way of training.
_PLAIN_STEPS, _PLAIN_EVERY = 100_000, 1000  # the paper's, which takes tens of thousands of steps
_ANCHORED_STEPS = 1000  # a checkpoint is written at each anchor
_ONE_PASS_EVERY = 16  # the stream's end is the only limit


def run_fit(
    table: TabularDataModule,
    method: str,
    config: Config,
    smoother: NadarayaWatson | None,
    progress: bool,
    log_dir: PathLike | None,
    checkpoint_dir: PathLike | None,
    resume: dict[str, Any] | None = None,
) -> tuple[MonotoneIndex, Record, dict[str, Any] | None]:
    """Fit the table, and return the head, the record and in one pass the last checkpoint."""
    if method in KNOWN_LINKS:
        return *_run_baseline(table, method, config), None
    model = MonotoneIndexModel(
        lr=config.lr, smoothing=config.smoothing, solver=config.solver, smoother=smoother
    )
    callbacks: list[Callback] = [
        BurnIn(config.burn_in),
        PolyakAveraging(config.averaging_window),
        StableMeanStopping(**asdict(config.stopping)),
        CoefficientTrace(),
        *([Progress()] if progress else []),
        SubsampleCovariance(**asdict(config.covariance)),
    ]
    if checkpoint_dir is not None and (path := Path(checkpoint_dir, "last.ckpt")).exists():
        resume = read_checkpoint(path)
    steps, every = _PLAIN_STEPS, _PLAIN_EVERY
    if config.solver.anchor_every:
        steps, every = _ANCHORED_STEPS, config.solver.anchor_every
    if config.solver.online:
        steps, every = -1, _ONE_PASS_EVERY
        if resume is not None and "positions" in resume:
            table.go_on_from(resume)
            # A later table goes in whole or not at all, so that bad rows leave no trace.
            every = every if table.succession.may_be_first else 0
    last = launch(
        model,
        table,
        callbacks,
        {"max_steps": steps, **config.trainer},
        log_dir=log_dir,
        checkpoint_dir=checkpoint_dir,
        checkpoint_every=every,
        resume=resume,
        keep=config.solver.online,
    )
    return model.head, model.record, last


def finish(
    head: MonotoneIndex,
    record: Record,
    context: Mapping[str, Any] | None,
    given: TrainingData | None,
    update: Callable[..., Result] | None = None,
    *,
    stacklevel: int = 4,
) -> Result:
    """Issue the fit's warnings at the user's line, and return its result."""
    announce(record.failure, record.warnings, stacklevel=stacklevel)
    return Result(head, record, context, given, update)


def refit_rows(
    method: str,
    config: Config,
    smoother: NadarayaWatson | None,
    seed: int,
    options: Mapping[str, Any],
    formula: str | None,
    given: TrainingData,
    normalize: Any,
) -> tuple[MonotoneIndex, Record]:
    """Fit other rows or another formula with a result's settings, silently and writing no file."""
    options = {**options, **roles_of(given), "positive": given.positive, "normalize": normalize}
    options |= {"batch_size": config.batch_size, "seed": seed, "outcome": given.outcome}
    if formula is None:
        table = TabularDataModule.from_arrays(given.data, given.y, **options)
    else:
        table = TabularDataModule(formula, given.data, read=given.read, **options)
    config = config_for_rows(config, given)
    trainer = {k: v for k, v in config.trainer.items() if k not in ("callbacks", "logger")}
    return run_fit(table, method, replace(config, trainer=trainer), smoother, False, None, None)[:2]


def _run_baseline(
    table: TabularDataModule, family: str, config: Config
) -> tuple[MonotoneIndex, Record]:
    """Fit a parametric family, by running the start's Newton solver to the end."""
    table.known_link = family
    table.setup("fit")
    try:
        centre, record = table.start.centre, replace(table.record, method=family)
        head = MonotoneIndex(len(record.names), device=centre.device, dtype=torch.float64)
        fit = fit_ologit if family == "ologit" else fit_baseline
        return head, fit(head, table.rows, record, table.start, config.covariance)
    except DataError as error:  # a warning may hold the cause, such as a few 9s among 0s and 1s
        raise DataError(". Also, ".join([str(error), *table.record.data_warnings])) from None
    finally:
        table.teardown("fit")
