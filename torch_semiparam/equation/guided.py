"""A kernel estimate that shrinks towards the pilot G₀ where rows are few.

    Ĝ(z) = G₀(z) + Σ_j K_h(z − z_j) (y_j − G₀(z_j)) / (Σ_j K_h(z − z_j) + λ / h)

is an additive form of Glad's (1998) "Parametrically guided non-parametric regression". λ is a fixed
number of rows, so the shrinkage vanishes as the table grows. ``Ê[x | z]`` shrinks in the same way,
towards the spline that the pilot's own basis, weights and penalty give x. Then
``mean w G' x̃ x̃'`` is the score's derivative however much either is shrunk.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import beside, host, silent, weighted_products
from torch_semiparam.equation.pilot import Pilot
from torch_semiparam.parametric.binned import solve_ridged
from torch_semiparam.parametric.families import Canonical
from torch_semiparam.smoothing.nodes import Grid, Nodes
from torch_semiparam.smoothing.scale import Collapsed
from torch_semiparam.smoothing.smoother import KernelSmoother

# λ: the rows within a bandwidth at which the kernel and the pilot have an equal say.
SHRINKAGE = 60.0
# Sparse rows keep the weight 1/2 in a table of this many rows, and 1/n of it in larger ones. Any
# weight at all lets a sparse level find its root; a vanishing one keeps the pilot's bias out.
SMALL = 2000.0
# Past this many columns a table counts as smaller, by the square of the ratio. A weight that falls
# among one level's rows hides the row that holds the level back, and its equation loses its root.
_FEW_COLUMNS = 20
# Scales from the centre beyond which that weight also falls as 1/u², so that one outlier, whose
# residual and covariates both grow as u, has a bounded pull.
_FAR = 8.0


def _standardised(kernel: KernelSmoother, middle: float) -> np.ndarray:
    return (host(kernel.points) - middle) / kernel.scale


def _row_weight(kernel: KernelSmoother, u: np.ndarray, width: int) -> Tensor:
    """Return the kernel's weight w at the nodes, raised to a small floor where rows are sparse."""
    count = kernel.count / max(1, width / _FEW_COLUMNS) ** 2
    sparse = SMALL / (SMALL + count) / (1 + np.square(u / _FAR))
    return kernel.inner(sparse + (1 - sparse) * host(kernel.weight))


