"""The location and scale of an index, and the grid that covers it."""

import math

import torch
from torch import Tensor

from torch_semiparam.nn.nodes import CELLS_PER_BANDWIDTH, Grid

_REACH = 100  # scales from the median; a wild row must not stretch the grid
_MARGIN = 2  # scales beyond a sample, where the rows it missed are too sparse to count
_IQR_OF_NORMAL = 1.349


class Collapsed(ArithmeticError):
    """The index is constant or not finite, so that nothing can be smoothed along it."""


def sample_spread(index: Tensor, robust: bool) -> tuple[float, float]:
    """The median and the scale of some values of the index."""
    n = len(index)
    deviation = float(index.std()) if n > 1 else 0.0
    if not 0 < deviation < math.inf:
        raise Collapsed("the index is constant or not finite")
    if not robust:
        return float(index.mean()), deviation
    low, middle, high = (float(index.kthvalue(k * n // 4 + 1).values) for k in (1, 2, 3))
    return middle, _robust(deviation, high - low)


def binned_scale(grid: Grid, mass: Tensor, robust: bool) -> float:
    """The scale of all rows, from their shares ``mass`` of the grid's nodes."""
    points = grid.points(mass)
    deviation = float(mass @ (points - mass @ points).square()) ** 0.5
    if not robust:
        return deviation
    below, shares = mass.cumsum(0), mass.new_tensor([0.25, 0.75])
    node = torch.searchsorted(below, shares)
    low, high = (node - (below[node] - shares) / mass[node]).tolist()
    return _robust(deviation, (high - low) * grid.step)


def _robust(deviation: float, quartile_range: float) -> float:
    # Where half of the rows tie, the quartiles say nothing; binning leaves them up to a cell apart.
    if quartile_range <= 0:
        return deviation
    return min(deviation, quartile_range / _IQR_OF_NORMAL)


def covering_grid(index: Tensor, robust: bool, rate: float) -> tuple[Grid, float]:
    """A grid for a bandwidth near ``rate · scale``, and that scale, from a sample of the index."""
    middle, scale = sample_spread(index, robust)
    least, most = (float(end) for end in index.aminmax())
    low = max(least - _MARGIN * scale, middle - _REACH * scale)
    high = min(most + _MARGIN * scale, middle + _REACH * scale)
    step = rate * scale / CELLS_PER_BANDWIDTH
    return Grid(low, step, 4 * math.ceil((high - low) / step / 4) + 1), scale
