"""The link as the score sees it: a linear smoother of the rows' sums at the nodes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import beside, host
from torch_semiparam.smoothing.nodes import Grid, Nodes
from torch_semiparam.smoothing.scale import Collapsed

# A row's weight climbs from 0 to 1 as density × scale goes from this to twice this. Below it, a
# higher-order kernel's denominator can reach 0.
SPARSE = 0.01
_FEWEST_ROWS = 2  # in a bandwidth; it takes over in tables of a few hundred rows


class Layer(Protocol):
    """What a smoother asks of `NadarayaWatson`."""

    @property
    def signed(self) -> bool: ...

    def __call__(self, index: Tensor, values: Tensor, bandwidth: float, **options: Any) -> Any: ...

    def kernel_sums(
        self,
        index: Tensor,
        terms: Tensor,
        bandwidth: float,
        *,
        derivative: bool = False,
        order: int | None = None,
    ) -> Tensor: ...


@dataclass(frozen=True)
class KernelSmoother:
    """A kernel regression on binned rows: each node is one row, with its rows' mean and mass.

    So a minibatch, blocks on disk and several processes all reach the layer in one call.

    Attributes:
        mass: each node's share of the rows.
        floor: the paper's ``c_f``, or None to give sparse rows weight 0.
        order: overrides the layer's kernel.
    """

    layer: Layer
    nodes: Nodes
    mass: Tensor
    scale: float
    bandwidth: float
    count: int
    floor: float | None = None
    order: int | None = None

    def on(self, nodes: Nodes, mass: Tensor) -> KernelSmoother:
        """Return the same smoother for the same rows, binned to other nodes."""
        return replace(self, nodes=nodes, mass=mass)

    @cached_property
    def points(self) -> Tensor:
        return self.nodes.points(self.mass)

    def inner(self, sums: np.ndarray) -> Tensor:
        """Zero the sums at a grid's end nodes, which hold rows that may be far away."""
        if isinstance(self.nodes, Grid):
            sums = sums.copy()
            sums[..., 0] = sums[..., -1] = 0
        return beside(sums, self.mass)

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor, float]:
        """The `inner` nodes' mass, its reciprocal or 0, and its sum."""
        own = host(weights := self.inner(host(self.mass)))
        return weights, beside(1 / np.where(own > 1e-300, own, np.inf), weights), float(own.sum())

    def kernel_sums(self, sums: Tensor, slope: bool = False) -> Tensor:
        """Return ``Σ_j K_h(z − z_j) sums_j`` at each node z, or its derivative in z."""
        terms = self.inner(host(sums).reshape(-1, self.nodes.size))
        return self.layer.kernel_sums(
            self.points, terms, self.bandwidth, derivative=slope, order=self.order
        ).reshape(sums.shape)

    @cached_property
    def density(self) -> Tensor:
        return self.kernel_sums(self.mass)

    @property
    def _sparse(self) -> float:
        """The density below which a row has weight 0."""
        return max(SPARSE / self.scale, _FEWEST_ROWS / (self.count * self.bandwidth))

    @cached_property
    def denominator(self) -> Tensor:
        # Without a floor, half of where the weights begin, so that it touches no row that counts.
        return self.density.clamp(min=self.floor or self._sparse / 2)

    @cached_property
    def weight(self) -> Tensor:
        """The weight w at each node: 0 where rows are sparse, rising smoothly to 1."""
        if self.floor is not None:
            return self.inner(np.ones(self.nodes.size))
        ramp = np.minimum(np.maximum(host(self.density) / self._sparse - 1, 0), 1)
        return self.inner(ramp * ramp * (3 - 2 * ramp))

    def fit(self, sums: Tensor, derivative: bool = False) -> Tensor:
        """Return ``Ê[v | z]`` at the nodes, or its derivative in z, from their sums of v."""
        weights, reciprocal, share = self._weights
        if not share > 0:
            raise Collapsed("every row lies beyond the grid")
        means = sums * reciprocal
        options: dict[str, Any] = {"weights": weights, "derivative": derivative}
        if self.floor is not None:
            options["floor"] = self.floor / share
        if self.order is not None:
            options["order"] = self.order
        return self.layer(self.points, means.t(), self.bandwidth, **options).t()

    link = fit

    def transposed(self, sums: Tensor) -> Tensor:
        """Return the t for which ``Σ_j t(z_j) x_j = Σ_nodes sums · Ê[x | z]`` for every x."""
        return self.kernel_sums(sums / self.denominator)


@dataclass(frozen=True)
class SieveSmoother:
    """Least squares on Legendre polynomials of ``(2/π) arctan`` of the standardised index."""

    nodes: Grid
    mass: Tensor
    scale: float
    degree: int

    def on(self, nodes: Nodes, mass: Tensor) -> SieveSmoother:
        assert isinstance(nodes, Grid)
        return replace(self, nodes=nodes, mass=mass)

    @property
    def bandwidth(self) -> float:
        """About the narrowest feature that the polynomials can follow."""
        return math.pi * self.scale / self.degree

    @cached_property
    def basis(self) -> Tensor:
        """``(K, nodes)``: the polynomials, orthonormal under ``mass``, less any collinear."""
        points = self.nodes.points(self.mass)
        bounded = torch.atan((points - self.mass @ points) / self.scale) * (2 / math.pi)
        degrees = torch.arange(self.degree + 1).to(points)[:, None]
        basis = torch.special.legendre_polynomial_p(bounded, degrees)
        sizes, directions = torch.linalg.eigh((basis * self.mass) @ basis.T)
        kept = sizes > 1e-12 * sizes[-1]
        return (directions[:, kept] * sizes[kept].rsqrt()).T @ basis

    @cached_property
    def weight(self) -> Tensor:
        return torch.ones_like(self.mass)

    def fit(self, sums: Tensor, derivative: bool = False) -> Tensor:
        fit = sums @ self.basis.T @ self.basis
        return torch.gradient(fit, spacing=self.nodes.step, dim=-1)[0] if derivative else fit

    link = fit

    def transposed(self, sums: Tensor) -> Tensor:
        return self.fit(sums)
