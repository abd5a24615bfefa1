"""Minibatches from a table, and a table from a user's DataLoader."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torch_semiparam.core.design import Design
from torch_semiparam.core.draws import positions
from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.core.tensors import as_batch
from torch_semiparam.errors import DataError

MINIBATCH_STREAM = 0
_SHORTEST_EPOCH = 100  # steps; an epoch's end costs about as much as a step


class Minibatch(MemoryRows):
    """Rows drawn with replacement. They are read on first use: a step at an anchor reads none.

    It unpacks as ``(x, y)``, or ``(x, y, weights)``; x is a `Design` if it has category codes.
    """

    def __init__(self, table: Rows, size: int | None, key: tuple[int, ...]) -> None:
        self.table, self.size, self.key, self.group = table, size, key, table.group

    @cached_property
    def batch(self) -> Batch:  # type: ignore[override]
        if self.size is None:
            return self.table.take_all()
        return self.table.take(positions(self.table, self.size, self.key))

    def __iter__(self) -> Iterator[Tensor | Design]:
        batch = self.batch
        yield batch.x.dense if batch.x.codes is None else batch.x
        yield batch.y
        if batch.weight is not None:
            yield batch.weight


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
    loader: Any, group: Group, width: int, convert: Callable[[Any], Any] | None = None
) -> Rows:
    """Every row that ``loader`` can give, once, in memory.

    Args:
        convert: turns one of its batches into ``(x, y)`` or ``(x, y, weights)``.
    """
    if isinstance(loader, Minibatches) and convert is None:
        return loader.rows
    batches, size, most = [], 0, _most_bytes()
    # An encoder may have no room for more rows at a time than it was trained on.
    for given in _each_once(loader, group, least=1 if convert else 256):
        batches.append(as_batch(tuple(_parts(convert(given) if convert else given)), width))
        size += batches[-1].x.dense.nbytes
        if size > most:
            raise DataError(
                f"the training loader's rows are read into memory once, and exceed {most / 1e9:.2g}"
                " GB, a third of it. If the loader never ends, limit it; otherwise write the rows "
                "to Parquet files and use TabularDataModule, which keeps them on disk"
            )
    if not batches:
        raise DataError("the training loader has no rows")
    x = Design(torch.cat([batch.x.dense for batch in batches]))
    weights = [batch.weight for batch in batches if batch.weight is not None]
    y = torch.cat([batch.y for batch in batches])
    return MemoryRows(Batch(x, y, torch.cat(weights) if weights else None), group)


def _most_bytes() -> float:
    """A third of the machine's memory, since joining the batches holds them twice."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 3
    except (AttributeError, ValueError):  # Windows
        return math.inf


def _parts(batch: Any) -> Any:
    if not isinstance(batch, list | tuple | Minibatch):
        raise DataError(f"a batch must be (x, y) or (x, y, weights), not {type(batch).__name__}")
    return batch


def _each_once(loader: Any, group: Group, least: int) -> Any:
    """A loader over the same rows that neither repeats, pads nor drops any."""
    if isinstance(loader, Minibatches):
        return [Minibatch(loader.rows, None, ())]
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return loader
    if loader.batch_size is None:
        return loader
    sampler = loader.sampler
    if isinstance(sampler, torch.utils.data.RandomSampler | torch.utils.data.WeightedRandomSampler):
        chosen = list(range(len(loader.dataset)))  # type: ignore[arg-type]
    elif type(sampler) is DistributedSampler:
        chosen = list(range(group.rank, len(loader.dataset), group.size))  # type: ignore[arg-type]
    else:
        chosen = sorted({int(position) for position in sampler})
    return DataLoader(
        loader.dataset,
        batch_size=max(loader.batch_size, least),
        sampler=chosen,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=torch.Generator(),  # or iterating would draw from the caller's random state
    )