@dataclass(frozen=True)
class GuidedSmoother:
    """``kernel``, applied to what the ``pilot`` leaves, for an index of ``width`` columns.

    Attributes:
        middle: the index's median, from which the pilot measures it.
    """

    kernel: KernelSmoother
    pilot: Pilot
    middle: float
    width: int

    @classmethod
    @silent
    def of(
        cls,
        kernel: KernelSmoother,
        family: Canonical,
        outcome: Tensor,
        *,
        mean_square: float,
        count: int,
        width: int,
        least_penalty: float,
    ) -> GuidedSmoother:
        """Fit the pilot to the nodes' sums of y, which come from ``count`` rows."""
        points, mass = host(kernel.points), host(kernel.mass)
        held = mass.nonzero()[0]
        held = held if isinstance(kernel.nodes, Grid) else held[points[held].argsort()]
        share, means = mass[held], host(outcome)[held] / mass[held]
        middle = float(np.interp(0.5, share.cumsum() - share / 2, points[held]))
        within = max(mean_square - share @ np.square(means), 0.0)
        u = _standardised(kernel, middle)
        row_weight = _row_weight(kernel, u, width)
        weight = host(row_weight)[held] * share
        if not (inner := weight > 0).any():
            raise Collapsed("every row lies beyond the grid")
        bins = u[held][inner], weight[inner], means[inner].clip(*family.bounds)
        smoother = cls(
            kernel, Pilot.fit(family, *bins, within, count, least_penalty), middle, width
        )
        vars(smoother).update(_u=u, weight=row_weight)  # cached properties, already known
        return smoother

    def on(self, nodes: Nodes, mass: Tensor) -> GuidedSmoother:
        """Return the same smoother for the same rows, binned to other nodes."""
        return replace(self, kernel=self.kernel.on(nodes, mass))

    @property
    def scale(self) -> float:
        return self.kernel.scale

    @property
    def bandwidth(self) -> float:
        return self.kernel.bandwidth

    @cached_property
    def _u(self) -> np.ndarray:
        return _standardised(self.kernel, self.middle)

    @cached_property
    def _basis(self) -> np.ndarray:
        return self.pilot.basis(self._u)

    @cached_property
    @silent
    def _pilot(self) -> tuple[np.ndarray, np.ndarray]:
        """G₀ and F' at the nodes."""
        return self.pilot.family.cumulant(self.pilot.gamma @ self._basis)[1:]

    @cached_property
    @silent
    def pilot_slope(self) -> Tensor:
        """G₀' at the nodes."""
        return self._tensor(self._pilot[1] * self.pilot.latent_slope(self._u) / self.scale)

    @cached_property
    def _densities(self) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's density where it is positive, and its reciprocal with λ added."""
        density = np.maximum(host(self.kernel.density), 0)
        return density, (density > 0) / (density + SHRINKAGE / (self.kernel.count * self.bandwidth))

    @cached_property
    def trust(self) -> Tensor:
        """The kernel's share in Ĝ at each node, from 0 to 1; the rest is the pilot's."""
        return self._tensor(np.multiply(*self._densities))

    @cached_property
    def weight(self) -> Tensor:
        """The weight w of the rows at each node."""
        return _row_weight(self.kernel, self._u, self.width)

    @cached_property
    @silent
    def _projection(self) -> tuple[np.ndarray, np.ndarray]:
        """A and c, with which ``A basis (c · sums)`` are the coefficients of v's spline in u."""
        weight = host(self.weight) * self._pilot[1]
        shares = weight * host(self.kernel.mass)
        held = shares.nonzero()[0]
        curvature = weighted_products(self._basis.take(held, 1), shares[held])
        return solve_ridged(curvature + self.pilot.penalty, np.eye(len(curvature))), weight

    def _tensor(self, array: np.ndarray) -> Tensor:
        return beside(array, self.kernel.mass)

    @silent
    def link(self, outcome: Tensor, derivative: bool = False) -> Tensor:
        """Return Ĝ at the nodes, or its slope with `trust` held fixed, from their sums of y."""
        level = self._pilot[0]
        left = self._tensor(host(outcome) - host(self.kernel.mass) * level)
        own = host(self.pilot_slope) if derivative else level
        return self._tensor(own + host(self.trust) * host(self.kernel.fit(left, derivative)))

    def fit(self, sums: Tensor) -> Tensor:
        """Return ``Ê[v | z]`` at the nodes, from their sums of v, in which it is linear."""
        inverse, weight, basis = map(self._tensor, (*self._projection, self._basis))
        spline = (sums * weight) @ basis.T @ inverse.T @ basis
        left = torch.addcmul(sums, self.kernel.mass, spline, value=-1)
        return spline.addcmul_(self.trust, self.kernel.fit(left))

    def through_spline(self) -> tuple[Tensor, Tensor]:
        """Return A and B, each ``(K, nodes)``, with ``fit(s) = trust · kernel.fit(s) + s AᵀB``."""
        inverse, weight, basis = map(self._tensor, (*self._projection, self._basis))
        kept = basis - self.trust * self.kernel.fit(self.kernel.mass * basis)
        return inverse @ (basis * weight), kept

    @silent
    def transposed(self, sums: Tensor) -> Tensor:
        """Return the t for which ``Σ_j t(z_j) x_j = Σ_nodes sums · Ê[x | z]`` for every x."""
        given = host(sums)
        local = host(self.kernel.kernel_sums(self._tensor(given * self._densities[1])))
        left = given - host(self.kernel.mass) * local
        inverse, weight = self._projection
        return self._tensor(local + (self._basis @ left) @ inverse @ self._basis * weight)
