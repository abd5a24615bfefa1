"""One pass over a table: mixed if it is in memory, and in its own order from a large file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.core.tensors import joined
from torch_semiparam.data.stream import Stream
from torch_semiparam.optim.online import first_pool_rows, pool_rows
from torch_semiparam.training.loader import TableBatch

_MOST_CELLS = 1 << 22  # of a minibatch, 32 MB, by when a step's overhead no longer shows
_STEPS = 32  # in a table's pass: enough to draw a path, and too few for their overhead to count
# Scattered rows of a large table miss the cache, so they are taken in runs of neighbours, as long
# as a minibatch still has this many runs.
_FEWEST_RUNS, _LONGEST_RUN = 4096, 64
_RARE = 200  # rows of a level in the first pool, under which later steps may not find its root


def _runs_of(part: Tensor, runs: Tensor, length: int) -> Tensor:
    """``part``'s rows in these runs of ``length``, in its own layout."""
    by_column = part.dim() == 2 and part.stride(0) == 1
    lines = (part.T if by_column else part[None]).unflatten(1, (-1, length))
    if part.is_cpu and part.dtype != torch.bfloat16 and lines[0].is_contiguous():
        # NumPy's copy takes under half of torch's time, since it asks for huge pages.
        source = lines.numpy()
        out = np.empty((len(lines), len(runs), *lines.shape[2:]), source.dtype)
        for line, filled in zip(source, out, strict=True):
            line.take(runs.numpy(), 0, filled, "clip")
        taken = torch.from_numpy(out)
    else:
        taken = lines.index_select(1, runs)
    return taken.flatten(1).T if by_column else taken[0].flatten(0, 1)


def _take_runs(rows: Rows, runs: Tensor, length: int) -> Batch:
    """The rows in these ascending runs of ``length``; the last may reach past the table's end."""
    whole, runs = len(rows) // length, runs[runs * length < len(rows)]
    if length == 1 or not isinstance(rows, MemoryRows) or runs[-1] == whole:
        positions = (runs[:, None] * length + torch.arange(length)).flatten()
        return rows.take(positions[positions < len(rows)])

    def take(part: Tensor) -> Tensor:
        return _runs_of(part[: whole * length], runs.to(part.device), length)

    def taken(owner: Any) -> Any:
        return replace(owner, **{k: take(v) for k, v in vars(owner).items() if torch.is_tensor(v)})

    return replace(taken(rows.batch), x=taken(rows.batch.x)).to()


class Interleaved:
    """A table's rows once each, in minibatches that are each a stratified sample of all of it.

    The table is cut into stretches, and each stretch gives every minibatch one run of rows.
    The rows of rare levels all go into the first, since burn-in solves its rows exactly.

    Args:
        size: rows in a minibatch over all processes; None chooses it.
    """

    def __init__(self, rows: Rows, size: int | None, seed: int) -> None:
        self.rows, self.seed, self.drawn = rows, seed, 0
        if size is None:
            size = min(rows.count // _STEPS, _MOST_CELLS // (rows.probe.x.dense.shape[1] + 1))
            size = max(size, pool_rows(rows.count, rows.probe.x.width) + 2 * _LONGEST_RUN)
        self.steps = min(max(1, rows.count // size), *rows.group.gather(len(rows)))

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[TableBatch]:
        count, steps = len(self.rows), self.steps
        run = max(1, min(_LONGEST_RUN, count // steps // _FEWEST_RUNS))
        stretches = math.ceil(count / (steps * run))
        generator = torch.Generator().manual_seed(self.seed % (1 << 63))
        turns = torch.randint(steps, (stretches,), generator=generator)

        def take(step: int) -> Batch:
            runs = torch.arange(stretches) * steps + (turns + step) % steps
            return _take_runs(self.rows, runs, run)

        rare = []
        if self._rare is not None and not self.drawn:
            rare = [block[self._is_rare(block)] for block in self.rows.blocks()]
        with ThreadPoolExecutor(1) as reader:  # copies the next minibatch during a step
            ahead = reader.submit(take, self.drawn)
            while self.drawn < steps:
                batch = ahead.result()
                if self.drawn + 1 < steps:
                    ahead = reader.submit(take, self.drawn + 1)
                if self._rare is not None:
                    batch, rare = joined([*rare, batch[~self._is_rare(batch)]]), []
                self.drawn += 1
                yield TableBatch(batch, self.rows.group)

    @cached_property
    def _rare(self) -> Tensor | None:
        """``(terms, levels + 1)``: the codes that are rare, if any is."""
        x, count = self.rows.probe.x, self.rows.count
        if x.codes is None:
            return None

        def counts(block: Batch) -> Tensor:
            assert block.x.codes is not None
            return torch.stack([own.bincount(minlength=x.levels + 1) for own in block.x.codes.T])

        rows, first = self.rows.total(counts), max(first_pool_rows(x), count / self.steps)
        rare = (rows > 0) & (rows * (first / count) < _RARE)
        return rare if rare.any() else None

    def _is_rare(self, batch: Batch) -> Tensor:
        assert self._rare is not None and batch.x.codes is not None
        return self._rare.gather(1, batch.x.codes.T).any(0)

    def state_dict(self) -> dict[str, int]:
        return {"seed": self.seed, "drawn": self.drawn, "steps": self.steps}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.seed, self.drawn, self.steps = state["seed"], state["drawn"], state["steps"]


class Streamed:
    """A large file's rows in order, a chunk at a time or in minibatches of ``size``."""

    def __init__(
        self, stream: Stream, size: int | None, group: Group, device: torch.device
    ) -> None:
        self.stream, self.size, self.group, self.device = stream, size, group, device
        self.chunk = self.start = 0

    def __iter__(self) -> Iterator[TableBatch]:
        for chunk in self.stream.batches(self.chunk):
            while self.start < len(chunk):
                batch = chunk[self.start : self.start + (self.size or len(chunk))]
                self.start += len(batch)
                yield TableBatch(batch.to(self.device), self.group)
            self.chunk, self.start = self.chunk + 1, 0

    def state_dict(self) -> dict[str, int]:
        return {"chunk": self.chunk, "start": self.start}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.chunk, self.start = state["chunk"], state["start"]
