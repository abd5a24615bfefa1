"""Weighted means over rows, and the variance that comes from having drawn those rows."""

from __future__ import annotations

from dataclasses import dataclass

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
    """

    x: Design
    index: Tensor
    weight: Tensor | None
    clusters: list[tuple[Tensor, int]]

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weight is None else values * self.weight


class _ClusterSums:
    """For each way of clustering, a sparse table of clusters by columns."""

    def __init__(self, columns: int) -> None:
        self.columns = columns
        self.ways: list[sparse.csr_array] = []

    def add(self, block: Block, column: Tensor, value: Tensor) -> None:
        for way, (cluster, count) in enumerate(block.clusters):
            entries = (value.numpy(), (cluster.numpy(), column.numpy()))
            table = sparse.csr_array(entries, shape=(count, self.columns))
            if way < len(self.ways):
                self.ways[way] += table
            else:
                self.ways.append(table)

    def variance(self, deviations: Tensor) -> Tensor:
        """Of the total of each row of ``deviations``, which has a value for every column."""
        variance = deviations.new_zeros(len(deviations))
        for table, sign in zip(self.ways, (1, 1, -1), strict=False):
            count = int((table.indptr[1:] > table.indptr[:-1]).sum())
            parts = (table @ part.T.numpy() for part in deviations.split(_AT_A_TIME))
            squares = torch.cat([torch.from_numpy(part).square().sum(0) for part in parts])
            variance += sign * count / max(count - 1, 1) * squares
        return variance.clamp(min=0)


class BinnedMean:
    """The means of functions of one number, chosen after the rows have gone by."""

    def __init__(self, points: Tensor) -> None:
        self._points = points
        self._mass, self._moment, self._squares = points.new_zeros(3, len(points))
        self._clusters = _ClusterSums(len(points))

    def add(self, block: Block, bins: Tensor, position: Tensor) -> None:
        size = len(self._points)
        mass = torch.bincount(bins, block.weight, size)
        self._mass += mass
        self._moment += torch.bincount(bins, block.weighted(position), size)
        if block.clusters:
            self._clusters.add(block, bins, block.weighted(torch.ones_like(position)))
        else:
            squares = None if block.weight is None else block.weight.square()
            self._squares += mass if squares is None else torch.bincount(bins, squares, size)

    @property
    def total(self) -> Tensor:
        return self._mass.sum()

    @property
    def share(self) -> Tensor:
        return self._mass / self.total

    @property
    def positions(self) -> Tensor:
        """Each bin's mean, at which the error from binning is of second order."""
        return torch.where(self._mass > 0, self._moment / self._mass, self._points)

    def mean(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The means and their variances, for ``values`` of shape ``(functions, bins)``."""
        mean = values @ self.share
        deviations = (values - mean[:, None]) / self.total
        return mean, deviations.square() @ self._squares + self._clusters.variance(deviations)


class RowMean:
    """The mean of a value that is given row by row."""

    def __init__(self) -> None:
        self._sums = torch.zeros(2, dtype=torch.float64)
        self._products = torch.zeros(2, 2, dtype=torch.float64)
        self._clusters = _ClusterSums(2)

    def add(self, block: Block, values: Tensor) -> None:
        pair = block.weighted(torch.stack([values, torch.ones_like(values)]))
        self._sums += pair.sum(1)
        if not block.clusters:
            self._products += pair @ pair.T
            return
        for column, part in enumerate(pair):
            self._clusters.add(block, torch.full((len(part),), column), part)

    @property
    def total(self) -> Tensor:
        return self._sums[1]

    def mean(self) -> tuple[Tensor, Tensor]:
        """The mean and its variance, each of shape ``(1,)``."""
        mean = self._sums[:1] / self.total
        deviation = torch.cat([torch.ones_like(mean), -mean]) / self.total
        independent = (deviation @ self._products @ deviation).clamp(min=0)
        return mean, independent + self._clusters.variance(deviation[None])
