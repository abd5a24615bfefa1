"""The sandwiches of an ordered outcome, in which γ holds the parameters of all its links."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.gram import DenseGram
from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.spline import MOTIONS, response_to
from torch_semiparam.equation.thresholds import Thresholds, bin_knots
from torch_semiparam.parametric.ordered import OrderedFit
from torch_semiparam.smoothing.scale import REACH
from torch_semiparam.smoothing.table import knot_points, nearest_knot
from torch_semiparam.variance.clusters import Degrees
from torch_semiparam.variance.covariance import Blocks, Errors, complete, needs_sandwich
from torch_semiparam.variance.joint import FullCovariance, PartialCovariance
from torch_semiparam.variance.sampling import small_sample_factor
from torch_semiparam.variance.sandwich import IndexSandwich, ParametricSandwich, Sandwich
from torch_semiparam.variance.subsamples import Variance


def threshold_errors(
    rows: Rows,
    errors: Errors,
    fitted: Thresholds,
    inverse: Tensor,
    squares: Tensor,
    variance: Variance,
    working: Tensor | None,
) -> Errors:
    """Replace the link in an index fit's ``errors`` by the thresholds' links.

    Args:
        inverse: of their penalised curvature.
        squares: the sums of the squared weights by category and bin.
        working: see `IndexScores`.
    """
    base = errors.influence or errors.joint
    assert isinstance(base, IndexSandwich) and base.scores is not None
    scores, curvature, points = base.scores, base.curvature, knot_points(inverse)
    basis, fit = fitted.basis * (points.abs() <= REACH), torch.sigmoid(fitted.gamma @ fitted.basis)
    inverse = pad(inverse, (0, MOTIONS, 0, MOTIONS))
    # A row's scores in γ depend only on its category and its bin.
    above = torch.ones(len(fit) + 1, len(fit)).tril(-1).to(fit)
    residuals = fit[:, bin_knots()].T - above[:, None]
    by_cell = (residuals[..., None] * basis[:, bin_knots()].T[:, None]).flatten(2).flatten(0, 1)
    link = pad(by_cell, (0, MOTIONS)) @ inverse

    nodes = scores.nodes.thinned(scores.stride).points(fit)
    knot = nearest_knot(nodes, scores.location, scores.scale)
    slopes = torch.gradient(fit, spacing=(points * scores.scale,), dim=1)[0]
    moved = pad((slopes[:, None, knot] * basis[:, knot]).flatten(0, 1), (0, 0, 0, MOTIONS))
    away = scores.centre @ scores.coefficients[: len(scores.centre)] - scores.location
    index = curvature.by_node(scores.coefficients) + away * curvature.mass
    response = response_to(inverse, moved, moved @ torch.stack([curvature.mass, index], 1)).T
    cell_scores = replace(scores, categories=rows.categories, working=working)
    sandwich = replace(base, meat=None, response=response, link=link, scores=cell_scores, known={})
    if sandwich.is_absorbed or needs_sandwich(rows):
        correction = small_sample_factor(rows, len(sandwich.typical))
        return _as_one_matrix(complete(rows, sandwich, variance, correction), sandwich)
    # At the true index, β and γ are then uncorrelated, and the counts give γ's variance.
    beta = errors.joint.in_full()[0].nan_to_num(0.0)
    blocks = Blocks(beta, beta.new_zeros(len(inverse), len(beta)), link.T * squares.ravel() @ link)
    joint = FullCovariance(*blocks.at_estimated_index(response.T @ curvature.sums[:, 1:]))
    return _as_one_matrix(Errors(joint, None, Degrees()), sandwich)


def ordered_logit_errors(
    rows: Rows, fit: OrderedFit, first: Tensor | None, variance: Variance
) -> Errors:
    """Estimate an ordered logit's errors. For ``first``, see `ParametricSandwich`."""
    variance.check_clusters(rows)
    model, hessian = fit.model, fit.hessian.cpu()
    width, dense = len(model.coefficients), len(model.centre)
    sums = hessian[width:].sum(0)
    typical = pad(sums[dense:width] / sums[width:].sum(), (dense, 0))
    scale = 1.0 if first is None else abs(float(model.coefficients[0]))
    on_cpu = {name: value.cpu() for name, value in vars(model).items() if isinstance(value, Tensor)}
    sandwich = ParametricSandwich(
        DenseGram(hessian),
        None,
        first,
        scale,
        1 / model.total_weight,
        typical,
        scores=replace(model, **on_cpu),  # type: ignore[arg-type]
    )
    if not (variance.robust or needs_sandwich(rows)):
        return _as_one_matrix(Errors(sandwich.stored(), None, Degrees()), sandwich)
    correction = small_sample_factor(rows, len(hessian)) if rows.fixed_effects else 1.0
    return _as_one_matrix(complete(rows, sandwich, variance, correction), sandwich)


def _as_one_matrix(errors: Errors, sandwich: Sandwich) -> Errors:
    """Keep the covariance as one matrix, since the head's buffers have the size of its own link."""
    if not isinstance(errors.joint, FullCovariance):
        return errors
    return replace(errors, joint=PartialCovariance.of_all(errors.joint.whole, sandwich))
