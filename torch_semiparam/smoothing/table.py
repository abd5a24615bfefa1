"""A table of fixed size over the whole line, in which the fitted link is kept."""

import numpy as np
import torch
from torch import Tensor

KNOTS = 4097  # 500 to a scale at the centre, so that reading between them is exact to about 1e-7
BEND = 4.0  # scales from the centre at which the knots are four times as far apart

_BOUNDED = np.linspace(-1, 1, KNOTS).clip(1 / (KNOTS - 1) - 1, 1 - 1 / (KNOTS - 1))
POINTS = BEND * _BOUNDED / (1 - np.abs(_BOUNDED))  # see `knot_points`


def knot_position(standardised: Tensor) -> Tensor:
    """Map the whole line onto [0, KNOTS − 1], so that a table covers any tail."""
    half = (KNOTS - 1) / 2
    return (standardised / (standardised.abs() + BEND) + 1) * half


def knot_points(like: Tensor) -> Tensor:
    """Return the standardised index at each knot, with the infinite ends half a knot in."""
    return torch.tensor(POINTS, dtype=like.dtype, device=like.device)


def interpolate(table: Tensor, standardised: Tensor) -> Tensor:
    """Read a table of KNOTS values at any standardised index; NaN stays NaN."""
    position = knot_position(standardised.clamp(-1e9, 1e9))
    # Clamped as integers too, because NaN converts to anything.
    knot = position.detach().long().clamp(0, KNOTS - 2)
    low = table[knot]
    return low + (position - knot) * (table[knot + 1] - low)


def nearest_knot(index: Tensor, location: float, scale: float) -> Tensor:
    return knot_position((index - location).div_(scale)).add_(0.5).long().clamp_(0, KNOTS - 1)
