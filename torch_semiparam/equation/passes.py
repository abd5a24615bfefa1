"""The passes over a table that a fit is made of, each as a compiled loop and in torch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core import fused
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.smoothing.nodes import Grid, Location, Nodes
from torch_semiparam.smoothing.table import BEND, KNOTS, nearest_knot

T = TypeVar("T")

_MOST_KEPT = 1 << 25  # rows whose index is kept between passes, at 8 bytes each


@dataclass(frozen=True, eq=False)
class IndexedRows:
    """Rows with their index ``X β``, which is ``kept`` for this process's rows or formed anew."""

    rows: Rows
    coefficients: Tensor
    kept: Tensor | None = None

    def blocks(self) -> Iterator[tuple[Batch, Tensor]]:
        return self._with_index(self.rows.blocks())

    def spans(self) -> Iterator[tuple[Batch, Tensor]]:
        """See `Rows.spans`."""
        return self._with_index(self.rows.spans())

    def _with_index(self, blocks: Iterable[Batch]) -> Iterator[tuple[Batch, Tensor]]:
        start, kept = 0, self.kept
        for block in blocks:
            if kept is None:
                yield block, block.x.matvec(self.coefficients)
            else:
                yield block, kept[start : start + len(block)]
            start += len(block)

    def knot_sums(self, location: float, scale: float) -> Tensor:
        """Return ``(6, KNOTS)`` sums of 1, s, s y, s², s² y and s² y², for sampling weights s."""
        sums = self.coefficients.new_zeros(6, KNOTS)
        for block, index in self.spans():
            y, weight = block.y, block.weight
            if block.frequency is None and (loops := fused.loops_over(block.x)):
                by_row = [fused.vector(each) for each in (index, y, weight)]
                shape = KNOTS, 3 if weight is None else 6
                own = fused.over_rows(loops.bin_knots, by_row, (location, scale, BEND), shape)[0].T
            else:
                term = block.weighted(y)
                count = torch.ones_like(y) if block.frequency is None else block.frequency
                values = [count, term, block.counted_once(term * term)]
                if weight is not None:
                    values += [weight, *block.counted_once(weight * torch.stack([weight, term]))]
                knot = nearest_knot(index, location, scale).expand(len(values), -1)
                own = y.new_zeros(len(values), KNOTS).scatter_add_(1, knot, torch.stack(values))
            sums += own[[0, 0, 1, 0, 1, 2] if weight is None else [0, 3, 1, 4, 5, 2]]
        return self.rows.group.total(sums)


class MomentSums(NamedTuple):
    """The raw sums behind `Moments`, laid out by `Design.add_gram` and `Design.add_grouped`."""

    grams: Tensor
    by_node: Tensor
    totals: Tensor


