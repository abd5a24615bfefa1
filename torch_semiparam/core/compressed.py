"""A design matrix in compressed sparse rows, for penalised fits and their predictions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.host import host


@dataclass(frozen=True)
class SparseDesign(Design):
    """A `Design` on the CPU whose columns are all in ``matrix``, and count as its ``levels``.

    It takes memory for its non-zeros alone. It can be multiplied by vectors, but has no codes, and
    so gives no cross-products.
    """

    matrix: Any = None

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> SparseDesign:
        rows, columns = matrix.shape
        return cls(torch.empty(rows, 0, dtype=torch.float64), levels=columns, matrix=matrix)

    def __getitem__(self, rows: slice | Tensor) -> SparseDesign:
        return self.of(self.matrix[rows if isinstance(rows, slice) else host(rows)])

    def to(self, device: torch.device | str | None = None) -> SparseDesign:
        return self

    def shifted(self, centre: Tensor) -> SparseDesign:
        return self

    def squared(self) -> SparseDesign:
        return self.of(self.matrix.power(2))

    def matvec(self, coefficients: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix @ host(coefficients)).to(coefficients.device)

    def rmatvec(self, residual: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix.T @ host(residual)).to(residual.device)

    def without_empty_columns(self) -> tuple[SparseDesign, Tensor]:
        """Return the design of the columns that have an entry, and their positions."""
        matrix = self.matrix
        used = np.bincount(matrix.indices, minlength=self.levels) > 0
        used[0] = True  # so that there is one
        places = (used.cumsum() - 1).astype(matrix.indices.dtype)[matrix.indices]
        narrow = sparse.csr_array((matrix.data, places, matrix.indptr), (len(self), used.sum()))
        return self.of(narrow), torch.from_numpy(used.nonzero()[0])
