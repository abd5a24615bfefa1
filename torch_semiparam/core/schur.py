"""Solving a system whose largest block is diagonal, by its Schur complement.

With workers and firms, eliminating the workers leaves the Laplacian of the graph of moves between
firms. That is small and sparse where movers are few, which is where alternating projections crawl.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.iterative import Operator, conjugate_gradients
from torch_semiparam.core.linalg import (
    MOST_COLUMNS,
    inverse_of_complement,
    many_vectors,
    symmetric_of,
)
from torch_semiparam.core.sparse import Sparse, diagonal_matrix, symmetric_times, times
from torch_semiparam.core.two_level import TwoLevel

# Added to the diagonal, as a share of it, so that redundant levels need not be known.
RIDGE = 1e-11
_MOST_FILL = 6  # products for each entry, up to which forming the complement beats applying it
_CHEAP_FACTOR = 3e7  # operations: about as long as a hundred iterations take
_UNFORMED_ITERATIONS = 15  # enough for a well-mixed graph, whose complement is then never formed
_SMALL = 1e5  # products, up to which forming the complement costs next to nothing
_PATIENCE = 300  # iterations; a graph that needs more has narrow cuts, and so a sparse factor
_MOST_ITERATIONS = 20_000  # where the complement is too full to be factorised


@dataclass(frozen=True, eq=False)
class Blocks:
    """The upper blocks of a symmetric matrix over the *first* set, the *rest* and the *border*.

    ``first`` is the diagonal of its block; ``first_rest`` and ``rest`` are sparse. The rest is
    made of sets with ``rest_sizes`` levels. The last level of any set is its baseline.
    ``first_rest`` is best kept by column: products are three times as fast along long runs.
    """

    first: Tensor
    first_rest: Sparse
    first_border: Tensor
    rest: Sparse
    rest_border: Tensor
    border: Tensor
    rest_sizes: list[int]

    def split(self, vectors: Tensor) -> tuple[Tensor, ...]:
        return vectors.split([len(self.first), len(self.rest_border), len(self.border)])

    def diagonal(self) -> Tensor:
        rest = torch.from_numpy(self.rest.diagonal())
        return torch.cat([self.first, rest, self.border.diagonal()])

    def apply(self, vectors: Tensor) -> Tensor:
        first, rest, border = self.split(vectors)
        on_first = torch.addmm(self.first[:, None] * first, self.first_border, border)
        on_border = self.first_border.T @ first + self.rest_border.T @ rest + self.border @ border
        on_rest = self.rest_border @ border
        if len(rest):
            on_first += times(self.first_rest, rest)
            on_rest += times(self.first_rest.T, first) + times(self.rest, rest)
        return torch.cat([on_first, on_rest, on_border])

    def sparse(self) -> Sparse:
        first, rest = self.first_border.numpy(), self.rest_border.numpy()
        blocks = [
            [sparse.diags_array(self.first.numpy()), self.first_rest, first],
            [self.first_rest.T, self.rest, rest],
            [first.T, rest.T, self.border.numpy()],
        ]
        return sparse.block_array([list(map(sparse.coo_array, row)) for row in blocks]).tocsr()


class Schur:
    """Solves against ``blocks`` through the Schur complement of their first, diagonal block.

    What is left is solved by conjugate gradients, or by a sparse factorisation if that is cheap or
    they stall. A column that is zero in every row gets the coefficient 0.

    Attributes:
        border: the complement's block of the border; ``rest_border`` likewise.
        first_inverse: ``(levels, 1)``: the reciprocals of the first block's diagonal.
        rest_diagonal: of the rest's own block, with its ridge, and 1 for a level that has no rows.
        preconditioner: None until a solve needs it. That of a similar system may be put here.
    """

    def __init__(self, blocks: Blocks, ridge: float = RIDGE) -> None:
        self.blocks, self.ridge = blocks, ridge
        self.first_inverse = _reciprocal(blocks.first * (1 + ridge))[:, None]
        scaled = blocks.first_border * self.first_inverse
        self.border = blocks.border - blocks.first_border.T @ scaled
        self.border.diagonal().add_(blocks.border.diagonal(), alpha=ridge)
        self.rest_first, self.rest_border = blocks.first_rest.T, blocks.rest_border
        if len(self.rest_border):
            self.rest_border = self.rest_border - times(self.rest_first, scaled)
        diagonal = torch.from_numpy(blocks.rest.diagonal())
        self._added = (ridge * diagonal + (diagonal <= 0))[:, None]
        self.rest_diagonal = diagonal + self._added[:, 0]
        self.preconditioner: TwoLevel | None = None
        self._has_stalled, self._products = False, _products(blocks.first_rest)
        self._tries_unformed = _SMALL < self._products <= _MOST_FILL * blocks.first_rest.nnz

    def solve(self, right: Tensor, tolerance: float) -> Tensor:
        """Solve the whole system, for ``right`` of shape ``(size, q)``."""
        blocks = self.blocks
        first, rest, border = blocks.split(right)
        first = first * self.first_inverse
        border = border - blocks.first_border.T @ first
        if len(rest):
            rest = rest - times(self.rest_first, first)
            rest, border = self._solve_complement(rest, border, tolerance)
            first.addcmul_(times(blocks.first_rest, rest), self.first_inverse, value=-1)
        else:
            border = self.border_inverse @ border
        first.addcmul_(blocks.first_border @ border, self.first_inverse, value=-1)
        return torch.cat([first, rest, border])

    def solve_rest(self, right: Tensor, tolerance: float) -> Tensor:
        """Solve against the complement's block of the rest alone."""
        solved = self._iterate(self.apply_rest, right, tolerance)
        return self._factor(right) if solved is None else solved

    def _solve_complement(
        self, rest: Tensor, border: Tensor, tolerance: float
    ) -> tuple[Tensor, ...]:
        """Solve for the rest and the border together, once the first set is eliminated."""
        sizes = [len(rest), len(border)]
        are_many = sum(sizes) <= MOST_COLUMNS and rest.shape[1] >= many_vectors(len(rest))
        if are_many or "_complement_inverse" in vars(self):
            return symmetric_times(self._complement_inverse, torch.cat([rest, border])).split(sizes)

        def apply(vectors: Tensor) -> Tensor:
            rest, border = vectors.split(sizes)
            on_rest = self.apply_rest(rest).addmm_(self.rest_border, border)
            return torch.cat([on_rest, (self.border @ border).addmm_(self.rest_border.T, rest)])

        solved = self._iterate(apply, torch.cat([rest, border]), tolerance)
        if solved is not None:
            return solved.split(sizes)
        projection, inverse = self._eliminated
        border = inverse @ (border - projection.T @ rest)
        return self._factor(rest) - projection @ border, border

    def _iterate(self, apply: Operator, right: Tensor, tolerance: float) -> Tensor | None:
        """Solve by conjugate gradients; return None if a factorisation is the better way."""
        if self._tries_unformed:
            solved, converged = conjugate_gradients(
                apply, self._precondition, right, tolerance, _UNFORMED_ITERATIONS
            )
            if converged.all():
                return solved
            self._tries_unformed = False
        if self._has_stalled or self._is_cheap_to_factorise:
            return None
        most = _MOST_ITERATIONS if self._rest is None else _PATIENCE
        solved, converged = conjugate_gradients(apply, self._precondition, right, tolerance, most)
        if converged.all():
            return solved
        if self._rest is None or not bool(right.isfinite().all()):
            raise ArithmeticError("the fixed effects are too weakly connected to be solved for")
        self._has_stalled = True
        return None

    @cached_property
    def border_inverse(self) -> Tensor:
        """The inverse of the complement's block of the border."""
        return inverse_of_complement(self.border, self.blocks.border.diagonal(), self.ridge)

    @cached_property
    def _complement_inverse(self) -> Tensor:
        rest = torch.from_numpy(self._formed().toarray())
        matrix = symmetric_of(rest, self.rest_border, self.border)
        own = self.rest_diagonal, self.blocks.border.diagonal()
        return inverse_of_complement(matrix, torch.cat(own), self.ridge)

    def _precondition(self, vectors: Tensor) -> Tensor:
        self.preconditioner = self.preconditioner or TwoLevel.of(self)
        return self.preconditioner(vectors)

    def apply_rest(self, vectors: Tensor) -> Tensor:
        """Multiply the complement's block of the rest by ``vectors``."""
        if not self._tries_unformed and self._rest is not None:
            return times(self._rest, vectors)
        eliminated = times(self.blocks.first_rest, vectors).mul_(self.first_inverse)
        own = times(self.blocks.rest, vectors).addcmul_(vectors, self._added)
        return own.sub_(times(self.rest_first, eliminated))

    @cached_property
    def _rest(self) -> Sparse | None:
        """The complement's block of the rest, unless it would be much fuller than its parts."""
        is_full = self._products > max(_MOST_FILL * self.blocks.first_rest.nnz, _SMALL)
        return None if is_full else self._formed().tocsr()

    def _formed(self) -> Sparse:
        """Form the complement's block of the rest."""
        own = self.blocks.rest + diagonal_matrix(self._added[:, 0].numpy())
        return own - self.through_first(self.blocks.first_rest)

    def through_first(self, crossed: Sparse) -> Sparse:
        """Compute ``Cᵀ D⁻¹ C``, where D is the first set's block."""
        scaled = crossed.T.tocsr(copy=True)
        scaled.data *= self.first_inverse[:, 0].numpy()[scaled.indices]
        return scaled @ crossed.tocsr()

    @cached_property
    def _is_cheap_to_factorise(self) -> bool:
        """Whether the envelope in Cuthill and McKee's order, a bound on the fill, is small."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        if (matrix := self._rest) is None:
            return False
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        earliest = np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
        return bool(np.square(place - earliest, dtype=float).sum() <= _CHEAP_FACTOR)

    @cached_property
    def _factor(self) -> Operator:
        return _solver_of(self._rest)

    @cached_property
    def _eliminated(self) -> tuple[Tensor, Tensor]:
        """The border's projection on the rest, and the inverse of what that leaves of it."""
        projection = self._factor(self.rest_border)
        left = self.border - self.rest_border.T @ projection
        return projection, inverse_of_complement(left, self.blocks.border.diagonal(), self.ridge)


def _solver_of(matrix: Sparse) -> Operator:
    """Return a solver by a sparse factorisation of a positive definite matrix."""
    from scipy.sparse.linalg import splu

    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    factor = splu(matrix.tocsc(), **options, options={"SymmetricMode": True})
    return lambda right: torch.from_numpy(factor.solve(right.numpy()))


def _products(matrix: Sparse) -> float:
    """Count the multiplications that forming ``matrixᵀ matrix`` takes."""
    by_row = np.diff(matrix.indptr) if matrix.format == "csr" else np.bincount(matrix.indices)
    return float(np.square(by_row, dtype=float).sum())


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0.0)
