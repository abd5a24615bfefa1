"""Weighted means over rows, and the joint covariance of many of them.

A mean is ``θ = Σ w e h / Σ w``, with sampling weights w and multipliers e. Row i's influence on it
is ``u_i − s_i · t``: its own term ``u_i = w_i (e_i h_i − θ) / Σ w``, and its scores s in the fit
along the direction t of θ's gradient. θ and t are known only after the pass, so each mean hands
its *terms*, ``w e h`` and w, to `Terms`, which sums their products under the sampling design.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.core.sparse import Sparse, times
from torch_semiparam.variance.clusters import effective_clusters
from torch_semiparam.variance.sampling import ClusterSums, Meat, Sampling


@dataclass(frozen=True)
class Block:
    """Rows to average over, with their index.

    Attributes:
        multiplier: of each row's link: its exposure, or 0 where its outcome cannot vary.
        observed: the rows' own covariates, if some of ``x`` have been set.
        terms: those of the group that the rows belong to.
        among: marks these rows among the group's, for a mean that leaves some out.
    """

    x: Design
    index: Tensor
    weight: Tensor | None
    multiplier: Tensor | None = None
    observed: Design | None = None
    terms: Terms | None = None
    among: Tensor | None = None

    def __getitem__(self, rows: Tensor) -> Block:
        weight, multiplier = (v if v is None else v[rows] for v in (self.weight, self.multiplier))
        observed = None if self.observed is None else self.observed[rows]
        return Block(self.x[rows], self.index[rows], weight, multiplier, observed, self.terms)

    @cached_property
    def mass(self) -> Tensor:
        """The sampling weights w, which are 1 if there are none."""
        return torch.ones_like(self.index) if self.weight is None else self.weight

    @cached_property
    def factor(self) -> Tensor | None:
        """``w e``, or None where that is 1."""
        return self.weight if self.multiplier is None else self.mass * self.multiplier

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.factor is None else values * self.factor


class Terms:
    """The terms of all means over one group of rows, and the sums that their variances need.

    Attributes:
        start: after `Averages.meat`, the place of the first term among those of all groups.
        total: the number of terms in all groups, likewise.
    """

    def __init__(self, sampling: Sampling) -> None:
        self._places: dict[Hashable, range] = {}
        self._pending: dict[Hashable, Tensor] = {}
        self.width = self.start = self.total = 0
        # For independent rows: the terms' products with each other, and with the scores.
        self.products, self.with_scores = torch.zeros(2, 0, 0, dtype=torch.float64)
        self.by_cluster = [sparse.csc_array((len(own), 0)) for own in sampling.weights]

    def add(self, key: Hashable, block: Block, values: Tensor) -> None:
        """Take a block's ``values``, ``(k, n)``, which are the terms named ``key``."""
        if key not in self._places:
            self._places[key] = range(self.width, self.width + len(values))
            self.width += len(values)
        if block.among is not None:
            values = values.new_zeros(len(values), len(block.among)).masked_scatter(
                block.among, values
            )
        self._pending[key] = values

    def places(self, key: Hashable) -> Tensor:
        return torch.tensor(self._places[key]) + self.start

    def flush(self, rows: Batch, scores: Sparse | None) -> None:
        """Sum the terms that were added for these ``rows``, whose ``scores`` may be given."""
        values = rows.y.new_zeros(self.width, len(rows))
        for key, own in self._pending.items():
            values[self._places[key].start : self._places[key].stop] = own
        values.nan_to_num_(0.0, 0.0, 0.0)  # A mean that is undefined must not spoil the others.
        self._pending.clear()
        if rows.cluster is None:
            once = rows.counted_once(values)
            self.products = _added(self.products, once @ values.T)
            if scores is not None:
                self.with_scores = _added(self.with_scores, times(scores.T, once.T))
            return
        for way, (cluster, sums) in enumerate(zip(rows.cluster.T, self.by_cluster, strict=True)):
            present, place = cluster.unique(return_inverse=True)
            own = values.new_zeros(self.width, len(present)).index_add_(1, place, values)
            pointers = np.arange(self.width + 1) * len(present)
            entries = own.numpy().ravel(), np.tile(present.numpy(), self.width), pointers
            sums.resize(shape := (sums.shape[0], self.width))
            self.by_cluster[way] = sums + sparse.csc_array(entries, shape)

    def clusters(self, ways: int) -> float:
        """Return the effective number of clusters among the group's rows, by their weights."""
        if not ways or ("mass", False) not in self._places:
            return np.inf
        column = self._places["mass", False].start
        sums = (torch.from_numpy(own[:, [column]].data) for own in self.by_cluster[:ways])
        return min(float(effective_clusters(own.square(), own)) for own in sums)


