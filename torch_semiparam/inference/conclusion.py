"""The end of a run: fit the link, estimate the covariance, and check that it is at the root."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_semiparam.core.fused import needs_no_torch_threads
from torch_semiparam.core.gram import absorbs
from torch_semiparam.core.rows import Rows
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.equation.absorbed import STRIDE
from torch_semiparam.equation.passes import IndexedRows
from torch_semiparam.equation.score import Equation, LinkEstimate, estimate_link
from torch_semiparam.equation.spline import Spline, bin_rows, fit_spline
from torch_semiparam.inference import diagnostics
from torch_semiparam.inference.few_rows import FewRows
from torch_semiparam.inference.ordered import store_thresholds
from torch_semiparam.inference.stacked import stack_thresholds
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.variance.bread import Bread, link_slope
from torch_semiparam.variance.clusters import Degrees, cluster_warnings
from torch_semiparam.variance.covariance import (
    Errors,
    absorbed_errors,
    index_errors,
    normaliser_strength,
)
from torch_semiparam.variance.first_stage import binned_residuals, residuals_error
from torch_semiparam.variance.sandwich import IndexSandwich
from torch_semiparam.variance.subsamples import Variance


@dataclass(frozen=True)
class Diagnosis:
    """What the rows say about a set of coefficients.

    Attributes:
        failure: why they are not the estimate, or None if they are.
        distance: to the full-sample root, in standard errors.
    """

    failure: str | None
    distance: float = math.inf
    bandwidth: float = math.nan
    warnings: list[str] = field(default_factory=list)
    degrees: Degrees = field(default_factory=Degrees)


@torch.no_grad()
def conclude(
    head: MonotoneIndex,
    rows: Rows,
    equation: Equation,
    variance: Variance | None,
    *,
    tolerance: float,
    names: Sequence[str],
    known: LinkEstimate | None = None,
    sampled: bool = False,
) -> Diagnosis:
    """Store the link in ``head``, and the covariances unless ``variance`` is None.

    Args:
        tolerance: the distance to the root, in standard errors, up to which the run has converged.
        known: an earlier pass, used if it was over these rows at these coefficients.
        sampled: the rows are a weighted sample that stands for a stream.
    """
    head.forget_inference()
    head.centre = equation.centre.to(head.beta)
    try:
        with torch_on_one_thread(needs_no_torch_threads(rows.probe.x, len(rows))):
            estimate = _final_estimate(head, rows, equation, known)
            stacked = None
            if rows.categories is not None and equation.is_efficient and not absorbs(rows):
                stacked = stack_thresholds(estimate, tolerance)
            if stacked is not None:
                estimate = stacked.estimate
                head.sign.copy_(estimate.coefficients[:1])
                head.beta.copy_(estimate.coefficients[1:])
            diagnosis, errors = _conclude(head, estimate, equation, variance, names, sampled)
            if diagnosis.failure is None and not (distance := diagnosis.distance) <= tolerance:
                failure = f"ended {distance:.2g} standard errors from the full-sample root"
                diagnosis = replace(diagnosis, failure=failure)
            if rows.categories is not None:
                index = estimate.placed.indexed.kept
                store_thresholds(
                    head, rows, index, errors, variance, stacked.table if stacked else None
                )
            return diagnosis
    except (ArithmeticError, torch.linalg.LinAlgError) as error:
        return Diagnosis(f"ended where the model cannot be evaluated: {error}")


def index_covariance(rows: Rows, coefficients: Tensor, index: Tensor | None = None) -> Tensor:
    """Return each column's ``Cov(x_j, z)`` under the sampling weights.

    ``index`` is that of this process's rows, if it is known.
    """
    indexed, totals = IndexedRows(rows, coefficients, index), coefficients.new_zeros(2)
    middle = rows.group.concatenate(rows.probe.x.matvec(coefficients)).median()
    for block, z in indexed.blocks():
        totals[0] += block.weighted(z - middle).sum()
        totals[1] += block.total_weight()
    away, total = rows.group.total(totals)
    sums = torch.zeros_like(coefficients)
    for block, z in indexed.blocks():
        sums += block.x.rmatvec(block.weighted((z - middle).sub_(away / total)))
    return rows.group.total(sums) / total


def describe_residuals(head: MonotoneIndex, rows: Rows) -> None:
    """Store what predictions and effects need of the first stage, if there is one."""
    if rows.first_stage is not None:
        coefficients = head.coefficients.double()
        head.residuals = binned_residuals(rows, coefficients).to(head.beta)
        error = residuals_error(rows, coefficients, head.centre.double())
        head.residuals_error = error.to(head.beta)


def _final_estimate(
    head: MonotoneIndex, rows: Rows, equation: Equation, known: LinkEstimate | None
) -> LinkEstimate:
    """Return the link's estimate on all rows, on a grid and with no floor; ``known`` if it is."""
    coefficients = head.coefficients.double()
    # A floor that is harmless in a minibatch biases the link on all rows, so it is no yardstick.
    smoothing = replace(equation.smoothing, exact=False, floor=None)
    if (
        known is not None
        and known.rows is rows
        and known.equation.smoothing == smoothing
        and torch.equal(known.coefficients, coefficients)
    ):
        return known
    family = equation.family if equation.smoothing.floor is None else None
    return estimate_link(rows, replace(equation, smoothing=smoothing, family=family), coefficients)


