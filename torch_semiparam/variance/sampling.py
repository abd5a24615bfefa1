"""The sampling design, and the variance of a sum of scores under it.

Rows are independent, or ``Batch.cluster`` groups them. With ``S_g`` the sum of the scores in group
g, the variance is ``Σ_columns Σ_g c_g S_g S_g'``:

    ==========  =============================  ===================================================
    design      columns of ``Batch.cluster``   c
    ==========  =============================  ===================================================
    clustered   cluster                        ``G / (G − 1)`` (Liang and Zeger, 1986)
    stratified  cluster, stratum               ``n / (n − 1)`` and ``−1 / (n − 1)``, for a stratum
                                               of n clusters (Binder, 1983)
    two-way     each way, their intersection   ``G / (G − 1)``, negative for the intersection
                                               (Cameron, Gelbach and Miller, 2011)
    ==========  =============================  ===================================================
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import Uncached
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.linalg import MANY_VECTORS
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.core.sparse import Sparse, SparseSum, sparse_rows, summed_by, times
from torch_semiparam.core.threads import ahead

# A block's scores: designs side by side, each times a factor for each row.
Parts = Sequence[tuple[Design, Tensor]]
Scores = Callable[[Batch], Parts]

_MOST_KEPT = 1 << 21  # rows whose scores are kept as they are, if their products would be smaller
_ROWS_A_LEVEL = 100  # from which the products are the smaller
_MOST_SUMS = 1 << 25  # entries of cluster sums that are held at a time; more take further passes
_MOST_CELLS = 1 << 23  # of a dense product that is formed at a time


@dataclass(frozen=True)
class Sampling:
    """How the rows were drawn.

    Attributes:
        weights: c for the groups of each column of ``Batch.cluster``; none for independent rows.
        strata: in a stratified design, each cluster's stratum.
        correction: a factor on the variance, since fitted residuals are smaller than true ones.
        jackknife: with ``projection``, as in `Meat`.
    """

    weights: list[Tensor] = field(default_factory=list)
    strata: Tensor | None = None
    correction: float = 1.0
    jackknife: list[Tensor] = field(default_factory=list)
    projection: Tensor | None = None

    @classmethod
    def of(cls, rows: Rows) -> Sampling:
        """Read the design from the rows' cluster numbers, in one pass."""
        if rows.probe.cluster is None:
            return cls()
        return cls.of_numbers((b.cluster for b in rows.blocks()), rows.group)  # type: ignore[misc]

    @classmethod
    def of_numbers(cls, blocks: Iterable[Tensor], group: Group = ALONE) -> Sampling:
        """Read the design from blocks of ``Batch.cluster``. Unused numbers count as no group."""
        seen = [_distinct(block.cpu()) for block in blocks]
        found = [group.concatenate(torch.cat(parts)) for parts in zip(*seen, strict=True)]
        if found[0].dim() == 2:
            return cls._stratified(*found[0].T)
        weights = []
        for numbers, sign in zip(found, (1, 1, -1), strict=False):
            present = numbers.bincount() > 0
            count = int(present.sum())
            weights.append(present.double() * (sign * count / max(count - 1, 1)))
        return cls(weights)

    @classmethod
    def _stratified(cls, cluster: Tensor, stratum: Tensor) -> Sampling:
        present = cluster.bincount() > 0
        strata = stratum.new_zeros(len(present)).index_put_((cluster,), stratum)
        sizes = strata.bincount(present.double())
        spare = (sizes - 1).clamp(min=1)
        return cls([(sizes / spare)[strata] * present, -1 / spare], strata)

    @property
    def ways(self) -> int:
        """The number of ways in which the rows are clustered: 0, 1 or 2."""
        return min(len(self.weights), 1) + (len(self.weights) == 3)

    @property
    def degrees_of_freedom(self) -> float:
        """A stratified design's clusters less its strata; infinite for any other design."""
        if self.strata is None:
            return np.inf
        return float(len(self.strata) - len(self.weights[1]))

    def meat(self, rows: Rows, scores: Scores, groups: slice = slice(None)) -> Meat:
        """Sum the scores in one pass, for all ``groups`` or for a range of their numbers."""
        if self.weights:
            sums = ClusterSums(self, groups)
            for block, own in rows.each(lambda b: (b, sparse_rows(scores(b))), rows.blocks()):
                sums.add(block, own)
            jackknife = [own[groups] for own in self.jackknife]
            return replace(sums.total(rows.group), jackknife=jackknife, projection=self.projection)
        blocks = rows.each(lambda b: sparse_rows(per_observation(b, scores(b))), rows.blocks())
        if rows.count > max(_MOST_KEPT, _ROWS_A_LEVEL * rows.probe.x.levels):
            products = SparseSum()
            for matrix in blocks:
                products.add(matrix.T.tocsr() @ matrix)
            return Meat([], [], products.total(rows.group) * self.correction)
        factors = [part for own in rows.group.gather(list(blocks)) for part in own]
        return Meat(factors, [self.correction] * len(factors), None)

    def ranges(self, rows: Rows, scores: Scores) -> list[slice]:
        """Split the groups' numbers into ranges whose sums fit in memory."""
        if not self.weights:
            return [slice(None)]
        groups, row = max(map(len, self.weights)), sparse_rows(scores(rows.probe[:1]))
        entries = min(groups * row.shape[1], rows.count * row.nnz)
        size = -(-groups // (1 + max(rows.group.gather(entries)) // _MOST_SUMS))
        ranges = [slice(start, start + size) for start in range(0, groups, size)]
        return ranges if len(ranges) > 1 else [slice(None)]


def small_sample_factor(rows: Rows, parameters: float) -> float:
    """Return ``n / (n − parameters)``, since fitted residuals are smaller than true ones."""
    return rows.nobs / max(rows.nobs - parameters, 1)


def _distinct(cluster: Tensor) -> list[Tensor]:
    """Return the numbers in each column of a block; with strata, its (cluster, stratum) pairs."""
    if cluster.shape[1] != 2:
        return [column.bincount().nonzero()[:, 0] for column in cluster.T]
    strata = cluster.new_full([int(cluster[:, 0].max()) + 1], -1)
    held = (strata.index_put_((cluster[:, 0],), cluster[:, 1]) >= 0).nonzero()[:, 0]
    return [torch.stack([held, strata[held]], 1)]


def per_observation(block: Batch, parts: Parts) -> Parts:
    """Scale the scores so that their squares are those of the table with its rows repeated."""
    if block.frequency is None:
        return parts
    return [(x, factor * block.frequency.rsqrt()) for x, factor in parts]


class ClusterSums:
    """Adds up sparse scores by the groups of a clustered design, a block at a time."""

    def __init__(self, sampling: Sampling, groups: slice = slice(None)) -> None:
        self._weights = [own * sampling.correction for own in sampling.weights]
        self._groups = groups
        self._sums = [SparseSum() for _ in sampling.weights]

    def add(self, block: Batch, scores: Sparse) -> None:
        assert block.cluster is not None
        for sums, cluster, weights in zip(self._sums, block.cluster.T, self._weights, strict=True):
            by_group = summed_by(cluster, len(weights), scores)
            sums.add(by_group if self._groups == slice(None) else by_group[self._groups])

    def total(self, group: Group = ALONE) -> Meat:
        weights = [own[self._groups] for own in self._weights]
        return Meat([sums.total(group) for sums in self._sums], [*weights], None)


@dataclass(frozen=True, eq=False)
class Meat(Uncached):
    """The variance of a sum of scores: ``Σ = products + Σ_k factors_kᵀ weights_k factors_k``.

    Attributes:
        factors: each has a row of scores for every group, or for every row of a block.
        weights: for each factor, one number or one for each of its rows.
        jackknife: for the first factors, E such that ``E @ projection`` is added to them.
    """

    factors: list[Sparse]
    weights: list[float | Tensor]
    products: Sparse | None
    jackknife: list[Tensor] = field(default_factory=list)
    projection: Tensor | None = None

    def between(self, directions: Tensor) -> Tensor:
        """Return ``directionsᵀ Σ directions``."""
        return self.combined(self.terms(directions))

    def terms(self, directions: Tensor) -> list[Tensor]:
        """Return the terms of `between`, one for each factor."""
        directions = directions.contiguous()
        if self.products is not None:
            return [directions.T @ times(self.products, directions)]
        are_many = directions.shape[1] > MANY_VECTORS or "_summed" in vars(self)
        if are_many and all(isinstance(own, float) for own in self.weights):
            return [directions.T @ times(self._summed, directions)]
        return list(ahead(lambda place: self._term(place, directions), range(len(self.factors))))

    @cached_property
    def _summed(self) -> Sparse:
        """Σ as one matrix, where the factors are blocks of independent rows."""
        products = SparseSum()
        for factor, weight in zip(self.factors, self.weights, strict=True):
            products.add(factor.T.tocsr() @ factor * weight)
        return products.total(ALONE)

    @cached_property
    def _squares(self) -> dict[int, Sparse]:
        """The factors' terms of Σ that have been formed, and are smaller than their factors."""
        return {}

    def combined(self, terms: Sequence[Tensor]) -> Tensor:
        """Add the terms. Where two ways give a negative variance, the larger way's stands in."""
        total = sum(terms[1:], terms[0])
        if len(terms) == 3 and torch.as_tensor(self.weights[2]).le(0).all():
            larger = torch.maximum(terms[0].diagonal(), terms[1].diagonal())
            total.diagonal().copy_(torch.where(total.diagonal() < 0, larger, total.diagonal()))
        return total

    def _term(self, place: int, directions: Tensor) -> Tensor:
        factor, (size, count) = self.factors[place], directions.shape
        weights = torch.as_tensor(self.weights[place], dtype=torch.float64).expand(factor.shape[0])
        jackknifed = place < len(self.jackknife)
        square = self._squares.get(place)
        if square is None and count > MANY_VECTORS and len(weights) > size and not jackknifed:
            square = factor.T.tocsr() @ (sparse.diags_array(weights.contiguous().numpy()) @ factor)
            if square.nnz < factor.nnz:
                self._squares[place] = square
        if square is not None:
            return directions.T @ times(square, directions)
        step, total = max(1, _MOST_CELLS // max(count, 1)), directions.new_zeros(count, count)
        for start in range(0, len(weights), step):
            rows = slice(start, start + step)
            sums = times(factor if len(weights) <= step else factor[rows], directions)
            if jackknifed and self.projection is not None:
                own = self.projection @ directions[: self.projection.shape[1]]
                sums.addmm_(self.jackknife[place][rows], own)
            total.addmm_(sums.T * weights[rows], sums)
        return total


def covariance_of(
    rows: Rows, scores: Scores, directions: Tensor, sampling: Sampling | None = None
) -> Tensor:
    """Return the covariance of ``Σ_i scores_i · directions``, in bounded memory."""
    sampling, totals = sampling or Sampling.of(rows), list[Tensor]()
    for groups in sampling.ranges(rows, scores):
        terms = (meat := sampling.meat(rows, scores, groups)).terms(directions.cpu())
        totals = [a + b for a, b in zip(totals, terms, strict=True)] if totals else terms
    return meat.combined(totals).to(directions)


def variance_of_sum(rows: Rows, values: Callable[[Batch], Tensor]) -> Tensor:
    """Return the covariance of the sum over the rows of ``values``, ``(n, q)`` for a block."""

    def scores(block: Batch) -> Parts:
        return [(Design(values(block)), torch.ones_like(block.y))]

    def products(block: Batch) -> Tensor:
        ((x, factor),) = per_observation(block, scores(block))
        return x.dense.T * factor.square() @ x.dense

    if rows.probe.cluster is None:
        return rows.total(products)
    one = values(rows.probe[:1])
    return covariance_of(rows, scores, torch.eye(one.shape[1]).to(one))
