"""The joint covariance of a fit's coefficients β and link parameters γ, for every kind of fit.

Each kind builds a `Sandwich` from its own scores and bread. `complete` then adds what they have
in common: the sampling design, a first stage, and the corrections for small samples.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.gram import AbsorbedGram
from torch_semiparam.core.gram_sums import DenseSum
from torch_semiparam.core.rows import LevelSet, Rows
from torch_semiparam.equation.absorbed import STRIDE, AbsorbedCurvature
from torch_semiparam.equation.chart import free_score
from torch_semiparam.equation.preconditioner import AbsorbedPreconditioner, rising_slope
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.errors import DataWarning
from torch_semiparam.parametric.glm import ParametricFit
from torch_semiparam.smoothing.table import nearest_knot
from torch_semiparam.variance.bread import Bread, link_slope, spline_slope, strength_of
from torch_semiparam.variance.clusters import FEW, Degrees, Leverage, nested_sets
from torch_semiparam.variance.first_stage import FirstStageError
from torch_semiparam.variance.joint import FullCovariance, JointCovariance
from torch_semiparam.variance.sampling import Meat, Sampling, covariance_of, small_sample_factor
from torch_semiparam.variance.sandwich import (
    DenseCurvature,
    IndexSandwich,
    ParametricSandwich,
    Sandwich,
    TwoStepMeat,
)
from torch_semiparam.variance.scores import IndexScores, ParametricScores
from torch_semiparam.variance.subsamples import Variance, subsample_covariance

_LARGEST_CORRELATION = 0.5  # between β and γ at the true index, where it is near 0
_MOST_ASSESSED = 200  # coefficients, past which only the dense ones get their effective clusters


class Blocks(NamedTuple):
    """The covariances of β, of γ (rows) with β (columns), and of γ."""

    beta: Tensor
    cross: Tensor
    link: Tensor

    @property
    def is_plausible(self) -> bool:
        """Whether β and γ are about uncorrelated, as they must be at the true index."""
        deviations = self.link.diagonal().sqrt()[:, None] * self.beta.diagonal().sqrt()
        return not (self.cross.abs() > _LARGEST_CORRELATION * deviations).any()

    def at_estimated_index(self, response: Tensor) -> Blocks:
        """Allow for γ being fitted at the estimated β, given the ``response`` ``dγ/dβ``."""
        moved = self.cross + response @ self.beta
        link = self.link + moved @ response.T + response @ self.cross.T
        return Blocks((self.beta + self.beta.T) / 2, moved, link)


@dataclass(frozen=True)
class Errors:
    """What a fit keeps of its variance.

    Attributes:
        influence: the scores and the bread, where averages over the rows will need them: under
            weights or clusters their error is correlated with that of the coefficients.
    """

    joint: JointCovariance
    influence: Sandwich | None
    degrees: Degrees


def index_errors(bread: Bread, equation: Equation, variance: Variance) -> Errors:
    """Estimate the errors of an index fit with few levels. ``equation`` is the one solved."""
    estimate, spline, moments = bread.estimate, bread.spline, bread.moments
    rows, total = estimate.rows, estimate.total_weight
    variance.check(rows)
    curvature = DenseCurvature(
        pad(bread.inverse, (1, 0, 1, 0)).cpu() / total,
        *((moments.sums * total).T.cpu(), moments.means.T.cpu(), moments.mass.cpu() * total),
        pad(bread.unidentified, (1, 0)).cpu(),
    )
    basis = _basis_at_nodes(estimate, spline, moments.stride)
    sandwich = _index_sandwich(estimate, spline, basis, moments.stride, curvature)
    if rows.probe.cluster is None and rows.first_stage is None:
        blocks = _from_moments(bread, basis)
        if variance.from_subsamples:  # the paper's estimator has nothing for the link
            beta = subsample_covariance(rows, equation, estimate.coefficients, variance)
            blocks = blocks._replace(beta=beta)
        if variance.from_subsamples or blocks.is_plausible:
            response = (sandwich.response.T @ curvature.sums[:, 1:]).to(blocks.beta)
            joint = FullCovariance.of(*blocks.at_estimated_index(response), bread.unidentified)
            return Errors(joint, _influence(rows, sandwich), Degrees())
    return complete(rows, sandwich, variance, bread.correction)


def _from_moments(bread: Bread, basis: Tensor) -> Blocks:
    """Return the robust covariance at the true index, from the sums by node that Λ came from.

    That saves a pass over the rows. The sums take the kernel's residual for the spline's, which a
    heavy tail can upset; see `Blocks.is_plausible`. ``basis`` is the spline's, at those nodes.
    """
    spline, weight = bread.spline, bread.estimate.weight[:: bread.moments.stride]
    squares = spline.binned.squared_residuals(spline.fit) * bread.correction
    link = spline.inverse @ (spline.basis * squares @ spline.basis.T) @ spline.inverse
    by_node = bread.moments.variance_by_node()[1:] * torch.where(weight > 0, 1 / weight, 0)
    return Blocks(bread.unclustered, spline.inverse @ (basis @ by_node.T) @ bread.inverse.T, link)


def absorbed_errors(
    estimate: LinkEstimate, spline: Spline, variance: Variance
) -> tuple[Errors, float]:
    """Estimate the errors of an index fit with many levels, and its distance to the root."""
    rows, slope = estimate.rows, link_slope(estimate, spline)
    variance.check(rows)
    rising = rising_slope(estimate, slope)
    preconditioner = AbsorbedPreconditioner.under(estimate, rising)
    curvature = AbsorbedCurvature.of(estimate, rising, preconditioner.gram)
    basis = _basis_at_nodes(estimate, spline, STRIDE)
    sandwich = _index_sandwich(estimate, spline, basis, STRIDE, curvature)
    correction = small_sample_factor(rows, curvature.width + spline.freedom)
    distance = preconditioner.distance(free_score(estimate))
    return complete(rows, sandwich, variance, correction), distance


def normaliser_strength(estimate: LinkEstimate, spline: Spline, sandwich: IndexSandwich) -> float:
    """Return how clearly x0 enters an index with absorbed levels; see `strength_of`."""
    curvature = sandwich.curvature

    def variance(by_node: Tensor) -> Tensor:
        return sandwich.rough_variance(curvature.from_nodes(by_node))

    return strength_of(estimate, link_slope(estimate, spline), curvature.mass, STRIDE, variance)


def _basis_at_nodes(estimate: LinkEstimate, spline: Spline, stride: int) -> Tensor:
    knots = nearest_knot(estimate.raw_index(stride), spline.binned.location, spline.binned.scale)
    return spline.basis.gather(1, knots.expand(len(spline.basis), -1))


def _index_sandwich(
    estimate: LinkEstimate,
    spline: Spline,
    basis: Tensor,
    stride: int,
    curvature: DenseCurvature | AbsorbedCurvature,
) -> IndexSandwich:
    """Join the scores, Λ and ``dγ/dβ``."""
    slope = spline_slope(estimate, spline)
    moved = basis * slope[::stride]
    information = (slope.clamp(min=0) * estimate.smoother.weight)[::stride]
    information /= (curvature.mass.to(information) @ information).clamp(min=1e-300)
    typical = curvature.from_nodes(information.cpu())
    typical[: len(estimate.equation.centre)] = 0
    motions = None
    if estimate.equation.box is None:
        away = float(estimate.equation.offset(estimate.coefficients)) - spline.binned.location
        index = curvature.by_node(estimate.coefficients.cpu())
        motions = moved @ torch.stack([curvature.mass, index + away * curvature.mass], 1).to(moved)
    response, link = spline.response(moved, motions).T, (spline.inverse @ spline.basis).T
    scores = IndexScores.of(estimate, spline, stride)
    return IndexSandwich(curvature, None, response.cpu(), link.cpu(), typical, scores=scores)


def parametric_errors(
    rows: Rows,
    fit: ParametricFit,
    centre: Tensor,
    first: Tensor | None,
    variance: Variance,
    sampling: Sampling | None = None,
) -> Errors:
    """Estimate the errors of a parametric fit. For ``first``, see `ParametricSandwich`.

    Args:
        sampling: the design, if the rows are only part of the sample.
    """
    variance.check_clusters(rows)
    hessian, total, size = fit.hessian, fit.total_weight, len(fit.coefficients)
    if isinstance(hessian, AbsorbedGram):
        sums = hessian.apply(pad(torch.ones(1, 1).double(), (0, 0, size - 1, 0)))[:, 0]
    else:
        hessian = replace(hessian, full=hessian.matrix().cpu())  # type: ignore[type-var]
        sums = hessian.matrix()[-1]
    typical = sums[:-1] / sums[-1]
    typical[: len(centre)] = 0
    unbiased = small_sample_factor(rows, size)
    dispersion = fit.dispersion * unbiased if fit.family == "ols" else 1.0
    scores = ParametricScores(fit.family, fit.coefficients.cpu(), centre.cpu(), total)
    first, scale = (None, 1.0) if first is None else (first.cpu(), abs(float(fit.coefficients[0])))
    sandwich = ParametricSandwich(
        hessian, None, first, scale, dispersion / total, typical, scores=scores
    )
    # HC0, as statsmodels has it. With fixed effects that is too small, and HC1 is fixest's.
    correction = unbiased if rows.fixed_effects else 1.0
    independent = rows.probe.cluster is None and rows.first_stage is None
    if not (variance.robust or needs_sandwich(rows)):
        return Errors(sandwich.stored(), None, Degrees())
    if independent and not sandwich.is_absorbed:
        gram = DenseSum(rows)
        for block in rows.blocks():
            (x, factor), _ = scores(block)
            gram.add(x, block.counted_once(factor.square()))
        meat = Meat([], [], gram.total(rows.group).matrix().cpu().numpy() * correction)
        return Errors(replace(sandwich, meat=meat).stored(), _influence(rows, sandwich), Degrees())
    return complete(rows, sandwich, variance, correction, sampling)


def needs_sandwich(rows: Rows) -> bool:
    """Whether the information matrix alone would give wrong errors."""
    probe = rows.probe
    return probe.has_sampling_weights or probe.cluster is not None or rows.first_stage is not None


def _influence(rows: Rows, sandwich: Sandwich) -> Sandwich | None:
    """Return the sandwich if averages will need it, or the links of an ordered outcome."""
    needed = rows.probe.has_sampling_weights or rows.probe.cluster is not None
    return sandwich if needed or rows.categories is not None else None


def complete(
    rows: Rows,
    sandwich: Any,
    variance: Variance,
    correction: float,
    sampling: Sampling | None = None,
) -> Errors:
    """Give a `Sandwich` its meat, in one pass. ``correction`` is for independent rows."""
    sampling, degrees = sampling or Sampling.of(rows), Degrees()
    if sampling.ways:
        sampling, degrees = _for_clusters(rows, sampling, sandwich, variance.vcov)
    else:
        sampling = replace(sampling, correction=correction)
    stage = FirstStageError.of(rows, sandwich.scores) if rows.first_stage else None
    scores = stage or sandwich.scores
    if sandwich.is_absorbed:
        meat = sampling.meat(rows, scores)
        joint = replace(
            sandwich, meat=TwoStepMeat(meat, stage.gram, stage.moved) if stage else meat
        )
        return Errors(joint, None, degrees)

    def between(directions: Tensor) -> Tensor:
        if stage:
            directions = TwoStepMeat.extended(stage.gram, stage.moved, directions)
        return covariance_of(rows, scores, directions, sampling)

    return Errors(sandwich.stored(between), _influence(rows, sandwich), degrees)


def _for_clusters(
    rows: Rows, sampling: Sampling, sandwich: Sandwich, kind: str | None
) -> tuple[Sampling, Degrees]:
    """Choose the kind of clustered errors, and find their degrees of freedom."""
    nested, dense = nested_sets(rows, sampling), rows.probe.x.dense.shape[1]
    spans = [[dense + own.start, dense + own.stop] for own in nested]
    if sampling.strata is not None:
        return sampling, Degrees("survey", sampling.degrees_of_freedom, nested=spans)
    # Levels within clusters cost no degrees of freedom; others shrink the residuals, as in reghdfe.
    sets = [own for own in rows.level_sets if own not in nested]
    levels = sum(own.size for own in sets if own.term in rows.fixed_effects)
    sampling = replace(sampling, correction=small_sample_factor(rows, levels))
    columns = _assessed(dense, [own for own in sets if own.term not in rows.fixed_effects])
    if not Leverage.fits_in_memory(sampling, len(columns)):
        if kind == "CR3":
            message = "the clusters are too many for vcov='CR3', so the standard errors are CR1"
            warnings.warn(message, DataWarning, stacklevel=2)
        return sampling, Degrees("CR1", nested=spans, asked=kind == "CR1")
    assert sandwich.scores is not None
    leverage = Leverage(rows, sampling, sandwich.scores, sandwich.coefficient_directions(columns))
    *effective, of_index, overall = leverage.effective.tolist()
    if not sandwich.varies_first:
        effective[0] = of_index
    known = {j: own for j, own in zip(columns.tolist(), effective, strict=True) if own == own}
    asked = kind is not None
    kind = kind or ("CR3" if min([overall, *known.values()]) < FEW else "CR1")
    degrees = Degrees(kind, None, list(known), list(known.values()), overall, spans, asked)
    return leverage.jackknifed() if kind == "CR3" else sampling, degrees


def _assessed(dense: int, sets: list[LevelSet]) -> Tensor:
    """Return the columns whose effective numbers of clusters are wanted."""
    columns = torch.cat(
        [torch.arange(dense), *(torch.arange(s.start, s.stop) + dense for s in sets)]
    )
    return columns if len(columns) <= _MOST_ASSESSED else columns[:dense]
