"""The score's derivative Λ and variance Σ, for the preconditioner and the covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_semiparam.core.design import finish_gram
from torch_semiparam.core.fused import NARROW
from torch_semiparam.core.threads import product
from torch_semiparam.equation.chart import spread_weights
from torch_semiparam.equation.guided import GuidedSmoother
from torch_semiparam.equation.score import LinkEstimate, Smoother
from torch_semiparam.smoothing.nodes import Grid, Nodes, coarsened, refined
from torch_semiparam.smoothing.smoother import KernelSmoother

_COARSEST = 4  # nodes to one of a thinned grid, which then has 16 to a bandwidth
_MOST_SUMS = 1 << 19  # columns × nodes, past which every fourth node serves


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over an estimate's rows. Matrices cover all columns, the normalised one first.

    Rows count at their nearest node, so ``x̃ = x − Ê[x | node]`` is never formed: its products
    expand into cross-products of x and sums of x by node. All are shares of the total weight.

    Attributes:
        nodes: every ``stride``-th of the estimate's.
        mass: the rows at each of them.
    """

    estimate: LinkEstimate
    stride: int
    nodes: Nodes
    mass: Tensor
    _curve: Tensor  # w Ĝ' at the nodes
    _squares: Tensor  # r² by node
    _grams: Tensor  # of x under w Ĝ' and under r²
    _by_node: Tensor  # x and r² x; for the paper's Λ, also x and y x with no row trimmed

    @classmethod
    def of(
        cls, estimate: LinkEstimate, slope: Tensor, paper: bool = False, rough: bool = False
    ) -> Moments:
        """Take the sums in one pass over the rows.

        Args:
            slope: what stands for Ĝ' at the nodes.
            paper: use ``Ĝ(1 − Ĝ)`` for the squared residual, and prepare `total_derivative`.
            rough: let every fourth node serve, which can move a variance by a tenth.
        """
        wide = len(estimate.coefficients) * estimate.nodes.size > _MOST_SUMS
        stride = _COARSEST if isinstance(estimate.nodes, Grid) and (wide or rough) else 1
        nodes = estimate.nodes.thinned(stride)
        curves = (estimate.weight * slope)[::stride]
        variance = None
        if paper:
            bounded = estimate.link.clamp(0, 1)
            variance = (estimate.weight.square() * bounded * (1 - bounded))[::stride]
        centre = estimate.equation.centre
        sums = estimate.placed.moment_sums(estimate.tables, curves, stride, centre, variance)
        grams, by_node, (mass, squares) = (each.div_(estimate.total_weight) for each in sums)
        return cls(
            estimate, stride, nodes, mass, curves, squares, grams, by_node[:, :-1].contiguous()
        )

    @property
    def _thinning(self) -> int:
        """The stride among ``nodes`` at which ``Ê[x | z]`` is smoothed; it is linear between."""
        return _COARSEST // self.stride if isinstance(self.nodes, Grid) else 1

    @cached_property
    def smoother(self) -> Smoother:
        """The estimate's smoother, on the nodes at which ``Ê[x | z]`` is smoothed."""
        mass = coarsened(self.mass, self._thinning)
        return self.estimate.smoother.on(self.nodes.thinned(self._thinning), mass)

    def _fit(self, smoother: Smoother, sums: Tensor) -> Tensor:
        return refined(smoother.fit(coarsened(sums, self._thinning)), self._thinning)

    @property
    def sums(self) -> Tensor:
        """``(width, nodes)``: the sums of x by node, as shares of the total weight."""
        return self._by_node[0]

    @cached_property
    def _smoothed(self) -> Tensor:
        """``(width, nodes)``: ``Ê[x | z]``."""
        return self._fit(self.smoother, self.sums)

    @cached_property
    def means(self) -> Tensor:
        """``(width, nodes)``: the m for which a row's error enters the score times ``x − m``.

        That is ``Ê[x | z]``, plus the smooth of x̃, since the row's outcome moves Ĝ too. The second
        term matters only where the smoother shrinks towards its pilot.
        """
        if not isinstance(self.smoother, GuidedSmoother):
            return self._smoothed
        left = torch.addcmul(self.sums, self.mass, self._smoothed, value=-1)
        return self._fit(self.smoother, left).add_(self._smoothed)

    @cached_property
    def kernel_means(self) -> Tensor | None:
        """``Ê[x | z]`` as it would be without the pilot, if there is one."""
        smoother = self.smoother
        return (
            self._fit(smoother.kernel, self.sums) if isinstance(smoother, GuidedSmoother) else None
        )

    def _centred(self, gram: Tensor, sums: Tensor, totals: Tensor, means: Tensor) -> Tensor:
        """Return ``Σ v x̃ x̃'`` from ``Σ v x x'`` and the sums of ``v x`` and of v by node."""
        if len(means) > NARROW:  # worth the search for the nodes that have rows
            used = totals.nonzero()[:, 0]
            means, sums, totals = means[:, used], sums[:, used], totals[used]
        half = product(torch.addcmul(sums, means, totals, value=-0.5), means.T)
        centred = finish_gram(gram).sub_(half).sub_(half.T)
        if not self.estimate.is_scale_free:
            return centred
        # x̃'β is 0 but for the rounding to nodes, which would drown a weak normalised covariate.
        coefficients, normal = self.estimate.coefficients, self._normal
        with_index = centred @ coefficients
        with_index -= normal * (with_index @ coefficients / 2)
        return centred.addr_(with_index, normal, alpha=-1).addr_(normal, with_index, alpha=-1)

    @cached_property
    def _normal(self) -> Tensor:
        """The `Chart`'s normal, from the sums by node."""
        assert isinstance(self.smoother, GuidedSmoother)
        u = (self.nodes.points(self.mass) - self.smoother.middle) / self.smoother.scale
        counted = self.estimate.smoother.weight[:: self.stride] > 0
        normal = self.sums @ (spread_weights(u, self.mass * counted) * counted)
        return normal / (normal @ self.estimate.coefficients)

    def curvature(self, means: Tensor | None = None) -> Tensor:
        """Return ``mean w Ĝ' x̃ x̃'``, which is Λ where the model holds.

        x̃ is x less ``means``, which are ``Ê[x | z]`` by default.
        """
        if means is None:
            return self._curvature.clone()
        return self._centred(
            self._grams[0], self.sums * self._curve, self.mass * self._curve, means
        )

    @cached_property
    def _curvature(self) -> Tensor:
        return self.curvature(self._smoothed)

    def free_curvature(self) -> tuple[Tensor, Tensor]:
        """Return the curvature in the free coefficients, and flags for the unidentified ones.

        Those are the columns that do not vary, given the index, among the rows that count. Their
        rows and columns are the identity's, so that the rest can be inverted.
        """
        curvature = self.curvature()[1:, 1:]
        unidentified = curvature.diagonal().abs() <= 1e-9 * self._grams[0].diagonal()[1:-1].abs()
        if unidentified.any():
            curvature[unidentified] = 0
            curvature[:, unidentified] = 0
            curvature.diagonal()[unidentified] = 1
        return curvature, unidentified

    def variance(self) -> Tensor:
        """Return ``mean r² x̃ x̃'``: the variance of the score, times the total weight."""
        return self._centred(self._grams[1], self._by_node[1], self._squares, self.means)

    def variance_by_node(self) -> Tensor:
        """Return the ``(width, nodes)`` sums of ``r² x̃``, as shares of the total weight."""
        return self._by_node[1] - self.means * self._squares

    def total_derivative(self) -> Tensor:
        """Return the paper's ``Λ = mean w x ∂Ĝ/∂β'``, through a row's own index and all others."""
        estimate = self.estimate
        smoother = estimate.smoother.on(self.nodes, self.mass)
        if not isinstance(smoother, KernelSmoother):
            raise ValueError("the paper's variance estimator is for kernels, not for a sieve")
        unfloored = estimate.link[:: self.stride] * (smoother.density == smoother.denominator)
        of_x, of_yx = smoother.kernel_sums(self._by_node[2:], slope=True)
        others = (of_yx - unfloored * of_x) * (
            estimate.weight[:: self.stride] / smoother.denominator
        )
        return finish_gram(self._grams[0]) - self.sums @ others.T
