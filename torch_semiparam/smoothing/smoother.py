"""The link as the score sees it: a linear smoother of the rows' sums at the nodes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_semiparam.smoothing.nodes import Grid, Nodes
from torch_semiparam.smoothing.settings import Smoothing

# A row's weight climbs from 0 to 1 as density × scale goes from this to twice this. Below it, a
# higher-order kernel's denominator can reach 0.
SPARSE = 0.01
_FEWEST_ROWS = 2  # in a bandwidth; it takes over in tables of a few hundred rows


@dataclass(frozen=True)
class KernelSmoother:
    """Nadaraya–Watson on nodes. ``mass`` is each node's share of the rows."""

    nodes: Nodes
    mass: Tensor
    scale: float
    bandwidth: float
    smoothing: Smoothing
    count: int

    def kernel_sums(self, sums: Tensor, slope: bool = False) -> Tensor:
        return self.nodes.kernel_sums(sums, self.bandwidth, self.smoothing.order, slope)

    @cached_property
    def density(self) -> Tensor:
        return self.kernel_sums(self.mass)

    @property
    def _sparse(self) -> float:
        return max(SPARSE / self.scale, _FEWEST_ROWS / (self.count * self.bandwidth))

    @cached_property
    def least_density(self) -> float:
        # Half of where the weights begin, so that it touches no row that counts.
        return self.smoothing.floor or self._sparse / 2

    @cached_property
    def denominator(self) -> Tensor:
        return self.density.clamp(min=self.least_density)

    @cached_property
    def weight(self) -> Tensor:
        """How far the fit can be trusted at each node, from 0 to 1."""
        if self.smoothing.floor is None:
            ramp = (self.density / self._sparse - 1).clamp_(0, 1)
            weight = ramp * ramp * (3 - 2 * ramp)
        else:
            weight = torch.ones_like(self.density)
        if isinstance(self.nodes, Grid):
            weight[:: self.nodes.size - 1] = 0
        return weight

    def fit(self, sums: Tensor) -> Tensor:
        """``Ê[v | z]`` at the nodes, from the nodes' sums of v."""
        return self.kernel_sums(sums) / self.denominator

    def slope(self, sums: Tensor, fit: Tensor) -> Tensor:
        """The derivative of ``fit = self.fit(sums)`` in z."""
        rise = self.kernel_sums(self.mass, slope=True) * (self.density > self.least_density)
        return (self.kernel_sums(sums, slope=True) - fit * rise) / self.denominator

    def transposed(self, sums: Tensor) -> Tensor:
        """The t for which ``Σ_j t(z_j) x_j = Σ_nodes sums · Ê[x | z]``, whatever x is."""
        return self.kernel_sums(sums / self.denominator)


@dataclass(frozen=True)
class SieveSmoother:
    """Least squares on Legendre polynomials of ``(2/π) arctan`` of the standardised index."""

    nodes: Grid
    mass: Tensor
    scale: float
    degree: int

    @property
    def bandwidth(self) -> float:
        """About the narrowest feature that the polynomials can follow."""
        return math.pi * self.scale / self.degree

    @cached_property
    def basis(self) -> Tensor:
        """``(degree + 1, nodes)``, orthonormal under ``mass``, less what the rows cannot tell."""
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

    def fit(self, sums: Tensor) -> Tensor:
        return sums @ self.basis.T @ self.basis

    def slope(self, sums: Tensor, fit: Tensor) -> Tensor:
        return torch.gradient(fit, spacing=self.nodes.step)[0]

    def transposed(self, sums: Tensor) -> Tensor:
        return self.fit(sums)


Smoother = KernelSmoother | SieveSmoother


def make_smoother(
    nodes: Nodes, mass: Tensor, scale: float, smoothing: Smoothing, count: int
) -> Smoother:
    """The smoother that ``smoothing`` asks for, on a table of ``count`` rows."""
    if smoothing.sieve is None:
        return KernelSmoother(nodes, mass, scale, scale * rate(smoothing, count), smoothing, count)
    assert isinstance(nodes, Grid)
    # Follows the degrees that the paper uses: 9 at 2,500 rows, 25 at 248,060, 31 at a million.
    return SieveSmoother(nodes, mass, scale, smoothing.sieve or min(31, round(count**0.25) + 2))


def rate(smoothing: Smoothing, count: int) -> float:
    """The bandwidth as a multiple of the index's scale."""
    return smoothing.bandwidth * count**-0.1
