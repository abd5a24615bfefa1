"""The LightningModule."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import on_device
from torch_semiparam.core.tensors import as_rows
from torch_semiparam.errors import DataError, announce, listing
from torch_semiparam.formats import plain
from torch_semiparam.formats.record import Record, read_record
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.stream import ClusterReturned
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.training import resuming
from torch_semiparam.training.callbacks.covariance import SubsampleCovariance
from torch_semiparam.training.callbacks.trace import CoefficientTrace, run_scalars
from torch_semiparam.training.checkpoints import Interrupts
from torch_semiparam.training.datamodule import TabularDataModule
from torch_semiparam.training.ending import end_run, refresh
from torch_semiparam.training.loader import (
    READ_TWICE,
    Minibatch,
    TableBatch,
    changes_batches,
    fingerprint,
    rows_of_loader,
)
from torch_semiparam.training.one_pass import OnePass
from torch_semiparam.training.parts import (
    begin_run,
    end_pass,
    find_callback,
    find_optimizer,
    group_of,
)
from torch_semiparam.training.validation import require_same_encoding
from torch_semiparam.variance.subsamples import Variance

_HALVES = (torch.float16, torch.bfloat16)


class MonotoneIndexModel(LightningModule):
    """A `MonotoneIndex` that `KMBGD` trains, one update for each minibatch.

    When training ends it fits the link and checks the coefficients against all rows; a run that
    fails the check warns. `Result.from_model` gives the tables and plots. With
    ``Solver(online=True)`` it reads each minibatch once, and nothing else.

    It logs the ``run/`` metrics of `CoefficientTrace` through ``self.log``, and the mean squared
    error of its predictions as ``val_loss`` and ``test_loss``. For an outcome in [0, 1] it logs
    ``val_log_loss`` and ``test_log_loss`` too.

    Args:
        n_features: the number of columns; a `TabularDataModule` supplies it.
        lr: the paper's δ.
        smoothing: defines the estimating equation.
        solver: says how it is solved.
        smoother: the head's kernel layer. A checkpoint does not hold it: pass it again to resume.
        batch_keys: for batches that are dicts, the keys of x, y and perhaps the weights.

    Attributes:
        head: the `MonotoneIndex`, in float64.
    """

    def __init__(
        self,
        n_features: int | None = None,
        *,
        lr: float = 1.0,
        smoothing: Smoothing | dict[str, Any] | None = None,
        solver: Solver | dict[str, Any] | None = None,
        smoother: NadarayaWatson | None = None,
        batch_keys: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if batch_keys is not None and (isinstance(batch_keys, str) or len(batch_keys) < 2):
            raise ValueError(f"batch_keys must name x and y, as ('x', 'y'); not {batch_keys!r}")
        self.batch_keys = batch_keys and list(batch_keys)
        self.automatic_optimization = False
        self.n_features, self.lr = n_features, lr
        self.smoothing = (
            Smoothing(**smoothing) if isinstance(smoothing, dict) else smoothing or Smoothing()
        )
        self.solver = Solver(**solver) if isinstance(solver, dict) else solver or Solver()
        self.record = Record()
        self.head = self._new_head(n_features or 1, smoother)
        self._interrupts, self._upkeep = Interrupts(), _Upkeep()
        self._pass: OnePass | None = None
        self._resumed: resuming.Resumed | None = None
        self._running = False
        self._logged: set[str] = set()

    def _new_head(self, width: int, smoother: NadarayaWatson | None) -> MonotoneIndex:
        return MonotoneIndex(
            width, smoothing=self.smoothing, smoother=smoother, dtype=torch.float64
        )

    @property
    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {
            "smoothing": asdict(self.smoothing),
            "solver": asdict(self.solver),
        }
        settings |= {"batch_keys": self.batch_keys} if self.batch_keys else {}
        return plain({"n_features": self.head.n_features, "lr": self.lr, **settings})

    @property
    def _table(self) -> TabularDataModule | None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        return datamodule if isinstance(datamodule, TabularDataModule) else None

    @property
    def _variance(self) -> Variance | None:
        covariance = find_callback(self.trainer, SubsampleCovariance)
        return covariance.variance if covariance else None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pass": None}  # it holds the caller's loader

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def never_halved(tensor: Tensor) -> Tensor:
            # Three digits cannot hold a coefficient to within its standard error.
            moved = fn(tensor)
            return tensor.to(moved.device) if moved.dtype in _HALVES else moved

        return super()._apply(never_halved, recurse)

    def forward(self, x: Tensor | Design) -> Tensor:
        return self.head(x)

    def _unpacked(self, batch: Any, parts: int | None = None) -> Any:
        """Turn a dict into the tuple of its ``batch_keys``, or of the first ``parts`` of them."""
        if not isinstance(batch, Mapping):
            return batch
        keys = (self.batch_keys or [])[:parts]
        if not keys or not set(keys) <= set(batch):
            asked = f", not {listing(keys)}" * bool(keys)
            raise DataError(
                f"the batch is a dict with the keys {listing(list(batch))}{asked}; name those of x "
                "and y, as in MonotoneIndexModel(batch_keys=('x', 'y'))"
            )
        return tuple(batch[key] for key in keys)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        batch = self._unpacked(batch, 1)
        return self(next(iter(batch)) if isinstance(batch, list | tuple | TableBatch) else batch)

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._log_error("val", batch)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._log_error("test", batch)

    def _log_error(self, stage: str, batch: Any) -> None:
        rows = as_rows(self._unpacked(batch, 3), self.head.n_features).take_all()
        if not (weight := float(rows.total_weight())) > 0:
            return
        mean, y = self(rows.x), rows.y
        losses = {"loss": (mean - y).square()}
        if self._predicts_shares:
            losses["log_loss"] = -(y.xlogy(mean) + (1 - y).xlogy(1 - mean))
        for name, loss in losses.items():
            value, shared = rows.weighted(loss).sum() / weight, self.trainer.world_size > 1
            # Lightning weights the batches' means by what it is told is their size.
            self.log(f"{stage}_{name}", value, batch_size=weight, sync_dist=shared)  # type: ignore[arg-type]

    @property
    def _predicts_shares(self) -> bool:
        """Whether the outcome is in [0, 1]; judged from the model, so that all batches agree."""
        report = self.record.report or {}
        if report.get("exposure") or report.get("categories"):
            return False
        return report.get("kind") == "binary" or self.head.link.pilot == "logit"

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        self._pass, self._resumed, self.record = None, None, Record()
        if table := self._table:
            width = len(table.record.names)
            if self.n_features not in (None, width):
                raise DataError(f"the table has {width} columns, but n_features={self.n_features}")
            self.record = Record(**vars(table.record))
            checkpointed = self.trainer.checkpoint_callbacks or self.trainer.ckpt_path
            if checkpointed and not self.solver.online:  # one pass always has a fingerprint
                self.record.fingerprint = table.fingerprint()
            if self.head.n_features != width:
                self.head = self._new_head(width, self.head.smoother)
            if self.trainer.is_global_zero:
                announce(None, self.record.data_warnings)
        elif self.n_features is None:
            raise ValueError("with your own DataLoader, give MonotoneIndexModel its n_features")
        whole = table is not None and table.batch_size == "all"
        self.record.method = "kbgd" if whole else "kmbgd"
        if self.solver.online:
            self.record.method = "akmbgd"
        elif self.smoothing.sieve is not None:
            self.record.method = "sbgd"

    def configure_optimizers(self) -> KMBGD:
        table = self._table
        rows = table.record.nobs if table and self.solver.online else None
        optimizer = KMBGD(self.head, self.lr, n_rows=rows, solver=self.solver)
        if table and not self.solver.online and not changes_batches(self.trainer):
            optimizer.attach(table.rows, table.start)
        return optimizer

    def configure_callbacks(self) -> list[Callback]:
        # Lightning warns of a validation_step without a loader, which is the usual case here.
        if vars(self).get("validation_step", True) is None:
            del self.validation_step
        unused = not self.trainer.fit_loop.epoch_loop.val_loop._data_source.is_defined()
        inherited = type(self).validation_step is MonotoneIndexModel.validation_step
        if unused and inherited and self.trainer.state.fn == "fit":
            vars(self).setdefault("validation_step", None)
        return [self._interrupts, self._upkeep]

    def _begin_fit(self) -> None:
        """Make the head ready to validate, and in one pass wrap the loader in `OnePass`."""
        self._running, self._logged = True, set()
        # Lightning validates once before any step.
        if self.head.link.family == "unfitted" and self.trainer.enable_validation:
            self.head.link.store_placeholder()
        if not self.solver.online:
            return
        trainer, resumed = self.trainer, self._resumed
        source, limit = trainer.fit_loop._data_source, trainer.limit_train_batches
        if isinstance(loader := source.dataloader(), list | tuple | dict | CombinedLoader):
            raise DataError("Solver(online=True) takes one training loader; chain their datasets")
        source.instance = self._pass = OnePass(
            loader,
            group_of(trainer),
            split=trainer._accelerator_connector.use_distributed_sampler,
            limit=limit if isinstance(limit, int) else None,
            state=resumed and resumed.positions,
            known=resumed and resumed.same_table,
        )

    def _begin_training(self) -> None:
        """Give the optimizer a later table's new columns, or else all of the loader's rows."""
        trainer, optimizer = self.trainer, find_optimizer(self.trainer)
        begin_run(trainer)
        if self._resumed and (widening := self._resumed.widening) and optimizer.online:
            optimizer.online.widen(widening)
            if trace := find_callback(trainer, CoefficientTrace):
                trace.widen(widening)
        if optimizer.rows is None and not self.solver.online:
            convert = self._unpacked if self.batch_keys else None
            rows = rows_of_loader(trainer, optimizer.group, self.head.n_features, convert)
            optimizer.attach(on_device(rows, self.device))
            if not self._table:
                now = fingerprint(rows)
                resuming.require_same_rows(self.record.fingerprint, now)
                self.record.fingerprint = now
        self.record.failure = Record.failure  # "has not finished"
        trainer.should_stop |= optimizer.failure is not None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        trainer, optimizer = self.trainer, find_optimizer(self.trainer)
        batch = self._unpacked(batch)
        if isinstance(batch, Minibatch) and batch.size is None:
            batch = None  # the optimizer steps on the whole table
        elif self._pass is not None and not self._pass.is_real:  # padding, under DDP
            batch = (torch.empty(0),) * 2
        if getattr(trainer.precision_plugin, "scaler", None) is not None:
            self.manual_backward(0 * self.head.beta.sum())  # it skips a step that has no gradient
        try:
            self.optimizers().step(batch=batch)  # type: ignore[union-attr]
        except ClusterReturned as error:
            name = self._table.cluster_name(error.label) if self._table else None
            raise ClusterReturned(error.label, error.row, name) from None
        metrics = {k: v for k, v in run_scalars(trainer, optimizer).items() if math.isfinite(v)}
        for config in trainer.lr_scheduler_configs:
            if not isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step()
            elif "run/distance" in metrics:
                config.scheduler.step(metrics["run/distance"])
        # A call of self.log can cost as much as a small step, so only news is logged.
        first = not metrics.keys() <= self._logged
        news = first or optimizer.report.restart or trainer.is_last_batch
        if not trainer.barebones and (news or trainer._logger_connector.should_update_logs):
            # CoefficientTrace writes these itself, at the same steps as the paths.
            logger = bool(trainer.loggers) and not find_callback(trainer, CoefficientTrace)
            self._logged |= metrics.keys()
            for name, value in metrics.items():
                self.log(name, value, logger=logger, batch_size=1)
        trainer.should_stop |= optimizer.failure is not None

    def _refresh(self) -> None:
        if self._running and self.trainer.optimizers:
            refresh(self.trainer, self, self._variance)

    def _end_training(self) -> None:
        if not self._running:
            return
        self._running = False
        if self._table:
            self._table.count_stream(self.record)
        end_run(self.trainer, self, self._variance)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._interrupts.between_steps(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._running:
            self._refresh()
            checkpoint["state_dict"] = self.state_dict()
        # As builtins, which is all that a checkpoint may hold to be loaded without running code.
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self._settings
        checkpoint["kernel"] = resuming.kernel_signature(self.head.smoother)
        if self._pass is not None:
            checkpoint["positions"] = plain(self._pass.group.gather(self._pass.position()))
            if table := self._table:
                finished = all(position["finished"] for position in checkpoint["positions"])
                checkpoint["history"] = table.history_state(finished)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            resuming.require_same_settings(checkpoint, self.head, self.solver)
            if not self.solver.online:
                resuming.resume_table(checkpoint, self.record if self._table else None)
                return
            self._resumed = resuming.resume_pass(self.trainer, checkpoint, self._table)
            if self._table and self._resumed.widening:
                self.head = self._new_head(len(self._table.record.names), self.head.smoother)
                record = checkpoint["state_dict"]["_extra_state"]
                checkpoint["state_dict"] = {**self.state_dict(), "_extra_state": record}

    def get_extra_state(self) -> str:
        return self.record.to_json()

    def set_extra_state(self, state: str) -> None:
        self.record = read_record(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The width comes from the table, which under ddp_spawn only the workers have seen.
        beta = state.get(prefix + "head.beta")
        if beta is not None and self.n_features is None and len(beta) + 1 != self.head.n_features:
            self.head = self._new_head(len(beta) + 1, self.head.smoother)
        super()._load_from_state_dict(state, prefix, *args)


class _Upkeep(Callback):
    """Runs the model's own hooks, so that a subclass may override Lightning's freely."""

    _epoch_began: int | None = None  # at this step; None for an epoch that was resumed

    def on_fit_start(self, trainer: Trainer, model: Any) -> None:
        model._begin_fit()

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        model._begin_training()

    def on_train_epoch_start(self, trainer: Trainer, model: Any) -> None:
        self._epoch_began = trainer.global_step

    def on_train_batch_start(self, trainer: Trainer, model: Any, *_: Any) -> None:
        if model._pass is not None:
            model._pass.advance()

    def on_validation_start(self, trainer: Trainer, model: Any) -> None:
        require_same_encoding(model.record, trainer.val_dataloaders)
        if trainer.state.fn == "fit":
            model._refresh()

    def on_test_start(self, trainer: Trainer, model: Any) -> None:
        require_same_encoding(model.record, trainer.test_dataloaders)

    def on_predict_start(self, trainer: Trainer, model: Any) -> None:
        require_same_encoding(model.record, trainer.predict_dataloaders)

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        end_pass(trainer)
        began, self._epoch_began = self._epoch_began, None
        if began == trainer.global_step and not trainer.should_stop and trainer.current_epoch:
            raise DataError(f"the training loader gave no rows in a second epoch; {READ_TWICE}")

    def on_train_end(self, trainer: Trainer, model: Any) -> None:
        model._end_training()

    def on_fit_end(self, trainer: Trainer, model: Any) -> None:
        # Lightning skips a run that has no rows left. Its checkpoint may be unconcluded, or hold
        # another kind of clustered errors than this run asks for.
        if model.solver.online and model._running:
            unconcluded = model.record.failure == Record.failure
            if unconcluded or find_optimizer(trainer).report.clusters:
                model._end_training()
        model._running = False

    def on_exception(self, trainer: Trainer, model: Any, error: BaseException) -> None:
        model._running = False
