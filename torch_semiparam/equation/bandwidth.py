"""Departures from the paper's bandwidth rule, for tables on which it fails."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import isotonic
from torch_semiparam.smoothing.scale import largest_heap
from torch_semiparam.smoothing.smoother import KernelSmoother

# One value of the index with this share of the rows outweighs its neighbours' whole bandwidth;
# in a small table, fewer rows than this can tie by chance.
_HEAP, _FEWEST_IN_HEAP = 0.05, 20
_TRIED = (2, 8)  # divisors of the bandwidth; a clump can be too narrow for half of it to help
NARROWEST, WIDEST = 1 / 32, 3.0  # multiples of the rule's bandwidth


def is_adjustable(estimate: LinkEstimate) -> bool:
    """Tell whether the solver may change the bandwidth and the kernel's order."""
    return (
        estimate.scaled_grid is not None
        and estimate.equation.smoothing.adjust
        and estimate.equation.smoothing.sieve is None
    )


def needs_positive_kernel(estimate: LinkEstimate) -> bool:
    """Tell whether so many rows tie that a kernel's negative lobes cancel their neighbours."""
    heap = largest_heap(estimate.mass)
    equation = estimate.equation
    signed = equation.layer.signed and not equation.heaped
    return signed and heap > max(_HEAP, _FEWEST_IN_HEAP / equation.count)


def _kernel(estimate: LinkEstimate) -> KernelSmoother:
    smoother = getattr(estimate.smoother, "kernel", estimate.smoother)
    assert isinstance(smoother, KernelSmoother)
    return smoother


def oversmooths(estimate: LinkEstimate, distance: Callable[[Tensor], float]) -> bool:
    """Tell whether a narrower bandwidth fits plainly better and moves the root by one error.

    The rule follows the spread of the index, which says nothing of how fast the link climbs. With
    a strong signal, or an index in separate clumps, its bias can be many standard errors.
    """
    if estimate.equation.stretch <= NARROWEST or estimate.equation.stretch > 1:
        return False
    wide = _kernel(estimate)
    sharp = replace(wide, bandwidth=wide.bandwidth / 2)
    weight = torch.minimum(sharp.weight, wide.weight)
    mass, outcome = weight * estimate.mass, weight * estimate.outcome
    if not mass.sum() > 0.5:
        return False
    freedom = 2 * (mass / sharp.denominator).sum() / sharp.bandwidth

    def fits_better(link: Tensor) -> bool:
        # Only a monotone fit counts: heaps of rows with means of their own are no reason to narrow.
        sharper = isotonic(link, mass, wide.points)
        gain = (estimate.link - sharper) @ ((estimate.link + sharper) * mass - 2 * outcome)
        return bool(gain * estimate.equation.count > 2 * freedom * estimate.noise)

    # No monotone fit beats that of the nodes' own means, which takes no smoothing to try.
    if not fits_better(outcome / mass):
        return False
    return any(
        fits_better(narrow.link) and distance(narrow.gradient - estimate.gradient) > 1
        for narrow in map(estimate.narrowed, _TRIED)
    )
