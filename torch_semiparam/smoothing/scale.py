"""The location and scale of an index, and the grid that covers it."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import host, silent
from torch_semiparam.smoothing.nodes import CELLS_PER_BANDWIDTH, Grid

REACH = 100  # scales from the median; a wild row must not stretch the grid
_MARGIN = 2  # scales beyond a sample, where the rows it missed are too sparse to count
_IQR_OF_NORMAL = 1.349
_SHARES = (0.1, 0.25, 0.75, 0.9)  # the outer deciles and quartiles
_HEAP = 0.2  # a share of the rows tied at one value, past which the quartiles measure the tie


class Collapsed(ArithmeticError):
    """The index is constant or not finite, so that nothing can be smoothed along it."""


@silent
def sample_spread(index: Tensor, robust: bool) -> tuple[float, float]:
    """Return the median and the robust scale of some values, or their mean and deviation."""
    values = host(index)
    n = len(values)
    mean = values.sum() / n
    deviation = math.sqrt(np.square(values - mean).sum() / (n - 1)) if n > 1 else 0.0
    if not 0 < deviation < math.inf or values.min() == values.max():
        raise Collapsed("the index is constant or not finite")
    if not robust:
        return float(mean), deviation
    values = np.sort(values)
    middle = float(values[(n - 1) // 2])
    # Many rows can tie at the median, as when most covariates are zero.
    if values.searchsorted(middle, "right") - values.searchsorted(middle) > _HEAP * n:
        values = values[values != middle]
    return middle, _robust(deviation, [float(values[int(s * len(values))]) for s in _SHARES])


@silent
def binned_scale(grid: Grid, mass: Tensor, robust: bool) -> float:
    """Return the index's scale from the nodes' shares of the rows; NaN if many rows tie."""
    shares, cells = host(mass), np.arange(float(grid.size))
    deviation = float((shares * np.square(cells - (shares * cells).sum())).sum()) ** 0.5 * grid.step
    if not robust:
        return deviation
    if not largest_heap(mass) <= _HEAP:
        return math.nan
    below = shares.cumsum()
    node = below.searchsorted(_SHARES)
    return _robust(
        deviation, ((node - (below[node] - _SHARES) / shares[node]) * grid.step).tolist()
    )


def largest_heap(mass: Tensor) -> float:
    """Return the greatest share of the rows tied at one value, which lies on two nodes."""
    shares = host(mass)
    return float((shares[1:-2] + shares[2:-1]).max())


def _robust(deviation: float, points: list[float]) -> float:
    """Return ``min(sd, IQR / 1.349)``, from the quantiles at ``_SHARES``.

    The deciles take the quartiles' place only where half the rows nearly tie.
    """
    spread = max((points[2] - points[1]) / _IQR_OF_NORMAL, (points[3] - points[0]) / 8)
    return min(deviation, spread) if spread > 0 else deviation


def covering_grid(
    index: Tensor, robust: bool, rate: float, span: Tensor | None = None
) -> tuple[Grid, float]:
    """Return a grid for a bandwidth near ``rate · scale``, and that scale, from a sample.

    Args:
        span: other values of the index that it must cover.
    """
    middle, scale = sample_spread(index, robust)
    least, most = map(float, (index if span is None else torch.cat([index, span])).aminmax())
    low = max(least - _MARGIN * scale, middle - REACH * scale)
    high = min(most + _MARGIN * scale, middle + REACH * scale)
    step = rate * scale / CELLS_PER_BANDWIDTH
    return Grid(low, step, 4 * math.ceil((high - low) / step / 4) + 1), scale