@dataclass(frozen=True, eq=False)
class PlacedRows:
    """Rows among the ``nodes``, which measure the index from ``offset``.

    ``tables`` are a and b at the nodes, from which a row's residual is ``r = s (a − b y)``.

    Attributes:
        box: ``(2, d)``, the bounds outside which a row is trimmed.
    """

    indexed: IndexedRows
    nodes: Nodes
    offset: float
    box: Tensor | None

    @classmethod
    def binned(
        cls, rows: Rows, coefficients: Tensor, nodes: Nodes, offset: float, box: Tensor | None
    ) -> tuple[PlacedRows, Tensor]:
        """Form the index, and share s and s y between each row's nodes: ``(2, nodes)``."""
        sums, indices = coefficients.new_zeros(2, nodes.size), []
        on_grid = isinstance(nodes, Grid)
        for block in rows.spans() if on_grid else rows.blocks():
            if isinstance(nodes, Grid) and (loops := fused.loops_over(block.x)):
                index = torch.from_numpy(np.empty(len(block)))  # NumPy asks for huge pages
                shared = fused.vector(pad(coefficients.detach(), (0, 1))), *_grid(nodes, offset)
                shape = (nodes.size + 1, 2)
                [own] = fused.over_rows(loops.bin_index, _by_row(block, index), shared, shape)
                sums += own[:-1].T
            else:
                index = block.x.matvec(coefficients)
                values = torch.stack([block.row_weights(), block.weighted(block.y)])
                sums += nodes.locate(index - offset).collect(values, nodes.size)
            if len(rows) <= _MOST_KEPT:
                indices.append(index.detach())
        kept = torch.cat(indices) if len(indices) > 1 else next(iter(indices), None)
        placed = cls(IndexedRows(rows, coefficients, kept), nodes, offset, box)
        return placed, rows.group.total(sums)

    def located(self) -> Iterator[tuple[Batch, Location]]:
        """Yield this process's blocks, with their rows' places among the nodes."""
        return ((block, self._locate(index)) for block, index in self.indexed.blocks())

    def each(self, work: Callable[[Batch, Location], T]) -> Iterator[T]:
        """Yield ``work`` of each block and its places; see `Rows.each`."""
        return self.indexed.rows.each(
            lambda own: work(own[0], self._locate(own[1])), self.indexed.blocks()
        )

    def score_sums(self, tables: Tensor) -> Tensor:
        """Return ``Σ r x`` over the rows that are not trimmed."""
        sums = torch.zeros_like(self.indexed.coefficients)
        for block, index, loops in self._pieces(True):
            if loops:
                by_row, shape = _by_row(block, index), (len(sums) + 1,)
                sums += fused.over_rows(loops.score, by_row, self._lookup(tables), shape)[0][:-1]
            else:
                residual = residuals(block, self._locate(index), tables)
                inside = within(self.box, block.x.dense)
                sums += block.x.rmatvec(residual if inside is None else residual * inside)
        return self.indexed.rows.group.total(sums)

    def moment_sums(
        self, tables: Tensor, curve: Tensor, stride: int, centre: Tensor, variance: Tensor | None
    ) -> MomentSums:
        """Sum what `Moments` needs, with each row at the nearest of every ``stride``-th node.

        The grams are of ``x − centre`` under ``curve``, which is given at those nodes, and under
        r².

        Args:
            variance: at those nodes, the paper's stand-in for ``(a − b y)²``.
        """
        size, nodes = len(self.indexed.coefficients) + 1, len(curve)
        grams, totals = curve.new_zeros(2, size, size), curve.new_zeros(2, nodes)
        by_node = curve.new_zeros(2 if variance is None else 4, nodes, size).mT
        few_levels = size - len(centre) <= fused.MOST_LEVELS
        compiled = variance is None and few_levels and self.indexed.rows.probe.frequency is None
        for block, index, loops in self._pieces(compiled):
            if loops:
                shared = *self._lookup(tables), fused.vector(curve), stride, fused.vector(centre)
                dense, padded = len(centre), len(centre) // 4 * 4 + 4
                shapes = (2, size, size), (2, nodes, padded + (size - dense) * (size > dense + 1))
                upper, own = fused.over_rows(
                    loops.moments, _by_row(block, index), shared, *shapes, effort=4
                )
                grams += upper
                by_node[:, :dense] += own[..., :dense].mT
                by_node[:, dense : dense + own.shape[2] - padded] += own[..., padded:].mT
                totals += own[..., dense]
                continue
            location = self._locate(index)
            node, x = location.nearest(stride), block.x.shifted(centre)
            if variance is None:
                square = residuals(block, location, tables).square_()
            else:
                square = block.weighted(block.weighted(variance[node]))
            weight, square = block.row_weights(), block.counted_once(square)
            totals[0].scatter_add_(0, node, weight)
            totals[1].scatter_add_(0, node, square)
            kept, inside = block.weight, within(self.box, block.x.dense)
            if inside is not None:
                kept, square = weight * inside, square * inside
            own = curve.index_select(0, node)
            x.add_gram(grams[0], own if kept is None else own * kept)
            x.add_gram(grams[1], square)
            x.add_grouped(by_node[0], node, kept)
            x.add_grouped(by_node[1], node, square)
            if variance is not None:
                x.add_grouped(by_node[2], node, block.weight)
                x.add_grouped(by_node[3], node, block.weighted(block.y))
        return MomentSums(*map(self.indexed.rows.group.total, (grams, by_node, totals)))

    def _locate(self, index: Tensor) -> Location:
        return self.nodes.locate(index - self.offset)

    def _pieces(self, has_loop: bool) -> Iterator[tuple[Batch, Tensor, Any]]:
        """Yield the rows and their index, with the compiled loops if they serve, or None."""
        if has_loop and self.box is None and isinstance(self.nodes, Grid):
            return ((b, index, fused.loops_over(b.x)) for b, index in self.indexed.spans())
        return ((block, index, None) for block, index in self.indexed.blocks())

    def _lookup(self, tables: Tensor) -> tuple[float, float, np.ndarray]:
        """Return the grid, and each node's values and rises, as the compiled loops read them."""
        assert isinstance(self.nodes, Grid)
        values = tables.detach().numpy()
        both = np.zeros((4, self.nodes.size))
        both[:2], both[2:, :-1] = values, values[:, 1:] - values[:, :-1]
        return *_grid(self.nodes, self.offset), both.T.copy()


def residuals(block: Batch, location: Location, tables: Tensor) -> Tensor:
    """Return each row's ``s (a − b y)``, from ``tables`` of a and b at the nodes."""
    fitted, weight = location.read(tables)
    return block.weighted(fitted.addcmul_(weight, block.y, value=-1))


def within(box: Tensor | None, dense: Tensor) -> Tensor | None:
    """Flag the rows that lie inside the box; return None if there is none."""
    return None if box is None else ((dense >= box[0]) & (dense <= box[1])).all(1)


def _grid(grid: Grid, offset: float) -> tuple[float, float]:
    return grid.origin + offset, 1 / grid.step


def _by_row(block: Batch, index: Tensor) -> list[np.ndarray]:
    return [*fused.arrays(block.x), *map(fused.vector, (block.y, block.weight, index))]
