"""The LightningModule."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import on_device
from torch_semiparam.errors import DataError
from torch_semiparam.formats import checkpoint as checkpoint_format
from torch_semiparam.formats import record as record_format
from torch_semiparam.formats import require_readable
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.optim.solver import Solver
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.training.callbacks.covariance import SubsampleCovariance
from torch_semiparam.training.checkpoints import Interrupts
from torch_semiparam.training.datamodule import TabularDataModule, fingerprint
from torch_semiparam.training.ending import announce, end_run
from torch_semiparam.training.loader import Minibatch, rows_of_loader
from torch_semiparam.training.parts import find_callback, find_optimizer
from torch_semiparam.training.record import Record


class MonotoneIndexModel(LightningModule):
    """A `MonotoneIndex` that `KMBGD` trains, one update for each minibatch.

    When training ends it fits the link and checks the coefficients against all rows; a run that
    fails the check warns. `Result.from_model` gives the tables and plots.

    Args:
        n_features: the number of columns; a `TabularDataModule` supplies it.
        lr: the paper's δ.
        smoothing: defines the estimating equation.
        solver: says how it is solved.
        smoother: the head's kernel layer. A checkpoint does not hold it: pass it again to resume.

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
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.n_features, self.lr = n_features, lr
        self.smoothing = (
            Smoothing(**smoothing) if isinstance(smoothing, dict) else smoothing or Smoothing()
        )
        self.solver = Solver(**solver) if isinstance(solver, dict) else solver or Solver()
        self.record = Record()
        self.head = self._new_head(n_features or 1, smoother)
        self._interrupts = Interrupts()

    def _new_head(self, width: int, smoother: NadarayaWatson | None) -> MonotoneIndex:
        return MonotoneIndex(
            width, smoothing=self.smoothing, smoother=smoother, dtype=torch.float64
        )

    @property
    def _settings(self) -> dict[str, Any]:
        return {"lr": self.lr, "smoothing": asdict(self.smoothing), "solver": asdict(self.solver)}

    @property
    def _table(self) -> TabularDataModule | None:
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        return datamodule if isinstance(datamodule, TabularDataModule) else None

    def forward(self, x: Tensor | Design) -> Tensor:
        return self.head(x)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self(batch[0] if isinstance(batch, list | tuple) else batch)

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if table := self._table:
            width = len(table.record.names)
            if self.n_features not in (None, width):
                raise DataError(f"the table has {width} columns, but n_features={self.n_features}")
            self.record = Record(**vars(table.record))
            if self.trainer.checkpoint_callbacks or self.trainer.ckpt_path:
                self.record.fingerprint = fingerprint(table.rows)
            if self.head.n_features != width:
                self.head = self._new_head(width, self.head.smoother)
            if self.trainer.is_global_zero:
                announce(None, self.record.data_warnings)
        elif self.n_features is None:
            raise ValueError("with your own DataLoader, give MonotoneIndexModel its n_features")
        whole = table is not None and table.batch_size == "all"
        self.record.method = "kbgd" if whole else "kmbgd"
        if self.smoothing.sieve is not None:
            self.record.method = "sbgd"
        self.record.efficient = self.solver.efficient

    def configure_optimizers(self) -> KMBGD:
        table = self._table
        optimizer = KMBGD(self.head, self.lr, solver=self.solver)
        if table:
            optimizer.attach(table.rows, table.start)
        return optimizer

    def configure_callbacks(self) -> list[Callback]:
        return [self._interrupts]

    def on_train_start(self) -> None:
        optimizer = find_optimizer(self.trainer)
        if optimizer.rows is None:
            loader, width = self.trainer.train_dataloader, self.head.n_features
            optimizer.attach(on_device(rows_of_loader(loader, optimizer.group, width), self.device))
        self.record.failure = "has not finished"
        self.trainer.should_stop |= optimizer.failure is not None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        whole = isinstance(batch, Minibatch) and batch.size is None
        self.optimizers().step(batch=None if whole else batch)  # type: ignore[union-attr]
        for scheduler in self.trainer.lr_scheduler_configs:
            scheduler.scheduler.step()  # type: ignore[call-arg]
        self.trainer.should_stop |= find_optimizer(self.trainer).failure is not None

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._interrupts.between_steps(self.trainer)

    def on_train_end(self) -> None:
        if find_callback(self.trainer, SubsampleCovariance) is None:
            end_run(self.trainer, self, None)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # As builtins, which is all that a checkpoint may hold to be loaded without running code.
        settings = {"n_features": self.head.n_features, **self._settings}
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = settings

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        stored = _read_record(checkpoint["state_dict"]["_extra_state"])
        sums = zip(stored.fingerprint, self.record.fingerprint, strict=False)
        same_rows = all(math.isclose(then, now, rel_tol=1e-10) for then, now in sums)
        if not same_rows or (self._table and _roles(stored) != _roles(self.record)):
            raise DataError(
                "the checkpoint comes from other rows, another formula or other clusters; delete "
                "it, or use another folder"
            )
        settings = checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
        if (Smoothing(**settings["smoothing"]), Solver(**settings["solver"])) != (
            self.smoothing,
            self.solver,
        ):
            raise DataError(
                "the checkpoint comes from other settings of smoothing or solver; delete it, or "
                "use another folder"
            )

    def get_extra_state(self) -> str:
        return json.dumps({"format": checkpoint_format.FORMAT, **vars(self.record)})

    def set_extra_state(self, state: str) -> None:
        self.record = _read_record(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # The width comes from the table, which under ddp_spawn only the workers have seen.
        beta = state.get(prefix + "head.beta")
        if beta is not None and self.n_features is None and len(beta) + 1 != self.head.n_features:
            self.head = self._new_head(len(beta) + 1, self.head.smoother)
        super()._load_from_state_dict(state, prefix, *args)


def _roles(record: Record) -> tuple[list[str], Any]:
    return record.names, (record.report or {}).get("clusters")


def _read_record(text: str) -> Record:
    stored = json.loads(text)
    require_readable(stored["format"], checkpoint_format.FORMAT, "this checkpoint")
    return Record(**record_format.upgrade(stored))
