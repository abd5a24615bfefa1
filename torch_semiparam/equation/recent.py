"""What a head remembers of the batches that its loss has seen."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable
from typing import Any, Protocol

from torch_semiparam.core.rows import Batch
from torch_semiparam.core.tensors import joined
from torch_semiparam.equation.score import Equation

_ROWS = 8192  # enough for a link, and few enough to keep up with an encoder
_MOST_CELLS = 1 << 27  # a gigabyte in float64: no minibatch, so step() has been forgotten


class Optimizer(Protocol):
    """What the loss asks of `KMBGD`, so that the two have the same score."""

    @property
    def count(self) -> int | None: ...

    @property
    def equation(self) -> Equation | None: ...


class Recent:
    """The last batches, for the running link, and all that the optimizer has yet to step on.

    Attributes:
        stale: the batches or the coefficients have changed since the link was fitted to them.
    """

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.stale = False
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
        # A copy, because the caller may fill the same tensors with the next batch.
        batch = joined([batch])
        self.batches.append(batch)
        rows = sum(map(len, self.batches))
        while rows - len(self.batches[0]) >= _ROWS:
            rows -= len(self.batches.pop(0))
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

    def all(self) -> Batch:
        return joined(self.batches)

    def since_last_step(self) -> Batch | None:
        """The rows added since the last call: several batches, under gradient accumulation."""
        unused, self._unused, self._unused_cells = self._unused, [], 0
        return joined(unused) if unused else None

    def clear(self) -> None:
        self.batches, self._unused, self._unused_cells, self.stale = [], [], 0, False

    def __reduce__(self) -> tuple[Any, ...]:
        # A saved or copied model must hold no training rows.
        return Recent, ()
