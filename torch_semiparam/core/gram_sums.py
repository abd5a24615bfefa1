"""Adding up a `Gram` a block of rows at a time, and least squares by way of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.gram import AbsorbedGram, DenseGram, Gram, absorbs
from torch_semiparam.core.group import Group
from torch_semiparam.core.pairs import Column, PairSums, scaled
from torch_semiparam.core.rows import Batch, LevelSet, Rows
from torch_semiparam.core.schur import Blocks
from torch_semiparam.core.sparse import diagonal_matrix, indicators
from torch_semiparam.core.threads import share

# A baseline's right-hand side is the total less the other levels', so it carries their rounding.
# This share of their curvature keeps that harmless where the baseline has none of its own.
_BASELINE_RIDGE = 1e-14
_MOST_BORDER = 600  # levels of small sets that are solved for directly, with the dense columns
_MOST_SPREAD = 64  # levels of small sets, up to which the compiled loop writes them out as columns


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
    """Adds up a `DenseGram` of ``[X, 1]``."""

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
    """Return the sets to absorb, the largest first, for a table of ``count`` rows.

    The smallest sets stay in the border for as long as their dense cross-products with the largest
    take no more than two numbers for each row, or 8 MB.
    """
    largest, *others = sorted(sets, key=lambda own: (-own.size, not own.effect))
    room = min(_MOST_BORDER, max(2 * count, 1 << 20) // largest.size)
    sizes = accumulate(own.size for own in reversed(others))
    return [largest, *others[: sum(size > room for size in sizes)]]


class AbsorbedSum(GramSum):
    """Adds up an `AbsorbedGram` of ``[X, E]``; E is ``extra`` coded columns, or the constant.

    The ``sets`` are absorbed, and all other columns are the *border*. All of this process's rows
    must be added, once and in their order.
    """

    def __init__(self, rows: Rows, extra: int = 1, sets: Sequence[LevelSet] = ()) -> None:
        x, self._extra = rows.probe.x, extra
        self._sets = list(sets) or sets_to_absorb(rows.level_sets, rows.count)
        self._small = [own for own in rows.level_sets if own not in self._sets]
        self._dense = dense = x.dense.shape[1]
        spans = [torch.arange(own.start, own.stop) + dense for own in self._small]
        self._border = torch.cat([torch.arange(dense), *spans, torch.arange(extra) + x.width])
        self._sizes = [own.size + 1 for own in self._sets]
        is_narrow = len(self._border) - dense <= _MOST_SPREAD
        self._loops: Any = fused.loops_for(rows.count, x.dense) if is_narrow else None
        # A spare column takes the small sets' baselines. The loop adds four columns at a time.
        size, zeros = len(self._border) + 1, x.dense.new_zeros
        if self._loops:
            size = math.ceil((size - (not self._small)) / 4) * 4
        self._gram, self._crossed = zeros(size, size), zeros(sum(self._sizes), size)
        self._squares = {own: zeros(own.size + 1) for own in self._sets if not own.effect}
        first, *rest = self._sets
        self._pairs = PairSums(rows, rest, [first]), PairSums(rows, rest, rest)

    def add(self, x: Design, weight: Tensor, extra: Design | None = None) -> None:
        """Add the next block of rows. ``extra`` is its E, in which no code may be the baseline."""
        if extra is None:
            extra = indicators(weight.new_zeros(1, dtype=torch.int64).expand(len(weight)), 1)
        border, columns = self._border_of(x, extra), {own: own.columns(x) for own in self._sets}
        for own, squares in self._squares.items():
            codes, values = columns[own]
            squares.scatter_add_(0, codes, scaled(scaled(weight, values), values))
        add_border = self._add_compiled if self._loops else self._add_in_torch
        tasks = [partial(add_border, border, list(columns.values()), weight)]
        tasks += [partial(pairs.add, columns, weight) for pairs in self._pairs]
        share(lambda task: tasks[task](), len(tasks))

    def _add_in_torch(self, border: Design, columns: Sequence[Column], weight: Tensor) -> None:
        border.add_gram(self._gram, weight)
        for crossed, (codes, values) in zip(self._crossed.split(self._sizes), columns, strict=True):
            border.add_grouped(crossed.T, codes, scaled(weight, values))

    def _add_compiled(self, border: Design, columns: Sequence[Column], weight: Tensor) -> None:
        levels, scales = np.empty((len(columns), len(weight)), np.int64), np.empty((0, 0))
        tops = accumulate(self._sizes[:-1], initial=0)
        for out, (codes, _), top in zip(levels, columns, tops, strict=True):
            np.add(codes.numpy(), top, out=out)
        if self._squares:
            ones = torch.ones_like(weight)
            scales = torch.stack([scaled(ones, values) for _, values in columns]).numpy()
        sums, dense = (self._gram.numpy(), self._crossed.numpy()), self._dense
        self._loops.border_sums(*fused.arrays(border), fused.vector(weight), levels, scales, *sums)
        self._gram[:dense, dense:] = self._gram[dense:, :dense].T

    def _border_of(self, x: Design, extra: Design) -> Design:
        """Return the dense columns, the small sets and ``extra`` as one design."""
        levels, terms, own_terms, start = len(self._border) - self._dense, list(x.terms()), [], 0
        for own in self._small:
            codes, values = terms[own.term]
            codes = torch.where(codes < x.levels, codes + (start - own.start), levels)
            own_terms.append((codes, None if own.effect else values))
            start += own.size
        own_terms += [(codes + start, values) for codes, values in extra.terms()]
        return Design.of_terms(x.dense, own_terms, levels)

    def total(self, group: Group, divisor: float = 1.0, exact: bool = False) -> AbsorbedGram:
        """See `GramSum.total`. The baselines get no ridge if the sums must be ``exact``."""

        def pooled(sums: Tensor) -> Tensor:
            return group.total(sums).cpu().div_(divisor)

        size = len(self._border)
        crossed = pooled(self._crossed[:, :size].contiguous())
        # E adds up to 1, so its sums by level are an effect's diagonal.
        diagonal = crossed[:, -self._extra :].sum(1)
        for own, part in zip(self._sets, diagonal.split(self._sizes), strict=True):
            if not own.effect:
                part.copy_(pooled(self._squares[own]))
            elif not exact:
                part[-1] += _BASELINE_RIDGE * part.sum()
        border = finish_gram(pad(pooled(self._gram[:size, :size]), (0, 1, 0, 1)))
        first = self._sizes[0]
        with_first, between = (sums.total(group) for sums in self._pairs)
        for matrix in (with_first, between):
            matrix.data /= divisor
        blocks = Blocks(
            diagonal[:first],
            with_first.T,
            crossed[:first],
            between + diagonal_matrix(diagonal[first:].numpy()),
            crossed[first:],
            border,
            self._sizes[1:],
        )
        dense = self._dense
        sets = [[own.start + dense, own.stop + dense, int(own.effect)] for own in self._sets]
        return AbsorbedGram(blocks, sets, self._border, dense, self._extra)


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
