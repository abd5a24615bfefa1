"""The rows of a sparse matrix, for a fit without a penalty."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch, block_rows
from torch_semiparam.data.rows.editable import EditableRows


class ExpandedRows(EditableRows):
    """The matrix stays sparse, and each block is made dense and recoded as it is read.

    The one column of ``numbered`` holds each row's position in ``matrix``.
    """

    def __init__(self, matrix: sparse.csr_array, numbered: Batch, group: Group) -> None:
        self._matrix, self._numbered, self.group = matrix, numbered, group
        self._changes: list[Callable[[Batch], Batch]] = []

    def __len__(self) -> int:
        return len(self._numbered)

    def blocks(self) -> Iterator[Batch]:
        size = block_rows(self._matrix.shape[1])
        return (self._expanded(slice(at, at + size)) for at in range(0, max(len(self), 1), size))

    def take(self, positions: Tensor) -> Batch:
        return self._expanded(positions)

    def map(self, change: Callable[[Batch], Batch]) -> None:
        self._changes.append(change)
        self._forget("probe")

    def keep(self, wanted: Callable[[Batch], Tensor]) -> None:
        self._numbered = self._numbered[torch.cat([wanted(block) for block in self.blocks()])]
        self._forget("count", "probe")

    def _expanded(self, rows: slice | Tensor) -> Batch:
        batch = self._numbered[rows].to()
        dense = self._matrix[batch.x.dense[:, 0].long().numpy()].toarray()
        batch = replace(batch, x=Design(torch.from_numpy(dense)))
        for change in self._changes:
            batch = change(batch)
        return batch
