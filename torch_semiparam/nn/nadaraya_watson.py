"""The kernel regression layer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from torch_semiparam.core.host import Array, aligned, host, is_plain, library, silent
from torch_semiparam.smoothing.kernels import Kernel, check_order, kernel_of
from torch_semiparam.smoothing.sums import (
    binned_sums,
    convolve,
    exact_sums,
    is_transformed,
    largest,
)

# The least share of Σ|K| that a kernel's negative lobes may leave in the denominator. Evenly spread
# rows leave two thirds, and at a third the fit of 0/1 values stays within [−1.05, 2.05].
_LEAST_UNCANCELLED = 1 / 3
# Points to a kernel's reach between which a lattice is convolved as it stands: fewer cannot
# resolve K', and more make the band matrix dearer than binning.
_LATTICE_CELLS = (2, 1024)

Summer = Callable[[Array, Kernel, bool], Array]  # (terms, kernel, derivative) to kernel sums


class NadarayaWatson(nn.Module):
    """Kernel regression of ``values`` on ``index``, in time linear in the rows.

    ``Ĝ(q) = mean_j K_h(q − z_j) y_j / max(mean_j K_h(q − z_j), c_f)``, with means weighted by w:
    equation (8) of Yao (2023).

    It is differentiable in every tensor it is given, the bandwidth included, and works under
    ``vmap``. Sums are float64; the result has the dtype of ``index``. A query with no row within
    the kernel's reach gives 0.

    Args:
        order: the order of the Epanechnikov kernel K: 2, 4, 6 or 8.
        kernel: in place of that, ``"gaussian"``, or any fixed, symmetric function of a tensor.
        floor: the paper's ``c_f``. Above order 2, K is negative in places, and the denominator can
            pass through 0 where rows are sparse. By default, wherever it falls under a third of
            the same mean with ``|K|``, the shortfall is made up with the fit under ``|K|``.
        exact: sum over all pairs, in quadratic time and bounded memory, rather than on a grid of
            64 cells a bandwidth. This is the mode that ``torch.export`` can trace.

    >>> z = torch.linspace(0, 1, 1001)
    >>> NadarayaWatson(order=2)(z, 2 * z, 0.1, query=torch.tensor([0.25, 0.5]))
    tensor([0.5000, 1.0000])
    """

    def __init__(
        self,
        order: int = 6,
        *,
        kernel: str | Callable[[Tensor], Tensor] | None = None,
        floor: float | None = None,
        exact: bool = False,
    ) -> None:
        super().__init__()
        check_order(order)
        if floor is not None and not floor > 0:
            raise ValueError(f"floor must be positive, not {floor}")
        self.order, self.kernel, self.floor, self.exact = order, kernel, floor, exact
        self._kernel()  # refuses one that cannot be used

    def extra_repr(self) -> str:
        name = getattr(self.kernel, "__name__", self.kernel)
        kernel = f"order={self.order}" if self.kernel is None else f"kernel={name}"
        return f"{kernel}, floor={self.floor}, exact={self.exact}"

    def _kernel(self, order: int | None = None) -> Kernel:
        return kernel_of(order or (self.order if self.kernel is None else self.kernel))

    @property
    def signed(self) -> bool:
        """Whether the kernel is negative in places."""
        return self._kernel().signed

    def forward(
        self,
        index: Tensor,
        values: Tensor,
        bandwidth: float | Tensor,
        *,
        query: Tensor | None = None,
        weights: Tensor | None = None,
        derivative: bool = False,
        floor: float | None = None,
        order: int | None = None,
    ) -> Tensor:
        """Return the kernel regression of ``values`` on ``index``, at each query.

        Args:
            index: z, of shape ``(*batch, n)``.
            values: y, of shape ``(*batch, n)``, or ``(*batch, n, m)`` for m responses.
            bandwidth: h, a number or a tensor that broadcasts to ``batch``.
            query: q, of shape ``(q,)`` or ``(*batch, q)``; by default ``index``.
            weights: w, which broadcasts to ``index``.
            derivative: give the derivative of the fit in q, rather than the fit.
            floor: for this call, in place of the layer's.
            order: for this call, the Epanechnikov kernel of this order in place of the layer's.

        Returns:
            ``(*batch, q)`` or ``(*batch, q, m)``, like ``values``.
        """
        single = values.dim() == index.dim()
        columns = values.unsqueeze(-1) if single else values
        _check_shapes(index, columns, values)
        w = torch.ones_like(index).double() if weights is None else weights.double()
        kernel, floor = self._kernel(order), floor or self.floor
        lattice = self._lattice(index, bandwidth) if query is None else None
        if lattice and is_plain(w) and is_plain(columns):  # as in each step of a fit
            _check_weights(host(w))
            share, responses = host(w.expand_as(index)), host(columns.double())
            fit = aligned(_quiet_fit(share, responses, lattice, kernel, floor, derivative))
        else:
            _check_points(index, bandwidth, query)
            _check_weights(w)
            add = lattice or self._summer(index, bandwidth, query)
            fit = _fit(w.expand_as(index), columns.double(), add, kernel, floor, derivative)
        dtype = index.dtype if index.is_floating_point() else torch.get_default_dtype()
        return (fit.squeeze(-2) if single else fit.mT).to(dtype)

    def kernel_sums(
        self,
        index: Tensor,
        terms: Tensor,
        bandwidth: float,
        *,
        derivative: bool = False,
        order: int | None = None,
    ) -> Tensor:
        """Return ``Σ_j K_h(z_i − z_j) terms_j`` at each z, or its slope; terms are ``(m, n)``."""
        lattice, kernel = self._lattice(index, bandwidth), self._kernel(order)
        if lattice and is_plain(terms) and terms.dtype == torch.float64:
            return aligned(lattice(terms.numpy(), kernel, derivative))
        return (lattice or self._summer(index, bandwidth, None))(terms, kernel, derivative)

    def _lattice(self, index: Tensor, bandwidth: float | Tensor) -> Summer | None:
        """Return a function that sums by one convolution; None unless the points are even."""
        if isinstance(bandwidth, Tensor) or not (step := _spacing(index)):
            return None
        cells = bandwidth / step
        if not _LATTICE_CELLS[0] <= cells * self._kernel().reach <= _LATTICE_CELLS[1]:
            return None
        return lambda t, k, slope: convolve(t, cells, k, slope) / bandwidth ** (1 + slope)

    def _summer(self, index: Tensor, bandwidth: float | Tensor, query: Tensor | None) -> Summer:
        """Return a function that takes the kernel sums at any points."""
        h = torch.as_tensor(bandwidth, dtype=torch.float64, device=index.device)
        h = h.expand(index.shape[:-1])[..., None]
        z = index.double() / h
        q = z if query is None else query.double() / h
        add = partial(exact_sums if self.exact else binned_sums, q, z)
        return lambda t, k, slope: add(t, k, slope) / h[..., None] ** (1 + slope)


def _fit(
    weights: Array, columns: Array, add: Summer, kernel: Kernel, floor: float | None, slope: bool
) -> Array:
    """Return the fit or its slope, ``(*batch, m, q)``, from tensors or from NumPy's arrays."""
    share = (weights / weights.sum(-1)[..., None])[..., None, :]
    terms = library(share).concatenate([share, share * columns.swapaxes(-1, -2)], -2)
    sums = [add(terms, kernel, own) for own in (False, True)[: 1 + slope]]
    if floor is not None or not kernel.signed:
        return _ratio(sums, floor or 0.0)
    absolute = [add(terms, kernel.absolute, own) for own in (False, True)[: len(sums)]]
    return _ratio(_topped_up(sums, absolute), 0.0)


