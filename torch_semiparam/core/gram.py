"""Weighted cross-products ``[X, 1]ᵀ W [X, 1]`` that can be solved against, however wide X is.

With few levels they are one matrix. With many, the sets of levels are *absorbed*: the largest
set's block is diagonal and is eliminated exactly, and the others' blocks stay sparse.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of, solver_of
from torch_semiparam.core.rows import Rows
from torch_semiparam.core.schur import RIDGE, Blocks, Schur

MOST_DENSE_LEVELS = 500  # from here on, absorbing them is faster than a matrix of levels × levels
# Clustered two ways, some of many levels always have a negative variance. Mending that in a full
# matrix would inflate the covariates' variances too, by as much as a third.
_MOST_TWO_WAY_LEVELS = 100


def absorbs(rows: Rows) -> bool:
    """Return whether these rows have so many levels that no full matrix should be formed."""
    levels, cluster = rows.probe.x.levels, rows.probe.cluster
    two_way = cluster is not None and cluster.shape[1] == 3
    return levels > MOST_DENSE_LEVELS or (two_way and levels > _MOST_TWO_WAY_LEVELS)


class Gram(ABC):
    """A symmetric positive semi-definite matrix. Vectors are ``(size,)`` or ``(size, q)``."""

    @abstractmethod
    def solve(self, right: Tensor, tolerance: float = 1e-10) -> Tensor:
        """Compute ``G⁻¹ right``, to a relative ``tolerance`` where the solver is iterative."""

    @abstractmethod
    def apply(self, vectors: Tensor) -> Tensor:
        """Compute ``G @ vectors``."""

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of ``G⁻¹``; for an absorbed level only a lower bound."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """Return the full matrix, which takes memory for ``size²`` numbers."""


@dataclass(frozen=True, eq=False)
class DenseGram(Gram):
    full: Tensor

    def solve(self, right: Tensor, tolerance: float = 1e-10) -> Tensor:
        return solver_of(self.full)(right.to(self.full)).to(right)

    def apply(self, vectors: Tensor) -> Tensor:
        return self.full @ vectors

    def diagonal(self) -> Tensor:
        return self.full.diagonal()

    def inverse_diagonal(self) -> Tensor:
        return inverse_of(self.full).diagonal()

    def matrix(self) -> Tensor:
        return self.full


class Uncached:
    """A dataclass that is copied and pickled without what it has cached, such as factorisations."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class AbsorbedGram(Uncached, Gram):
    """The cross-products of ``[X, E]``, where the columns of E add up to 1 in every row.

    Inside, each absorbed set has a column for its baseline too, after its levels. That makes the
    matrix singular, which does no harm, and spares the solver the tiny eigenvalue that comes with
    tying a million levels to one of them.

    Attributes:
        blocks: the matrix, with the absorbed sets first and then the ``border`` columns.
        sets: for each absorbed set, the start and the stop of its columns in X, and 1 if it is an
            effect, or 0 if it is a set of slopes.
        border: the other columns of ``[X, E]``, ascending. The first ``dense`` are X's dense ones
            and the last ``extra`` are E's.
    """

    blocks: Blocks
    sets: list[list[int]]
    border: Tensor
    dense: int
    extra: int

    @property
    def size(self) -> int:
        return len(self.border) + sum(stop - start for start, stop, _ in self.sets)

    @cached_property
    def schur(self) -> Schur:
        return Schur(self.blocks)

    def inward(self, right: Tensor) -> Tensor:
        """Reorder a right-hand side as the blocks are, and fill in each baseline's entry."""
        total, parts = right[-self.extra :].sum(0, keepdim=True), []
        for start, stop, effect in self.sets:
            own = right[start:stop]
            parts += [own, (total - own.sum(0, keepdim=True)) * effect]
        return torch.cat([*parts, right[self.border]])

    def outward(self, inner: Tensor) -> Tensor:
        """Turn a solution in the blocks' order into coefficients with baselines of 0."""
        out, done = inner.new_empty(self.size, *inner.shape[1:]), 0
        out[self.border] = inner[len(inner) - len(self.border) :]
        for start, stop, effect in self.sets:
            baseline = inner[done + stop - start] * effect
            torch.sub(inner[done : done + stop - start], baseline, out=out[start:stop])
            out[-self.extra :] += baseline
            done += stop - start + 1
        return out

    @cached_property
    def places(self) -> Tensor:
        """Where each column of ``[X, E]`` is among the blocks."""
        places, done = torch.empty(self.size, dtype=torch.int64), 0
        for start, stop, _ in self.sets:
            places[start:stop] = torch.arange(done, done + stop - start)
            done += stop - start + 1
        places[self.border] = torch.arange(done, done + len(self.border))
        return places

    def solve(self, right: Tensor, tolerance: float = 1e-10) -> Tensor:
        inner = self.inward(right.cpu().reshape(self.size, -1))
        return self.outward(self.schur.solve(inner, tolerance)).reshape(right.shape).to(right)

    def apply(self, vectors: Tensor) -> Tensor:
        """Compute ``G @ vectors``, with the solver's ridge."""
        inner = vectors.new_zeros(self.size + len(self.sets), vectors.shape[1])
        product = self.blocks.apply(inner.index_copy_(0, self.places, vectors))
        return product.index_select(0, self.places).addcmul_(vectors, self._ridge)

    @cached_property
    def _ridge(self) -> Tensor:
        return RIDGE * self.diagonal()[:, None]

    def diagonal(self) -> Tensor:
        return self.blocks.diagonal()[self.places]

    def inverse_diagonal(self) -> Tensor:
        diagonal = self.diagonal()
        inverse = torch.where(diagonal > 0, 1 / diagonal, torch.inf)
        for columns in torch.arange(self.dense).split(16) if self.dense else ():
            units = diagonal.new_zeros(self.size, len(columns))
            units[columns, columns - columns[0]] = 1
            inverse[columns] = self.solve(units, 1e-2)[columns].diagonal()
        return inverse

    def matrix(self) -> Tensor:
        places = self.places.numpy()
        return torch.from_numpy(self.blocks.sparse()[places][:, places].toarray())


GRAM_KINDS: dict[str, type] = {"blocks": Blocks, "gram": AbsorbedGram}  # for `pack`
