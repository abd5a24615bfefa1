"""A table for ``Trainer.fit``."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, SupportsIndex

import torch
from lightning.pytorch import LightningDataModule

from torch_semiparam.core.group import current_group
from torch_semiparam.core.rows import Rows, on_device
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.history import pooled_entry
from torch_semiparam.data.later import LaterTable
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError
from torch_semiparam.formats import plain
from torch_semiparam.formats.record import Record
from torch_semiparam.parametric.start import Start
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.training.loader import Minibatches, fingerprint
from torch_semiparam.training.parts import group_of
from torch_semiparam.training.scale import normalise
from torch_semiparam.training.succession import Succession
from torch_semiparam.training.table_pass import Streamed, TablePass, is_sorted
from torch_semiparam.training.validation import HeldOut

BatchSize = int | Literal["auto", "paper", "all"]


def checked_seed(seed: Any) -> int:
    """Return the seed as a Python integer, or raise ValueError."""
    if not isinstance(seed, SupportsIndex):
        raise ValueError(f"seed must be an integer, not {seed!r}")
    return int(seed)


class TabularDataModule(LightningDataModule):
    """Reads and checks a table, and draws minibatches from all of it, with replacement.

    For ``Solver(online=True)`` it gives each row once instead, in the table's order unless it is
    sorted by the outcome or the index; a file too large for memory is read with no temporary copy.
    After a checkpoint of one pass, it gives the rows that are new, in the checkpoint's encoding.
    Under DDP each process keeps only its share of the rows. The other arguments are those of `fit`.

    Args:
        val: a table to validate on, and ``test`` one to test on. They are encoded as the training
            table was, and rows that have no prediction are left out.
        batch_size: rows in a minibatch over all processes. ``"auto"`` takes enough for every
            column to be represented, which for small tables and rare levels is all rows;
            ``"paper"`` takes ``max(1000, √n · log n / h)``; ``"all"`` gives KBGD.
        sharded: ``data`` is already this process's own share.
        context: variables and functions that the formula may use.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        normalize: str | Literal[False] | None = None,
        weights: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        strata: Any = None,
        freq_weights: Any = None,
        trials: Any = None,
        outcome: Literal["ordered"] | None = None,
        positive: Any = None,
        read: ReadOptions | None = None,
        val: Any = None,
        test: Any = None,
        batch_size: BatchSize = "auto",
        seed: int = 0,
        sharded: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        batch_size = plain(batch_size)
        if batch_size not in ("auto", "paper", "all") and not (
            isinstance(batch_size, int) and batch_size > 1
        ):
            raise ValueError(
                f"batch_size must be at least 2, 'auto', 'paper' or 'all'; not {batch_size!r}"
            )
        roles = {"weights": weights, "exposure": exposure, "cluster": cluster, "strata": strata}
        roles |= {"freq_weights": freq_weights, "trials": trials}
        named = None if normalize is False else normalize
        spec = Spec(formula, named, positive=positive, read=read, context=context, **roles)
        self._prepare: Callable[..., Dataset] = partial(prepare, spec, data, sharded=sharded)
        if outcome not in (None, "ordered"):
            raise DataError(f"outcome must be 'ordered' or None, not {outcome!r}")
        self._normalize: Any = normalize
        self._outcome = outcome
        self._has_formula = self._closes_table = True
        self.known_link: str | None = None  # set by `fit`: a method that needs no normalised column
        self.succession = Succession(spec, data, sharded)
        self.shuffled = False  # by one pass, since the table is sorted
        self.batch_size, self.seed, self.context = batch_size, checked_seed(seed), context
        self.table: Dataset | None = None
        self.later: LaterTable | None = None
        self.rows: Rows
        self.start: Start
        self.record: Record
        self._spec, self._held_out = spec, {"validate": val, "test": test}
        # Lightning takes a loader's method to mean that there is one.
        if val is not None:
            self.val_dataloader = self._val_loader  # type: ignore[method-assign]
        if test is not None:
            self.test_dataloader = self._test_loader  # type: ignore[method-assign]

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        y: Any,
        *,
        weights: Any = None,
        exposure: Any = None,
        cluster: Any = None,
        strata: Any = None,
        freq_weights: Any = None,
        trials: Any = None,
        outcome: Literal["ordered"] | None = None,
        positive: Any = None,
        names: Sequence[str] | None = None,
        normalize: int | str | None = 0,
        val: tuple[Any, ...] | None = None,
        test: tuple[Any, ...] | None = None,
        batch_size: BatchSize = "auto",
        seed: int = 0,
        sharded: bool = False,
    ) -> TabularDataModule:
        """Take arrays or tensors, without a copy. The arguments are those of `fit_arrays`.

        ``val`` and ``test`` are ``(x, y)`` or ``(x, y, weights)``.
        """
        module = cls(
            "", None, outcome=outcome, val=val, test=test, batch_size=batch_size, seed=seed
        )
        module._normalize, module._has_formula = normalize, False
        sides = {"weights": weights, "cluster": cluster, "positive": positive, "exposure": exposure}
        sides |= {"strata": strata, "freq_weights": freq_weights, "trials": trials}
        sides["normalize"] = None if normalize is False else normalize
        module._prepare = partial(prepare_arrays, x, y, names=names, sharded=sharded, **sides)
        return module

    @classmethod
    def _borrowing(
        cls, table: Dataset, normalize: Any, batch_size: BatchSize, seed: int
    ) -> TabularDataModule:
        """Wrap a table that is already read, and that its owner will close."""
        module = cls("", None, batch_size=batch_size, seed=seed)
        module._normalize, module._prepare = normalize, lambda **_: table
        module._closes_table = False
        return module

    def setup(self, stage: str) -> None:
        if self.table is not None or self.later is not None:
            return
        if self._held_out.get(stage) is not None:  # the model knows its encoding
            return
        self._group = group_of(self.trainer) if self.trainer else current_group()
        if self._online and self._outcome:
            raise DataError("one pass (akmbgd) takes no ordered outcome; use the default method")
        if not (self._has_formula and self._online):
            outcome = self._outcome or (None if self._online or self.known_link else "auto")
            self._read(stage, self._prepare(group=self._group, outcome=outcome))
            return
        succession = self.succession
        data = succession.unfinished_data()
        options: dict[str, Any] = {"group": self._group, "sharded": succession.sharded}
        if succession.may_be_first:
            # Only reading it shows whether a checkpoint of format 2 came from this table.
            with suppress(DataError) if succession.lacks_history else nullcontext():
                self._read(stage, prepare(succession.spec, data, **options, stream=True))
            if self.table is not None and succession.accepts_first(self.record):
                self.record.data_warnings += succession.warnings
                return
            self.teardown(stage)
        self.later, self.record = succession.read_later(data, self._group)
        if (rows := self.later.rows) is not None:
            self.rows = on_device(rows, self._device) if len(rows) else rows

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def go_on_from(self, checkpoint: dict[str, Any]) -> None:
        """Read the table as one that follows the rows of a one-pass checkpoint."""
        if self._has_formula and self.succession.checkpoint is None:
            was_read = self.table is not None
            self.teardown("fit")
            self.succession.follow(checkpoint)
            if was_read:
                self.setup("fit")

    def _read(self, stage: str, table: Dataset) -> None:
        """Take the table as the run's own, or close it if it cannot be fitted."""
        self.table = table
        try:
            self._examine(table)
        except BaseException as error:
            warnings = table.report.warnings
            self.teardown(stage)
            if isinstance(error, DataError):  # a warning may hold the cause, such as a few 9s
                raise DataError(". Also, ".join([str(error), *warnings])) from None
            raise

    def _examine(self, table: Dataset) -> None:
        """Check the table against the way of training, and set the rows, start and record."""
        report = table.report
        if self._online and (report.strata or report.is_collapsed):
            raise DataError(
                "one pass (akmbgd) takes no strata, freq_weights or trials; use the default method"
            )
        ways = len(report.clusters)
        if self._online and (ways > 1 or (ways and self._group.size > 1)):
            raise DataError(
                "one pass (akmbgd) takes no two-way clusters, and no clusters on several "
                "processes; use the default method"
            )
        start, notes, doubts, normalised = normalise(table, self._normalize, self.known_link)
        self.rows, self.start = table.rows, start
        self.record = Record(
            names=table.encoding.names,
            normalised=normalised,
            encoding=table.encoding.to_dict(),
            report=report.to_dict(),
            nobs=max(report.nobs, table.stream.count if table.stream else 0),
            notes=notes + report.notes,
            data_warnings=report.warnings + doubts,
        )
        if self._online:
            self.record.fingerprint = self.fingerprint()
        if self.trainer is not None:
            self.rows, self.start = on_device(self.rows, self._device), start.to(self._device)

    def fingerprint(self) -> list[float]:
        """Return the rows' fingerprint, with the whole table's count where they are a sample."""
        return [self.record.nobs, *fingerprint(self.rows)[1:]]

    @property
    def _online(self) -> bool:
        if self.trainer is None:
            return False
        owners = [self.trainer.lightning_module, *self.trainer.optimizers]
        return any(getattr(getattr(owner, "solver", None), "online", False) for owner in owners)

    def _val_loader(self) -> HeldOut:
        return HeldOut("val", self._held_out["validate"], self._trained, self._spec, self._device)

    def _test_loader(self) -> HeldOut:
        return HeldOut("test", self._held_out["test"], self._trained, self._spec, self._device)

    @property
    def _trained(self) -> Record:
        """The model's record, or for a model that keeps none, that of the training table."""
        record = getattr(self.trainer and self.trainer.lightning_module, "record", None)
        if isinstance(record, Record) and record.encoding is not None:
            return record
        if "record" not in vars(self):
            self.setup("fit")
        return self.record

    def train_dataloader(self) -> Minibatches | TablePass | Streamed:
        loader = self._train_loader()
        vars(loader)["encoding"] = self.record.encoding  # for `require_same_encoding`
        return loader

    def _train_loader(self) -> Minibatches | TablePass | Streamed:
        if not self._online:
            return Minibatches(self.rows, self._rows_a_step(), self.seed)
        size = self.batch_size if isinstance(self.batch_size, int) else None
        if self.later is not None:
            rows = None if self.later.rows is None else self.rows
            returned = None if self._group.rank else self.later.returned
            return TablePass(rows, size, None, returned and returned.to(self._device))
        assert self.table is not None
        size = None if self.batch_size == "auto" else self._rows_a_step() or self.rows.count
        if self.table.stream is None:
            self.shuffled = is_sorted(self.rows, self.start.coefficients)
            return TablePass(self.rows, size, self.seed if self.shuffled else None)
        size = size and -(-size // self._group.size)
        return Streamed(self.table.stream, size, self.rows.probe.y.device)

    def history_state(self, finished: bool) -> dict[str, Any] | None:
        """Return what a one-pass checkpoint must hold for later tables; None for arrays."""
        if self.table is not None and (history := self.table.history) is not None:
            if self.table.stream is not None:
                entry = pooled_entry(self._group.gather(self.table.stream.entry))
                history = replace(history, tables=[entry])
            self.succession.history = history
        return self.succession.state(finished)

    def cluster_name(self, label: int) -> str:
        """Return the table's own name for the cluster that has this label in its minibatches."""
        labels = (self.later or self.table).cluster_labels  # type: ignore[union-attr]
        return labels.name(label) if labels else str(label)

    def count_stream(self, record: Record) -> None:
        """Put in ``record`` what became of a streamed file's rows, in place of the sample's."""
        if self.table is None or self.table.stream is None or record.report is None:
            return
        report, before = self.table.stream.report(self._group), record.report
        record.notes = [n for n in record.notes if n not in before["notes"]] + report.notes
        kept = [warning for warning in record.data_warnings if warning not in before["warnings"]]
        record.data_warnings = kept + report.warnings
        unread = max(0, self.table.stream.count - report.rows_read)
        record.report = {**report.to_dict(), "nobs": report.nobs + unread}

    def _rows_a_step(self) -> int | None:
        """Return the rows in a minibatch, or None for the whole table."""
        count, start = self.rows.count, self.start
        if self.batch_size == "auto":
            # On a smaller table, the minibatches between two passes cost more than they save.
            return None if count < 8 * start.sample_size else start.sample_size
        if self.batch_size == "paper":
            index = self.rows.probe.x.matvec(start.coefficients / start.coefficients[0])
            bandwidth = float(self.rows.group.concatenate(index).std()) * Smoothing().rate(count)
            return max(1000, round(math.sqrt(count) * math.log(count) / bandwidth))
        return None if self.batch_size == "all" else self.batch_size

    def teardown(self, stage: str) -> None:
        if self.table is not None and self._closes_table:
            if self.table.history is not None:  # for a checkpoint that is saved after the run
                self.succession.history = self.succession.history or self.table.history
            self.table.close()
        if self.later is not None and self.later.rows is not None:
            self.later.rows.close()
        self.table = self.later = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")
