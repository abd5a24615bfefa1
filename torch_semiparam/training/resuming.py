"""Whether a checkpoint can be continued, and from where."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer

from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record, read_record
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.optim.solver import Solver
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.training.loader import same_rows

_REMEDY = "delete it, or use another folder"
_OTHER_ROWS = f"the checkpoint comes from other rows, another formula or other clusters; {_REMEDY}"


class Resumed(NamedTuple):
    """Where each process was in its one pass; and, for a table, whether it is the same one."""

    positions: list[dict[str, Any]] | None
    same_table: bool | None


@torch.no_grad()
def kernel_signature(smoother: NadarayaWatson) -> list[float]:
    """The layer's fit to a few fixed rows, which tells one kernel or floor from another."""
    index = torch.arange(24, dtype=torch.float64).sqrt()
    return smoother.forward(index, (7 * index).sin(), 0.9)[::4].tolist()


def require_same_rows(then: list[float], now: list[float]) -> None:
    if not same_rows(then, now):
        raise DataError(_OTHER_ROWS)


def resume(
    trainer: Trainer,
    checkpoint: dict[str, Any],
    head: MonotoneIndex,
    solver: Solver,
    table: Record | None,
) -> Resumed:
    """Refuse a checkpoint of another model. In one pass, the rows may be new ones."""
    stored = read_record(checkpoint["state_dict"]["_extra_state"])
    settings = checkpoint[LightningModule.CHECKPOINT_HYPER_PARAMS_KEY]
    smoothing = Smoothing(**settings["smoothing"])
    if table and _roles(stored) != _roles(table):
        raise DataError(_OTHER_ROWS)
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
    if not solver.online:
        require_same_rows(stored.fingerprint, table.fingerprint if table else [])
        return Resumed(None, None)

    _begin_epoch_anew(trainer, checkpoint)
    same = table and bool(stored.fingerprint) and same_rows(stored.fingerprint, table.fingerprint)
    if table and not same:
        if _columns(stored) != _columns(table):
            raise DataError(
                "the new rows are not encoded as the checkpoint's were: a level, or what a "
                "transform such as center() or bs() learns, differs. Declare the levels and knots "
                "in the formula"
            )
        stored.fingerprint = table.fingerprint
        stored.notes = [
            *stored.notes,
            f"The run went on from a checkpoint of {stored.nobs:,} rows.",
        ]
        stored.data_warnings = list(dict.fromkeys(stored.data_warnings + table.data_warnings))
        checkpoint["state_dict"]["_extra_state"] = stored.to_json()
    return Resumed(checkpoint.get("positions"), same if table else None)  # type: ignore[arg-type]


def _begin_epoch_anew(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Keep the Trainer's count of steps, but not its place in an epoch, which `OnePass` knows."""
    if loops := checkpoint.pop("loops", None):
        stored, loop = loops["fit_loop"], trainer.fit_loop.epoch_loop
        steps = stored["epoch_loop.manual_optimization.optim_step_progress"]
        loop.manual_optimization.optim_step_progress.load_state_dict(steps)
        loop.on_load_checkpoint(stored["epoch_loop.state_dict"])


def _roles(record: Record) -> tuple[list[str], Any]:
    return record.names, (record.report or {}).get("clusters")


def _columns(record: Record) -> tuple[Any, ...]:
    """What gives a column or the outcome its meaning, but not the values that rows hold."""
    encoding = {name: part for name, part in (record.encoding or {}).items() if name != "values"}
    return json.dumps(encoding, sort_keys=True), (record.report or {}).get("event")
