"""Departures from the paper's bandwidth rule, for tables on which it fails."""

import torch

from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import isotonic
from torch_semiparam.smoothing.scale import largest_heap
from torch_semiparam.smoothing.smoother import KernelSmoother

# One value of the index with this share of the rows outweighs its neighbours' whole bandwidth;
# in a small table, fewer rows than this can tie by chance.
_HEAP, _FEWEST_IN_HEAP = 0.05, 20
NARROWEST, WIDEST = 1 / 32, 3.0  # multiples of the rule's bandwidth


def is_adjustable(estimate: LinkEstimate) -> bool:
    return (
        estimate.scaled_grid is not None
        and estimate.equation.smoothing.adjust
        and estimate.equation.smoothing.sieve is None
    )


def needs_positive_kernel(estimate: LinkEstimate) -> bool:
    heap = largest_heap(estimate.mass)
    equation = estimate.equation
    signed = equation.layer.signed and not equation.heaped
    return signed and heap > max(_HEAP, _FEWEST_IN_HEAP / equation.count)


def _kernel(estimate: LinkEstimate) -> KernelSmoother:
    smoother = getattr(estimate.smoother, "kernel", estimate.smoother)
    assert isinstance(smoother, KernelSmoother)
    return smoother


def oversmooths(estimate: LinkEstimate, preconditioner: Preconditioner) -> bool:
    """Whether half the bandwidth both fits plainly better and moves the root by a standard error.

    The rule follows the spread of the index, which says nothing of how fast the link climbs. With
    a strong signal, or an index in separate clumps, its bias can be many standard errors.
    """
    if estimate.equation.stretch <= NARROWEST or estimate.equation.stretch > 1:
        return False
    narrow = estimate.halved()
    sharp, wide = (_kernel(each) for each in (narrow, estimate))
    weight = torch.minimum(sharp.weight, wide.weight)
    mass, outcome = weight * estimate.mass, weight * estimate.outcome
    if not mass.sum() > 0.5:
        return False
    # Only a monotone fit counts: heaps of rows with means of their own are no reason to narrow.
    sharper = isotonic(narrow.link, mass, estimate.nodes.points(mass))
    gain = (estimate.link - sharper) @ ((estimate.link + sharper) * mass - 2 * outcome)
    freedom = 2 * (mass / sharp.denominator).sum() / sharp.bandwidth
    if not gain * estimate.equation.count > 2 * freedom * estimate.noise:
        return False
    return preconditioner.distance(narrow.score() - estimate.score()) > 1
