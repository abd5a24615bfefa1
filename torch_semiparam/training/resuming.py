"""Whether a checkpoint can be continued, and from where."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer

from torch_semiparam.data.later import require_same_roles
from torch_semiparam.data.report import Report
from torch_semiparam.equation.widening import Widening
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record, read_record
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.optim.solver import Solver
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.training.datamodule import TabularDataModule
from torch_semiparam.training.loader import same_rows, same_table

_REMEDY = "delete it, or use another folder"
_OTHER_ROWS = (
    f"the checkpoint comes from other rows, another formula or other clusters or strata; {_REMEDY}"
)


class Resumed(NamedTuple):
    """How one pass goes on from a checkpoint.

    Attributes:
        positions: where each process was in its loader.
        same_table: whether the table is the checkpoint's; None for a user's own loader.
        widening: the columns that the table adds, if any.
    """

    positions: list[dict[str, Any]] | None
    same_table: bool | None
    widening: Widening | None


@torch.no_grad()
def kernel_signature(smoother: NadarayaWatson) -> list[float]:
    """Return the layer's fit to a few fixed rows, which tells one kernel or floor from another."""
    index = torch.arange(24, dtype=torch.float64).sqrt()
    return smoother.forward(index, (7 * index).sin(), 0.9)[::4].tolist()


def require_same_rows(then: list[float], now: list[float]) -> None:
    if not same_rows(then, now):
        raise DataError(_OTHER_ROWS)


def resume_table(checkpoint: dict[str, Any], table: Record | None) -> None:
    """Refuse a checkpoint of the default mode that comes from other rows or columns.

    Another table can give the same rows, as a shifted column does under ``center()``. So the
    checkpoint is edited to describe and encode the present one.
    """
    stored = _stored_record(checkpoint)
    if table is None:  # a user's own loader is compared once it has been read
        return
    if _roles(stored) != _roles(table):
        raise DataError(_OTHER_ROWS)
    require_same_rows(stored.fingerprint, table.fingerprint)
    own = {name: getattr(table, name) for name in ("encoding", "report", "notes", "data_warnings")}
    checkpoint["state_dict"]["_extra_state"] = replace(stored, **own).to_json()


def require_same_settings(checkpoint: dict[str, Any], head: MonotoneIndex, solver: Solver) -> None:
    """Refuse a checkpoint of another equation, solver or kernel."""
    settings = checkpoint.get(LightningModule.CHECKPOINT_HYPER_PARAMS_KEY, {})
    if not {"smoothing", "solver"} <= settings.keys():
        raise DataError("the checkpoint is another kind of model's; use another folder")
    smoothing = Smoothing(**settings["smoothing"])
    if (smoothing, Solver(**settings["solver"])) != (head.smoothing, solver):
        raise DataError(
            f"the checkpoint comes from other settings of smoothing or solver; {_REMEDY}"
        )
    named = NadarayaWatson(smoothing.order, exact=smoothing.exact)
    kernels = checkpoint.get("kernel") or kernel_signature(named), kernel_signature(head.smoother)
    if not all(math.isclose(*pair, abs_tol=1e-9) for pair in zip(*kernels, strict=True)):
        raise DataError(
            f"the checkpoint comes from another kernel; pass the same smoother=, or {_REMEDY}"
        )


def resume_pass(
    trainer: Trainer, checkpoint: dict[str, Any], table: TabularDataModule | None
) -> Resumed:
    """Edit a one-pass checkpoint so that the run goes on with its own rows or with new ones."""
    _begin_epoch_anew(trainer, checkpoint)
    stored, positions = _stored_record(checkpoint), checkpoint.get("positions")
    if table is None:
        return Resumed(positions, None, None)
    table.go_on_from(checkpoint)
    succession, record = table.succession, table.record
    if succession.checkpoint is not None:
        same, succession.checkpoint = succession.resumes, None  # a later fit may have none
    elif not (same := same_table(stored, record)):
        record = _with_more_arrays(stored, record)
    if stored.report and record.report:
        require_same_roles(Report.from_dict(stored.report), Report.from_dict(record.report))
    if same:
        warnings = dict.fromkeys(stored.data_warnings + succession.warnings)
        record = replace(stored, data_warnings=list(warnings))
    checkpoint["state_dict"]["_extra_state"] = replace(record, method=stored.method).to_json()
    return Resumed(positions, same, succession.widening)


def _with_more_arrays(stored: Record, new: Record) -> Record:
    """Return the record of a run that goes on with other arrays, which must have its columns."""
    if _columns(stored) != _columns(new):
        raise DataError(
            "the new rows do not give the checkpoint's columns or outcome: one may be constant in "
            f"them. Fit with a formula, whose encoding is kept; or {_REMEDY}"
        )
    if (new.report or {}).get("clusters"):
        raise DataError(
            "arrays' clusters cannot be matched with those of earlier rows; fit with a formula, or "
            "give your own loader their labels"
        )
    warnings = list(dict.fromkeys(stored.data_warnings + new.data_warnings))
    return replace(stored, fingerprint=new.fingerprint, data_warnings=warnings, failure=new.failure)


def _begin_epoch_anew(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Keep the Trainer's count of steps, but not its place in an epoch, which `OnePass` knows."""
    if loops := checkpoint.pop("loops", None):
        stored, loop = loops["fit_loop"], trainer.fit_loop.epoch_loop
        steps = stored["epoch_loop.manual_optimization.optim_step_progress"]
        loop.manual_optimization.optim_step_progress.load_state_dict(steps)
        loop.on_load_checkpoint(stored["epoch_loop.state_dict"])


def _stored_record(checkpoint: dict[str, Any]) -> Record:
    return read_record(checkpoint["state_dict"]["_extra_state"])


def _roles(record: Record) -> tuple[Any, ...]:
    """Return what a fingerprint does not cover: the columns' names and the sampling design."""
    report = record.report or {}
    return record.names, report.get("clusters"), report.get("strata"), report.get("strata_count", 0)


def _columns(record: Record) -> tuple[Any, ...]:
    """Return what defines the columns and the outcome, leaving out the values that rows hold."""
    encoding = {name: part for name, part in (record.encoding or {}).items() if name != "values"}
    return json.dumps(encoding, sort_keys=True), (record.report or {}).get("event")
