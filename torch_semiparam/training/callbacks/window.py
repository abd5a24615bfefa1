"""Means over recent iterates, at a cost that does not grow with their number."""

from torch import Tensor


def push(totals: Tensor | None, count: int, value: Tensor, length: int) -> Tensor:
    """Add the ``count + 1``-th value to a ring of running totals that reaches ``length`` back."""
    if totals is None:
        totals = value.new_zeros(length + 1, len(value))
    totals[(count + 1) % len(totals)] = totals[count % len(totals)] + value
    return totals


def mean(totals: Tensor, last: int, length: int) -> Tensor:
    """Return the mean of the ``length`` values that end with the ``last``-th."""
    return (totals[last % len(totals)] - totals[(last - length) % len(totals)]) / length
