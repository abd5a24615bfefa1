"""Linear algebra on matrices whose columns come in any units."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_COLUMNS = 8_000  # of any full matrix; it then takes 0.5 GB
MANY_VECTORS = 256  # from which a matrix is worth forming in full, to solve or multiply them all


def many_vectors(size: int) -> int:
    """Return the number of vectors from which a matrix of this size is worth inverting."""
    return max(MANY_VECTORS, size // 8) + 1


def symmetric_of(upper_left: Tensor, upper_right: Tensor, lower_right: Tensor) -> Tensor:
    """Assemble a symmetric matrix from its upper blocks."""
    halves = [upper_left, upper_right], [upper_right.T, lower_right]
    return torch.cat([torch.cat(half, 1) for half in halves])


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


def inverse_of_complement(matrix: Tensor, scales: Tensor, ridge: float) -> Tensor:
    """Invert a Schur complement whose diagonal was ``scales`` before columns were eliminated.

    Rounding can take more than the ``ridge`` from a column that those span, so it is put back. A
    column whose scale is 0 gets zeros.
    """
    floor = (ridge * scales - matrix.diagonal()).clamp(min=0)
    return inverse_of(matrix + (floor + (scales <= 0)).diag()).masked_fill_(scales <= 0, 0)


def invert(factor: Tensor, scales: Tensor) -> Tensor:
    """Invert a matrix, given its `definite_factor`."""
    return torch.cholesky_inverse(factor).mul_(scales).mul_(scales[:, None])
