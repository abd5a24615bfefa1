"""Sandwich covariances of models with many levels, kept as sparse sums and solved on demand.

A linear function's error is a sum over rows of ``scores_i · t``. Finding t takes one solve against
the bread, and the variance is then ``tᵀ Σ t``, where Σ is the `Meat`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import GRAM_KINDS, MOST_COLUMNS, AbsorbedGram, Gram, Uncached
from torch_semiparam.core.linalg import inverse_of, summed_ways
from torch_semiparam.core.rows import Batch, Rows, cluster_counts
from torch_semiparam.core.sparse import (
    Sparse,
    SparseSum,
    sparse_rows,
    summed_by,
    symmetric_times,
    times,
)
from torch_semiparam.equation.absorbed import AbsorbedCurvature, SmootherMatrix
from torch_semiparam.variance.joint import JointCovariance, PartialCovariance

# A block of rows with its scores: designs side by side, each times a factor for each row.
Scores = tuple[Batch, Sequence[tuple[Design, Tensor]]]

_MOST_KEPT = 1 << 21  # rows whose scores are kept as they are, if their products would be smaller
_LONG = 100  # rows a level, from which they are
_MOST_CELLS = 1 << 23  # columns × functions that are solved for at a time


@dataclass(frozen=True, eq=False)
class Meat(Uncached):
    """``Σ = products + Σ_k weights_k · factors_kᵀ factors_k``, all of them sparse.

    A factor has a row of scores for each row of the table, or for each cluster. Two ways of
    clustering give three factors, the last with a negative weight (Cameron, Gelbach and Miller).
    """

    factors: list[Sparse]
    weights: list[float]
    products: Sparse | None

    @classmethod
    def of(
        cls, rows: Rows, scores: Iterable[Scores], divisor: float = 1.0, correction: float = 1.0
    ) -> Meat:
        """One pass. Clusters have their own ``correction``, ``G / (G − 1)``."""
        blocks, group = ((block, sparse_rows(parts)) for block, parts in scores), rows.group
        if rows.probe.cluster is not None:
            counts = cluster_counts(rows)
            ways = [SparseSum() for _ in counts]
            for block, matrix in blocks:
                assert block.cluster is not None
                for sums, cluster, count in zip(ways, block.cluster.T, counts, strict=True):
                    sums.add(summed_by(cluster, count, matrix))
            signs = zip(counts, (1, 1, -1), strict=False)
            weights = [sign * count / max(count - 1, 1) / divisor for count, sign in signs]
            return cls([sums.total(group) for sums in ways], weights, None)
        if rows.count > max(_MOST_KEPT, _LONG * rows.probe.x.levels):
            products = SparseSum()
            for _, matrix in blocks:
                products.add(matrix.T.tocsr() @ matrix)
            return cls([], [], products.total(group) * (correction / divisor))
        factors = [part for own in group.gather([matrix for _, matrix in blocks]) for part in own]
        return cls(factors, [correction / divisor] * len(factors), None)

    def between(self, directions: Tensor) -> Tensor:
        """``directionsᵀ Σ directions``."""
        size, count = directions.shape
        directions = directions.contiguous()
        if count > 256 and min(self.weights, default=0) >= 0 and self._rows > size:
            return directions.T @ times(self._in_one, directions)
        if self.products is not None:
            return directions.T @ times(self.products, directions)
        terms = zip(self.factors, self.weights, strict=True)
        return summed_ways(_squared(factor, directions).mul_(weight) for factor, weight in terms)

    @property
    def _rows(self) -> int:
        return sum(factor.shape[0] for factor in self.factors)

    @property
    def _in_one(self) -> Sparse:
        rows = sparse.vstack(self.factors, format="csr")
        return rows.T.tocsr() @ rows * self.weights[0]


@dataclass(frozen=True, eq=False)
class TwoStepMeat:
    """With a first stage, whose scores follow the others in ``meat``: see `variance.first_stage`.

    Attributes:
        gram: ``Q'WQ``.
        moved: M.
    """

    meat: Meat
    gram: Gram
    moved: Sparse

    def between(self, directions: Tensor) -> Tensor:
        first = self.gram.solve(times(self.moved, directions))
        return self.meat.between(torch.cat([directions, -first]))


def _squared(factor: Sparse, directions: Tensor) -> Tensor:
    """``(factor directions)ᵀ (factor directions)``, in bounded memory."""
    rows, (size, count) = factor.shape[0], directions.shape
    if count > 256 and rows > 4 * size:
        return directions.T @ times(factor.T.tocsr() @ factor, directions)
    step, total = max(1, _MOST_CELLS // count), directions.new_zeros(count, count)
    for start in range(0, rows, step):
        sums = times(factor if rows <= step else factor[start : start + step], directions)
        total.addmm_(sums.T, sums)
    return total


class Sandwich(Uncached, JointCovariance):
    """A covariance that solves for each function.

    Attributes:
        known: some ``columns`` and the ``covariance`` of their coefficients, once it is found.
    """

    known: dict[str, Tensor]

    @abstractmethod
    def _directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """Each function's t, from ``(width, q)`` and ``(K, q)``."""

    @abstractmethod
    def _between(self, directions: Tensor) -> Tensor: ...

    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        if not len(in_gamma):
            return in_gamma.new_zeros(0, 0)
        return self._between(self._all_directions(in_beta, in_gamma))

    def _all_directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        count, width = in_beta.shape
        size = count if width <= MOST_COLUMNS else max(1, _MOST_CELLS // 2 // width)
        parts = zip(in_beta.to_dense().split(size), in_gamma.split(size), strict=True)
        directions = [self._directions(beta.T.contiguous(), gamma.T) for beta, gamma in parts]
        return directions[0] if size >= count else torch.cat(directions, 1)

    def _of_columns(self, columns: Tensor) -> Tensor:
        known = self.known.get("columns", columns[:0])
        if not (self.known and torch.isin(columns, known).all()):
            known = torch.cat([known, columns]).unique()
            self.known.update(covariance=super()._of_columns(known), columns=known)
        places = torch.searchsorted(known, columns)
        return self.known["covariance"][places[:, None], places]


@dataclass(frozen=True, eq=False)
class IndexSandwich(Sandwich):
    """For the semiparametric fit. A row's scores are its x, its node and its knot of the link.

    Attributes:
        response: ``(nodes, K)``, with which ``dγ/dβ = responseᵀ S``.
        link: ``(KNOTS, K)``: the effect on γ of a residual at each knot.
    """

    curvature: AbsorbedCurvature
    meat: Meat | TwoStepMeat
    response: Tensor
    link: Tensor
    typical: Tensor
    known: dict[str, Tensor] = field(default_factory=dict)

    @property
    def unidentified(self) -> Tensor:  # type: ignore[override]
        return self.curvature.unidentified

    @property
    def link_size(self) -> int:
        return self.link.shape[1]

    def solve_dense(self, count: int) -> tuple[Tensor, Tensor]:
        """The first ``count`` rows of Λ⁻¹, and their products with ``Ê[x | z]`` at the nodes.

        Those coefficients' covariance is `known` from then on.
        """
        in_beta = self.units(columns := torch.arange(count))
        directions = self._all_directions(in_beta, in_beta.new_zeros(count, self.link_size))
        self.known.update(covariance=self._between(directions), columns=columns)
        solved, less_means = directions[: -len(self.link)].T.tensor_split([self.curvature.width], 1)
        return solved, -less_means

    def _directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        if in_gamma.any():
            in_beta = in_beta + times(self.curvature.sums.T, self.response @ in_gamma)
        solved = self.curvature.solve(in_beta)
        return torch.cat([solved, -self.curvature.means(solved), self.link @ in_gamma])

    def _between(self, directions: Tensor) -> Tensor:
        return self.meat.between(directions)


@dataclass(frozen=True, eq=False)
class ParametricSandwich(Sandwich):
    """For a baseline, whose β and γ are functions of its coefficients b and its intercept.

    Attributes:
        meat: of the scores of ``[X, 1]``; None for the inverse of the information.
        first: the derivative of β and γ in ``b[0]``. That of the free β in their own b is
            ``1 / scale``, and that of ``γ[0]`` in the intercept is 1.
        dispersion: multiplies the inverse of the information.
    """

    hessian: AbsorbedGram
    meat: Meat | TwoStepMeat | None
    first: Tensor
    scale: float
    dispersion: float
    typical: Tensor
    known: dict[str, Tensor] = field(default_factory=dict)

    @property
    def unidentified(self) -> Tensor:  # type: ignore[override]
        return torch.zeros_like(self.typical, dtype=torch.bool)

    @property
    def link_size(self) -> int:
        return 2

    def _directions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        right = pad(in_beta / self.scale, (0, 0, 0, 1))
        right[0], right[-1] = self.first @ torch.cat([in_beta, in_gamma]), in_gamma[0]
        if len(in_beta) <= MOST_COLUMNS and right.shape[1] > max(256, len(right) // 8):
            return symmetric_times(self._inverse, right)
        return self.hessian.solve(right, 1e-8)

    @cached_property
    def _inverse(self) -> Tensor:
        return inverse_of(self.hessian.matrix())

    def _between(self, directions: Tensor) -> Tensor:
        if self.meat is None:
            return directions.T @ self.hessian.apply(directions) * self.dispersion
        return self.meat.between(directions)


COVARIANCE_KINDS = {  # for `pack`
    **GRAM_KINDS,
    "curvature": AbsorbedCurvature,
    "smoother": SmootherMatrix,
    "meat": Meat,
    "two_step": TwoStepMeat,
    "index": IndexSandwich,
    "parametric": ParametricSandwich,
    "partial": PartialCovariance,
}
