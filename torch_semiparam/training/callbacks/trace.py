"""The coefficients' paths, for TensorBoard and for plots."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.equation.widening import Widening
from torch_semiparam.formats.record import Record
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training import board
from torch_semiparam.training.callbacks.averaging import PolyakAveraging
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.callbacks.burn_in import BurnIn, is_burnt_in
from torch_semiparam.training.callbacks.stopping import StableMeanStopping
from torch_semiparam.training.embedding import NO_ERRORS
from torch_semiparam.training.live import running_link, running_loss
from torch_semiparam.training.parts import find_callback, iterate, learns_features

_GROWTH = 1.03  # of the step number from one logged point to the next
_MOST_KEPT = 512  # points of each path, evenly spaced
_MOST_KEPT_PATHS = 32  # they are stored with the model, so a wide one keeps only its first
_PICTURES = 4  # growth of the step number from one picture of the link, at 50 ms, to the next


class CoefficientTrace(StepCallback):
    """Logs each coefficient's path and running average, by name and in the user's units.

    Scalars: ``coefficients/<name>`` and ``averages/<name>``; ``run/loss`` (the mean squared error),
    ``run/bandwidth``, ``run/distance`` (what the stopping rule sees) and ``run/burnt_in`` (0, then
    1). The Custom Scalars tab draws each average with its 95% band, alone and beside the path.
    There are also the pictures ``link``, and the texts ``settings`` and ``estimates``. Points thin
    out as a run goes on: half a million steps leave under 400. The first 32 paths are kept for
    ``result.plot_paths()``.

    Args:
        names: of all columns, the normalised one first; by default the data module's.
        max_coefficients: log only the first so many. Dense columns come before dummies.
    """

    INITIAL: ClassVar[dict[str, Any]] = {"due": 0, "taken": 0, "drawn": 0, "stride": 1, "kept": ()}
    due: int  # the next step to log
    taken: int  # the last step that was logged
    drawn: int  # the last step whose link was drawn
    stride: int  # the steps between two points of ``kept``
    kept: tuple[tuple[int, Tensor, Tensor | None], ...]  # each step, iterate and average

    def __init__(self, names: Sequence[str] | None = None, *, max_coefficients: int = 500) -> None:
        super().__init__()
        self.names, self.max_coefficients = names, max_coefficients
        self._charts: list[board.Charts] = []

    def column_names(self, module: LightningModule, width: int) -> list[str]:
        """Return the names that were given, or else the module's, or else ``x0``, ``x1``, …."""
        record = getattr(module, "record", None)
        known = record.names if isinstance(record, Record) else None
        names = list(self.names or known or (f"x{j}" for j in range(width)))
        if len(names) != width:
            raise ValueError(f"names has {len(names)} entries, but the head has {width} columns")
        return names

    def _logged_names(self, trainer: Trainer, optimizer: KMBGD) -> list[str]:
        names = self.column_names(trainer.lightning_module, optimizer.head.n_features)
        return names[1 : self.max_coefficients + 1]

    def before_updates(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if not trainer.loggers or not trainer.is_global_zero:
            return
        settings, names = _settings(trainer, optimizer), self._logged_names(trainer, optimizer)
        for logger in trainer.loggers:
            logger.log_hyperparams(settings)
        for writer in board.boards(trainer):
            self._charts.append(board.Charts(writer, names, settings["model"]))
            text = board.markdown_table(["setting", "value"], settings.items())
            writer.add_text("settings", text, optimizer.steps)

    def teardown(self, *_: Any, **__: Any) -> None:
        while self._charts:
            self._charts.pop().close()

    on_exception = teardown

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        step, report = optimizer.steps, optimizer.report
        if step == 1 and optimizer.origin is not None:
            self._take(trainer, optimizer, 0, optimizer.origin.cpu(), None, force=True)
        for kind in (BurnIn, PolyakAveraging, StableMeanStopping):
            if sibling := find_callback(trainer, kind):
                sibling.catch_up(trainer)
        if report.one_pass and report.mean is None:  # too few rows yet for any coefficients
            return
        averaging, burn_in = find_callback(trainer, PolyakAveraging), find_callback(trainer, BurnIn)
        burn_in_ends = burn_in is not None and burn_in.ended_at in (step, step - 1)
        ending = trainer.should_stop or trainer.global_step == trainer.max_steps
        if report.rows and (ending or trainer.is_last_batch):
            return  # `log_end` takes this step, once the mean has been corrected
        force = burn_in_ends or ending
        if force or step % self.stride == 0 or step >= self.due:
            average = averaging.average if averaging else None
            self._take(trainer, optimizer, step, iterate(optimizer), average, force)
        if step >= _PICTURES * self.drawn and any(map(board.is_board, trainer.loggers)):
            self._draw_link(trainer, optimizer)

    def _take(
        self,
        trainer: Trainer,
        optimizer: KMBGD,
        step: int,
        beta: Tensor,
        average: Tensor | None,
        force: bool,
    ) -> None:
        """Keep the point and log it, each if it is due or if ``force``."""
        if force or step % self.stride == 0:
            shown = None if average is None else average[:_MOST_KEPT_PATHS].clone()
            self.kept += ((step, beta[:_MOST_KEPT_PATHS].clone(), shown),)
            if len(self.kept) > _MOST_KEPT:
                self.stride *= 2
                self.kept = tuple(point for point in self.kept if point[0] % self.stride == 0)
        if not (force or step >= self.due):
            return
        self.taken, self.due = step, int(step * _GROWTH) + 1
        if not trainer.loggers:
            return
        loss = running_loss(optimizer, beta)  # on every process
        if not trainer.is_global_zero:
            return
        names = self._logged_names(trainer, optimizer)
        scalars = {"run/loss": loss, **(run_scalars(trainer, optimizer) if step else {})}
        if average is None:  # burn-in; a short run's charts would otherwise be single points
            average = beta if optimizer.average is None else optimizer.average.cpu()
        for group, values in {"coefficients": beta, "averages": average}.items():
            for name, value in zip(names, values[: len(names)].tolist(), strict=True):
                scalars[f"{group}/{name}"] = value
        for charts in self._charts:
            burnt_in = not optimizer.report.one_pass or is_burnt_in(trainer, optimizer) or force
            charts.add(step, beta, average, optimizer.std_errors, burnt_in)
        board.log_scalars(trainer, {tag: v for tag, v in scalars.items() if math.isfinite(v)}, step)

    def _draw_link(self, trainer: Trainer, optimizer: KMBGD) -> None:
        self.drawn, coefficients = optimizer.steps, optimizer.report.coefficients
        if coefficients is None:
            coefficients = optimizer.head.coefficients.detach().double()
        if link := running_link(optimizer, coefficients):
            for writer in board.boards(trainer):
                board.draw_link(writer, link.buffers(), optimizer.steps)

    def widen(self, widening: Widening) -> None:
        """Move the kept paths to the columns of a model that has gained some; those start at 0."""

        def moved(free: Tensor) -> Tensor:
            whole = pad(free, (1, len(widening.columns) - 1 - len(free)))
            return widening.spread(whole)[1 : 1 + _MOST_KEPT_PATHS]

        self.kept = tuple(
            (step, moved(beta), None if mean is None else moved(mean))
            for step, beta, mean in self.kept
        )

    def paths(self) -> dict[str, list[Any]]:
        """Return the kept points, as `Record.paths`."""
        return {
            "steps": [step for step, _, _ in self.kept],
            "coefficients": [beta.tolist() for _, beta, _ in self.kept],
            "averages": [None if mean is None else mean.tolist() for _, _, mean in self.kept],
        }

    def log_end(self, trainer: Trainer, optimizer: KMBGD, failure: str | None) -> None:
        """Write the last point of one pass, the final link, and the table as text."""
        report, step = optimizer.report, optimizer.steps
        if report.mean is not None and step > self.taken:
            self._take(trainer, optimizer, step, report.mean.cpu(), report.mean.cpu(), force=True)
        if not (writers := board.boards(trainer)):
            return
        head = optimizer.head
        names = self.column_names(trainer.lightning_module, head.n_features)
        shown = min(head.n_features, self.max_coefficients + 1)
        names, errors = names[:shown], ["fixed"] + ["not estimated"] * (shown - 1)
        if (joint := head.joint_covariance()) is not None:
            variances = joint.of_columns(list(range(1, shown))).diagonal()
            errors[1:] = (f"{error:.4g}" for error in variances.sqrt().tolist())
        status = (
            "Converged." if failure is None else f"NOT CONVERGED: the run {board.escaped(failure)}."
        )
        if learns_features(trainer):
            errors = ["not valid"] * len(names)
            status = "Trained with an encoder." if failure is None else status
            status += f" Note that {board.escaped(NO_ERRORS)}."
        values = (f"{value:.6g}" for value in head.coefficients[:shown].tolist())
        rows = zip(names, values, errors, strict=True)
        table = board.markdown_table(["term", "estimate", "std. error"], rows)
        for writer in writers:
            writer.add_text("estimates", f"{status}\n\n{table}", optimizer.steps)
            if head.link.mass.any():
                board.draw_link(writer, dict(head.link.named_buffers()), optimizer.steps)


def _settings(trainer: Trainer, optimizer: KMBGD) -> dict[str, Any]:
    """Return the model and everything that decides how it is fitted, by name."""
    record = getattr(trainer.lightning_module, "record", None)
    known = record if isinstance(record, Record) else Record()
    model = (known.encoding or {}).get("formula") or f"{optimizer.head.n_features} columns"
    settings = {"model": model, "lr": optimizer.defaults["lr"]}
    if isinstance(record, Record):
        settings["method"] = record.method
    for role in ("weights", "exposure", "clusters"):
        if own := (known.report or {}).get(role):
            settings[role] = own if isinstance(own, str) else ", ".join(own)
    for name in ("batch_size", "seed"):
        if isinstance(own := getattr(trainer.datamodule, name, None), int | str):  # type: ignore[attr-defined]
            settings[name] = own
    parts = {"smoothing": optimizer.head.smoothing, "solver": optimizer.solver}
    return settings | {f"{p}.{k}": v for p, part in parts.items() for k, v in vars(part).items()}


def run_scalars(trainer: Trainer, optimizer: KMBGD) -> dict[str, float]:
    """Return the ``run/`` metrics after the last update; those not yet known are not finite."""
    stopping, burn_in = find_callback(trainer, StableMeanStopping), find_callback(trainer, BurnIn)
    report = optimizer.report
    scalars = {"run/bandwidth": optimizer.bandwidth, "run/distance": report.distance}
    if stopping:
        stopping.catch_up(trainer)
        scalars["run/distance"] = stopping.distance
    if burn_in:
        scalars["run/burnt_in"] = float(is_burnt_in(trainer, optimizer))
    if report.rows is not None:
        scalars["run/rows"] = float(report.rows)
    return scalars
