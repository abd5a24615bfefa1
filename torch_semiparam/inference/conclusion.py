"""The end of a run: fit the link, estimate the covariance, and check that it is at the root."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.equation.spline import bin_rows, fit_spline
from torch_semiparam.errors import listing
from torch_semiparam.inference.normaliser import HOPELESS
from torch_semiparam.inference.sandwich import Sandwich
from torch_semiparam.inference.subsamples import Variance, subsample_covariance
from torch_semiparam.nn.index import MonotoneIndex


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
) -> Diagnosis:
    """Store the link in ``head``, and the covariances unless ``variance`` is None.

    Args:
        tolerance: the distance to the root, in standard errors, up to which the run has converged.
        known: an earlier pass, used if it was over these rows at these coefficients.
    """
    head.forget_inference()
    head.centre = equation.centre.to(head.beta)
    try:
        survey = _final_survey(head, rows, equation, known)
        return _conclude(head, survey, equation, variance, tolerance, names)
    except (ArithmeticError, torch.linalg.LinAlgError) as error:
        return Diagnosis(f"ended where the model cannot be evaluated: {error}")


def _final_survey(
    head: MonotoneIndex, rows: Rows, equation: Equation, known: LinkEstimate | None
) -> LinkEstimate:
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
    return LinkEstimate(rows, replace(equation, smoothing=smoothing), coefficients)


def _conclude(
    head: MonotoneIndex,
    survey: LinkEstimate,
    equation: Equation,
    variance: Variance | None,
    tolerance: float,
    names: Sequence[str],
) -> Diagnosis:
    rows, coefficients = survey.rows, survey.coefficients
    spline = fit_spline(head.link, bin_rows(rows, coefficients))
    sandwich = Sandwich(survey, spline)
    distance = sandwich.metric.distance(survey.score())
    strength = sandwich.normaliser_strength(sandwich.unclustered)

    if variance is not None:
        covariance, cross, of_link = sandwich.separate()
        if variance.subsamples is not None or not variance.robust:
            variance.check(rows)
            covariance = subsample_covariance(rows, equation, coefficients, variance)
        response = sandwich.link_response()
        spill = response @ covariance
        link = head.link
        link.cross_covariance = (cross + spill).to(link.table)
        of_link = of_link + (cross + spill) @ response.T + response @ cross.T
        link.covariance = of_link.to(link.table)
        unknown = sandwich.lost | (covariance.diagonal() < 0)
        unknown = unknown | unknown[:, None]
        head.covariance = (
            ((covariance + covariance.T) / 2).masked_fill_(unknown, torch.nan).to(head.beta)
        )

    notes = []
    if sandwich.lost.any():
        lost = listing([names[j + 1] for j in sandwich.lost.nonzero()[:, 0].tolist()])
        notes.append(
            f"{lost}: not identified, because no rows with other values lie near on the index. "
            "Ignore these coefficients; their standard errors are NaN"
        )
    if (beyond := float(survey.mass[0] + survey.mass[-1])) > 0.01:
        notes.append(
            f"{beyond:.0%} of the rows lie so far from the rest on the index that they say nothing "
            "about the coefficients; look for codes such as 99999, or take logs of skewed columns"
        )
    if not spline.monotone:
        notes.append(
            "the outcome is plainly not monotone in the index, so the model does not fit; look at "
            "plot_link(), and add the squares or interactions that are missing"
        )
    failure = None
    if not strength >= HOPELESS:
        failure = (
            f"ended where {names[0]!r} hardly moves the index (t = {strength:.1f}), so that ratios "
            "to its coefficient mean nothing; normalise a stronger covariate"
        )
    elif not distance <= tolerance:
        failure = f"ended {distance:.2g} standard errors from the full-sample root"
    return Diagnosis(failure, distance, survey.smoother.bandwidth, notes)
