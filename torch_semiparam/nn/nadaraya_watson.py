"""The kernel regression layer."""

import torch
from torch import Tensor, nn

from torch_semiparam.smoothing.kernels import check_order
from torch_semiparam.smoothing.nodes import CELLS_PER_BANDWIDTH, Location, convolve, exact_sums

_MOST_BANDWIDTHS = 256  # a wider span of points has its empty stretches cut out of the grid


class NadarayaWatson(nn.Module):
    r"""Kernel regression of ``values`` on ``index``, in time linear in the rows.

    .. math:: \hat G(q) = \frac{\sum_j w_j K_h(q - z_j) y_j / \sum_j w_j}
                               {\max(\sum_j w_j K_h(q - z_j) / \sum_j w_j,\ c_f)}

    It is differentiable in every tensor it is given, the bandwidth included. Sums are float64; the
    result has the dtype of ``index``. A query with no row within a bandwidth gives 0.

    Args:
        order: the order of the Epanechnikov kernel K: 2, 4, 6 or 8. Above 2, K is negative in
            places, so the denominator can come near 0 where rows are sparse.
        floor: the least density in the denominator, :math:`c_f`.
        exact: sum over all pairs, in quadratic time and bounded memory, rather than on a grid of
            64 cells a bandwidth.

    >>> z = torch.linspace(0, 1, 1001)
    >>> NadarayaWatson(order=2)(z, 2 * z, 0.1, query=torch.tensor([0.25, 0.5]))
    tensor([0.5000, 1.0000])
    """

    def __init__(self, order: int = 6, *, floor: float = 1e-12, exact: bool = False) -> None:
        super().__init__()
        check_order(order)
        if not floor > 0:
            raise ValueError(f"floor must be positive, not {floor}")
        self.order, self.floor, self.exact = order, floor, exact

    def extra_repr(self) -> str:
        return f"order={self.order}, floor={self.floor}, exact={self.exact}"

    def forward(
        self,
        index: Tensor,
        values: Tensor,
        bandwidth: float | Tensor,
        *,
        query: Tensor | None = None,
        weights: Tensor | None = None,
        derivative: bool = False,
    ) -> Tensor:
        """Smooth.

        Args:
            index: z, of shape ``(*batch, n)``.
            values: y, of shape ``(*batch, n)``, or ``(*batch, n, m)`` for m responses.
            bandwidth: h, a number or a tensor that broadcasts to ``batch``.
            query: q, of shape ``(q,)`` or ``(*batch, q)``; by default ``index``.
            weights: w, which broadcasts to ``index``.
            derivative: give the derivative of the fit in q, rather than the fit.

        Returns:
            ``(*batch, q)`` or ``(*batch, q, m)``, like ``values``.
        """
        single = values.dim() == index.dim()
        columns = values.unsqueeze(-1) if single else values
        if index.dim() == 0 or index.shape[-1] == 0 or columns.shape[:-1] != index.shape:
            raise ValueError(
                "index must have shape (*batch, n) with n > 0, and values that shape or "
                f"(*batch, n, m); got {tuple(index.shape)} and {tuple(values.shape)}"
            )
        batch, n = index.shape[:-1], index.shape[-1]
        h = torch.as_tensor(bandwidth, dtype=torch.float64, device=index.device).expand(batch)
        z = index.double() / h[..., None]
        q = z if query is None else query.double() / h[..., None]
        w = torch.ones_like(z) if weights is None else weights.double().expand_as(z)
        if not bool(((h > 0) & h.isfinite()).all()):
            raise ValueError(f"the bandwidth must be positive and finite, not {bandwidth}")
        if not bool(z.isfinite().all() & q.isfinite().all()):
            raise ValueError("index and query must be finite; drop the rows with NaN or inf")
        if not bool((w >= 0).all() & (w.sum(-1) > 0).all()):
            raise ValueError("weights must not be negative, nor all zero")

        share = (w / (w.sum(-1, keepdim=True) * h[..., None])).unsqueeze(-2)
        terms = torch.cat([share, share * columns.double().mT], -2)
        problems = list(
            zip(
                q.reshape(h.numel(), -1),
                z.reshape(-1, n),
                terms.reshape(h.numel(), -1, n),
                strict=True,
            )
        )

        def kernel_sums(slope: bool) -> Tensor:
            add = exact_sums if self.exact else _binned_sums
            sums = torch.stack([add(*problem, self.order, slope) for problem in problems])
            return sums.reshape(*batch, *sums.shape[1:])

        sums = kernel_sums(slope=False)
        density = sums[..., :1, :]
        denominator = density.clamp(min=self.floor)
        fit = sums[..., 1:, :] / denominator
        if derivative:
            slopes = kernel_sums(slope=True) / h[..., None, None]
            rise = slopes[..., :1, :] * (density > self.floor)
            fit = (slopes[..., 1:, :] - fit * rise) / denominator
        dtype = index.dtype if index.is_floating_point() else torch.get_default_dtype()
        return (fit.squeeze(-2) if single else fit.mT).to(dtype)


def _binned_sums(query: Tensor, index: Tensor, terms: Tensor, order: int, slope: bool) -> Tensor:
    """`exact_sums` by linear binning. Points are in units of the bandwidth."""
    points = torch.cat([index, query])
    whole = points.detach().floor()
    if whole.max() - whole.min() <= _MOST_BANDWIDTHS:
        packed = whole - whole.min()
    else:
        # Points three bandwidths apart no longer interact, so a longer gap can shrink to that.
        occupied, which = whole.unique(return_inverse=True)
        packed = occupied.diff(prepend=occupied[:1]).clamp(max=3).cumsum(0)[which]
    position = (points - whole + packed) * CELLS_PER_BANDWIDTH
    nodes = (int(packed.max()) + 1) * CELLS_PER_BANDWIDTH + 1
    sums = Location.at(position[: len(index)]).collect(terms, nodes)
    smoothed = convolve(sums, CELLS_PER_BANDWIDTH, order, slope)
    return Location.at(position[len(index) :]).read(smoothed)
