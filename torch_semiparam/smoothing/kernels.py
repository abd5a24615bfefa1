"""Kernels: Epanechnikov's of order 2, 4, 6 and 8, the Gaussian, and a user's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import Array, is_plain, library

ORDERS = (2, 4, 6, 8)
Function = Callable[[Tensor], Tensor]

_FURTHEST = 16  # bandwidths; the cost of a convolution grows with the square of the reach
_NEGLIGIBLE = 1e-6  # of a kernel's peak: far below the error of binning
_NUDGE = 1e-5  # the step of a central difference, near the best for float64


@dataclass(frozen=True, eq=False)
class Kernel:
    """K and K', which are zero outside ``(−reach, reach)``. ``signed``: K is negative in places."""

    value: Function
    slope: Function
    reach: float
    signed: bool

    def __call__(self, u: Tensor, derivative: bool = False) -> Tensor:
        return self.slope(u) if derivative else self.value(u)

    @cached_property
    def absolute(self) -> Kernel:
        """The kernel ``|K|``."""
        return Kernel(
            lambda u: self.value(u).abs(),
            lambda u: self.slope(u) * self.value(u).sign(),
            self.reach,
            signed=False,
        )


def check_order(order: int) -> None:
    if order not in ORDERS:
        raise ValueError(f"the kernel's order must be one of {ORDERS}, not {order!r}")


@cache
def _coefficients(order: int) -> tuple[float, ...]:
    """Return the polynomial P in ``K(u) = (1 − u²) P(u²)``, lowest power first.

    It is the one whose kernel integrates to 1 and whose even moments below ``order`` vanish.
    """
    check_order(order)
    powers = np.arange(0, order, 2)
    total = powers[:, None] + powers
    moments = 2 / (total + 1) - 2 / (total + 3)  # ∫ u^total (1 − u²) du
    return tuple(np.linalg.solve(moments, 1.0 * (powers == 0)).tolist())


def epanechnikov(u: Tensor, order: int, derivative: bool = False) -> Tensor:
    """Return ``K(u)``, or ``K'(u)``; both are zero outside (−1, 1).

    >>> round(float(epanechnikov(torch.tensor(0.0), 6)) * 256)
    525
    """
    factor = _coefficients(order)
    expanded = [a - b for a, b in zip((*factor, 0.0), (0.0, *factor), strict=True)]
    if derivative:
        expanded = [2 * power * a for power, a in enumerate(expanded)][1:]
    inside = (u.numpy() if is_plain(u) and u.dim() and u.dtype == torch.float64 else u).clip(-1, 1)
    square = inside * inside
    value: Array = expanded[-1]
    for coefficient in reversed(expanded[:-1]):
        value = value * square + coefficient
    value = library(inside).where(square < 1, value * inside if derivative else value, 0.0)
    return value if isinstance(value, Tensor) else torch.from_numpy(value)


def _gaussian(u: Tensor) -> Tensor:
    return torch.exp(-u.square() / 2)


@cache
def kernel_of(given: int | str | Function) -> Kernel:
    """Return the kernel that an order, the name ``"gaussian"`` or a function stands for."""
    if callable(given):
        return _from_function(given)
    if given == "gaussian":
        return _from_function(_gaussian)
    if isinstance(given, str):
        raise ValueError(f"kernel must be 'gaussian' or a function of a tensor, not {given!r}")
    check_order(given)
    value = partial(epanechnikov, order=int(given))
    return Kernel(value, partial(value, derivative=True), 1.0, signed=given > 2)


def _from_function(function: Function) -> Kernel:
    """Make a kernel of ``function``: cut off where negligible, and scaled to integrate to 1."""
    u = torch.arange(-_FURTHEST * 256, _FURTHEST * 256 + 1, dtype=torch.float64, device="cpu") / 256
    with torch.no_grad():
        values = torch.as_tensor(function(u)).double()
    if values.shape != u.shape or not bool(values.isfinite().all()) or not values.sum() > 0:
        raise ValueError("a kernel must give a finite value for each u, and a positive integral")
    if not torch.allclose(values, values.flip(0), atol=_NEGLIGIBLE * float(values.max())):
        raise ValueError("a kernel must be symmetric: K(−u) = K(u)")
    reach = float(u[values.abs() > _NEGLIGIBLE * values.max()].max()) + 1 / 256
    area = float(values.sum()) / 256

    def value(u: Tensor) -> Tensor:
        return torch.where(u.abs() < reach, function(u.clamp(-reach, reach)) / area, 0.0)

    def slope(u: Tensor) -> Tensor:
        return (value(u + _NUDGE) - value(u - _NUDGE)) / (2 * _NUDGE)

    return Kernel(value, slope, reach, signed=bool((values < 0).any()))
