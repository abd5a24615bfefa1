"""The joint covariance of the coefficients β and the link's parameters γ, from all rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.linalg import definite_factor, inverse_of, invert
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import Preconditioner, rising_slope
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import Spline, nearest_knot
from torch_semiparam.inference.clusters import RowScores, clustered_variance, nearest_semidefinite
from torch_semiparam.nn.link import interpolate, knot_points


class Sandwich:
    """``Λ⁻¹ Σ Λ⁻ᵀ / n`` with squared residuals in Σ, so that it holds for any outcome.

    Attributes:
        lost: the free coefficients that the rows do not identify.
        metric: for distances; its variances ignore clusters.
    """

    def __init__(self, survey: LinkEstimate, spline: Spline) -> None:
        self.survey, self.spline = survey, spline
        self._offset = survey.equation.offset(survey.coefficients)
        points = knot_points(spline.fit) * spline.binned.scale
        rises = torch.gradient(spline.fit, spacing=(points,))[0]
        index = survey.nodes.points(rises) + self._offset
        # The kernel's own slope is so noisy where the index is heaped that Λ can turn singular.
        self._slope = interpolate(rises, (index - spline.binned.location) / spline.binned.scale)
        self.moments = Moments(survey, self._slope)
        curvature, self.lost = self.moments.free_curvature()
        factor = definite_factor(curvature)
        if factor is None:  # a noisy slope can turn a sparse level's curvature negative
            self.moments = Moments(survey, rising_slope(survey, self._slope))
            curvature, self.lost = self.moments.free_curvature()
        inverse = inverse_of(curvature) if factor is None else invert(*factor)
        self.inverse = inverse.masked_fill_(self.lost, 0)
        count = survey.rows.count
        self._correction = count / max(count - len(survey.coefficients) - len(spline.basis), 1)
        variance = self.moments.variance()[1:, 1:].mul_(self._correction / survey.total_weight)
        self.unclustered = self.inverse @ variance @ self.inverse
        self.metric = Preconditioner(self.inverse, self.unclustered.diagonal().clamp(min=0))

    @cached_property
    def _node_knots(self) -> Tensor:
        binned, points = self.spline.binned, self.moments.nodes.points(self.survey.mass)
        return nearest_knot(points + self._offset, binned.location, binned.scale)

    def separate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The covariances of β, of γ with β, and of γ, with γ fitted at the true β."""
        if self.survey.rows.probe.cluster is not None:
            return self._clustered()
        spline, weight = self.spline, self.survey.weight[:: self.moments.stride]
        squares = spline.binned.squared_residuals(spline.fit) * self._correction
        of_link = spline.inverse @ (spline.basis * squares) @ spline.basis.T @ spline.inverse
        by_node = self.moments.variance_by_node()[1:] * torch.where(weight > 0, 1 / weight, 0)
        cross = spline.inverse @ (spline.basis[:, self._node_knots] @ by_node.T) @ self.inverse
        return self.unclustered, cross, of_link

    def _clustered(self) -> tuple[Tensor, Tensor, Tensor]:
        survey, spline, binned = self.survey, self.spline, self.spline.binned
        width = len(survey.coefficients)

        def scores() -> Iterator[RowScores]:
            for block, location in survey.located():
                assert block.cluster is not None
                residual = survey.residual(block, location)
                inside = survey.equation.inside(block.x)
                index = block.x.matvec(survey.coefficients)
                knot = nearest_knot(index, binned.location, binned.scale)
                lookups = [
                    (location.nearest(self.moments.stride), -residual),
                    (knot, block.weighted(spline.fit[knot] - block.y)),
                ]
                factor = residual if inside is None else residual * inside
                yield RowScores(
                    block.cluster, block.x.shifted(survey.equation.centre), factor, lookups
                )

        tables = [
            pad(self.moments.means.T, (0, len(spline.basis))),
            pad(spline.basis.T, (width, 0)),
        ]
        variance = clustered_variance(survey.rows, scores, tables)[1:, 1:]
        bread = torch.block_diag(self.inverse / survey.total_weight, spline.inverse)
        joint, free = bread @ variance @ bread, width - 1
        if bool((joint.diagonal() < 0).any()):
            joint = nearest_semidefinite(joint)
        return joint[:free, :free], joint[free:, :free], joint[free:, free:]

    def link_response(self) -> Tensor:
        """``dγ/dβ``, with the index measured from the equation's centre."""
        spline, slope = self.spline, self._slope[:: self.moments.stride]
        moved = (spline.basis[:, self._node_knots] * slope) @ self.moments.sums[1:].T
        return -self.survey.total_weight * spline.inverse @ moved

    def normaliser_strength(self, covariance: Tensor) -> float:
        """The t statistic of x0's coefficient in the index rescaled to unit variance."""
        rows, smoother = self.survey.rows, self.survey.smoother
        if rows.group.concatenate(rows.probe.x.dense[:, 0]).std() < 1e-5 * smoother.scale:
            return 0.0  # the others have run away, and the covariance is rounding error
        weight = smoother.weight[:: self.moments.stride]
        mass, points = weight * self.moments.mass, self.moments.nodes.points(weight)
        centred = points - mass @ points / mass.sum()
        with_index = self.moments.sums[1:] @ (weight * centred)
        return float(mass @ centred.square() / (with_index @ covariance @ with_index).abs().sqrt())
