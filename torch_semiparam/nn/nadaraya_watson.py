"""The kernel regression layer."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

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

Summer = Callable[[Tensor, Kernel, bool], Tensor]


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
        """Smooth.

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
        _check_values(index, bandwidth, query, w)
        share = w.expand_as(index).unsqueeze(-2)
        share = share / share.sum(-1, keepdim=True)
        terms = torch.cat([share, share * columns.double().mT], -2)

        add, kernel = self._summer(index, bandwidth, query), self._kernel(order)
        floor = floor or self.floor
        sums = [add(terms, kernel, slope) for slope in (False, True)[: 1 + derivative]]
        if floor is not None or not kernel.signed:
            fit = _ratio(sums, floor or 0.0)
        else:
            absolute = [add(terms, kernel.absolute, slope) for slope in (False, True)[: len(sums)]]
            fit = _ratio(_topped_up(sums, absolute), 0.0)
        dtype = index.dtype if index.is_floating_point() else torch.get_default_dtype()
        return (fit[-1].squeeze(-2) if single else fit[-1].mT).to(dtype)

    def kernel_sums(
        self,
        index: Tensor,
        terms: Tensor,
        bandwidth: float,
        *,
        derivative: bool = False,
        order: int | None = None,
    ) -> Tensor:
        """``Σ_j K_h(z_i − z_j) terms_j`` at each z, or its derivative; terms are ``(m, n)``."""
        return self._summer(index, bandwidth, None)(terms, self._kernel(order), derivative)

    def _summer(self, index: Tensor, bandwidth: float | Tensor, query: Tensor | None) -> Summer:
        """The cheapest way to take `kernel_sums` at these points."""
        if query is None and not isinstance(bandwidth, Tensor) and (step := _spacing(index)):
            cells = bandwidth / step
            if _LATTICE_CELLS[0] <= cells * self._kernel().reach <= _LATTICE_CELLS[1]:
                return lambda t, k, slope: convolve(t, cells, k, slope) / bandwidth ** (1 + slope)
        h = torch.as_tensor(bandwidth, dtype=torch.float64, device=index.device)
        h = h.expand(index.shape[:-1])[..., None]
        z = index.double() / h
        q = z if query is None else query.double() / h
        add = partial(exact_sums if self.exact else binned_sums, q, z)
        return lambda t, k, slope: add(t, k, slope) / h[..., None] ** (1 + slope)


def _ratio(sums: list[Tensor], floor: float) -> list[Tensor]:
    """The fit from sums whose first row is the density; from their slopes too, its slope."""
    density = sums[0][..., :1, :]
    # With no floor, an empty neighbourhood gives 0 in place of 0 / 0.
    denominator = density.clamp(min=floor) if floor else density.where(density > 0, torch.inf)
    fit = sums[0][..., 1:, :] / denominator
    if len(sums) == 1:
        return [fit]
    own = sums[1][..., :1, :] * (density > floor)
    return [fit, (sums[1][..., 1:, :] - fit * own) / denominator]


def _topped_up(sums: list[Tensor], absolute: list[Tensor]) -> list[Tensor]:
    """The sums under ``K + a |K|``, for the least ``a ≥ 0`` that leaves enough uncancelled."""
    reached = absolute[0][..., :1, :] > 0
    total = torch.where(reached, absolute[0][..., :1, :], 1.0)
    uncancelled = sums[0][..., :1, :] / total
    added = (_LEAST_UNCANCELLED - uncancelled).clamp(min=0)
    topped = [own + added * other for own, other in zip(sums, absolute, strict=True)]
    if len(sums) == 2:
        change = (uncancelled * absolute[1][..., :1, :] - sums[1][..., :1, :]) / total
        topped[1] = topped[1] + change * (added > 0) * absolute[0]
    return topped


def _spacing(index: Tensor) -> float | None:
    """The step of evenly spaced points, as are the nodes that a table's rows are binned to."""
    traced = torch.compiler.is_compiling() or is_transformed() or index.requires_grad
    if traced or index.dim() != 1 or len(index) < 3 or index.dtype != torch.float64:
        return None
    least, most = (float(step) for step in index.diff().aminmax())
    even = least > 0 and most - least < 1e-6 * least
    return float(index[-1] - index[0]) / (len(index) - 1) if even else None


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


def _check_values(
    index: Tensor, bandwidth: float | Tensor, query: Tensor | None, weights: Tensor
) -> None:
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
    if not (largest(-weights) <= 0 and largest(-weights.sum(-1)) < 0):
        raise ValueError("weights must not be negative, nor all zero")
