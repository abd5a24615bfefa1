"""Epanechnikov kernels of order 2, 4, 6 and 8."""

from functools import cache

import torch
from torch import Tensor

ORDERS = (2, 4, 6, 8)


def check_order(order: int) -> None:
    if order not in ORDERS:
        raise ValueError(f"the kernel's order must be one of {ORDERS}, not {order!r}")


@cache
def _coefficients(order: int) -> tuple[float, ...]:
    """The polynomial P in ``K(u) = (1 − u²) P(u²)``, lowest power first.

    It is the one whose kernel integrates to 1 and whose even moments below ``order`` vanish.
    """
    check_order(order)
    powers = torch.arange(0, order, 2, dtype=torch.float64, device="cpu")
    total = powers[:, None] + powers
    moments = 2 / (total + 1) - 2 / (total + 3)  # ∫ u^total (1 − u²) du
    return tuple(torch.linalg.solve(moments, (powers == 0).double()).tolist())


def epanechnikov(u: Tensor, order: int, derivative: bool = False) -> Tensor:
    """``K(u)``, or ``K'(u)``; both are zero outside (−1, 1).

    >>> round(float(epanechnikov(torch.tensor(0.0), 6)) * 256)
    525
    """
    factor = _coefficients(order)
    expanded = [a - b for a, b in zip((*factor, 0.0), (0.0, *factor), strict=True)]
    if derivative:
        expanded = [2 * power * a for power, a in enumerate(expanded)][1:]
    inside = u.clamp(-1, 1)
    square = inside * inside
    value = torch.full_like(square, expanded[-1])
    for coefficient in reversed(expanded[:-1]):
        value = value * square + coefficient
    return torch.where(square < 1, value * inside if derivative else value, 0.0)
