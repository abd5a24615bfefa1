"""Nodes along the index: rows are added to nodes, nodes are smoothed, and rows read them back.

On a `Grid` this is linear binning, at a cost linear in the rows, and the nodes' sums add across
blocks and processes. With `ExactNodes` every row is its own node and nothing is approximated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.host import beside

# Binning then moves Ĝ by under 2e-4 at 99% of the rows.
CELLS_PER_BANDWIDTH = 64


@dataclass(frozen=True)
class Location:
    """Where rows lie: ``fraction`` of the way from node ``cell`` to the next. Both are ``(n,)``."""

    cell: Tensor
    fraction: Tensor

    @classmethod
    def at(cls, position: Tensor) -> Location:
        """Split non-negative positions, counted in cells, into cell and fraction."""
        return cls(position.detach().long(), position.frac())

    def nearest(self, stride: int = 1) -> Tensor:
        """Return each row's nearest node, counting only every ``stride``-th."""
        position = self.cell + self.fraction
        return (position if stride == 1 else position.div_(stride)).add_(0.5).long()

    def collect(self, values: Tensor, nodes: int) -> Tensor:
        """Share ``values``, of shape ``(m, n)``, between each row's two nodes: ``(m, nodes)``."""
        cell = self.cell.expand(values.shape[0], -1)
        zeros = values.new_zeros(values.shape[0], nodes)
        moved = values * self.fraction
        upper = zeros.scatter_add(1, cell, moved)
        return zeros.scatter_add(1, cell, values - moved) + pad(upper[:, :-1], (1, 0))

    def read(self, tables: Tensor) -> Tensor:
        """Interpolate ``tables``, of shape ``(m, nodes)``, at the rows: ``(m, n)``."""
        cell = self.cell.expand(tables.shape[0], -1)
        rises = pad(tables.diff(dim=1), (0, 1))
        return torch.addcmul(tables.gather(1, cell), rises.gather(1, cell), self.fraction)


@dataclass(frozen=True)
class Grid:
    """``size`` nodes, ``step`` apart from ``origin`` on. Rows beyond them go to the end nodes."""

    origin: float
    step: float
    size: int

    def points(self, like: Tensor) -> Tensor:
        return beside(self.origin + self.step * np.arange(float(self.size)), like).to(like.dtype)

    def locate(self, index: Tensor) -> Location:
        position = (index - self.origin).div_(self.step).clamp_(0, self.size - 1)
        return Location.at(position.nan_to_num_(0.0))

    def thinned(self, stride: int) -> Grid:
        """Return the grid of every ``stride``-th node; ``size − 1`` must be a multiple of it."""
        return Grid(self.origin, self.step * stride, (self.size - 1) // stride + 1)


@dataclass(frozen=True)
class ExactNodes:
    """One node at each value of ``index``, for rows that come as a single block."""

    index: Tensor

    @property
    def size(self) -> int:
        return len(self.index)

    def points(self, like: Tensor) -> Tensor:
        return self.index

    def locate(self, index: Tensor) -> Location:
        return Location(torch.arange(self.size, device=index.device), torch.zeros_like(index))

    def thinned(self, stride: int) -> ExactNodes:
        return self


Nodes = Grid | ExactNodes


def coarsened(sums: Tensor, stride: int) -> Tensor:
    """Share sums at a grid's nodes between every ``stride``-th of them, by linear binning."""
    if stride == 1:
        return sums
    lower, upper = (sums[..., :-1].unflatten(-1, (-1, stride)) @ _hats(stride, sums).T).unbind(-1)
    return torch.cat([lower, sums[..., -1:]], -1).add_(pad(upper, (1, 0)))


def refined(values: Tensor, stride: int) -> Tensor:
    """Interpolate values at every ``stride``-th node to all nodes: the transpose of `coarsened`."""
    if stride == 1:
        return values
    between = values.unfold(-1, 2, 1) @ _hats(stride, values)
    return torch.cat([between.flatten(-2), values[..., -1:]], -1)


def _hats(stride: int, like: Tensor) -> Tensor:
    """Return ``(2, stride)``: the shares of a cell's fine nodes in its lower and its upper end."""
    rise = np.arange(stride) / stride
    return beside(np.stack([1 - rise, rise]), like)
