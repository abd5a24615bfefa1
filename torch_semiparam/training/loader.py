"""Minibatches from a table, and a table from a user's DataLoader."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch, MemoryRows, Rows, positions
from torch_semiparam.core.tensors import as_batch, joined
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record
from torch_semiparam.optim.stream import Replays
from torch_semiparam.training import samplers

MINIBATCH_STREAM = 0  # the part of a random key that sets minibatches apart from other draws
READ_TWICE = "a stream that cannot be read twice needs Solver(online=True)"
_SHORTEST_EPOCH = 100  # steps; an epoch's end costs about as much as a step


class TableBatch(MemoryRows):
    """Some of a table's rows, as its loader gives them.

    It unpacks as ``(x, y)``, or ``(x, y, weights)``; x is a `Design` if it has category codes.
    """

    def __iter__(self) -> Iterator[Tensor | Design]:
        batch = self.batch
        yield batch.x.dense if batch.x.codes is None else batch.x
        yield batch.y
        if batch.weight is not None:
            yield batch.weight


class Minibatch(TableBatch):
    """Rows drawn with replacement. They are read on first use: a step at an anchor reads none."""

    def __init__(self, table: Rows, size: int | None, key: tuple[int, ...]) -> None:
        self.table, self.size, self.key, self.group = table, size, key, table.group

    @cached_property
    def batch(self) -> Batch:  # type: ignore[override]
        if self.size is None:
            return self.table.take_all()
        return self.table.take(positions(self.table, self.size, self.key))


class Minibatches:
    """A resumable loader: the k-th minibatch depends on the seed and on k alone.

    Args:
        size: rows in a minibatch over all processes; None for the whole table.
    """

    def __init__(self, rows: Rows, size: int | None, seed: int) -> None:
        self.rows, self.size, self.seed, self.drawn = rows, size, seed, 0

    def __len__(self) -> int:
        return max(_SHORTEST_EPOCH, self.rows.count // (self.size or self.rows.count))

    def __iter__(self) -> Iterator[Minibatch]:
        for _ in range(len(self)):
            self.drawn += 1
            yield Minibatch(self.rows, self.size, (self.seed, MINIBATCH_STREAM, self.drawn))

    def state_dict(self) -> dict[str, int]:
        return {"seed": self.seed, "drawn": self.drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.seed, self.drawn = state["seed"], state["drawn"]


def rows_of_loader(
    trainer: Trainer, group: Group, width: int, convert: Callable[[Any], Any] | None = None
) -> Rows:
    """Read every row that ``training_step`` would see into memory, once.

    Args:
        convert: turns one of its batches into ``(x, y)`` or ``(x, y, weights)``.
    """
    loader: Any = trainer.train_dataloader
    module = trainer.lightning_module
    untouched = convert is None and not changes_batches(trainer)
    if isinstance(loader, Minibatches) and untouched:
        return loader.rows
    limited = trainer.limit_train_batches != 1.0 or isinstance(trainer.limit_train_batches, int)
    limit = int(trainer.num_training_batches) if limited else None
    if isinstance(loader, Minibatches):
        source: Any = [Minibatch(loader.rows, None, ())]
    elif indexed := samplers.is_indexed(loader):
        # An encoder may have no room for more rows at a time than it was trained on.
        source = samplers.each_once(loader, group, limit, least=256 if untouched else 1)
    else:
        source = islice(loader, limit)
    streamed = not (isinstance(loader, Minibatches) or indexed)

    batches, size, most, replays = [], 0, _most_bytes(), Replays()
    for given in source:
        given = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(given))
        given = trainer.strategy.batch_to_device(given)
        batch = as_batch(tuple(_parts(convert(given) if convert else given)), width)
        size += batch.x.dense.nbytes
        # Workers that share a stream each give every minibatch.
        if not streamed or len(batch := replays.unseen(batch.to())):
            batches.append(joined([batch]))  # a copy, which frees the loader's buffers
        if size > most:
            raise DataError(
                f"the training loader's rows are read into memory once, and exceed {most / 1e9:.2g}"
                " GB, a third of it. Use Solver(online=True), which keeps no rows, or write them "
                "to Parquet files and use TabularDataModule, which keeps them on disk"
            )
    if not batches:
        raise DataError(f"the training loader has no rows; {READ_TWICE}")
    rows = joined(batches)
    if isinstance(loader, Minibatches):
        if len(rows) == len(loader.rows):
            whole = loader.rows.take_all()
            rows = replace(rows, cluster=whole.cluster, frequency=whole.frequency)
        elif loader.rows.probe.cluster is not None or loader.rows.probe.frequency is not None:
            raise DataError(
                "a hook drops rows, so they cannot be matched to their clusters or frequencies"
            )
    if streamed and group.size > 1:
        first, *others = group.gather(fingerprint(MemoryRows(rows)))
        if all(same_rows(first, other) for other in others):  # the stream is not sharded
            # In an order that all processes agree on, even if each shuffled the stream.
            order = _row_digests(rows.to()).abs_().argsort(stable=True)
            rows = rows[order[group.rank :: group.size]]
    return MemoryRows(rows, group)


def changes_batches(trainer: Trainer) -> bool:
    """Whether a hook may change the rows on their way from the loader to ``training_step``."""
    hooks = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    owners = [trainer.lightning_module, trainer.datamodule]  # type: ignore[attr-defined]
    return any(is_overridden(hook, owner) for hook in hooks for owner in owners)


def _row_digests(block: Batch) -> Tensor:
    """Return a number for each row that changes with any of its covariates."""
    return block.x.matvec(torch.arange(1, block.x.width + 1).to(block.y).sqrt())


def fingerprint(rows: Rows) -> list[float]:
    """Return sums that change with any row's content, but not with the rows' order or sharding.

    No term is negative, so that rounding is small beside each sum. The last two sums see the signs
    of x and y; an older checkpoint lacks them.
    """

    def sums(block: Batch) -> Tensor:
        digests = _row_digests(block)
        of_x, of_y = digests.abs(), block.y.abs()
        signed = digests.clamp(min=0) * of_y, of_x * block.y.clamp(min=0)
        return torch.stack([block.weighted(v).sum() for v in (of_x, of_y, of_x * of_y, *signed)])

    return [rows.count, *rows.total(sums).tolist()]


def same_rows(then: list[float], now: list[float]) -> bool:
    """Whether two fingerprints agree, as far as the shorter goes. An empty one agrees with any."""
    return all(math.isclose(a, b, rel_tol=1e-10) for a, b in zip(then, now, strict=False))


def same_table(stored: Record, new: Record) -> bool:
    """Whether ``stored`` has a fingerprint, and it is that of the rows of ``new``."""
    return bool(stored.fingerprint) and same_rows(stored.fingerprint, new.fingerprint)


def _most_bytes() -> float:
    """Return a third of the machine's memory, since joining the batches holds them twice."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 3
    except (AttributeError, ValueError):  # Windows
        return math.inf


def _parts(batch: Any) -> Any:
    if not isinstance(batch, list | tuple | TableBatch):
        raise DataError(
            f"a batch must be (x, y) or (x, y, weights), not {type(batch).__name__}; "
            "MonotoneIndexModel takes dicts with batch_keys="
        )
    return batch
