"""Linear algebra on matrices whose columns come in any units."""

from collections.abc import Callable

import torch
from torch import Tensor


def definite_factor(matrix: Tensor, ridge: float = 0.0) -> tuple[Tensor, Tensor] | None:
    """Scale to a unit diagonal; return the Cholesky factor and the scales, or None."""
    diagonal = matrix.diagonal()
    scales = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()
    scaled = matrix * scales * scales[:, None]
    scaled.diagonal().add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(scaled)
    return None if failed else (factor, scales)


def _ridged_factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
    for ridge in (1e-13, 1e-9, 1e-5, 1e-2, 1.0):
        found = definite_factor(matrix, ridge)
        if found is not None:
            return found
    raise ArithmeticError("the curvature is not finite, or far from positive")


def solver_of(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """Return ``v ↦ matrix⁻¹ v``, adding the least ridge that makes the matrix definite."""
    factor, scales = _ridged_factor(matrix)

    def solve(right: Tensor) -> Tensor:
        scaled = (right[:, None] if right.dim() == 1 else right) * scales[:, None]
        return (torch.cholesky_solve(scaled, factor) * scales[:, None]).reshape(right.shape)

    return solve


def inverse_of(matrix: Tensor) -> Tensor:
    """Invert a positive semi-definite matrix, with the least ridge that works."""
    return invert(*_ridged_factor(matrix))


def invert(factor: Tensor, scales: Tensor) -> Tensor:
    """Invert a matrix, given its `definite_factor`."""
    return torch.cholesky_inverse(factor).mul_(scales).mul_(scales[:, None])
