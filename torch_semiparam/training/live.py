"""The link in the middle of a run, for validation, checkpoints and pictures."""

from torch import Tensor

from torch_semiparam.equation.spline import Spline, bin_rows, fit_spline
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.smoothing.scale import Collapsed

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
