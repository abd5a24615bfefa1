"""Solving a linear system that is known only through its products, by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
_FEW_VECTORS = 3  # solved for one at a time, since torch is slow along so short an axis


def conjugate_gradients(
    apply: Operator, precondition: Operator, right: Tensor, tolerance: float, most: int
) -> tuple[Tensor, Tensor]:
    """Solve ``A x = right`` for a positive semi-definite A; also flag the converged columns.

    This is the flexible form (Notay, 2000), so the preconditioner may itself be an inexact solve.

    Args:
        tolerance: for the residual's norm under the preconditioner, relative to the first.
        most: the limit on iterations.
    """
    if right.dim() == 2 and 1 < right.shape[1] <= _FEW_VECTORS:
        each = (
            conjugate_gradients(apply, precondition, own, tolerance, most)
            for own in right.T[..., None]
        )
        solutions, converged = zip(*each, strict=True)
        return torch.cat(solutions, 1), torch.cat(converged)
    if not right.any():
        return torch.zeros_like(right), right.new_ones(right.shape[1:], dtype=torch.bool)
    solution, residual = torch.zeros_like(right), right.clone()
    direction = precondition(residual)
    size = _dots(residual, direction)
    target = tolerance**2 * size
    for _ in range(most):
        if not (active := size > target).any():
            break
        image = apply(direction)
        curvature = _dots(direction, image)
        active &= curvature > 0
        length = torch.where(active, size / curvature, 0.0)
        solution.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
        steepest = precondition(residual)
        size = torch.where(active, _dots(residual, steepest), size)
        overlap = torch.where(active, _dots(steepest, image) / curvature, 0.0)
        direction = steepest.addcmul_(direction, overlap, value=-1)
    return solution, size <= target


def _dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)
