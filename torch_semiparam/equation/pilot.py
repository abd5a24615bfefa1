"""A kernel estimate that leans on a parametric one where rows are few.

With G₀ the *pilot*, the logit, Poisson or straight line in the index that fits the rows best,

    Ĝ(z) = G₀(z) + Σ_j K_h(z − z_j) (y_j − G₀(z_j)) / (Σ_j K_h(z − z_j) + λ / h),

an additive form of Glad's (1998) "Parametrically guided non-parametric regression". λ is a fixed
number of rows, so the pull vanishes as the table grows. ``Ê[x | z]`` leans in the same way on a
straight line in z. With no rows near, the score is the pilot's own; with many, it is the paper's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import beside, host, silent
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import Canonical
from torch_semiparam.smoothing.nodes import Grid, Nodes
from torch_semiparam.smoothing.smoother import KernelSmoother

# λ: the rows within a bandwidth at which the kernel and the pilot have an equal say.
LEAN = 60.0
# Sparse rows keep the weight 1/2 in a table of this many rows, and 1/n of it in larger ones. Any
# weight at all lets a sparse level find its root; a vanishing one keeps the pilot's bias out.
SMALL = 2000.0
# Past this many columns a table counts as smaller, by the square of the ratio. A weight that falls
# among one level's rows hides the row that holds the level back, and its equation loses its root.
_FEW_COLUMNS = 20
# Scales from the centre beyond which that weight also falls as 1/u², so that one outlier, whose
# residual and covariates both grow as u, has a bounded pull.
_FAR = 8.0


@dataclass(frozen=True)
class Pilot:
    """``G₀(z) = F(γ₀ + γ₁ u)``, with ``u = (z − middle) / scale``."""

    family: Canonical
    middle: float
    gamma: np.ndarray


@dataclass(frozen=True)
class LeaningSmoother:
    """``kernel``, applied to what the ``pilot`` leaves, for an index of ``width`` columns."""

    kernel: KernelSmoother
    pilot: Pilot
    width: int = 1

    @classmethod
    @silent
    def of(
        cls, kernel: KernelSmoother, family: Canonical, outcome: Tensor, width: int = 1
    ) -> LeaningSmoother:
        """Fit the pilot to the nodes' sums of y."""
        points, mass = host(kernel.points), host(kernel.mass)
        order = slice(None) if isinstance(kernel.nodes, Grid) else points.argsort()
        middle = float(points[order].take(mass[order].cumsum().searchsorted(0.5), mode="clip"))
        smoother = cls(kernel, Pilot(family, middle, np.zeros(2)), width)
        weight = host(smoother.weight) * mass
        held = weight.nonzero()[0]
        means = (host(outcome)[held] / mass[held]).clip(*family.bounds)
        # Filled in place, to keep the line and the weights, which do not depend on it.
        smoother.pilot.gamma[:] = fit_binned(
            family, smoother._line.take(held, 1), weight[held], means
        )
        return smoother

    def on(self, nodes: Nodes, mass: Tensor) -> LeaningSmoother:
        """The same smoother for the same rows, binned to other nodes."""
        return replace(self, kernel=self.kernel.on(nodes, mass))

    @property
    def scale(self) -> float:
        return self.kernel.scale

    @property
    def bandwidth(self) -> float:
        return self.kernel.bandwidth

    @cached_property
    def _line(self) -> np.ndarray:
        """``(2, nodes)``: 1 and u."""
        line = np.ones((2, self.kernel.nodes.size))
        line[1] = (host(self.kernel.points) - self.pilot.middle) / self.scale
        return line

    @cached_property
    @silent
    def _pilot(self) -> tuple[np.ndarray, np.ndarray]:
        """G₀ and F' at the nodes."""
        return self.pilot.family.cumulant(self.pilot.gamma @ self._line)[1:]

    @cached_property
    def _leaning(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the kernel's density is positive, that, and its reciprocal with λ added."""
        density = np.maximum(host(self.kernel.density), 0)
        return density, (density > 0) / (density + LEAN / (self.kernel.count * self.bandwidth))

    @cached_property
    def trust(self) -> Tensor:
        """The kernel's say at each node, from 0 to 1."""
        return self._tensor(np.multiply(*self._leaning))

    @cached_property
    def weight(self) -> Tensor:
        count = self.kernel.count / max(1, self.width / _FEW_COLUMNS) ** 2
        sparse = SMALL / (SMALL + count) / (1 + np.square(self._line[1] / _FAR))
        return self.kernel.inner(sparse + (1 - sparse) * host(self.kernel.weight))

    @cached_property
    @silent
    def _projection(self) -> np.ndarray:
        """``(2, nodes)``: from the nodes' sums of v to its line in u, weighted as the pilot is."""
        weighted = self._line * (host(self.weight) * self._pilot[1])
        (a, b), (_, c) = (weighted * host(self.kernel.mass)) @ self._line.T
        a, c = a * (1 + 1e-10) + 1e-150, c * (1 + 1e-10) + 1e-150
        return np.array([[c, -b], [-b, a]]) / (a * c - b * b) @ weighted

    def _tensor(self, array: np.ndarray) -> Tensor:
        return beside(array, self.kernel.mass)

    @silent
    def link(self, outcome: Tensor, derivative: bool = False) -> Tensor:
        """Ĝ at the nodes, or its slope with ``trust`` held fixed, from the nodes' sums of y."""
        level, density = self._pilot
        left = self._tensor(host(outcome) - host(self.kernel.mass) * level)
        own = density * (self.pilot.gamma[1] / self.scale) if derivative else level
        return self._tensor(own + host(self.trust) * host(self.kernel.fit(left, derivative)))

    def fit(self, sums: Tensor) -> Tensor:
        """``Ê[v | z]`` at the nodes, from the nodes' sums of v, in which it is linear."""
        return self.fits(sums.reshape(-1, sums.shape[-1]))[0].reshape(sums.shape)

    def fits(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """`fit` and the kernel's own, for ``sums`` of shape ``(m, nodes)``, from one smoothing."""
        line = self._tensor(self._line)
        both = self.kernel.fit(torch.cat([sums, self.kernel.mass * line]))
        kept = torch.addcmul(line, self.trust, both[-2:], value=-1)
        on_line = sums @ self._tensor(self._projection.T)
        return (on_line @ kept).addcmul_(self.trust, both[:-2]), both[:-2]

    def through_line(self) -> tuple[Tensor, Tensor]:
        """A and B, each ``(2, nodes)``, with ``fit(s) = trust · kernel.fit(s) + s AᵀB``."""
        line = self._tensor(self._line)
        kept = line - self.trust * self.kernel.fit(self.kernel.mass * line)
        return self._tensor(self._projection), kept

    @silent
    def transposed(self, sums: Tensor) -> Tensor:
        """The t for which ``Σ_j t(z_j) x_j = Σ_nodes sums · Ê[x | z]``, whatever x is."""
        given = host(sums)
        local = host(self.kernel.kernel_sums(self._tensor(given * self._leaning[1])))
        left = given - host(self.kernel.mass) * local
        return self._tensor(local + (self._line @ left) @ self._projection)