def _added(total: Tensor, more: Tensor) -> Tensor:
    return more.add_(pad(total, (0, more.shape[1] - total.shape[1], 0, len(more) - len(total))))


class Averages:
    """The `Terms` of every group, and the fit's scores, over one pass."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self.groups = sampling, dict[Hashable, Terms]()
        self._scores = ClusterSums(sampling)

    def terms(self, group: Hashable) -> Terms:
        if group not in self.groups:
            self.groups[group] = Terms(self.sampling)
        return self.groups[group]

    def add_scores(self, rows: Batch, scores: Sparse) -> None:
        if self.sampling.ways:
            self._scores.add(rows, scores)

    def meat(self, with_scores: bool) -> Meat:
        """Return the variance of the sums of all terms and then, if asked, of the scores.

        For independent rows the scores' own variance is left at 0, since the fit knows it.
        """
        groups, total = list(self.groups.values()), 0
        for terms in groups:
            terms.start, total = total, total + terms.width
        for terms in groups:
            terms.total = total
        if self.sampling.ways:
            ways = [list(way) for way in zip(*(own.by_cluster for own in groups), strict=True)]
            for way, scores in zip(
                ways, self._scores.total().factors if with_scores else [], strict=False
            ):
                way.append(scores)
            factors = [sparse.hstack(way, format="csr") for way in ways]
            return Meat(factors, [*self.sampling.weights], None)
        products = sparse.block_diag([own.products.numpy() for own in groups], format="csr")
        if with_scores:
            cross = sparse.hstack([sparse.csr_array(own.with_scores.numpy()) for own in groups])
            products = sparse.block_array([[products, cross.T], [cross, None]], format="csr")
        return Meat([], [], products)


class Mean:
    """The total weight of one or more means over the same rows, and their place among the terms."""

    def __init__(self) -> None:
        self.total = 0.0
        self._terms: Terms | None = None
        self._key = object()  # not the mean itself, which would tie it and its terms in a cycle

    def add(self, block: Block, terms: Tensor) -> None:
        """Take a block's ``w e h``, ``(k, n)``, for k functions h."""
        assert block.terms is not None
        self.total += float(block.mass.sum())
        self._terms, self._mass = block.terms, ("mass", block.among is not None)
        block.terms.add(self._key, block, terms)
        block.terms.add(self._mass, block, block.mass[None])

    def in_terms(self, means: Tensor, mix: Tensor) -> Tensor:
        """Return the sparse matrix that turns the terms into the u of the means of ``mix @ h``."""
        assert self._terms is not None
        columns = torch.cat([self._terms.places(self._key), self._terms.places(self._mass)])
        values = torch.cat([mix, -means[:, None]], 1).nan_to_num(0.0, 0.0, 0.0) / self.total
        places = torch.cartesian_prod(torch.arange(len(means)), columns).T
        shape = len(means), self._terms.total
        return torch.sparse_coo_tensor(places, values.ravel(), shape, check_invariants=False)


class BinnedMean(Mean):
    """Accumulates weights by bin, so that any function's mean needs no second pass."""

    def __init__(self, bins: int) -> None:
        super().__init__()
        self._weight, self._moment = torch.zeros(2, bins, dtype=torch.float64)

    def add_binned(
        self, block: Block, bins: Tensor, position: Tensor, functions: Callable[[Tensor], Tensor]
    ) -> None:
        """Add rows by bin. ``functions`` maps the bins' positions to h, ``(k, bins)``."""
        self._weight += torch.bincount(bins, block.factor, len(self._weight))
        self._moment += torch.bincount(bins, block.weighted(position), len(self._weight))
        self.add(block, block.weighted(functions(self.positions).index_select(1, bins)))

    @property
    def share(self) -> Tensor:
        """Each bin's ``Σ w e / Σ w``."""
        return self._weight / self.total

    @property
    def positions(self) -> Tensor:
        """Each bin's mean, at which the error from binning is of second order.

        An empty bin takes the fullest one's, where the link is sure to be finite.
        """
        means = self._moment / self._weight
        return means.where(self._weight > 0, means[self._weight.argmax()].nan_to_num(0.0))
