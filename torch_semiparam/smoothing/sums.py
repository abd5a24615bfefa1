"""Kernel sums ``Σ_j K(q_i − z_j) t_j``: over all pairs, on a lattice, or by linear binning.

Points are in units of the bandwidth. Binning follows Fan and Marron (1994), "Fast implementations
of nonparametric curve estimators".
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torch_semiparam.core.host import SMALL_PRODUCT, Array
from torch_semiparam.smoothing.kernels import Kernel
from torch_semiparam.smoothing.nodes import CELLS_PER_BANDWIDTH, Location

_KERNEL_BLOCK = 1 << 18  # entries of the exact kernel matrix that exist at a time
_BLOCK = 16  # nodes that one window of a convolution gives; more would multiply more zeros
_MOST_BANDWIDTHS = 256  # a wider span of points has its empty stretches cut out of the grid


def exact_sums(query: Tensor, index: Tensor, terms: Tensor, kernel: Kernel, slope: bool) -> Tensor:
    """Sum over all pairs in bounded memory: ``(*batch, m, n)`` terms give ``(*batch, m, q)``."""

    def block(part: Tensor, index: Tensor, terms: Tensor) -> Tensor:
        return terms @ kernel(part.unsqueeze(-2) - index.unsqueeze(-1), slope)

    if torch.compiler.is_compiling():  # a traced graph must not depend on the number of rows
        return block(query, index, terms)
    parts = query.split(max(1, _KERNEL_BLOCK // index.numel()), -1)
    recorded = torch.is_grad_enabled() and any(t.requires_grad for t in (query, index, terms))
    # Keeping every block for the backward pass is quadratic.
    if recorded and len(parts) > 1 and not is_transformed():
        return torch.cat(
            [checkpoint(block, p, index, terms, use_reentrant=False) for p in parts], -1
        )
    return torch.cat([block(part, index, terms) for part in parts], -1)


def binned_sums(query: Tensor, index: Tensor, terms: Tensor, kernel: Kernel, slope: bool) -> Tensor:
    """Approximate `exact_sums` by linear binning, in time linear in the rows."""
    if index.dim() > 1:
        problems = zip(query, index, terms, strict=True)
        return torch.stack([binned_sums(*problem, kernel, slope) for problem in problems])
    points = torch.cat([index, query])
    whole = points.detach().floor()
    packed = whole - whole.min()
    if largest(packed) > _MOST_BANDWIDTHS:
        # Points this many bandwidths apart no longer interact, so a longer gap can shrink to it.
        apart = math.ceil(kernel.reach) + 2
        ordered, order = whole.sort()
        packed = ordered.diff(prepend=ordered[:1]).clamp(max=apart).cumsum(0)[order.argsort()]
    position = (points - whole + packed) * CELLS_PER_BANDWIDTH
    nodes = (int(largest(packed)) + 1) * CELLS_PER_BANDWIDTH + 1
    sums = Location.at(position[: len(index)]).collect(terms, nodes)
    smoothed = convolve(sums, CELLS_PER_BANDWIDTH, kernel, slope)
    return Location.at(position[len(index) :]).read(smoothed)


def convolve(sums: Array, cells: float, kernel: Kernel, slope: bool = False) -> Array:
    """Return ``Σ_j K((i − j) / cells) sums_j`` along the last axis, or the same with K'.

    A banded matrix product, unlike an FFT, leaves exact zeros where no row is near.
    """
    if isinstance(sums, np.ndarray):
        return _convolve_array(sums, _narrow_band(cells, kernel, slope))
    band = _band(cells, kernel, slope).to(sums)
    reach, size = band.shape[1], sums.shape[-1]
    windows = pad(sums, (reach, reach + -size % reach)).unfold(-1, 3 * reach, reach)
    product = windows.reshape(-1, 3 * reach) @ band
    return product.reshape(*sums.shape[:-1], -1)[..., :size]


def _convolve_array(sums: np.ndarray, band: np.ndarray) -> np.ndarray:
    """Convolve in NumPy, with one matrix product and no copy of the windows.

    The rows of ``sums`` are laid end to end with zeros between them. Windows that do not overlap
    then form a matrix as they lie in memory. Strides are in bytes of float64.
    """
    (window, block), size = band.shape, sums.shape[-1]
    margin = (window - block) // 2
    total, most = sums.size // size * (size + margin), max(1, SMALL_PRODUCT // band.size)
    strips = -(-total // (most * window))
    height = -(-total // (strips * window))
    padded, out = np.zeros((strips * height + 1) * window), np.empty(strips * height * window)
    padded[margin : margin + total].reshape(-1, size + margin)[:, :size] = sums.reshape(-1, size)
    shape = strips, window // block, height
    strides = 8 * height * window, 8 * block, 8 * window, 8
    windows = np.ndarray((*shape, window), buffer=padded, strides=strides)
    np.matmul(windows, band, out=np.ndarray((*shape, block), buffer=out, strides=strides))
    return out[:total].reshape(*sums.shape[:-1], -1)[..., :size]


@lru_cache(maxsize=8)
def _narrow_band(cells: float, kernel: Kernel, slope: bool) -> np.ndarray:
    """Return the ``(window, _BLOCK)`` matrix from a window's sums to its middle nodes' results."""
    half = _BLOCK // 2
    margin = math.ceil((cells * kernel.reach - (0.5 if slope else 1)) / half) * half
    lags = np.arange(margin + _BLOCK - 1.0, -margin - _BLOCK, -1)
    taps = _taps(torch.from_numpy(lags), cells, kernel, slope).contiguous().numpy()
    shape, last = (2 * margin + _BLOCK, _BLOCK), 8 * (_BLOCK - 1)
    return np.ndarray(shape, buffer=taps, offset=last, strides=(8, -8)).copy()


def _band(cells: float, kernel: Kernel, slope: bool) -> Tensor:
    # What is made under a function transform is not valid after it.
    make = _make_band.__wrapped__ if is_transformed() else _make_band
    return make(cells, kernel, slope)


@lru_cache(maxsize=8)
def _make_band(cells: float, kernel: Kernel, slope: bool) -> Tensor:
    """Return the ``(3 reach, reach)`` matrix from a window's sums to its middle third's results."""
    reach = math.ceil(cells * kernel.reach)
    with torch.inference_mode(False):  # a cached tensor may later be saved for a backward pass
        lags = torch.arange(2 * reach - 1, -2 * reach, -1, dtype=torch.float64, device="cpu")
        return _taps(lags, cells, kernel, slope).unfold(0, reach, 1).flip(1)


def _taps(lags: Tensor, cells: float, kernel: Kernel, slope: bool) -> Tensor:
    """Return the convolution's weights at ``lags``, which are counted in cells."""
    if not slope:
        return kernel(lags / cells).detach().double()
    # K' jumps at its ends; its mean over a cell keeps the taps' sum and first moment right.
    return (kernel((lags + 0.5) / cells) - kernel((lags - 0.5) / cells)).detach().double() * cells


def is_transformed() -> bool:
    """Whether this runs under ``vmap``, ``grad`` or another of torch's function transforms."""
    return torch._C._are_functorch_transforms_active()


def largest(values: Array) -> float:
    """Return the greatest of ``values``; under ``vmap``, over all the problems that it maps."""
    if isinstance(values, np.ndarray):
        return float(values.max())
    return float(_Largest.apply(values.detach()) if is_transformed() else values.detach().max())


class _Largest(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.max()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(_: Any, axes: Any, values: Tensor) -> tuple[Tensor, None]:
        return _Largest.apply(values), None