def _conclude(
    head: MonotoneIndex,
    estimate: LinkEstimate,
    equation: Equation,
    variance: Variance | None,
    names: Sequence[str],
    sampled: bool,
) -> tuple[Diagnosis, Errors | None]:
    """Store the link and the errors in ``head``, and collect the warnings."""
    rows, coefficients = estimate.rows, estimate.coefficients
    index = estimate.placed.indexed.kept
    spline = fit_spline(bin_rows(rows, coefficients, index), equation.family)
    head.link.store(**spline.buffers())
    head.index_covariance = index_covariance(rows, coefficients, index).to(head.beta)
    describe_residuals(head, rows)
    # The paper's estimator is made of full matrices.
    is_absorbed = absorbs(rows) and not (variance and variance.from_subsamples)
    if is_absorbed:
        errors, distance = absorbed_errors(estimate, spline, variance or Variance())
        strength, unidentified, few = _diagnose_absorbed(
            estimate, spline, errors, variance is not None
        )
        notes = []
    else:
        bread = Bread.of(estimate, spline)
        few = FewRows.of(bread)
        if variance is not None:
            errors = index_errors(bread, equation, variance)
        distance, strength = bread.distance(), bread.normaliser_strength()
        unidentified, notes = bread.unidentified, diagnostics.of_the_coefficients(bread, names)
    degrees = Degrees() if variance is None else errors.degrees
    if variance is not None:
        head.store_errors(errors.joint, errors.influence)
    weak = rows.first_stage is not None and rows.first_stage.weak
    clear = diagnostics.explains_outcome(estimate, spline)
    failure, warnings = diagnostics.of_the_index(
        head, names, unidentified, estimate.beyond, spline.monotone, strength, weak, clear
    )
    warnings += diagnostics.of_the_rows(estimate.equation, few, names)
    warnings += diagnostics.of_fixed_effects(rows, spline) + diagnostics.of_ties(spline)
    warnings += cluster_warnings(degrees, names, sampled)
    found = Diagnosis(failure, distance, estimate.smoother.bandwidth, warnings + notes, degrees)
    return found, None if variance is None else errors


def _diagnose_absorbed(
    estimate: LinkEstimate, spline: Spline, errors: Errors, wanted: bool
) -> tuple[float, Tensor, FewRows]:
    """Return x0's t statistic, the unidentified columns, and those that few rows decide.

    If the errors are ``wanted`` and Λ is singular, raise ArithmeticError.
    """
    sandwich = errors.joint
    assert isinstance(sandwich, IndexSandwich)
    count, slope = len(estimate.equation.centre), link_slope(estimate, spline)
    inverse, means = (part.to(slope)[1:] for part in sandwich.solve_dense(count))
    if wanted and inverse.isnan().any():
        raise ArithmeticError("its curvature is singular")
    few = FewRows.among_dense(estimate, slope, inverse, means, STRIDE)
    return normaliser_strength(estimate, spline, sandwich), sandwich.unidentified[1:], few
