"""Departures from the paper's bandwidth rule, for tables on which it fails."""

import torch

from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import isotonic
from torch_semiparam.smoothing.scale import largest_heap
from torch_semiparam.smoothing.smoother import KernelSmoother

NARROWEST, WIDEST = 1 / 32, 3.0  # multiples of the rule's bandwidth


def is_adjustable(survey: LinkEstimate) -> bool:
    return (
        survey.frame is not None
        and survey.equation.smoothing.adjust
        and survey.equation.smoothing.sieve is None
    )


def needs_positive_kernel(survey: LinkEstimate) -> bool:
    heap = largest_heap(survey.mass)
    return survey.equation.stretched.order > 2 and heap > max(0.05, 20 / survey.equation.count)


def oversmooths(survey: LinkEstimate, metric: Preconditioner) -> bool:
    """Whether half the bandwidth both fits plainly better and moves the root by a standard error.

    The rule follows the spread of the index, which says nothing of how fast the link climbs. With
    a strong signal, or an index in separate clumps, its bias can be many standard errors.
    """
    if survey.equation.stretch <= NARROWEST or survey.equation.stretch > 1:
        return False
    narrow = survey.halved()
    assert isinstance(narrow.smoother, KernelSmoother)
    weight = torch.minimum(narrow.smoother.weight, survey.smoother.weight)
    mass, outcome = weight * survey.mass, weight * survey.outcome
    if not mass.sum() > 0.5:
        return False
    # Only a monotone fit counts: heaps of rows with means of their own are no reason to narrow.
    sharper = isotonic(narrow.link, mass, survey.nodes.points(mass))
    gain = (survey.link - sharper) @ ((survey.link + sharper) * mass - 2 * outcome)
    freedom = 2 * (mass / narrow.smoother.denominator).sum() / narrow.smoother.bandwidth
    if not gain * survey.equation.count > 2 * freedom * survey.noise:
        return False
    return metric.distance(narrow.score() - survey.score()) > 1
