"""Weighted means over rows, and the variance that comes from having drawn those rows.

A mean is ``θ = Σ w e h / Σ w``, with sampling weights w and multipliers e. Its variance at known
parameters is the sum of the squares of ``w (e h − θ) / Σ w``, added up within clusters first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.design import Design

_AT_A_TIME = 16  # functions summed within clusters, of which there may be one for every row


@dataclass(frozen=True)
class Block:
    """Rows to average over, with their index.

    Attributes:
        clusters: for each way, the rows' cluster numbers and how many numbers there can be. Two
            ways are followed by their intersection.
        multiplier: of each row's link: its exposure, or 0 where its outcome cannot vary.
        observed: the rows' own covariates, if some of ``x`` have been set.
    """

    x: Design
    index: Tensor
    weight: Tensor | None
    clusters: list[tuple[Tensor, int]]
    multiplier: Tensor | None = None
    observed: Design | None = None

    def __getitem__(self, rows: Tensor) -> Block:
        weight, multiplier = (v if v is None else v[rows] for v in (self.weight, self.multiplier))
        clusters = [(way[rows], count) for way, count in self.clusters]
        observed = None if self.observed is None else self.observed[rows]
        return Block(self.x[rows], self.index[rows], weight, clusters, multiplier, observed)

    @cached_property
    def mass(self) -> Tensor:
        """w."""
        return torch.ones_like(self.index) if self.weight is None else self.weight

    @cached_property
    def factor(self) -> Tensor | None:
        """``w e``, or None where that is 1."""
        return self.weight if self.multiplier is None else self.mass * self.multiplier

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.factor is None else values * self.factor


class _ClusterSums:
    """For each way of clustering, a sparse table of clusters by columns."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.ways: list[sparse.csc_array] = []

    def add(self, block: Block, column: Tensor | int, value: Tensor) -> None:
        columns = np.broadcast_to(column, value.shape)
        for way, (cluster, count) in enumerate(block.clusters):
            entries = (value.numpy(), (cluster.numpy(), columns))
            table = sparse.csc_array(entries, shape=(count, self.columns))
            if way < len(self.ways):
                self.ways[way] += table
            else:
                self.ways.append(table)

    def variance(self, deviations: Tensor) -> Tensor:
        """Of the total of each row of ``deviations``, which has a value for every column."""
        variance = deviations.new_zeros(len(deviations))
        for table, sign in zip(self.ways, (1, 1, -1), strict=False):
            count = int(np.count_nonzero(np.bincount(table.indices)))
            parts = (table @ part.T.numpy() for part in deviations.split(_AT_A_TIME))
            squares = torch.cat([torch.from_numpy(part).square().sum(0) for part in parts])
            variance += sign * count / max(count - 1, 1) * squares
        return variance.clamp(min=0)


class BinnedMean:
    """The means of functions of one number, chosen after the rows have gone by."""

    def __init__(self, points: Tensor) -> None:
        self._points, self.total, self._total_squares = points, 0.0, 0.0
        # By bin: Σ w e, its moment in the position, Σ (w e)² and Σ w² e.
        self._mass, self._moment, self._squares, self._cross = points.new_zeros(4, len(points))
        self._clusters = _ClusterSums(len(points) + 1)

    def add(self, block: Block, bins: Tensor, position: Tensor) -> None:
        size, factor = len(self._points), block.factor
        mass = torch.bincount(bins, factor, size)
        self._mass += mass
        self._moment += torch.bincount(bins, block.weighted(position), size)
        self.total += float(block.mass.sum())
        if block.clusters:
            self._clusters.add(block, bins, block.mass if factor is None else factor)
            self._clusters.add(block, size, block.mass)
            return
        self._total_squares += float(block.mass @ block.mass)
        self._squares += mass if factor is None else torch.bincount(bins, factor.square(), size)
        self._cross += mass if factor is None else torch.bincount(bins, factor * block.mass, size)

    @property
    def share(self) -> Tensor:
        return self._mass / self.total

    @property
    def positions(self) -> Tensor:
        """Each bin's mean, at which the error from binning is of second order.

        An empty bin takes the fullest one's, where the link is sure to be finite.
        """
        means = self._moment / self._mass
        return means.where(self._mass > 0, means[self._mass.argmax()].nan_to_num(0.0))

    def mean(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The means and their variances, for ``values`` of shape ``(functions, bins)``."""
        mean = values @ self.share
        independent = values.square() @ self._squares - 2 * mean * (values @ self._cross)
        independent = (independent + mean.square() * self._total_squares).clamp(min=0)
        clustered = self._clusters.variance(torch.cat([values, -mean[:, None]], 1))
        return mean, (independent + clustered) / self.total**2


class RowMean:
    """The mean of a value that is given row by row."""

    def __init__(self) -> None:
        self._sums = torch.zeros(2, dtype=torch.float64)
        self._products = torch.zeros(2, 2, dtype=torch.float64)
        self._clusters = _ClusterSums(2)

    def add(self, block: Block, values: Tensor, known: Tensor | None = None) -> None:
        """``known`` is added to each row's value after the multiplier."""
        values = block.weighted(values)
        pair = torch.stack([values if known is None else values + block.mass * known, block.mass])
        self._sums += pair.sum(1)
        if not block.clusters:
            self._products += pair @ pair.T
            return
        for column, part in enumerate(pair):
            self._clusters.add(block, column, part)

    @property
    def total(self) -> float:
        return float(self._sums[1])

    def mean(self) -> tuple[Tensor, Tensor]:
        """The mean and its variance, each of shape ``(1,)``."""
        mean = self._sums[:1] / self.total
        deviation = torch.cat([torch.ones_like(mean), -mean]) / self.total
        independent = (deviation @ self._products @ deviation).clamp(min=0)
        return mean, independent + self._clusters.variance(deviation[None])
