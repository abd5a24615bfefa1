"""The covariance of a semiparametric fit with many levels: what `Bread` and `Covariance` give."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_semiparam.core.sparse import indicators, times
from torch_semiparam.equation.absorbed import STRIDE, AbsorbedCurvature
from torch_semiparam.equation.preconditioner import AbsorbedPreconditioner, rising_slope
from torch_semiparam.equation.sandwich import IndexSandwich, Meat, Scores
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.inference.bread import link_slope, normaliser_vanished
from torch_semiparam.smoothing.table import KNOTS, nearest_knot


def absorbed_covariance(estimate: LinkEstimate, spline: Spline) -> tuple[IndexSandwich, float]:
    """The sandwich, and the distance to the root in standard errors. Three passes."""
    rows, binned = estimate.rows, spline.binned
    slope = link_slope(estimate, spline)
    rising = rising_slope(estimate, slope)
    preconditioner = AbsorbedPreconditioner.under(estimate, rising)
    curvature = AbsorbedCurvature.of(estimate, rising, preconditioner.gram)
    correction = rows.count / max(rows.count - curvature.width - spline.freedom, 1)
    meat = Meat.of(rows, row_scores(estimate, spline), correction=correction)

    offset = estimate.equation.offset(estimate.coefficients)
    points = estimate.nodes.thinned(STRIDE).points(slope) + offset
    moved = spline.basis[:, nearest_knot(points, binned.location, binned.scale)] * slope[::STRIDE]
    telling = (slope.clamp(min=0) * estimate.smoother.weight)[::STRIDE]
    telling /= (curvature.mass.to(telling) @ telling).clamp(min=1e-300)
    typical = times(curvature.sums.T, telling.cpu())
    typical[: len(estimate.equation.centre)] = 0
    response, link = spline.response(moved, telling).T, (spline.inverse @ spline.basis).T
    sandwich = IndexSandwich(curvature, meat, response.cpu(), link.cpu(), typical)
    return sandwich, preconditioner.distance(estimate.score())


def row_scores(estimate: LinkEstimate, spline: Spline) -> Iterator[Scores]:
    """Each row's ``r x``, its r at its node (for ``Ê[x | z]``), and its residual at its knot.

    A further source of error is one more part here, and its direction in `IndexSandwich`.
    """
    binned, nodes = spline.binned, estimate.nodes.thinned(STRIDE)
    for block, location in estimate.located():
        residual, inside = estimate.residual(block, location), estimate.equation.inside(block.x)
        knot = nearest_knot(block.x.matvec(estimate.coefficients), binned.location, binned.scale)
        x = block.x.shifted(estimate.equation.centre)
        parts = [
            (x, residual if inside is None else residual * inside),
            (indicators(location.nearest(STRIDE), nodes.size), residual),
            (indicators(knot, KNOTS), block.weighted(spline.fit[knot] - block.y)),
        ]
        yield block, parts


def normaliser_strength(estimate: LinkEstimate, spline: Spline, sandwich: IndexSandwich) -> float:
    """The t statistic of x0's coefficient in the index rescaled to unit variance."""
    if normaliser_vanished(estimate):
        return 0.0
    weight = estimate.smoother.weight * rising_slope(estimate, link_slope(estimate, spline))
    curvature, weight = sandwich.curvature, weight[::STRIDE].cpu()
    mass, points = weight * curvature.mass, estimate.nodes.thinned(STRIDE).points(weight)
    centred = points - mass @ points / mass.sum()
    with_index: Tensor = times(curvature.sums.T, weight * centred)
    variance = sandwich.variances(with_index[None], torch.zeros(1, sandwich.link_size).to(mass))
    return float(mass @ centred.square() / variance.sqrt())
