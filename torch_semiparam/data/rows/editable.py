"""Rows that the checks can edit, and their form in memory."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch, MemoryRows, Rows


class EditableRows(Rows):
    """Rows that can be recoded and dropped, wherever they are held."""

    @abstractmethod
    def map(self, change: Callable[[Batch], Batch]) -> None:
        """Recode every row. ``change`` may be called later, and on any selection of rows."""

    @abstractmethod
    def keep(self, wanted: Callable[[Batch], Tensor]) -> None:
        """Remove the rows where ``wanted(block)`` is False."""

    def map_design(self, change: Callable[[Design], Design]) -> None:
        self.map(lambda batch: replace(batch, x=change(batch.x)))

    def arrange(self, columns: list[int]) -> None:
        """Keep these dense columns, in this order."""
        self.map_design(lambda x: replace(x, dense=x.dense.T[columns].T))

    def close(self) -> None:
        """Remove temporary files."""

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)


class HeldRows(MemoryRows, EditableRows):
    """Rows in memory. An ``owned`` dense matrix is edited in place, a column at a time.

    Attributes:
        dropped: if it is set to a list, `keep` appends the rows that it removes, and puts the
            first dense row that it leaves in ``first_row``.
    """

    dropped: list[Batch] | None = None
    first_row: Tensor

    def __init__(self, batch: Batch, group: Group, *, owned: bool) -> None:
        super().__init__(batch, group)
        self._owned = owned

    def map(self, change: Callable[[Batch], Batch]) -> None:
        self.batch = change(self.batch)
        self._forget("probe")

    def keep(self, wanted: Callable[[Batch], Tensor]) -> None:
        mask = torch.cat([wanted(block) for block in self.blocks()])
        if self.dropped is not None:
            self.dropped.append(self.batch[~mask])
            self.first_row = self.batch.x.dense[mask.byte().argmax()].clone()
        kept = mask.nonzero().squeeze(1)
        self._forget("count", "probe")
        if not self._owned:
            self.batch = self.batch[kept]
            return
        dense = self.batch.x.dense
        for column in dense.T:
            column[: len(kept)] = column.index_select(0, kept)
        self.map_design(lambda x: replace(x, dense=dense[:, :0]))
        self.batch = self.batch[kept]
        self.map_design(lambda x: replace(x, dense=dense[: len(kept)]))

    def arrange(self, columns: list[int]) -> None:
        if not self._owned:
            super().arrange(columns)
            return
        dense = self.batch.x.dense
        holds = list(range(dense.shape[1]))
        spare = dense.new_empty(len(dense))
        for target, column in enumerate(columns):
            if (source := holds.index(column)) != target:
                spare.copy_(dense[:, target])
                dense[:, target] = dense[:, source]
                dense[:, source] = spare
                holds[source], holds[target] = holds[target], column
        self.map_design(lambda x: replace(x, dense=dense[:, : len(columns)]))
