"""The joint covariance of the coefficients β and the link's parameters γ: one class a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.sparse import indicators
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.smoothing.table import KNOTS, nearest_knot
from torch_semiparam.variance.bread import Bread
from torch_semiparam.variance.clusters import RowScores, clustered_variance, sandwiched
from torch_semiparam.variance.first_stage import meat_of
from torch_semiparam.variance.sandwich import Meat, Scores, TwoStepMeat
from torch_semiparam.variance.subsamples import Variance, subsample_covariance

_LARGEST_CORRELATION = 0.5  # between β and γ at the true index, where it is near 0


class Blocks(NamedTuple):
    """The covariances of β, of γ (rows) with β (columns), and of γ."""

    beta: Tensor
    cross: Tensor
    link: Tensor

    @classmethod
    def of(cls, joint: Tensor, free: int) -> Blocks:
        """From one matrix, with the ``free`` coefficients first."""
        parts = joint[:free, :free], joint[free:, :free], joint[free:, free:]
        return cls(*(part.clone() for part in parts))

    @property
    def is_plausible(self) -> bool:
        """Sums by node take the kernel's residual for the spline's, which a heavy tail upsets."""
        deviations = self.link.diagonal().sqrt()[:, None] * self.beta.diagonal().sqrt()
        return not (self.cross.abs() > _LARGEST_CORRELATION * deviations).any()


class Covariance(ABC):
    @abstractmethod
    def at_true_index(self, bread: Bread) -> Blocks:
        """With γ fitted at the true β."""

    def joint(self, bread: Bread) -> Blocks:
        """With γ fitted at the estimated β, so that ``γ̂ − γ`` gains ``dγ/dβ · (β̂ − β)``."""
        beta, cross, link = self.at_true_index(bread)
        response = bread.link_response()
        moved = cross + response @ beta
        return Blocks((beta + beta.T) / 2, moved, link + moved @ response.T + response @ cross.T)


class RobustCovariance(Covariance):
    """``Λ⁻¹ Σ Λ⁻ᵀ / n`` with squared residuals in Σ (White, 1980), which holds for any outcome."""

    def at_true_index(self, bread: Bread) -> Blocks:
        spline, weight = bread.spline, bread.estimate.weight[:: bread.moments.stride]
        squares = spline.binned.squared_residuals(spline.fit) * bread.correction
        link = spline.inverse @ (spline.basis * squares) @ spline.basis.T @ spline.inverse
        by_node = bread.moments.variance_by_node()[1:] * torch.where(weight > 0, 1 / weight, 0)
        cross = spline.inverse @ (spline.basis[:, bread.node_knots] @ by_node.T) @ bread.inverse.T
        blocks = Blocks(bread.unclustered, cross, link)
        if blocks.is_plausible:
            return blocks
        return blocks._replace(cross=RowwiseCovariance().at_true_index(bread).cross)


class ClusteredCovariance(Covariance):
    """The same with the scores summed by cluster first (Liang and Zeger, 1986)."""

    def at_true_index(self, bread: Bread) -> Blocks:
        estimate, spline = bread.estimate, bread.spline
        width = len(estimate.coefficients)
        tables = [
            pad(bread.moments.means.T, (0, len(spline.basis))),
            pad(spline.basis.T, (width, 0)),
        ]
        meat = clustered_variance(estimate.rows, lambda: self._scores(bread), tables)[1:, 1:]
        both = torch.block_diag(bread.inverse / estimate.total_weight, spline.inverse)
        return Blocks.of(sandwiched(both, meat), width - 1)

    @staticmethod
    def _scores(bread: Bread) -> Iterator[RowScores]:
        estimate, binned = bread.estimate, bread.spline.binned
        for block, location in estimate.located():
            assert block.cluster is not None
            residual = estimate.residual(block, location)
            inside = estimate.equation.inside(block.x)
            index = block.x.matvec(estimate.coefficients)
            knot = nearest_knot(index, binned.location, binned.scale)
            lookups = [
                (location.nearest(bread.moments.stride), -residual),
                (knot, block.weighted(bread.spline.fit[knot] - block.y)),
            ]
            factor = residual if inside is None else residual * inside
            x = block.x.shifted(estimate.equation.centre)
            yield RowScores(block.cluster, x, factor, lookups)


class RowwiseCovariance(Covariance):
    """Either of them from the rows' own scores, which is slower but can hold a first stage's."""

    def at_true_index(self, bread: Bread) -> Blocks:
        spline, moments = bread.spline, bread.moments
        in_x = pad(bread.inverse.T, (0, 0, 1, 0)) / bread.estimate.total_weight
        of_beta = torch.cat([in_x, -moments.means.T @ in_x])
        directions = torch.block_diag(of_beta, (spline.inverse @ spline.basis).T)
        meat = index_meat(bread.estimate, spline, moments.stride, bread.correction)
        return Blocks.of(meat.between(directions.cpu()).to(in_x), len(bread.inverse))


def index_meat(
    estimate: LinkEstimate, spline: Spline, stride: int, correction: float
) -> Meat | TwoStepMeat:
    """Of each row's ``r x``, its r at its node (for ``Ê[x | z]``), and its residual at its knot."""
    binned, nodes = spline.binned, estimate.nodes.thinned(stride)

    def scores(derivative: bool) -> Iterator[Scores]:
        for block, location in estimate.located():
            index = block.x.matvec(estimate.coefficients)
            knot = nearest_knot(index, binned.location, binned.scale)
            if derivative:
                of_link = block.weighted(spline.slope[knot])
                residual = of_link * location.read(estimate.weight[None])[0]
            else:
                of_link = block.weighted(spline.fit[knot] - block.y)
                residual = estimate.residual(block, location)
            x, inside = block.x.shifted(estimate.equation.centre), estimate.equation.inside(block.x)
            parts = [
                (x, residual if inside is None else residual * inside),
                (indicators(location.nearest(stride), nodes.size), residual),
                (indicators(knot, KNOTS), of_link),
            ]
            yield block, parts

    return meat_of(estimate.rows, estimate.coefficients, scores, correction=correction)


@dataclass(frozen=True)
class PaperCovariance(RobustCovariance):
    """For β, the paper's estimator: see `subsample_covariance`. It has none for the link."""

    equation: Equation
    variance: Variance

    def at_true_index(self, bread: Bread) -> Blocks:
        rows, coefficients = bread.estimate.rows, bread.estimate.coefficients
        beta = subsample_covariance(rows, self.equation, coefficients, self.variance)
        return super().at_true_index(bread)._replace(beta=beta)


def choose_covariance(bread: Bread, equation: Equation, variance: Variance) -> Covariance:
    """The method that the settings and the rows call for. ``equation`` is the one solved."""
    rows = bread.estimate.rows
    if variance.from_subsamples:
        variance.check(rows)
        return PaperCovariance(equation, variance)
    if rows.first_stage is not None:
        return RowwiseCovariance()
    return RobustCovariance() if rows.probe.cluster is None else ClusteredCovariance()
