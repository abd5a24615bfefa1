"""The sandwich's bread: how the score and the link move with the coefficients, from all rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_semiparam.core.linalg import definite_factor, inverse_of, invert
from torch_semiparam.core.threads import product
from torch_semiparam.equation.chart import free_score
from torch_semiparam.equation.guided import GuidedSmoother
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import DensePreconditioner, rising_slope
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.smoothing.table import interpolate
from torch_semiparam.variance.sampling import small_sample_factor

# The normalised column's spread, in scales of the index, below which the other coefficients have
# run away and the covariance is rounding error.
_VANISHED = 1e-5


def spline_slope(estimate: LinkEstimate, spline: Spline) -> Tensor:
    """Return the stored link's G' at the estimate's nodes."""
    binned = spline.binned
    return interpolate(spline.slope, (estimate.raw_index() - binned.location) / binned.scale)


def link_slope(estimate: LinkEstimate, spline: Spline) -> Tensor:
    """Return the G' for Λ at the estimate's nodes: the pilot's as far as Ĝ shrinks towards it.

    The stored link's slope stands in for the kernel's, which is so noisy where rows tie on the
    index that Λ can turn singular.
    """
    slope, smoother = spline_slope(estimate, spline), estimate.smoother
    if not isinstance(smoother, GuidedSmoother):
        return slope
    return torch.lerp(smoother.pilot_slope, slope, smoother.trust)


@dataclass(frozen=True, eq=False)
class Bread:
    """``Λ⁻¹``, with the sums over the rows that it came from.

    Attributes:
        slope: G' at the estimate's nodes.
        inverse: Λ⁻¹ for the free coefficients, with zeros for the ``unidentified`` ones.
    """

    estimate: LinkEstimate
    spline: Spline
    slope: Tensor
    moments: Moments
    inverse: Tensor
    unidentified: Tensor

    @classmethod
    def of(cls, estimate: LinkEstimate, spline: Spline) -> Bread:
        """Form and invert Λ, in one pass over the rows."""
        slope = link_slope(estimate, spline)
        moments = Moments.of(estimate, slope)
        curvature, unidentified = moments.free_curvature()
        factor = definite_factor(curvature)
        if factor is None:  # a noisy slope can turn a sparse level's curvature negative
            moments = Moments.of(estimate, rising_slope(estimate, slope))
            curvature, unidentified = moments.free_curvature()
        inverse = inverse_of(curvature) if factor is None else invert(*factor)
        inverse = inverse.masked_fill_(unidentified, 0)
        return cls(estimate, spline, slope, moments, inverse, unidentified)

    @property
    def correction(self) -> float:
        """The `small_sample_factor` for the coefficients and the link's spline."""
        parameters = len(self.estimate.coefficients) + self.spline.freedom
        return small_sample_factor(self.estimate.rows, parameters)

    @cached_property
    def unclustered(self) -> Tensor:
        """The covariance ``Λ⁻¹ Σ Λ⁻ᵀ / n`` for independent rows, with ``Σ = mean r² x̃ x̃'``."""
        factor = self.correction / self.estimate.total_weight
        meat = self.moments.variance()[1:, 1:].mul_(factor)
        return product(product(self.inverse, meat), self.inverse.T)

    def distance(self) -> float:
        """Return the distance to the full-sample root, in standard errors that ignore clusters."""
        variances = self.unclustered.diagonal().clamp(min=0)
        return DensePreconditioner(self.inverse, variances).distance(free_score(self.estimate))

    def normaliser_strength(self) -> float:
        """Return how clearly x0 enters the index; see `strength_of`."""

        def variance(by_node: Tensor) -> Tensor:
            with_index = self.moments.sums[1:] @ by_node
            return with_index @ self.unclustered @ with_index

        moments = self.moments
        return strength_of(self.estimate, self.slope, moments.mass, moments.stride, variance)


def strength_of(
    estimate: LinkEstimate,
    slope: Tensor,
    mass: Tensor,
    stride: int,
    variance: Callable[[Tensor], Tensor],
) -> float:
    """Return the t statistic of x0's coefficient in the index rescaled to unit variance.

    Args:
        mass: the rows' share at every ``stride``-th node.
        variance: of ``β' Σ_nodes weight · (the sum of x there)``, given those weights.
    """
    rows = estimate.rows
    if rows.group.concatenate(rows.probe.x.dense[:, 0]).std() < _VANISHED * estimate.scale:
        return 0.0
    # Rows count by what they tell: a level where the link is flat may be loose at no cost.
    weight = (estimate.smoother.weight * rising_slope(estimate, slope))[::stride].to(mass)
    mass, points = weight * mass, estimate.nodes.thinned(stride).points(weight)
    centred = points - mass @ points / mass.sum()
    return float(mass @ centred.square() / variance(weight * centred).abs().sqrt())
