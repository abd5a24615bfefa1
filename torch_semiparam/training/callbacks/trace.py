"""The coefficients' paths, for TensorBoard and for plots."""

import math
import re
from collections.abc import Sequence
from typing import Any, ClassVar

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.callbacks.averaging import PolyakAveraging
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.callbacks.burn_in import BurnIn
from torch_semiparam.training.callbacks.stopping import StableMeanStopping
from torch_semiparam.training.embedding import NO_ERRORS
from torch_semiparam.training.parts import find_callback, iterate, learns_features
from torch_semiparam.training.record import Record

_GROWTH = 1.03  # of the step number from one logged point to the next
_MOST_KEPT = 512  # points of each path, evenly spaced
_MOST_KEPT_PATHS = 32


class CoefficientTrace(StepCallback):
    """Logs each coefficient's path and running average, by name and in the user's units.

    Tags: ``coefficients/<name>``, ``averages/<name>``, ``run/bandwidth``, ``run/distance`` (what
    the stopping rule sees), ``run/burnt_in`` (0, then 1), and the text ``estimates``. Points thin
    out as a run goes on: half a million steps leave under 400. The first 32 paths are also kept for
    ``result.plot_paths()``.

    Args:
        names: of all columns, the normalised one first; by default the data module's.
        max_coefficients: log only the first so many. Dense columns come before dummies.
    """

    INITIAL: ClassVar[dict[str, Any]] = {"due": 0, "stride": 1, "kept": ()}
    due: int
    stride: int
    kept: tuple[tuple[int, Tensor, Tensor | None], ...]

    def __init__(self, names: Sequence[str] | None = None, *, max_coefficients: int = 500) -> None:
        super().__init__()
        self.names, self.max_coefficients = names, max_coefficients

    def column_names(self, module: LightningModule, width: int) -> list[str]:
        record = getattr(module, "record", None)
        known = record.names if isinstance(record, Record) else None
        names = list(self.names or known or (f"x{j}" for j in range(width)))
        if len(names) != width:
            raise ValueError(f"names has {len(names)} entries, but the head has {width} columns")
        return names

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if optimizer.steps == 1 and optimizer.origin is not None:
            self._take(trainer, optimizer, 0, optimizer.origin.cpu(), None, force=True)
        for kind in (BurnIn, PolyakAveraging, StableMeanStopping):
            if sibling := find_callback(trainer, kind):
                sibling.catch_up(trainer)
        averaging, burn_in = find_callback(trainer, PolyakAveraging), find_callback(trainer, BurnIn)
        turning = burn_in is not None and burn_in.ended_at in (optimizer.steps, optimizer.steps - 1)
        force = turning or trainer.should_stop or trainer.global_step == trainer.max_steps
        if force or optimizer.steps % self.stride == 0 or optimizer.steps >= self.due:
            average = averaging.average if averaging else None
            self._take(trainer, optimizer, optimizer.steps, iterate(optimizer), average, force)

    def _take(
        self,
        trainer: Trainer,
        optimizer: KMBGD,
        step: int,
        beta: Tensor,
        average: Tensor | None,
        force: bool,
    ) -> None:
        if force or step % self.stride == 0:
            shown = None if average is None else average[:_MOST_KEPT_PATHS].clone()
            self.kept += ((step, beta[:_MOST_KEPT_PATHS].clone(), shown),)
            if len(self.kept) > _MOST_KEPT:
                self.stride *= 2
                self.kept = tuple(point for point in self.kept if point[0] % self.stride == 0)
        if not (force or step >= self.due):
            return
        self.due = int(step * _GROWTH) + 1
        if not trainer.loggers or not trainer.is_global_zero:
            return
        names = self.column_names(trainer.lightning_module, len(beta) + 1)[1:]
        scalars = _run_scalars(trainer, optimizer) if step else {}
        for group, values in (("coefficients", beta), ("averages", average)):
            if values is not None:
                pairs = zip(names, values[: self.max_coefficients].tolist(), strict=False)
                scalars |= {f"{group}/{name}": value for name, value in pairs}
        _log(trainer, {tag: v for tag, v in scalars.items() if math.isfinite(v)}, step)

    def paths(self) -> dict[str, list[Any]]:
        return {
            "steps": [step for step, _, _ in self.kept],
            "coefficients": [beta.tolist() for _, beta, _ in self.kept],
            "averages": [None if mean is None else mean.tolist() for _, _, mean in self.kept],
        }

    def log_table(self, trainer: Trainer, optimizer: KMBGD, failure: str | None) -> None:
        """Write the final table as TensorBoard text."""
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not boards or not trainer.is_global_zero:
            return
        head = optimizer.head
        names = self.column_names(trainer.lightning_module, head.n_features)
        errors = ["fixed", *(f"{e:.4g}" for e in head.covariance.diagonal().sqrt().tolist())]
        errors += ["not estimated"] * (len(names) - len(errors))
        status = "Converged." if failure is None else f"NOT CONVERGED: the run {_text(failure)}."
        if learns_features(trainer):
            errors = ["not valid"] * len(names)
            status = "Trained with an encoder." if failure is None else status
            status += f" Note that {_text(NO_ERRORS)}."
        lines = [status, "", "| term | estimate | std. error |", "|---|---:|---:|"]
        for name, value, error in zip(names, head.coefficients.tolist(), errors, strict=True):
            lines.append(f"| {_text(name)} | {value:.6g} | {error} |")
        for board in boards:
            board.experiment.add_text("estimates", "\n".join(lines), optimizer.steps)


def _run_scalars(trainer: Trainer, optimizer: KMBGD) -> dict[str, float]:
    stopping, burn_in = find_callback(trainer, StableMeanStopping), find_callback(trainer, BurnIn)
    scalars = {
        "run/bandwidth": optimizer.bandwidth,
        "run/distance": stopping.distance if stopping else optimizer.distance,
    }
    if burn_in:
        ended = burn_in.ended_at is not None and optimizer.steps > burn_in.ended_at
        scalars["run/burnt_in"] = float(ended)
    return scalars


def _log(trainer: Trainer, scalars: dict[str, float], step: int) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            from tensorboard.compat.proto.summary_pb2 import Summary

            # One event for all tags, which keeps hundreds of coefficients cheap.
            values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
            logger.experiment._get_file_writer().add_summary(Summary(value=values), step)
        else:
            logger.log_metrics(scalars, step)


def _text(name: str) -> str:
    """``name`` with nothing left in it that Markdown or HTML would act on."""
    return re.sub(r"[^\w .,:=()-]|_", lambda found: f"&#{ord(found.group())};", name)
