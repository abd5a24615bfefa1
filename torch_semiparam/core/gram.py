"""Weighted cross-products ``[X, 1]ᵀ W [X, 1]`` that can be solved against, however wide X is.

With few levels they are one matrix. With many, the sets of levels are *absorbed*: the largest
set's block is diagonal and is eliminated exactly, and the others' blocks stay sparse.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from itertools import accumulate, combinations
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.group import Group
from torch_semiparam.core.linalg import inverse_of, solver_of
from torch_semiparam.core.rows import Batch, LevelSet, Rows
from torch_semiparam.core.schur import RIDGE, Blocks, Schur
from torch_semiparam.core.sparse import SparseSum, entries, indicators
from torch_semiparam.core.threads import share

MOST_DENSE_LEVELS = 500  # from here on, absorbing them is faster than a matrix of levels × levels
# Clustered two ways, some of many levels always have a negative variance. Mending that in a full
# matrix would inflate the covariates' variances too, by as much as a third.
_MOST_TWO_WAY_LEVELS = 100
MOST_COLUMNS = 8_000  # of any full matrix; it then takes 0.5 GB
# A baseline's right-hand side is the total less the other levels', so it carries their rounding.
# This share of their curvature keeps that harmless where the baseline has none of its own.
_BASELINE_RIDGE = 1e-14
_MOST_BORDER = 600  # levels of small sets that are solved for directly, with the dense columns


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
        sets: for each absorbed set, its first and last-but-one column of X, and 1 if it is an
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


class GramSum(ABC):
    """Adds up a `Gram`, a block of rows at a time."""

    @abstractmethod
    def add(self, x: Design, weight: Tensor) -> None: ...

    @abstractmethod
    def total(self, group: Group, divisor: float = 1.0) -> Gram:
        """Add up all processes' sums, and divide by ``divisor``."""


def gram_sum(rows: Rows) -> GramSum:
    """Return an empty sum for ``[X, 1]``, of the kind that suits these rows."""
    return AbsorbedSum(rows) if absorbs(rows) else DenseSum(rows)


class DenseSum(GramSum):
    def __init__(self, rows: Rows) -> None:
        size = rows.probe.x.width + 1
        self._gram, self._last = rows.probe.y.new_zeros(size, size), rows.probe.y.new_zeros(size)

    def add(self, x: Design, weight: Tensor) -> None:
        x.add_gram(self._gram, weight)
        self._last[:-1] += x.rmatvec(weight)
        self._last[-1] += weight.sum()

    def total(self, group: Group, divisor: float = 1.0) -> DenseGram:
        matrix = pad(finish_gram(group.total(self._gram)), (0, 1, 0, 1))
        matrix[-1] = matrix[:, -1] = group.total(self._last)
        return DenseGram(matrix.div_(divisor))


