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

import torch
from torch import Tensor

from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import Family
from torch_semiparam.smoothing.nodes import Nodes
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

    family: Family
    middle: float
    gamma: Tensor


@dataclass(frozen=True)
class LeaningSmoother:
    """``kernel``, applied to what the ``pilot`` leaves, for an index of ``width`` columns."""

    kernel: KernelSmoother
    pilot: Pilot
    width: int = 1

    @classmethod
    def of(
        cls, kernel: KernelSmoother, family: Family, outcome: Tensor, width: int = 1
    ) -> LeaningSmoother:
        """Fit the pilot to the nodes' sums of y."""
        points, order = kernel.points.sort()
        middle = float(points[(kernel.mass[order].cumsum(0) < 0.5).sum().clamp(max=len(order) - 1)])
        blank = cls(kernel, Pilot(family, middle, outcome.new_zeros(2)), width)
        held = (blank.weight * kernel.mass > 0).nonzero()[:, 0]
        mass = kernel.mass[held]
        means = (outcome[held] / mass).clamp(*family.bounds)
        gamma = fit_binned(family, blank._line[:, held], blank.weight[held] * mass, means)
        return cls(kernel, Pilot(family, middle, gamma), width)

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
    def _line(self) -> Tensor:
        """``(2, nodes)``: 1 and u."""
        u = (self.kernel.points - self.pilot.middle) / self.scale
        return torch.stack([torch.ones_like(u), u])

    @cached_property
    def _pilot(self) -> tuple[Tensor, Tensor]:
        """G₀ and F' at the nodes."""
        return self.pilot.family.mean(self.pilot.gamma @ self._line)[:2]

    @cached_property
    def _denominator(self) -> Tensor:
        return self.kernel.density.clamp(min=0) + LEAN / (self.kernel.count * self.bandwidth)

    @cached_property
    def trust(self) -> Tensor:
        """The kernel's say at each node, from 0 to 1."""
        return self.kernel.density.clamp(min=0) / self._denominator

    @cached_property
    def weight(self) -> Tensor:
        count = self.kernel.count / max(1, self.width / _FEW_COLUMNS) ** 2
        sparse = SMALL / (SMALL + count) / (1 + (self._line[1] / _FAR).square())
        return self.kernel.inner(torch.lerp(sparse, torch.ones_like(sparse), self.kernel.weight))

    @cached_property
    def _projection(self) -> Tensor:
        """``(2, nodes)``: from the nodes' sums of v to its line in u, weighted as the pilot is."""
        weighted = self._line * (self.weight * self._pilot[1])
        gram = (weighted * self.kernel.mass) @ self._line.T
        gram.diagonal().mul_(1 + 1e-10).add_(1e-300)
        return torch.linalg.solve(gram, weighted)

    def link(self, outcome: Tensor, derivative: bool = False) -> Tensor:
        """Ĝ at the nodes, or its slope with ``trust`` held fixed, from the nodes' sums of y."""
        level, density = self._pilot
        correction = self.trust * self.kernel.fit(outcome - self.kernel.mass * level, derivative)
        return correction + (density * self.pilot.gamma[1] / self.scale if derivative else level)

    def fit(self, sums: Tensor) -> Tensor:
        """``Ê[v | z]`` at the nodes, from the nodes' sums of v, in which it is linear."""
        line = sums @ self._projection.T @ self._line
        return torch.addcmul(line, self.trust, self.kernel.fit(sums - self.kernel.mass * line))

    def through_line(self) -> tuple[Tensor, Tensor]:
        """A and B, each ``(2, nodes)``, with ``fit(s) = trust · kernel.fit(s) + s AᵀB``."""
        kept = self._line - self.trust * self.kernel.fit(self.kernel.mass * self._line)
        return self._projection, kept

    def transposed(self, sums: Tensor) -> Tensor:
        """The t for which ``Σ_j t(z_j) x_j = Σ_nodes sums · Ê[x | z]``, whatever x is."""
        local = self.kernel.kernel_sums(sums * (self.kernel.density > 0) / self._denominator)
        return local + (sums - self.kernel.mass * local) @ self._line.T @ self._projection
