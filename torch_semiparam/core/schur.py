"""Solving a system whose largest block is diagonal, by its Schur complement.

With workers and firms, eliminating the workers leaves the Laplacian of the graph of moves between
firms. That is small and sparse where movers are few, which is where alternating projections crawl.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.sparse import (
    Operator,
    Sparse,
    components,
    conjugate_gradients,
    squared,
    times,
)

# Added to the diagonal, as a share of it, so that redundant levels need not be known.
RIDGE = 1e-11
_COARSE_RIDGE = 1e-8  # the levels' means of different columns are often the same
_MOST_FILL = 6  # products for each entry, up to which forming the complement beats applying it
_CHEAP_FACTOR = 3e7  # operations: about as long as a hundred iterations take
_LARGEST_GROUP = 64  # levels in a block of the preconditioner; enough for the years of a panel
_WIDE = 256  # columns of the border, from which looking for its zeros pays
_QUICK = 15  # iterations, in which a well-mixed graph is solved before its complement is formed
_SMALL = 1e5  # products, up to which forming the complement costs next to nothing
_PATIENCE = 300  # iterations; a graph that needs more has narrow cuts, and so a sparse factor
_MOST_ITERATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Blocks:
    """The upper blocks of a symmetric matrix over the *first* set, the *rest* and the *border*.

    ``first`` is the diagonal of its block; ``first_rest`` and ``rest`` are sparse. The rest is
    made of sets with ``rest_sizes`` levels. The last level of any set is its baseline.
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

    A column that is zero in every row gets the coefficient 0.

    Attributes:
        border: the complement's block of the border; ``rest_border`` likewise.
    """

    def __init__(self, blocks: Blocks, ridge: float = RIDGE) -> None:
        self.blocks, self.ridge = blocks, ridge
        self._inverse = _reciprocal(blocks.first * (1 + ridge))[:, None]
        scaled = blocks.first_border * self._inverse
        self.border = blocks.border - _crossed(blocks.first_border, scaled)
        self.border.diagonal().add_(blocks.border.diagonal(), alpha=ridge)
        self.rest_border = blocks.rest_border
        if len(self.rest_border):
            self.rest_border = self.rest_border - times(blocks.first_rest.T, scaled)
        self._factorise, products = False, _products(blocks.first_rest)
        self._is_quick = _SMALL < products <= _MOST_FILL * blocks.first_rest.nnz

    def solve(self, right: Tensor, tolerance: float) -> Tensor:
        """Solve the whole system, for ``right`` of shape ``(size, q)``."""
        blocks = self.blocks
        first, rest, border = blocks.split(right)
        first = first * self._inverse
        border = border - blocks.first_border.T @ first
        if len(rest):
            rest = rest - times(blocks.first_rest.T, first)
            rest, border = self._solve_complement(rest, border, tolerance)
            first.addcmul_(times(blocks.first_rest, rest), self._inverse, value=-1)
        else:
            border = self.border_inverse @ border
        first.addcmul_(blocks.first_border @ border, self._inverse, value=-1)
        return torch.cat([first, rest, border])

    def solve_rest(self, right: Tensor, tolerance: float) -> Tensor:
        """Solve against the complement's block of the rest alone."""

        def precondition(vectors: Tensor) -> Tensor:
            means, inverse = self._level_means, self._means_inverse
            return self._solve_locally(vectors).addmm_(means, inverse @ (means.T @ vectors))

        solved = self._iterate(self.apply_rest, precondition, right, tolerance)
        return self._factor(right) if solved is None else solved

    def _solve_complement(
        self, rest: Tensor, border: Tensor, tolerance: float
    ) -> tuple[Tensor, ...]:
        """Solve for the rest and the border together, once the first set is eliminated."""
        sizes = [len(rest), len(border)]

        def apply(vectors: Tensor) -> Tensor:
            rest, border = vectors.split(sizes)
            on_rest = self.apply_rest(rest).addmm_(self.rest_border, border)
            return torch.cat([on_rest, (self.border @ border).addmm_(self.rest_border.T, rest)])

        def precondition(vectors: Tensor) -> Tensor:
            rest, border = vectors.split(sizes)
            coarse = self._coarse_inverse @ torch.cat([self._level_means.T @ rest, border])
            on_means, on_border = coarse.chunk(2)
            on_rest = self._solve_locally(rest).addmm_(self._level_means, on_means)
            return torch.cat([on_rest, on_border])

        solved = self._iterate(apply, precondition, torch.cat([rest, border]), tolerance)
        if solved is not None:
            return solved.split(sizes)
        projection, inverse = self._eliminated
        border = inverse @ (border - projection.T @ rest)
        return self._factor(rest) - projection @ border, border

    def _iterate(
        self, apply: Operator, precondition: Operator, right: Tensor, tolerance: float
    ) -> Tensor | None:
        """Solve by conjugate gradients; return None if a factorisation is the better way."""
        if self._is_quick:
            solved, converged = conjugate_gradients(apply, precondition, right, tolerance, _QUICK)
            if converged.all():
                return solved
            self._is_quick = False
        if self._factorise or self._is_cheap_to_factorise:
            return None
        most = _MOST_ITERATIONS if self._rest is None else _PATIENCE
        solved, converged = conjugate_gradients(apply, precondition, right, tolerance, most)
        if converged.all():
            return solved
        if self._rest is None or not bool(right.isfinite().all()):
            raise ArithmeticError("the fixed effects are too weakly connected to be solved for")
        self._factorise = True
        return None

    @cached_property
    def border_inverse(self) -> Tensor:
        return self._inverted(self.border)

    @cached_property
    def _level_means(self) -> Tensor:
        """The border columns' means by level; with those columns they span the slowest directions.

        Years, for one, split exporter-years and importer-years into nearly separate systems. These
        directions are solved for exactly, as the coarse space of a two-level preconditioner.
        """
        return self.blocks.rest_border / torch.from_numpy(self._own_rest.diagonal())[:, None]

    @cached_property
    def _between_means(self) -> Tensor:
        products = self._level_means.T @ self.apply_rest(self._level_means)
        products.diagonal().add_(self.blocks.border.diagonal(), alpha=_COARSE_RIDGE)
        return products

    @cached_property
    def _means_inverse(self) -> Tensor:
        return self._inverted(self._between_means)

    @cached_property
    def _coarse_inverse(self) -> Tensor:
        crossed = self._level_means.T @ self.rest_border
        halves = [self._between_means, crossed], [crossed.T, self.border]
        return self._inverted(torch.cat([torch.cat(half, 1) for half in halves]), copies=2)

    def _inverted(self, border: Tensor, copies: int = 1) -> Tensor:
        diagonal = self.blocks.border.diagonal().repeat(copies)
        # Rounding can take more than the ridge from a column that the levels span.
        floor = (self.ridge * diagonal - border.diagonal()).clamp(min=0)
        inverse = inverse_of(border + (floor + (diagonal <= 0)).diag())
        return inverse.masked_fill_(diagonal <= 0, 0)

    def apply_rest(self, vectors: Tensor) -> Tensor:
        if not self._is_quick and self._rest is not None:
            return times(self._rest, vectors)
        crossed = self.blocks.first_rest
        through = times(crossed.T, times(crossed, vectors).mul_(self._inverse))
        return times(self._own_rest, vectors).sub_(through)

    @cached_property
    def _own_rest(self) -> Sparse:
        diagonal = self.blocks.rest.diagonal()
        return self.blocks.rest + sparse.diags_array(self.ridge * diagonal + (diagonal <= 0))

    @cached_property
    def _rest(self) -> Sparse | None:
        """The complement's block of the rest, unless it would be much fuller than its parts."""
        crossed = self.blocks.first_rest
        if _products(crossed) > max(_MOST_FILL * crossed.nnz, _SMALL):
            return None
        return (self._own_rest - self._through_first(crossed)).tocsr()

    def _through_first(self, crossed: Sparse) -> Sparse:
        """Compute ``Cᵀ D⁻¹ C``, where C has rows for the first levels of the first set."""
        inverse = sparse.diags_array(self._inverse[: crossed.shape[0], 0].numpy())
        return crossed.T.tocsr() @ (inverse @ crossed)

    @cached_property
    def _solve_locally(self) -> Operator:
        """The fine level of the preconditioner: block Jacobi, or plain Jacobi with no small blocks.

        Once pairs are eliminated, for one, an exporter's years are tied to one another, but to no
        other exporter's. Baselines are left out of the blocks, since they tie many together.
        """
        own, crossed = self._own_rest.diagonal(), self.blocks.first_rest
        through = squared(crossed).T @ self._inverse[:, 0].numpy()
        diagonal = np.maximum(own - through, self.ridge * own)
        sizes, blocks = self.blocks.rest_sizes, []
        for stop, size in zip(accumulate(sizes), sizes, strict=True) if len(sizes) > 1 else ():
            part = crossed[:-1, stop - size : stop - 1]
            block = self._through_first(part) if _in_small_groups(part) else (size - 1, size - 1)
            blocks += [sparse.csr_array(block), sparse.csr_array((1, 1))]
        if not any(block.nnz for block in blocks):
            inverse = torch.from_numpy(1 / diagonal)[:, None]
            return lambda vectors: vectors * inverse
        ties = sparse.block_diag(blocks)
        return _solver_of(sparse.diags_array(diagonal + ties.diagonal()) - ties)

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
        return projection, self._inverted(self.border - self.rest_border.T @ projection)


def _crossed(left: Tensor, right: Tensor) -> Tensor:
    """Compute ``leftᵀ right``, sparsely where a wide border is made of levels."""
    if left.shape[1] < _WIDE or left.count_nonzero() > left.numel() // 32:
        return left.T @ right
    return times(sparse.csr_array(left.numpy()).T, right)


def _solver_of(matrix: Sparse) -> Operator:
    """Return a solver by a sparse factorisation of a positive definite matrix."""
    from scipy.sparse.linalg import splu

    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    factor = splu(matrix.tocsc(), **options, options={"SymmetricMode": True})
    return lambda right: torch.from_numpy(factor.solve(right.numpy()))


def _products(matrix: Sparse) -> float:
    """Count the multiplications that forming ``matrixᵀ matrix`` takes."""
    return float(np.square(np.diff(matrix.indptr), dtype=float).sum())


def _in_small_groups(links: Sparse) -> bool:
    """Return whether the columns that share rows form groups that are cheap to factorise."""
    if _products(links) > _LARGEST_GROUP * links.nnz:
        return False
    return bool(np.bincount(components(links)[1]).max(initial=0) <= _LARGEST_GROUP)


def _reciprocal(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0.0)
