"""The link and the loss in the middle of a run, for validation, checkpoints and pictures."""

import math

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch
from torch_semiparam.equation.spline import Spline, bin_rows, fit_spline
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.smoothing.scale import Collapsed
from torch_semiparam.smoothing.table import interpolate

_ROWS = 1 << 16  # of a table: their link's noise adds under 0.1% to a validation loss


def running_link(optimizer: KMBGD, coefficients: Tensor) -> Spline | None:
    """Fit the link to a sample of the rows; return None while there are none.

    Under DDP every process must call it.
    """
    online = optimizer.online
    rows = online.rows() if online and online.reservoir.rows else optimizer.rows
    if rows is None:
        return None
    try:
        binned = bin_rows(rows.sample(_ROWS), coefficients)
    except Collapsed:
        return None
    return fit_spline(binned, optimizer.equation.family if optimizer.equation else None)


def running_loss(optimizer: KMBGD, free: Tensor) -> float:
    """Return the mean squared error on a sample, or in one pass on the last minibatch; else NaN.

    Under DDP every process must call it.
    """
    if optimizer.rows is None:
        return optimizer.report.loss
    coefficients = torch.cat([optimizer.head.sign.double(), free.to(optimizer.head.sign.device)])
    if (link := running_link(optimizer, coefficients)) is None:
        return math.nan

    def sums(block: Batch) -> Tensor:
        index = (block.x.matvec(coefficients) - link.binned.location) / link.binned.scale
        squares = block.weighted((block.y - interpolate(link.table, index)).square())
        return torch.stack([squares.sum(), block.total_weight()])

    squares, weight = optimizer.rows.sample(_ROWS).total(sums)
    return float(squares / weight)
