"""What happens when training ends, whichever callback or module gets there."""

from __future__ import annotations

import math
import warnings

from lightning.pytorch import LightningModule, Trainer

from torch_semiparam.core.rows import Rows
from torch_semiparam.errors import ConvergenceWarning, DataWarning
from torch_semiparam.inference.conclusion import Diagnosis, conclude
from torch_semiparam.inference.subsamples import Variance
from torch_semiparam.optim.anchored import CLOSE_ENOUGH
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.smoothing.scale import Collapsed
from torch_semiparam.training.callbacks.averaging import PolyakAveraging
from torch_semiparam.training.callbacks.burn_in import BurnIn
from torch_semiparam.training.callbacks.stopping import StableMeanStopping
from torch_semiparam.training.callbacks.trace import CoefficientTrace
from torch_semiparam.training.checkpoints import save_last
from torch_semiparam.training.embedding import NO_ERRORS, training_rows
from torch_semiparam.training.parts import find_callback, find_optimizer, learns_features
from torch_semiparam.training.record import Record


def end_run(trainer: Trainer, module: LightningModule, variance: Variance | None) -> None:
    """Average, conclude, warn, log, and write the last checkpoint."""
    optimizer = find_optimizer(trainer)
    if averaging := find_callback(trainer, PolyakAveraging):
        averaging.on_train_end(trainer, module)
    trace, burn_in = find_callback(trainer, CoefficientTrace), find_callback(trainer, BurnIn)
    names = (trace or CoefficientTrace()).column_names(module, optimizer.head.n_features)

    rows, learned = training_rows(trainer, module, optimizer), learns_features(trainer)
    optimizer.head.recent.clear()  # or the running link would replace the final one
    optimizer.head.forget_inference()
    diagnosis = Diagnosis(optimizer.failure or "took no step")
    if optimizer.equation is not None and learned:
        diagnosis, variance = _link_alone(optimizer, rows), None
    elif optimizer.equation is not None:
        # Without the control variate, minibatches leave a bias of up to about a standard error.
        tolerance = CLOSE_ENOUGH if optimizer.anchored else 1.0
        equation = optimizer.equation.on(rows)
        diagnosis = conclude(
            optimizer.head,
            rows,
            equation,
            variance,
            tolerance=tolerance,
            names=names,
            known=optimizer.survey,
        )
    failure = _failure(trainer, optimizer, diagnosis)
    optimizer.head.converged.fill_(failure is None and not learned)

    record = getattr(module, "record", None)
    if isinstance(record, Record):
        record.failure, record.fit_warnings = failure, diagnosis.warnings
        record.names, record.nobs, record.steps = names, rows.count, optimizer.steps
        record.distance = diagnosis.distance if math.isfinite(diagnosis.distance) else None
        record.bandwidth = diagnosis.bandwidth if math.isfinite(diagnosis.bandwidth) else None
        record.burn_in = burn_in.ended_at if burn_in else None
        record.variance = variance.described(rows) if variance else None
        record.paths = trace.paths() if trace else {}
    if trace:
        trace.log_table(trainer, optimizer, failure)
    save_last(trainer, ended=True)
    if trainer.is_global_zero:
        announce(failure, diagnosis.warnings)


def announce(failure: str | None, problems: list[str], stacklevel: int = 2) -> None:
    for problem in problems:
        warnings.warn(problem, DataWarning, stacklevel=stacklevel)
    if failure is not None:
        message = f"the run {failure}. Its numbers are not estimates"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _failure(trainer: Trainer, optimizer: KMBGD, diagnosis: Diagnosis) -> str | None:
    stopping = find_callback(trainer, StableMeanStopping)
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


def _link_alone(optimizer: KMBGD, rows: Rows) -> Diagnosis:
    """The ending under an encoder: its features move the root, so no distance is judged."""
    try:
        optimizer.head._fit_link(rows)
    except Collapsed as error:
        return Diagnosis(f"ended where the model cannot be evaluated: {error}")
    return Diagnosis(None, warnings=[NO_ERRORS])
