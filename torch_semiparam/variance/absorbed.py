"""The covariance of a semiparametric fit with many levels: what `Bread` and `Covariance` give."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_semiparam.core.sparse import times
from torch_semiparam.equation.absorbed import STRIDE, AbsorbedCurvature
from torch_semiparam.equation.preconditioner import AbsorbedPreconditioner, rising_slope
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.smoothing.table import nearest_knot
from torch_semiparam.variance.bread import link_slope, normaliser_vanished
from torch_semiparam.variance.covariance import index_meat
from torch_semiparam.variance.sandwich import IndexSandwich


def absorbed_covariance(estimate: LinkEstimate, spline: Spline) -> tuple[IndexSandwich, float]:
    """The sandwich, and the distance to the root in standard errors. Three passes."""
    rows, binned = estimate.rows, spline.binned
    slope = link_slope(estimate, spline)
    rising = rising_slope(estimate, slope)
    preconditioner = AbsorbedPreconditioner.under(estimate, rising)
    curvature = AbsorbedCurvature.of(estimate, rising, preconditioner.gram)
    correction = rows.count / max(rows.count - curvature.width - spline.freedom, 1)
    meat = index_meat(estimate, spline, STRIDE, correction)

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
