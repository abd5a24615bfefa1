"""One pass over a table, in memory or in a large file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.data.stream import Stream
from torch_semiparam.equation.reservoir import joined_with_clusters
from torch_semiparam.training.loader import TableBatch

_STEPS = 32  # in a table's pass: enough to draw a path, and too few for their overhead to count
_FEWEST_ROWS = 4096  # of a minibatch, under which a step is mostly overhead
_MOST_CELLS = 1 << 22  # of a minibatch, 32 MB, by when that overhead no longer shows
_STRETCHES = 16  # of a table, whose means show whether it is sorted
_SORTED = 0.2  # the share of a variance that lies between those stretches in a sorted table


def is_sorted(rows: Rows, coefficients: Tensor) -> bool:
    """Whether the outcome or the index follows the rows' order, in any process's share.

    The first rows of such a table say little about the link where the later ones lie.
    """
    probe = rows.probe
    values = torch.stack([probe.y, probe.x.matvec(coefficients).argsort().argsort().double()])
    values = values - values.mean(1, keepdim=True)
    parts = [part for part in values.tensor_split(_STRETCHES, 1) if part.numel()]
    between = torch.stack([part.sum(1).square() / part.shape[1] for part in parts]).sum(0)
    return any(rows.group.gather(bool((between > _SORTED * values.square().sum(1)).any())))


def pass_order(rows: Rows, seed: int | None) -> Tensor | None:
    """Return an order that keeps each cluster together, and is random if there is a ``seed``.

    None stands for the table's own order.
    """
    generator = torch.Generator().manual_seed((seed or 0) % (1 << 63))
    if rows.probe.cluster is None:
        return None if seed is None else torch.randperm(len(rows), generator=generator)
    labels = torch.cat([b.cluster[:, 0].cpu() for b in rows.blocks() if b.cluster is not None])
    distinct, numbers = labels.unique(return_inverse=True)
    if seed is not None:
        return torch.randperm(len(distinct), generator=generator)[numbers].argsort(stable=True)
    if len(labels.unique_consecutive()) == len(distinct):
        return None
    firsts = torch.full_like(distinct, len(labels))
    firsts.scatter_reduce_(0, numbers, torch.arange(len(labels)), "amin")
    return firsts[numbers].argsort(stable=True)


class TablePass:
    """A resumable loader that gives each row of a table once.

    Args:
        rows: None for a table with nothing new.
        size: rows in a minibatch over all processes; None chooses it.
        seed: shuffles the rows, or the clusters; None keeps their order.
        first: rows to put before the table's.
    """

    def __init__(
        self, rows: Rows | None, size: int | None, seed: int | None, first: Batch | None = None
    ) -> None:
        self.rows, self.seed, self.first, self.drawn, self.steps = rows, seed, first, 0, 0
        self._format_2: dict[str, int] | None = None  # the state of a pass that such a file began
        if rows is None or not (rows.count or first):
            return
        if size is None and rows.count:
            size = min(rows.count // _STEPS, _MOST_CELLS // (rows.probe.x.dense.shape[1] + 1))
            size = max(size, _FEWEST_ROWS)
        self.steps = max(1, rows.count // (size or 1))

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[TableBatch]:
        if (rows := self.rows) is None:
            return
        order, done = pass_order(rows, self.seed) if len(rows) else None, 0
        if self._format_2 is not None:
            order, done = _left_by_format_2(rows, **self._format_2), self._format_2["drawn"]
        count = len(rows if order is None else order)
        while self.drawn < self.steps:
            start, stop = (count * (self.drawn + k - done) // (self.steps - done) for k in (0, 1))
            if order is None and isinstance(rows, MemoryRows):
                batch = rows.batch[start:stop].to()
            else:
                batch = rows.take(torch.arange(start, stop) if order is None else order[start:stop])
            if self.first is not None and not self.drawn:
                batch = joined_with_clusters([self.first, batch])
            self.drawn += 1
            yield TableBatch(batch, rows.group).like(rows)  # type: ignore[misc]

    def state_dict(self) -> dict[str, Any]:
        counts = {"drawn": self.drawn, "steps": self.steps}
        return {"shuffle": self.seed, "released": self._format_2, **counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.drawn, self.steps = state["drawn"], state["steps"]
        self.seed, self._format_2 = state.get("shuffle"), state.get("released", state)


def _left_by_format_2(rows: Rows, seed: int, drawn: int, steps: int) -> Tensor:
    """Return the rows that a pass of format 2 had yet to give after ``drawn`` of its ``steps``.

    It took one run of rows from each stretch of the table in turn, and all rare levels first.
    """
    x, run = rows.probe.x, max(1, min(64, len(rows) // steps // 4096))
    runs = torch.arange(len(rows)) // run
    generator = torch.Generator().manual_seed(seed % (1 << 63))
    turns = torch.randint(steps, (-(-len(rows) // (steps * run)),), generator=generator)
    left = (runs - turns[runs // steps]) % steps >= drawn
    if x.codes is not None and drawn:
        codes = torch.cat([b.x.codes.cpu() for b in rows.blocks() if b.x.codes is not None]).T
        counts = rows.group.total(torch.stack([c.bincount(minlength=x.levels + 1) for c in codes]))
        cells = 1 + sum(part.shape[1] for part in (x.dense, x.codes, x.values) if part is not None)
        first = min(max(4096, (1 << 23) // cells), max(16_384, 2048 * x.width))
        rare = counts * (max(first, rows.count / steps) / rows.count) < 200
        left &= ~rare.gather(1, codes).any(0)
    return left.nonzero()[:, 0]


class Streamed:
    """A large file's rows in order, a chunk at a time or in minibatches of ``size``."""

    def __init__(self, stream: Stream, size: int | None, device: torch.device) -> None:
        self.stream, self.size, self.device = stream, size, device
        self.chunk = self.start = 0

    def __iter__(self) -> Iterator[TableBatch]:
        for chunk in self.stream.batches(self.chunk):
            while self.start < len(chunk):
                batch = chunk[self.start : self.start + (self.size or len(chunk))]
                self.start += len(batch)
                yield TableBatch(batch.to(self.device)).like(self.stream.sample)  # type: ignore[misc]
            self.chunk, self.start = self.chunk + 1, 0

    def state_dict(self) -> dict[str, int]:
        return {"chunk": self.chunk, "start": self.start}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.chunk, self.start = state["chunk"], state["start"]
