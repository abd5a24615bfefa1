"""Putting the estimate, the link and the errors in the head: during a run, and at its end."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import asdict, replace

import torch
from lightning.pytorch import LightningModule, Trainer

from torch_semiparam.core.rows import Rows
from torch_semiparam.core.tensors import collinear_columns
from torch_semiparam.errors import announce, listing
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.conclusion import Diagnosis, conclude
from torch_semiparam.inference.running import conclude_stream, stream_warnings
from torch_semiparam.optim.anchored import CLOSE_ENOUGH
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.optim.online import OnlineUpdate
from torch_semiparam.smoothing.scale import Collapsed
from torch_semiparam.training.callbacks.averaging import PolyakAveraging
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.callbacks.burn_in import BurnIn
from torch_semiparam.training.callbacks.stopping import StableMeanStopping
from torch_semiparam.training.callbacks.trace import CoefficientTrace
from torch_semiparam.training.checkpoints import save_last
from torch_semiparam.training.embedding import NO_ERRORS, training_rows
from torch_semiparam.training.live import running_link
from torch_semiparam.training.loader import Minibatches
from torch_semiparam.training.parts import find_callback, find_optimizer, learns_features
from torch_semiparam.variance.subsamples import Variance

_UNEVALUATED = "ended where the model cannot be evaluated"
_NOT_AVERAGED = (
    "ended on its last iterate, which rests on the last few rows alone; add PolyakAveraging to the "
    "callbacks"
)


def end_run(trainer: Trainer, module: LightningModule, variance: Variance | None) -> None:
    """Average, conclude, warn, log, and write the last checkpoint."""
    optimizer, trace = find_optimizer(trainer), find_callback(trainer, CoefficientTrace)
    optimizer.flush(warn=False)
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, StepCallback):
            callback.catch_up(trainer)
    if averaging := find_callback(trainer, PolyakAveraging):
        averaging.put_in_head(trainer)
    names = _names(trainer, module)
    optimizer.head.recent.clear()  # or the running link would replace the final one
    optimizer.head.forget_inference()
    if online := optimizer.online:
        diagnosis = _end_of_stream(trainer, online, names, variance)
        count, described = online.reservoir.rows, _described(online, variance)
    else:
        rows = training_rows(trainer, module, optimizer)
        variance = None if learns_features(trainer) and optimizer.equation else variance
        diagnosis = _end_of_table(trainer, rows, names, variance)
        count, described = rows.nobs, variance.described(rows) if variance else None
    failure = _failure(trainer, optimizer, diagnosis)
    optimizer.head.converged.fill_(failure is None and not learns_features(trainer))

    _write_record(trainer, module, replace(diagnosis, failure=failure), count, described)
    if trace:
        trace.log_end(trainer, optimizer, failure)
    save_last(trainer, ended=True)
    if trainer.is_global_zero:
        announce(failure, diagnosis.warnings)


def refresh(trainer: Trainer, module: LightningModule, variance: Variance | None) -> None:
    """Make the head predict, in the middle of a run; in one pass, give it its errors too."""
    optimizer = find_optimizer(trainer)
    head, online = optimizer.head, optimizer.online
    if online and (averaging := find_callback(trainer, PolyakAveraging)):
        averaging.put_in_head(trainer)
    with suppress(ArithmeticError, torch.linalg.LinAlgError):
        if online and online.reference:
            diagnosis = _stream_so_far(trainer, online, _names(trainer, module), variance)
            diagnosis = replace(diagnosis, failure=Record.failure)
            rows, described = online.reservoir.rows, _described(online, variance)
            _write_record(trainer, module, diagnosis, rows, described)
        elif link := running_link(optimizer, head.coefficients.detach().double()):
            # Without the spline, whose size changes, so that the buffers keep their shapes.
            buffers = link.buffers()
            buffers.update(
                dict.fromkeys(("gamma", "spline_knots", "extremes", "bias"), head.sign[:0])
            )
            head.link.store(**buffers)


def _names(trainer: Trainer, module: LightningModule) -> list[str]:
    trace = find_callback(trainer, CoefficientTrace) or CoefficientTrace()
    return trace.column_names(module, find_optimizer(trainer).head.n_features)


def _end_of_table(
    trainer: Trainer, rows: Rows, names: list[str], variance: Variance | None
) -> Diagnosis:
    """Store the link and the errors of all rows in the head, and judge the coefficients."""
    optimizer = find_optimizer(trainer)
    if optimizer.equation is None:
        return Diagnosis(optimizer.failure or "took no step")
    if learns_features(trainer):  # its features move the root, so no distance is judged
        try:
            optimizer.head._fit_link(rows)
        except Collapsed as error:
            return Diagnosis(f"{_UNEVALUATED}: {error}")
        return Diagnosis(None, warnings=[NO_ERRORS])
    # Without the control variate, minibatches leave a bias of up to about a standard error.
    tolerance = CLOSE_ENOUGH if optimizer.anchored else 1.0
    diagnosis = conclude(
        optimizer.head,
        rows,
        optimizer.equation.on(rows),
        variance,
        tolerance=tolerance,
        names=names,
        known=optimizer.final_pass,
    )
    unchecked = not isinstance(trainer.train_dataloader, Minibatches)
    if unchecked and (columns := collinear_columns(rows)):
        diagnosis.warnings.append(
            f"{listing([names[j] for j in columns])} are collinear, so their coefficients and "
            "standard errors mean nothing; drop one"
        )
    return diagnosis


def _described(online: OnlineUpdate, variance: Variance | None) -> str | None:
    """Return the kind of standard errors in words, as `Record.variance`."""
    return None if variance is None else "clustered" if online.clusters.count else "robust"


def _stream_so_far(
    trainer: Trainer, online: OnlineUpdate, names: list[str], variance: Variance | None
) -> Diagnosis:
    """Store the link of one pass in the head, and its errors if the head holds the mean."""
    head = find_optimizer(trainer).head
    if find_callback(trainer, PolyakAveraging):
        return conclude_stream(head, online, variance, names)
    return replace(conclude_stream(head, online, None, names), failure=_NOT_AVERAGED)


def _end_of_stream(
    trainer: Trainer, online: OnlineUpdate, names: list[str], variance: Variance | None
) -> Diagnosis:
    """Conclude one pass, with the warnings that only the whole stream can give."""
    optimizer = find_optimizer(trainer)
    if online.reference is None:
        return Diagnosis(optimizer.failure or online.trouble or "took no step")
    diagnosis = _stream_so_far(trainer, online, names, variance)
    diagnosis = replace(diagnosis, failure=online.trouble or diagnosis.failure)
    if find_callback(trainer, PolyakAveraging):
        own_order = not getattr(trainer.datamodule, "shuffled", False)  # type: ignore[attr-defined]
        diagnosis.warnings.extend(stream_warnings(optimizer.head, online, names, own_order))
    stopping = find_callback(trainer, StableMeanStopping)
    if stopping and stopping.tolerance and not stopping.satisfied:
        diagnosis.warnings.append(
            f"the rows ended while the largest standard error was {stopping.distance:.2g}, above "
            f"the tolerance of {stopping.tolerance:g}"
        )
    return diagnosis


def _failure(trainer: Trainer, optimizer: KMBGD, diagnosis: Diagnosis) -> str | None:
    """Return why the head does not hold the estimate, or None if it does."""
    stopping = find_callback(trainer, StableMeanStopping)
    if optimizer.report.one_pass:  # it may stop anywhere: the estimate is that of the rows so far
        return optimizer.failure or diagnosis.failure
    if optimizer.failure is not None:
        # A rough equation can stall the search at a point that the final check finds close enough.
        if not (optimizer.stalled and optimizer.on_final_equation):
            return optimizer.failure
    elif (stopping and not stopping.satisfied) or not optimizer.on_final_equation:
        return (
            f"stopped after {optimizer.steps} steps, before its stopping rule was met; raise the "
            "Trainer's max_steps or max_epochs"
        )
    return diagnosis.failure


def _write_record(
    trainer: Trainer, module: LightningModule, diagnosis: Diagnosis, rows: int, variance: str | None
) -> None:
    """Note the run's facts in the module's `Record`, if it keeps one."""
    record, optimizer = getattr(module, "record", None), find_optimizer(trainer)
    if not isinstance(record, Record):
        return
    trace, burn_in = find_callback(trainer, CoefficientTrace), find_callback(trainer, BurnIn)
    averaging = find_callback(trainer, PolyakAveraging)
    record.failure, record.fit_warnings = diagnosis.failure, diagnosis.warnings
    record.names, record.nobs, record.steps = _names(trainer, module), rows, optimizer.steps
    record.distance = diagnosis.distance if math.isfinite(diagnosis.distance) else None
    record.bandwidth = diagnosis.bandwidth if math.isfinite(diagnosis.bandwidth) else None
    record.burn_in = burn_in.ended_at if burn_in else None
    record.variance, record.degrees = variance, asdict(diagnosis.degrees)
    record.efficient = optimizer.equation is not None and optimizer.equation.is_efficient
    record.paths = trace.paths() if trace else {}
    record.minibatches, read = optimizer.minibatches, optimizer.minibatch_rows
    record.batch_size = round(read / max(optimizer.minibatches, 1))
    record.averaged = averaging.count if averaging else 0
    step = optimizer.report
    if step.one_pass:
        rows = max(read, record.report["nobs"] if record.report else 0)
    elif optimizer.rows is not None:
        rows = optimizer.rows.count
    record.passes = optimizer.table_steps + read / max(rows, 1)
    if step.one_pass and record.report:  # a run may stop early, or go on with a second table
        dropped = sum(record.report["dropped_rows"].values())
        clusters = dict.fromkeys(record.report["clusters"], step.clusters)
        record.report = {**record.report, "rows_read": rows + dropped, "clusters": clusters}
