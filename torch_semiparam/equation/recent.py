"""The latest batches that a head's loss has seen, kept for its link and its optimizer."""

from __future__ import annotations

import warnings
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import torch

from torch_semiparam.core.rows import Batch
from torch_semiparam.core.tensors import joined
from torch_semiparam.equation.score import Equation

_ROWS = 8192  # enough for a link, and few enough to keep up with an encoder
_EVENTS = 400  # of a rare outcome, which fix the link's level to within 5%
_THINNING = 16  # of the older rows without an event, one in so many is kept, with that weight
_MOST_OLDER = 1 << 16  # older rows that are kept, which stand for about a million
_MOST_CELLS = 1 << 27  # a gigabyte in float64; if so much awaits a step, step() was forgotten


class Optimizer(Protocol):
    """The part of `KMBGD` that the loss reads, so that the two use the same score."""

    @property
    def count(self) -> int | None: ...

    @property
    def equation(self) -> Equation | None: ...


def _rare_rows(batch: Batch) -> torch.Tensor:
    """Mark the rows whose outcome is not the usual one, which is 0 unless most are 1."""
    return batch.y != int(2 * (batch.y == 1).sum() > len(batch))


class Recent:
    """The last batches, for the running link, and all that the optimizer has yet to step on.

    Where the last batches hold too few events, it also keeps a case-control sample of older ones.

    Attributes:
        stale: the batches or the coefficients have changed since the link was fitted to them.
    """

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.stale = False
        self._older: deque[tuple[Batch, int]] = deque()  # each with its number of events
        self._older_rows = self._older_events = self._retired = 0
        self._unused: list[Batch] = []
        self._unused_cells = 0
        self._optimizer: Callable[[], Optimizer | None] = lambda: None

    def serve(self, optimizer: Optimizer) -> None:
        """Keep rows for this optimizer's steps, for as long as it lives."""
        self._optimizer = weakref.ref(optimizer)

    @property
    def optimizer(self) -> Optimizer | None:
        return self._optimizer()

    def add(self, batch: Batch) -> None:
        """Keep a batch, and let go of those that neither the link nor a step needs."""
        # A copy, because the caller may fill the same tensors with the next batch.
        batch = joined([batch])
        self.batches.append(batch)
        rows = sum(map(len, self.batches))
        while rows - len(self.batches[0]) >= _ROWS:
            rows -= len(self.batches[0])
            self._retire(self.batches.pop(0))
        if self.optimizer is None:  # none may ever come, so only the recent batches wait for one
            del self._unused[: max(0, len(self._unused) + 1 - len(self.batches))]
            self._unused_cells = 0
        elif self._unused_cells > _MOST_CELLS:
            warnings.warn(
                f"head.loss has seen {sum(map(len, self._unused)):,} rows since the last "
                "KMBGD.step(), and has let them go; call step(), or head.eval() to validate",
                stacklevel=4,
            )
            self._unused, self._unused_cells = [], 0
        self._unused.append(batch)
        self._unused_cells += batch.x.dense.numel()
        self.stale = True

    def _retire(self, batch: Batch) -> None:
        """Keep a batch's events and some other rows, until later batches have enough events."""
        rare = _rare_rows(batch)
        events, self._retired = int(rare.sum()), self._retired + 1
        places = torch.arange(len(batch), device=rare.device) + self._retired
        weight = batch.row_weights() * torch.where(rare, 1, _THINNING)
        kept = replace(batch, weight=weight)[rare | (places % _THINNING == 0)]
        self._older.append((kept, events))
        self._older_rows += len(kept)
        self._older_events += events
        while self._older and (
            self._older_rows > _MOST_OLDER or self._older_events - self._older[0][1] >= _EVENTS
        ):
            kept, events = self._older.popleft()
            self._older_rows -= len(kept)
            self._older_events -= events

    def all(self) -> Batch:
        """Return the rows for the running link: the last batches, and older events if needed."""
        last = joined(self.batches)
        batches, wanted = [last], _EVENTS - int(_rare_rows(last).sum())
        for batch, events in reversed(self._older):
            if wanted <= 0:
                break
            batches.append(batch)
            wanted -= events
        return joined(batches[::-1]) if len(batches) > 1 else last

    def since_last_step(self) -> Batch | None:
        """Return the rows added since the last call: several batches if gradients accumulate."""
        unused, self._unused, self._unused_cells = self._unused, [], 0
        return joined(unused) if unused else None

    def clear(self) -> None:
        self.batches, self._unused, self._unused_cells, self.stale = [], [], 0, False
        self._older, self._older_rows, self._older_events = deque(), 0, 0

    def __reduce__(self) -> tuple[Any, ...]:
        # A saved or copied model must hold no training rows.
        return Recent, ()