def sets_to_absorb(sets: Sequence[LevelSet], count: int) -> list[LevelSet]:
    """Choose the largest set of levels, and those too large to cross with it in full."""
    largest, *others = sorted(sets, key=lambda own: (-own.size, not own.effect))
    room = min(_MOST_BORDER, max(2 * count, 1 << 20) // largest.size)
    sizes = accumulate(own.size for own in reversed(others))
    return [largest, *others[: sum(size > room for size in sizes)]]


class AbsorbedSum(GramSum):
    """Adds up an `AbsorbedGram` of ``[X, E]``; E is ``extra`` coded columns, or the constant."""

    def __init__(self, rows: Rows, extra: int = 1, sets: Sequence[LevelSet] = ()) -> None:
        x, self._extra = rows.probe.x, extra
        self._sets = list(sets) or sets_to_absorb(rows.level_sets, rows.count)
        self._small = [own for own in rows.level_sets if own not in self._sets]
        self._dense = dense = x.dense.shape[1]
        spans = [torch.arange(own.start, own.stop) + dense for own in self._small]
        self._border = torch.cat([torch.arange(dense), *spans, torch.arange(extra) + x.width])
        size, zeros = len(self._border) + 1, x.dense.new_zeros
        self._sizes = [own.size + 1 for own in self._sets]
        self._loops = fused.loops_for(rows.count, x.dense)
        self._gram = zeros(size, size)
        self._diagonals = [zeros(count) for count in self._sizes]
        self._crossed = [zeros(count, size) for count in self._sizes]
        self._pairs = {pair: SparseSum() for pair in combinations(range(len(self._sets)), 2)}

    def add(self, x: Design, weight: Tensor, extra: Design | None = None) -> None:
        if extra is None:
            extra = indicators(weight.new_zeros(1, dtype=torch.int64).expand(len(weight)), 1)
        border, terms = self._border_of(x, extra), list(x.terms())
        codes = [own.local(terms[own.term][0]) for own in self._sets]
        values = [
            None if own.effect else terms[own.term][1] * (code < own.size)  # type: ignore[operator]
            for own, code in zip(self._sets, codes, strict=True)
        ]
        weights = [_scaled(weight, value) for value in values]

        def add_set(j: int) -> None:
            self._diagonals[j].scatter_add_(0, codes[j], _scaled(weights[j], values[j]))
            if self._loops:
                by_row = *fused.arrays(border), codes[j].numpy(), fused.vector(weights[j])
                self._loops.sum_by_level(*by_row, self._crossed[j].numpy())
            else:
                border.add_grouped(self._crossed[j].T, codes[j], weights[j])

        def add_pair(j: int, k: int) -> None:
            shape = self._sizes[j], self._sizes[k]
            products = _scaled(weights[j], values[k])
            self._pairs[j, k].add(entries(codes[j], codes[k], products, shape))

        border.add_gram(self._gram, weight)
        tasks = [partial(add_pair, *pair) for pair in self._pairs]
        tasks += [partial(add_set, j) for j in range(len(self._sets))]
        share(lambda task: tasks[task](), len(tasks))

    def _border_of(self, x: Design, extra: Design) -> Design:
        levels, terms, own_terms, start = len(self._border) - self._dense, list(x.terms()), [], 0
        for own in self._small:
            codes, values = terms[own.term]
            codes = torch.where(codes < x.levels, codes + (start - own.start), levels)
            own_terms.append((codes, None if own.effect else values))
            start += own.size
        own_terms += [(codes + start, values) for codes, values in extra.terms()]
        return Design.of_terms(x.dense, own_terms, levels)

    def total(self, group: Group, divisor: float = 1.0) -> AbsorbedGram:
        def pooled(sums: Tensor) -> Tensor:
            return group.total(sums).cpu().div_(divisor)

        diagonals = [pooled(sums) for sums in self._diagonals]
        for own, diagonal in zip(self._sets, diagonals, strict=True):
            diagonal[-1] += _BASELINE_RIDGE * diagonal.sum() * own.effect
        crossed = [pooled(sums[:, :-1].contiguous()) for sums in self._crossed]
        border = finish_gram(pooled(self._gram))
        pairs = {pair: sums.total(group) / divisor for pair, sums in self._pairs.items()}
        pairs |= {(k, j): matrix.T for (j, k), matrix in pairs.items()}
        rest = range(1, len(self._sets))
        pairs |= {(j, j): sparse.diags_array(diagonals[j].numpy()) for j in rest}
        blocks = Blocks(
            diagonals[0],
            _joined([[pairs[0, k] for k in rest]], (len(diagonals[0]), 0)),
            crossed[0],
            _joined([[pairs[j, k] for k in rest] for j in rest], (0, 0)),
            torch.cat([border[:0], *crossed[1:]]),
            border,
            self._sizes[1:],
        )
        dense = self._dense
        sets = [[own.start + dense, own.stop + dense, int(own.effect)] for own in self._sets]
        return AbsorbedGram(blocks, sets, self._border, dense, self._extra)


def _scaled(weight: Tensor, values: Tensor | None) -> Tensor:
    return weight if values is None else weight * values


def _joined(blocks: list[list[Any]], empty: tuple[int, int]) -> Any:
    if not blocks or not blocks[0]:
        return sparse.csr_array(empty, dtype=np.float64)
    return blocks[0][0].tocsr() if len(blocks[0]) == 1 else sparse.block_array(blocks, format="csr")


def bordered_sums(x: Design, values: Tensor) -> Tensor:
    """Compute ``values @ [X, 1]``, for ``values`` of shape ``(q, n)``."""
    return torch.stack([torch.cat([x.rmatvec(row), row.sum()[None]]) for row in values])


def project(
    rows: Rows,
    centre: Tensor,
    weight: Callable[[Batch], Tensor],
    values: Callable[[Batch], Tensor],
) -> Tensor:
    """Regress several columns on ``[X − centre, 1]`` by weighted least squares, in one pass.

    Args:
        weight: of a block's rows, ``(n,)``.
        values: what is projected, ``(q, n)``.

    Returns:
        ``(q, width + 1)``: the coefficients, the intercept last.
    """
    gram = gram_sum(rows)

    def products(block: Batch) -> Tensor:
        x, own = block.x.shifted(centre), weight(block)
        gram.add(x, own)
        return bordered_sums(x, values(block) * own)

    right = rows.total(products)
    return gram.total(rows.group).solve(right.T).T
