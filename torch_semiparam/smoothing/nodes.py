"""Kernel sums, taken at nodes: rows are added to nodes, nodes are convolved, rows read them back.

On a `Grid` this is linear binning, at a cost linear in the rows, and the nodes' sums add across
blocks and processes. With `ExactNodes` every row is its own node and nothing is approximated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torch_semiparam.smoothing.kernels import epanechnikov

CELLS_PER_BANDWIDTH = 64
_KERNEL_BLOCK = 1 << 18  # entries of the exact kernel matrix that exist at a time


@dataclass(frozen=True)
class Location:
    """Where rows lie: ``fraction`` of the way from node ``cell`` to the next. Both are ``(n,)``."""

    cell: Tensor
    fraction: Tensor

    @classmethod
    def at(cls, position: Tensor) -> Location:
        """From non-negative positions, counted in cells."""
        return cls(position.detach().long(), position.frac())

    def nearest(self, stride: int = 1) -> Tensor:
        """The nearest among every ``stride``-th node."""
        position = self.cell + self.fraction
        return (position if stride == 1 else position.div_(stride)).add_(0.5).long()

    def collect(self, values: Tensor, nodes: int) -> Tensor:
        """Share ``values``, of shape ``(m, n)``, between each row's two nodes: ``(m, nodes)``."""
        cell = self.cell.expand(values.shape[0], -1)
        zeros = values.new_zeros(values.shape[0], nodes)
        upper = zeros.scatter_add(1, cell, values * self.fraction)
        return zeros.scatter_add(1, cell, values) - upper + pad(upper[:, :-1], (1, 0))

    def read(self, tables: Tensor) -> Tensor:
        """Interpolate ``tables``, of shape ``(m, nodes)``, at the rows: ``(m, n)``."""
        cell = self.cell.expand(tables.shape[0], -1)
        rises = pad(tables.diff(dim=1), (0, 1))
        return tables.gather(1, cell).addcmul_(rises.gather(1, cell), self.fraction)


@dataclass(frozen=True)
class Grid:
    """``size`` nodes, ``step`` apart from ``origin`` on. Rows beyond them go to the end nodes."""

    origin: float
    step: float
    size: int

    def points(self, like: Tensor) -> Tensor:
        counted = torch.arange(self.size, dtype=like.dtype, device=like.device)
        return self.origin + self.step * counted

    def locate(self, index: Tensor) -> Location:
        position = (index - self.origin).div_(self.step).clamp_(0, self.size - 1)
        return Location.at(position.nan_to_num_(0.0))

    def thinned(self, stride: int) -> Grid:
        """Every ``stride``-th node; ``size − 1`` must be a multiple of it."""
        return Grid(self.origin, self.step * stride, (self.size - 1) // stride + 1)

    def kernel_sums(
        self, sums: Tensor, bandwidth: float, order: int, slope: bool = False
    ) -> Tensor:
        """``Σ_j K_h(z − z_j) sums_j`` at each node z, or its derivative in z.

        The end nodes hold rows that may be far away, and count for nothing.
        """
        inner = pad(sums[..., 1:-1], (1, 1))
        return convolve(inner, bandwidth / self.step, order, slope) / bandwidth ** (1 + slope)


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

    def kernel_sums(
        self, sums: Tensor, bandwidth: float, order: int, slope: bool = False
    ) -> Tensor:
        scaled = self.index / bandwidth
        return exact_sums(scaled, scaled, sums, order, slope) / bandwidth ** (1 + slope)


Nodes = Grid | ExactNodes


def convolve(sums: Tensor, cells: float, order: int, slope: bool = False) -> Tensor:
    """``Σ_j K((i − j) / cells) sums_j`` along the last axis, or the same with K'.

    A banded matrix product, unlike an FFT, leaves exact zeros where no row is near.
    """
    band = _band(cells, order, slope).to(sums)
    reach, size = band.shape[1], sums.shape[-1]
    windows = pad(sums, (reach, reach + -size % reach)).unfold(-1, 3 * reach, reach)
    product = windows.reshape(-1, 3 * reach) @ band
    return product.reshape(*sums.shape[:-1], -1)[..., :size]


@lru_cache(maxsize=8)
def _band(cells: float, order: int, slope: bool) -> Tensor:
    reach = math.ceil(cells)
    with torch.inference_mode(False):  # a cached tensor may later be saved for a backward pass
        lags = torch.arange(2 * reach - 1, -2 * reach, -1, dtype=torch.float64, device="cpu")
        if slope:
            # K' jumps at ±1; its mean over a cell keeps the taps' sum and first moment right.
            ahead = epanechnikov((lags + 0.5) / cells, order)
            taps = (ahead - epanechnikov((lags - 0.5) / cells, order)) * cells
        else:
            taps = epanechnikov(lags / cells, order)
        return taps.unfold(0, reach, 1).flip(1)


def exact_sums(query: Tensor, index: Tensor, sums: Tensor, order: int, slope: bool) -> Tensor:
    """``Σ_j K(query_i − index_j) sums_j`` for ``sums`` of shape ``(..., n)``, in bounded memory."""

    def block(part: Tensor, index: Tensor, sums: Tensor) -> Tensor:
        return sums @ epanechnikov(part - index[:, None], order, slope)

    parts = query.split(max(1, _KERNEL_BLOCK // len(index)))
    recorded = torch.is_grad_enabled() and any(t.requires_grad for t in (query, index, sums))
    if recorded and len(parts) > 1:  # keeping every block for the backward pass is quadratic
        return torch.cat(
            [checkpoint(block, p, index, sums, use_reentrant=False) for p in parts], -1
        )
    return torch.cat([block(part, index, sums) for part in parts], -1)
