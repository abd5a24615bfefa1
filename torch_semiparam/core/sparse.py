"""Sparse sums over rows, and conjugate gradients: what a model with many levels is solved with.

The matrices are SciPy's and the vectors torch's, on the CPU. A set of vectors is ``(size, q)``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group

Sparse = Any  # a SciPy sparse array; its classes have no common type with operators
Operator = Callable[[Tensor], Tensor]


def times(matrix: Sparse, vectors: Tensor) -> Tensor:
    """Compute ``matrix @ vectors``."""
    return torch.from_numpy(matrix @ vectors.contiguous().numpy())


def symmetric_times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply a full symmetric matrix by vectors, quickly if most are unit vectors."""
    if vectors.count_nonzero() > vectors.numel() // 32:
        return matrix @ vectors
    return times(sparse.csr_array(vectors.T.numpy()), matrix).T


def indicators(codes: Tensor, levels: int) -> Design:
    """Return the design with a 1 in column ``codes[i]`` of row i."""
    return Design(codes.new_empty(len(codes), 0, dtype=torch.float64), codes[:, None], None, levels)


def sparse_rows(parts: Sequence[tuple[Design, Tensor]]) -> Sparse:
    """Set designs side by side in a sparse matrix, each one's rows times its factor."""
    values: list[Tensor] = []
    columns: list[Tensor] = []
    start = 0
    for x, factor in parts:
        values += [column * factor for column in x.dense.T]
        columns += [torch.tensor(start + j) for j in range(x.dense.shape[1])]
        for codes, own in x.terms():
            # A baseline has no column, so it puts a zero in the last one.
            values.append((factor if own is None else factor * own) * (codes < x.levels))
            columns.append(codes.clamp(max=x.levels - 1).add_(start + x.dense.shape[1]))
        start += x.width
    count, each = len(parts[0][0]), len(values)
    indices = torch.empty(count, each, dtype=torch.int32)
    for place, column in enumerate(columns):
        indices[:, place] = column
    data = torch.stack(values, 1).cpu().numpy().ravel()
    pointers = np.arange(0, count * each + 1, each, dtype=np.int32)
    return sparse.csr_array((data, indices.numpy().ravel(), pointers), shape=(count, start))


def entries(row: Tensor, column: Tensor, value: Tensor, shape: tuple[int, int]) -> Sparse:
    """Build a sparse matrix by adding each ``value`` at its ``row`` and ``column``."""
    places = tuple(side.to("cpu", torch.int32).numpy() for side in (row, column))
    return sparse.coo_array((value.cpu().numpy(), places), shape=shape).tocsr()


def membership(group: Tensor, groups: int) -> Sparse:
    """Return the ``(n, groups)`` matrix with a 1 at each row's group."""
    count = len(group)
    members = (np.ones(count), group.to("cpu", torch.int32).numpy())
    return sparse.csr_array((*members, np.arange(count + 1, dtype=np.int32)), (count, groups))


def summed_by(group: Tensor, groups: int, rows: Sparse) -> Sparse:
    """Sum the ``rows`` in each group, to the shape ``(groups, columns)``."""
    return membership(group, groups).T.tocsr() @ rows


def squared(matrix: Sparse) -> Sparse:
    """Square each entry, without the sorting that SciPy's ``power`` would do first."""
    return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


class SparseSum:
    """A sum of many sparse matrices. As in a merge sort, only those of like size are added."""

    def __init__(self) -> None:
        self._parts: list[Sparse] = []

    def add(self, matrix: Sparse) -> None:
        while self._parts and self._parts[-1].nnz <= 2 * matrix.nnz:
            matrix = self._parts.pop() + matrix
        self._parts.append(matrix)

    def total(self, group: Group) -> Sparse:
        """Add up all processes' sums."""
        own = sum(self._parts[-2::-1], self._parts[-1])
        first, *others = group.gather(own)
        return sum(others, first)


def components(links: Sparse, back: Sparse | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Label the connected components of the bipartite graph ``links``: rows, then columns.

    With ``back``, of the same shape, ``links`` lead only from rows to columns and ``back`` only
    from columns to rows, and the components are the strongly connected ones.
    """
    from scipy.sparse.csgraph import connected_components

    rows, columns = links.shape
    lower = sparse.csr_array((columns, rows)) if back is None else back.T.tocsr()
    pointers = np.concatenate([links.indptr, lower.indptr[1:] + links.nnz])
    targets = np.concatenate([links.indices + rows, lower.indices])
    graph = sparse.csr_array((np.ones(len(targets)), targets, pointers), (rows + columns,) * 2)
    labels = connected_components(graph, directed=back is not None, connection="strong")[1]
    return labels[:rows], labels[rows:]


def conjugate_gradients(
    apply: Operator, precondition: Operator, right: Tensor, tolerance: float, most: int
) -> tuple[Tensor, Tensor]:
    """Solve ``A x = right`` for a positive semi-definite A; and whether each column converged.

    This is the flexible form (Notay, 2000), so the preconditioner may itself be an inexact solve.

    Args:
        tolerance: for the residual's norm under the preconditioner, relative to the first.
        most: iterations.
    """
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
