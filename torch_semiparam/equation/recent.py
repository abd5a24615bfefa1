"""What a head remembers of the batches that its loss has seen."""

from __future__ import annotations

from typing import Any

import torch

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.equation.score import Equation

_ROWS = 8192  # enough for a link, and few enough to keep up with an encoder


class Recent:
    """The last batches, for the running link and for a step that is given none.

    Attributes:
        stale: the batches or the coefficients have changed since the link was fitted to them.
        count: the table's number of rows, where an optimizer knows it.
        equation: that optimizer's, once it has stepped, so that the loss has the same score.
    """

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.unused = 0
        self.stale = False
        self.count: int | None = None
        self.equation: Equation | None = None

    def add(self, batch: Batch) -> None:
        # A copy, because the caller may fill the same tensors with the next batch.
        self.batches.append(_joined([batch]))
        rows = sum(map(len, self.batches))
        while rows - len(self.batches[0]) >= _ROWS:
            rows -= len(self.batches.pop(0))
        self.unused, self.stale = self.unused + 1, True

    def all(self) -> Batch:
        return _joined(self.batches)

    def since_last_step(self) -> Batch | None:
        """The rows added since the last call: several batches, under gradient accumulation."""
        unused, self.unused = self.unused, 0
        return _joined(self.batches[-unused:]) if unused else None

    def clear(self) -> None:
        self.batches, self.unused, self.stale = [], 0, False

    def __reduce__(self) -> tuple[Any, ...]:
        # A saved or copied model must hold no training rows.
        return Recent, ()


def _joined(batches: list[Batch]) -> Batch:
    device = batches[-1].y.device
    weight = None
    if any(batch.weight is not None for batch in batches):
        weight = torch.cat([b.row_weights().to(device) for b in batches])
    x = torch.cat([batch.x.dense.to(device) for batch in batches])
    return Batch(Design(x), torch.cat([batch.y.to(device) for batch in batches]), weight)