_quiet_fit = silent(_fit)


def _ratio(sums: list[Array], floor: float) -> Array:
    """Return the fit from sums whose first row is the density; given their slopes, its slope."""
    density, where = sums[0][..., :1, :], library(sums[0]).where
    # With no floor, an empty neighbourhood gives 0 in place of 0 / 0.
    denominator = density.clip(min=floor) if floor else where(density > 0, density, torch.inf)
    fit = sums[0][..., 1:, :] / denominator
    if len(sums) == 1:
        return fit
    own = sums[1][..., :1, :] * (density > floor)
    return (sums[1][..., 1:, :] - fit * own) / denominator


def _topped_up(sums: list[Array], absolute: list[Array]) -> list[Array]:
    """Return the sums under ``K + a |K|``, for the least ``a ≥ 0`` that leaves enough density."""
    total = absolute[0][..., :1, :]
    total = library(total).where(total > 0, total, 1.0)
    uncancelled = sums[0][..., :1, :] / total
    added = (_LEAST_UNCANCELLED - uncancelled).clip(min=0)
    topped = [own + added * other for own, other in zip(sums, absolute, strict=True)]
    if len(sums) == 2:
        change = (uncancelled * absolute[1][..., :1, :] - sums[1][..., :1, :]) / total
        topped[1] = topped[1] + change * (added > 0) * absolute[0]
    return topped


def _spacing(index: Tensor) -> float | None:
    """Return the step between evenly spaced points, such as a grid's nodes; otherwise None."""
    traced = torch.compiler.is_compiling() or is_transformed() or index.requires_grad
    if traced or index.dim() != 1 or len(index) < 3 or index.dtype != torch.float64:
        return None
    points = host(index)
    with np.errstate(all="ignore"):
        steps = points[1:] - points[:-1]
    least, most = float(steps.min()), float(steps.max())
    even = least > 0 and most - least < 1e-6 * least
    return float(points[-1] - points[0]) / len(steps) if even else None


def _check_shapes(index: Tensor, columns: Tensor, values: Tensor) -> None:
    if index.dim() == 0 or index.shape[-1] == 0 or columns.shape[:-1] != index.shape:
        raise ValueError(
            "index must have shape (*batch, n) with n > 0, and values that shape or "
            f"(*batch, n, m); got {tuple(index.shape)} and {tuple(values.shape)}"
        )
    if index.shape[-1] == 1 and index.numel() > 1:
        warnings.warn(
            f"an index of shape {tuple(index.shape)} is {index.numel():,} separate problems of one "
            "row each, so the values come back unsmoothed; pass index.squeeze(-1)",
            stacklevel=5,
        )


def _check_points(index: Tensor, bandwidth: float | Tensor, query: Tensor | None) -> None:
    if torch.compiler.is_compiling():  # a traced graph cannot branch on its inputs
        return
    if isinstance(bandwidth, Tensor):
        usable = not largest(~((bandwidth > 0) & bandwidth.isfinite()))
    else:
        usable = 0 < bandwidth < torch.inf
    if not usable:
        raise ValueError(f"the bandwidth must be positive and finite, not {bandwidth}")
    if not all(largest(p.abs()) < torch.inf for p in (index, query) if p is not None and p.numel()):
        raise ValueError("index and query must be finite; drop the rows with NaN or inf")


def _check_weights(weights: Array) -> None:
    if torch.compiler.is_compiling():
        return
    if not (largest(-weights) <= 0 and largest(-weights.sum(-1)[..., None]) < 0):
        raise ValueError("weights must not be negative, nor all zero")
