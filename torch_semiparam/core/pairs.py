"""Sums over the rows by pairs of levels, as sparse matrices.

Every pass of a fit has the same pairs. So for rows in memory, each row's place in the matrix is
found once, and a pass only adds its weights there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from weakref import WeakKeyDictionary

import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import LevelSet, MemoryRows, Rows
from torch_semiparam.core.sparse import EntrySum, Pattern, Sparse, pooled

Column = tuple[Tensor, Tensor | None]  # what `LevelSet.columns` gives

# The codes that some rows had when their patterns were found, and those patterns by their sets.
_KNOWN: WeakKeyDictionary[Rows, tuple[Tensor, dict[object, Pattern]]] = WeakKeyDictionary()


class PairSums:
    """Adds up ``Dᵀ W A``, where D and A are the dummies of the sets ``down`` and ``across``.

    Each set has a last column for its baseline. The block of a set with itself is left out.
    All of this process's ``rows`` must be added, once and in their order.
    """

    def __init__(self, rows: Rows, down: Sequence[LevelSet], across: Sequence[LevelSet]) -> None:
        (*tops, height), (*lefts, width) = (
            accumulate((own.size + 1 for own in sets), initial=0) for sets in (down, across)
        )
        self._blocks = [
            (a, top, b, left)
            for a, top in zip(down, tops, strict=True)
            for b, left in zip(across, lefts, strict=True)
            if a != b
        ]
        self._sums, self._added = EntrySum((height, width)), 0
        self._pattern = self._pattern_of(rows) if isinstance(rows, MemoryRows) else None
        self._data = torch.zeros(self._pattern.size if self._pattern else 0, dtype=torch.float64)

    def _pattern_of(self, rows: MemoryRows) -> Pattern | None:
        x, key = rows.batch.x, tuple(self._blocks)
        if x.codes is None or not key:
            return None
        if rows not in _KNOWN or _KNOWN[rows][0] is not x.codes:
            _KNOWN[rows] = x.codes, {}
        if key not in (known := _KNOWN[rows][1]):
            places = torch.empty(2, len(key), len(x), dtype=torch.int32)
            for (a, top, b, left), row, column in zip(key, *places, strict=True):
                for own, start, out in ((a, top, row), (b, left, column)):
                    out.copy_(x.codes[:, own.term]).clamp_(max=own.stop).add_(start - own.start)
            known[key] = Pattern.of(places[0].flatten(), places[1].flatten(), self._sums.shape)
        return known[key]

    def add(self, columns: Mapping[LevelSet, Column], weight: Tensor) -> None:
        """Add the next block of rows."""
        start, self._added = self._added, self._added + len(weight)
        for number, (a, top, b, left) in enumerate(self._blocks):
            (row, row_values), (column, column_values) = columns[a], columns[b]
            products = scaled(scaled(weight, row_values), column_values)
            if self._pattern is None:
                self._sums.add(row + top, column + left, products.clone())
            else:
                places = self._pattern.places.view(len(self._blocks), -1)[number]
                self._data.index_add_(0, places[start : self._added], products.cpu())

    def total(self, group: Group) -> Sparse:
        """Add up all processes' sums."""
        if not self._blocks:
            return sparse.csr_array(self._sums.shape, dtype=float)
        if self._pattern is None:
            return self._sums.total(group)
        assert self._added * len(self._blocks) == len(self._pattern.places)
        return pooled(self._pattern.matrix(self._data), group)


def scaled(weight: Tensor, values: Tensor | None) -> Tensor:
    """Multiply ``weight`` by ``values``, where None stands for ones."""
    return weight if values is None else weight * values
