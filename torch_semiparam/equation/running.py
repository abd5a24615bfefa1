"""Sums that merge: all that one pass keeps of its rows, in memory that does not grow with them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_semiparam.core.linalg import definite_factor, inverse_of, invert
from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.equation.spline import Binned, Spline, bin_rows, fit_spline
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.smoothing.scale import sample_spread
from torch_semiparam.smoothing.table import KNOTS, interpolate, knot_points, nearest_knot

STRIDE = 8  # of the link's knots to a cell in which columns are summed: 64 cells to a scale
# Λ and Σ cost more than the rest of a step. Once they rest on this many rows, and doubling those
# has moved no standard error by this share, one row in so many serves: the paper's subsamples.
_ENOUGH, _STEADY, _ONE_IN = 1 << 18, 0.02, 32
_LOOSE = 0.25  # of the index's spread where the link climbs; in a logit, about 20 telling rows
_SAMPLE = 1 << 15  # rows, from which a column's spread is known well enough
_REFIT = 3  # growth of the rows from one fit of the slope to the next


@dataclass
class RunningSums:
    """Sums over pools of rows, each taken at the coefficients of its time.

    The index is measured from the equation's centre, less ``location``, over ``scale``.

    Attributes:
        by_knot: ``(6, KNOTS)``, the sums of `Binned`.
        points: the sum of the pools' coefficients, each times its weight.
        slope: G' at the knots, from the link of the first ``slope_rows`` rows. The kernel's own is
            so noisy where rows are sparse that a rare level's error can come out twice too large.
        errors: the standard errors for one row, when ``errors_rows`` had been sampled.
        steady_from: the rows that were sampled before those held steady, or 0.
        beyond: the weight of the rows that lay off the grid.
        sampled: the rows behind the three sums below, and ``sampled_weight`` their weight.
        curvature: ``Σ w Ĝ' x̃ x̃'`` for the free coefficients.
        variance: ``Σ r² x̃ x̃'`` likewise.
        by_cell: ``(2, free + 1, cells)``: the sums of x and then 1, and of ``r² x̃`` and then 0.
        unidentified: the free coefficients that no pool has said anything about.
    """

    location: float
    scale: float
    by_knot: Tensor
    points: Tensor
    curvature: Tensor
    variance: Tensor
    by_cell: Tensor
    unidentified: Tensor
    extremes: tuple[float, float] = (math.inf, -math.inf)
    slope: Tensor | None = None
    slope_rows: int = 0
    errors: Tensor | None = None
    errors_rows: int = 0
    steady_from: int = 0
    rows: int = 0
    weight: float = 0.0
    beyond: float = 0.0
    sampled: int = 0
    sampled_weight: float = 0.0

    @classmethod
    def around(cls, estimate: LinkEstimate) -> RunningSums:
        """Empty sums, on knots that suit the estimate's rows."""
        coefficients, free = estimate.coefficients, len(estimate.coefficients) - 1
        index = estimate.equation.index(estimate.rows.probe.x, coefficients)
        shapes = [(6, KNOTS), (free + 1,), (free, free), (free, free)]
        zeros = map(coefficients.new_zeros, [*shapes, (2, free + 1, KNOTS // STRIDE + 1)])
        none = coefficients.new_ones(free, dtype=torch.bool)
        return cls(*sample_spread(index, robust=True), *zeros, none)  # type: ignore[call-arg,arg-type]

    def add(self, estimate: LinkEstimate) -> None:
        coefficients = estimate.coefficients
        binned = bin_rows(estimate.rows, coefficients, estimate.placed.indexed.kept)
        location = binned.location - float(estimate.equation.offset(coefficients))
        sums = torch.cat(
            [torch.stack([binned.rows, binned.weight, binned.outcome]), binned.squares]
        )
        self.by_knot.index_add_(1, self._knot(location + binned.scale * knot_points(sums)), sums)
        self.extremes = (
            min(self.extremes[0], *binned.extremes),
            max(self.extremes[1], *binned.extremes),
        )
        self.points += estimate.total_weight * coefficients
        self.rows += estimate.rows.count
        self.weight += estimate.total_weight
        self.beyond += estimate.total_weight * float(estimate.mass[0] + estimate.mass[-1])
        if not self.steady_from or self.sampled < self.steady_from + self.rows / _ONE_IN:
            self._add_moments(estimate)

    def _add_moments(self, estimate: LinkEstimate) -> None:
        if self.slope is None or self.rows >= _REFIT * self.slope_rows:
            spline = self.link(estimate.equation, estimate.coefficients)
            self.slope, self.slope_rows = spline.slope, self.rows
        slope = self._slope_at(estimate.nodes.points(self.slope))
        moments, weight = Moments.of(estimate, slope), estimate.total_weight
        curvature, unidentified = self._curvature(moments)
        if definite_factor(self.curvature + weight * curvature, 1e-9) is None:
            # A noisy slope can turn a sparse level's curvature negative.
            moments = Moments.of(estimate, rising_slope(estimate, slope))
            curvature, unidentified = self._curvature(moments)
        self.curvature.add_(curvature, alpha=weight)
        self.variance.add_(moments.variance()[1:, 1:], alpha=weight)
        self.unidentified &= unidentified
        trusted = estimate.weight[:: moments.stride]
        squares = moments.variance_by_node()[1:] * torch.where(trusted > 0, 1 / trusted, 0)
        cell = (self._knot(moments.nodes.points(curvature)) + STRIDE // 2) // STRIDE
        self.by_cell[0, :-1].index_add_(1, cell, moments.sums[1:], alpha=weight)
        self.by_cell[0, -1].index_add_(0, cell, moments.mass, alpha=weight)
        self.by_cell[1, :-1].index_add_(1, cell, squares, alpha=weight)
        self.sampled += estimate.rows.count
        self.sampled_weight += weight
        if not self.steady_from and self.sampled >= 2 * self.errors_rows:
            before, self.errors = self.errors, self.std_errors(1)
            self.errors_rows = self.sampled
            steady = before is not None and ((self.errors - before).abs() < _STEADY * before).all()
            self.steady_from = self.sampled if steady and self.sampled >= _ENOUGH else 0

    @staticmethod
    def _curvature(moments: Moments) -> tuple[Tensor, Tensor]:
        curvature, unidentified = moments.free_curvature()
        return curvature.masked_fill(unidentified, 0), unidentified

    def _slope_at(self, index: Tensor) -> Tensor:
        assert self.slope is not None
        return interpolate(self.slope, (index - self.location) / self.scale)

    def _knot(self, index: Tensor) -> Tensor:
        return nearest_knot(index, self.location, self.scale)

    def inverse(self) -> Tensor:
        """Λ⁻¹, with zeros for the coefficients that are not identified."""
        curvature = self.curvature / self.sampled_weight + self.unidentified.to(self.points).diag()
        factor = definite_factor(curvature)
        inverse = inverse_of(curvature) if factor is None else invert(*factor)
        return inverse.masked_fill_(self.unidentified, 0)

    def covariance(self, weight: float) -> Tensor:
        """``Λ⁻¹ Σ Λ⁻ᵀ / n``, for an estimate from rows whose weights add up to ``weight``."""
        inverse = self.inverse()
        return inverse @ self.variance @ inverse.T / (self.sampled_weight * weight)

    def std_errors(self, weight: float) -> Tensor:
        return self.covariance(weight).diagonal().clamp(min=0).sqrt()

    def information(self) -> Tensor:
        """``(2, free)``: the curvature and the score's variance that all rows so far stand for.

        Rows of a level that has run off to where the link is flat add to the second alone.
        """
        both = torch.stack([self.curvature.diagonal(), self.variance.diagonal()])
        return both.clamp(min=0) * (self.weight / self.sampled_weight)

    def loose(self, estimate: LinkEstimate, share: float) -> Tensor:
        """The free coefficients whose error, on this share of the rows, reaches the link's bends.

        That is when one standard error moves the index of a column's telling rows, which lie
        ``√(Σ G'x⁴ / Σ G'x²)`` from the centre, by much of the range over which the link climbs.
        """
        assert self.slope is not None
        inverse = self.inverse().diagonal() / self.weight
        known = inverse > 0
        if not known.any():
            return ~known
        # A level that a few rows fit exactly has a robust standard error near zero.
        dispersion = (self.covariance(self.weight).diagonal()[known] / inverse[known]).median()
        units = self._telling_squares(estimate, estimate.rows.sample(_SAMPLE))
        if units.isnan().any():  # a column that the sample missed
            units = self._telling_squares(estimate, estimate.rows)
        telling = self.by_knot[1] * self.slope.clamp(min=0)
        points, telling = self.scale * knot_points(telling), telling / telling.sum()
        climb = telling @ (points - telling @ points).square()
        return ~(known & (dispersion * inverse * units / share <= _LOOSE**2 * climb))

    def _telling_squares(self, estimate: LinkEstimate, rows: Rows) -> Tensor:
        x = rows.take_all().x.shifted(estimate.equation.centre)
        slope, squares = self._slope_at(x.matvec(estimate.coefficients)).clamp(min=0), x.squared()
        return (squares.squared().rmatvec(slope) / squares.rmatvec(slope))[1:]

    def link(self, equation: Equation, coefficients: Tensor) -> Spline:
        """From the rows by knot, each knot moved to where its mean row lies at ``coefficients``."""
        sums, mass = self.by_cell[0, :-1], self.by_cell[0, -1]
        moves = (coefficients - self.points / self.weight)[1:] @ sums / mass.clamp(min=1e-300)
        cell = (torch.arange(KNOTS, device=mass.device) + STRIDE // 2) // STRIDE
        index = self.location + self.scale * knot_points(moves) + moves[cell]
        moved = torch.zeros_like(self.by_knot).index_add_(1, self._knot(index), self.by_knot)
        location = self.location + float(equation.offset(coefficients))
        binned = Binned(
            location, self.scale, moved[0], moved[1], moved[2], moved[3:], self.extremes
        )
        # The first pool chose the family, and later outcomes may lie beyond its bounds.
        low, high = FAMILIES[equation.family].bounds if equation.family else (0, 0)
        within = low <= self.extremes[0] and self.extremes[1] <= high
        return fit_spline(binned, equation.family if within else None)
