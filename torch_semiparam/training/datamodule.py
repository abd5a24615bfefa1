"""A table for ``Trainer.fit``."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, SupportsIndex

from lightning.pytorch import LightningDataModule

from torch_semiparam.core.group import current_group
from torch_semiparam.core.rows import Rows, on_device
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError
from torch_semiparam.formats import plain
from torch_semiparam.formats.record import Record
from torch_semiparam.parametric.start import Start
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.training.loader import Minibatches
from torch_semiparam.training.parts import group_of
from torch_semiparam.training.scale import normalise
from torch_semiparam.training.table_pass import Interleaved, Streamed

BatchSize = int | Literal["auto", "paper", "all"]


class TabularDataModule(LightningDataModule):
    """Reads and checks a table, and draws minibatches from all of it, with replacement.

    For ``Solver(online=True)`` it gives each row once instead, in minibatches that mix the table;
    a file too large for memory is read in its own order, with no temporary copy.
    Under DDP each process keeps only its share of the rows. The other arguments are those of `fit`.

    Args:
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
        positive: Any = None,
        read: ReadOptions | None = None,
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
        if not isinstance(seed, SupportsIndex):
            raise ValueError(f"seed must be an integer, not {seed!r}")
        roles = {"weights": weights, "exposure": exposure, "cluster": cluster, "strata": strata}
        roles |= {"freq_weights": freq_weights, "trials": trials}
        named = None if normalize is False else normalize
        spec = Spec(formula, named, positive=positive, read=read, context=context, **roles)
        self._prepare: Callable[..., Dataset] = partial(prepare, spec, data, sharded=sharded)
        self._normalize: Any = normalize
        self._streams = self._owns = True
        self.known_link = False  # set by `fit` for the methods that need no normalised covariate
        self.batch_size, self.seed, self.context = batch_size, int(seed), context
        self.table: Dataset | None = None
        self.rows: Rows
        self.start: Start
        self.record: Record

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
        positive: Any = None,
        names: Sequence[str] | None = None,
        normalize: int | str | None = 0,
        batch_size: BatchSize = "auto",
        seed: int = 0,
        sharded: bool = False,
    ) -> TabularDataModule:
        """From arrays or tensors, which are not copied. The arguments are those of `fit_arrays`."""
        module = cls("", None, batch_size=batch_size, seed=seed)
        module._normalize, module._streams = normalize, False
        sides = {"weights": weights, "cluster": cluster, "positive": positive}
        sides |= {
            "normalize": None if normalize is False else normalize,
            "exposure": exposure,
            "strata": strata,
        }
        sides |= {"freq_weights": freq_weights, "trials": trials}
        module._prepare = partial(prepare_arrays, x, y, names=names, sharded=sharded, **sides)
        return module

    @classmethod
    def _borrowing(
        cls, table: Dataset, normalize: Any, batch_size: BatchSize, seed: int
    ) -> TabularDataModule:
        """Wrap a table that is already read, and that its owner will close."""
        module = cls("", None, batch_size=batch_size, seed=seed)
        module._normalize, module._prepare, module._owns = normalize, lambda **_: table, False
        return module

    def setup(self, stage: str) -> None:
        if self.table is not None:
            return
        self._group = group_of(self.trainer) if self.trainer else current_group()
        options = {"stream": True} if self._streams and self._online else {}
        self.table = self._prepare(group=self._group, **options)
        try:
            self._examine(self.table)
        except BaseException as error:
            warnings = self.table.report.warnings
            self.teardown(stage)
            if isinstance(error, DataError):  # a warning may hold the cause, such as a few 9s
                raise DataError(". Also, ".join([str(error), *warnings])) from None
            raise

    def _examine(self, table: Dataset) -> None:
        report = table.report
        if self._online and (report.strata or report.is_collapsed):
            raise DataError(
                "one pass (akmbgd) takes no strata, freq_weights or trials; use the default method"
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
        if self.trainer is not None:
            device = self.trainer.strategy.root_device
            self.rows, self.start = on_device(self.rows, device), start.to(device)

    @property
    def _online(self) -> bool:
        if self.trainer is None:
            return False
        owners = [self.trainer.lightning_module, *self.trainer.optimizers]
        return any(getattr(getattr(owner, "solver", None), "online", False) for owner in owners)

    def train_dataloader(self) -> Minibatches | Interleaved | Streamed:
        if not self._online:
            return Minibatches(self.rows, self._rows_a_step(), self.seed)
        assert self.table is not None
        if self.rows.probe.cluster is not None or self.table.report.first_stage:
            raise DataError(
                "one pass (akmbgd) gives no clustered errors and takes no instruments, since both "
                "need the rows again at the end; use the default method"
            )
        size = None if self.batch_size == "auto" else self._rows_a_step() or self.rows.count
        if self.table.stream is None:
            return Interleaved(self.rows, size, self.seed)
        device = self.rows.probe.y.device
        return Streamed(
            self.table.stream, size and -(-size // self._group.size), self._group, device
        )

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
        count, start = self.rows.count, self.start
        if self.batch_size == "auto":
            # On a smaller table, the minibatches between two passes cost more than they save.
            return None if count < 8 * start.pilot_size else start.pilot_size
        if self.batch_size == "paper":
            index = self.rows.probe.x.matvec(start.coefficients / start.coefficients[0])
            bandwidth = float(self.rows.group.concatenate(index).std()) * Smoothing().rate(count)
            return max(1000, round(math.sqrt(count) * math.log(count) / bandwidth))
        return None if self.batch_size == "all" else self.batch_size

    def teardown(self, stage: str) -> None:
        if self.table is not None and self._owns:
            self.table.close()
        self.table = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")
