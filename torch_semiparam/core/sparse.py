"""Sparse sums over rows, and their products: what a model with many levels is held in.

The matrices are SciPy's and the vectors torch's, on the CPU. A set of vectors is ``(size, q)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group
from torch_semiparam.core.host import host

Sparse = Any  # a SciPy sparse array; its classes have no common type with operators

_MOST_WAITING = 1 << 21  # entries, which take 32 MB; each sort also sweeps over all levels
_DENSE_SPEED = 10  # BLAS's multiplications in the time of one in a sparse product


def times(matrix: Sparse, vectors: Tensor) -> Tensor:
    """Compute ``matrix @ vectors``."""
    loops = None
    if vectors.dim() == 2 and vectors.shape[1] > 1 and _is_compressed(matrix, vectors):
        loops = fused.loops_for(matrix.nnz // 4, vectors, "core.sparse_loops")
    if not loops:
        return torch.from_numpy(matrix @ vectors.contiguous().numpy())
    count = vectors.shape[1]
    padded = (pad(vectors, (0, -count % 4)) if count % 4 else vectors).contiguous().numpy()
    out = np.zeros((matrix.shape[0], padded.shape[1]))
    arrays = matrix.data, matrix.indices, matrix.indptr
    loops.add_product(*arrays, matrix.format == "csr", padded, out)
    return torch.from_numpy(out)[:, :count]


def _is_compressed(matrix: Sparse, vectors: Tensor) -> bool:
    """Return whether the compiled product can read these as they are. It checks no bounds."""
    if getattr(matrix, "format", None) not in ("csr", "csc") or matrix.shape[1] != len(vectors):
        return False
    arrays = matrix.data, matrix.indices, matrix.indptr
    kinds = [own.dtype for own in (*arrays, host(vectors))]
    return kinds == ["f8", "i4", "i4", "f8"] and all(own.flags.carray for own in arrays)


def symmetric_times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply a full symmetric matrix by vectors, quickly if they differ in few entries."""
    count = vectors.shape[1]
    common = vectors[:, [0, count // 2, count - 1]].median(1, keepdim=True).values
    changes = vectors - common
    if changes.count_nonzero() > changes.numel() // _DENSE_SPEED:
        return matrix @ vectors
    by_row = matrix if matrix.is_contiguous() else matrix.T  # LAPACK's inverses lie by column
    product = torch.from_numpy(sparse.csr_array(changes.T.numpy()) @ by_row.numpy())
    return product.T.add_(matrix @ common)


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
    # NumPy asks for huge pages, which halves the time to fill them.
    data, indices = np.empty((count, each)), np.empty((count, each), np.int32)
    for place, (value, column) in enumerate(zip(values, columns, strict=True)):
        data[:, place], indices[:, place] = host(value), host(column)
    pointers = np.arange(0, count * each + 1, each, dtype=np.int32)
    return sparse.csr_array((data.ravel(), indices.ravel(), pointers), shape=(count, start))


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries at some rows and columns lie in a compressed sparse row matrix.

    Attributes:
        places: for each entry, its position in the matrix's data. Entries may share one.
    """

    places: Tensor
    indices: np.ndarray
    pointers: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, row: Tensor, column: Tensor, shape: tuple[int, int]) -> Pattern:
        """Find the pattern of a matrix of this ``shape``."""
        row, column = (side.to("cpu", torch.int32).contiguous() for side in (row, column))
        for side, size in zip((row, column), shape, strict=True):
            if len(side) and not 0 <= side.min() <= side.max() < size:
                raise IndexError("an entry lies outside its matrix")
        pointers = np.zeros(shape[0] + 1, np.int32)
        if loops := fused.loops_for(len(row), row, "core.sparse_loops"):
            places: np.ndarray = np.empty(len(row), np.int32)
            indices: np.ndarray = np.empty(len(row), np.int32)
            loops.place_entries(row.numpy(), column.numpy(), shape[1], places, indices, pointers)
        else:
            keys = torch.add(column, row.long(), alpha=shape[1]).numpy()
            keys, places = np.unique(keys, return_inverse=True)
            pointers[1:] = np.bincount(keys // shape[1], minlength=shape[0]).cumsum()
            indices = (keys % shape[1]).astype(np.int32)
        return cls(torch.from_numpy(places).int(), indices[: pointers[-1]].copy(), pointers, shape)

    @property
    def size(self) -> int:
        """The length of the matrix's data."""
        return len(self.indices)

    def matrix(self, data: Tensor) -> Sparse:
        """Return the matrix with this data. It gets its own indices, which SciPy may edit."""
        matrix = sparse.csr_array(
            (data.numpy(), self.indices.copy(), self.pointers.copy()), self.shape
        )
        matrix.has_canonical_format = True
        return matrix


def entries(row: Tensor, column: Tensor, value: Tensor, shape: tuple[int, int]) -> Sparse:
    """Build a sparse matrix by adding each ``value`` at its ``row`` and ``column``."""
    pattern, value = Pattern.of(row, column, shape), value.cpu()
    return pattern.matrix(value.new_zeros(pattern.size).index_add_(0, pattern.places, value))


def diagonal_matrix(values: np.ndarray) -> Sparse:
    """Return the diagonal matrix of ``values``, in compressed rows."""
    places = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csr_array((values, places[:-1].copy(), places), (len(values),) * 2)


def summed_by(group: Tensor, groups: int, rows: Sparse) -> Sparse:
    """Sum the ``rows`` in each group, to the shape ``(groups, columns)``."""
    count = len(group)
    members = (np.ones(count), group.to("cpu", torch.int32).numpy())
    pointers = np.arange(count + 1, dtype=np.int32)
    return sparse.csc_array((*members, pointers), (groups, count)).tocsr() @ rows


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
        return pooled(sum(self._parts[-2::-1], self._parts[-1]), group)


class EntrySum:
    """A sparse matrix that is added up from its entries, which are sorted many blocks at a time."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._sum, self._waiting = SparseSum(), list[tuple[Tensor, Tensor, Tensor]]()

    def add(self, row: Tensor, column: Tensor, value: Tensor) -> None:
        """Add each ``value``, which must not change afterwards, at its row and column."""
        if sum(len(own) for *_, own in self._waiting) >= _MOST_WAITING:
            self.sort()
        self._waiting.append((row.int(), column.int(), value))

    def total(self, group: Group) -> Sparse:
        """Add up all processes' sums."""
        self.sort()
        return self._sum.total(group)

    def sort(self) -> None:
        """Add the entries that are waiting to the matrix."""
        if self._waiting:
            row, column, value = map(torch.cat, zip(*self._waiting, strict=True))
            self._waiting.clear()
            self._sum.add(entries(row, column, value, self.shape))


def pooled(own: Sparse, group: Group) -> Sparse:
    """Add up one matrix from each process."""
    first, *others = group.gather(own)
    return sum(others, first)


def linked_rows(
    links: Sparse, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> np.ndarray:
    """Group the rows that chains of shared columns link; label each by its group's first row.

    ``rows`` and ``columns`` flag those that take part; by default all do.
    """
    links, (height, width) = links.tocsr(), links.shape
    rows = np.ones(height, bool) if rows is None else rows
    columns = np.ones(width, bool) if columns is None else columns
    if loops := fused.loops_for(links.nnz, torch.from_numpy(links.data), "core.sparse_loops"):
        pattern = (own.astype(np.int32, copy=False) for own in (links.indices, links.indptr))
        loops.link_rows(*pattern, rows, columns, roots := np.arange(height))
        return roots
    counted = rows.repeat(np.diff(links.indptr)) & columns[links.indices]
    links = sparse.csr_array((counted, links.indices, links.indptr), links.shape, copy=True)
    links.eliminate_zeros()
    _, first, group = np.unique(components(links, links)[0], return_index=True, return_inverse=True)
    return first[group]


def components(links: Sparse, back: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """Label the strongly connected components of a bipartite graph: rows, then columns.

    ``links`` lead from rows to columns, and ``back``, of the same shape, from columns to rows.
    """
    from scipy.sparse.csgraph import connected_components

    (rows, columns), lower = links.shape, back.T.tocsr()
    pointers = np.concatenate([links.indptr, lower.indptr[1:] + links.nnz])
    targets = np.concatenate([links.indices + rows, lower.indices])
    graph = sparse.csr_array((np.ones(len(targets)), targets, pointers), (rows + columns,) * 2)
    labels = connected_components(graph, connection="strong")[1]
    return labels[:rows], labels[rows:]
