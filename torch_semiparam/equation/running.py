"""Exact sums of a stream's residuals: by period of the stream, by index cell and by cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torch_semiparam.equation.reference import Reference, Residuals
from torch_semiparam.smoothing.table import KNOTS, nearest_knot

_KNOTS_A_CELL = 16  # of the stored link's: 32 cells to a scale of the index at its centre
CELLS = KNOTS // _KNOTS_A_CELL + 1
_CELLS_A_BAND = 4  # a cluster's sums are coarser, since there is a set for each cluster
BANDS = CELLS // _CELLS_A_BAND + 1
PERIODS = 32  # of the stream, between which drift is looked for; they double in length as it grows
_MOST_CLUSTER_SUMS = 1 << 21  # 16 MB


def period_length(rows: int) -> int:
    """Return the least power of two at which `PERIODS` periods hold so many rows."""
    return 1 << max(0, (rows - 1) // PERIODS).bit_length()


def band_of(cell: Tensor) -> Tensor:
    """Return the band that holds each cell."""
    return (cell + _CELLS_A_BAND // 2) // _CELLS_A_BAND


@dataclass
class ResidualSums:
    """Exact sums of the residuals e of all rows but those that the reservoir is sure to keep.

    s is a row's sampling weight, and w the score's weight when the row went by.

    Attributes:
        origin: a typical row, from which dense columns and the index are measured.
        location: with ``scale``, standardises that index for the cells.
        by_period: ``(PERIODS, 1 + width)``, the sums of ``s w e [1, x]`` in each ``period`` rows.
        by_cell: ``(CELLS,)``, the sums of ``s e``.
    """

    origin: Tensor
    location: float
    scale: float
    by_period: Tensor
    by_cell: Tensor
    period: int = 1

    @classmethod
    def around(cls, fit: Reference) -> ResidualSums:
        """Return empty sums, with cells that suit the fit's rows."""
        beta, points = fit.coefficients, fit.nodes.thinned(fit.stride).points(fit.link)
        middle = points[torch.searchsorted(fit.mass.cumsum(0), fit.mass.sum() / 2)]
        location = float(middle - fit.centre @ beta[: len(fit.centre)])
        zeros = beta.new_zeros(PERIODS, 1 + len(beta)), beta.new_zeros(CELLS)
        return cls(fit.centre, location, fit.scale, *zeros)

    def cells(self, fit: Reference) -> Tensor:
        """Return the cell of each of the fit's nodes."""
        location = self.location + float(self.origin @ fit.coefficients[: len(self.origin)])
        knot = nearest_knot(fit.nodes.points(fit.link), location, self.scale)
        return (knot + _KNOTS_A_CELL // 2) // _KNOTS_A_CELL

    def periods(self, length: int) -> Tensor:
        """Return ``by_period`` for longer periods, of this length."""
        merged = torch.arange(PERIODS, device=self.by_period.device) // (length // self.period)
        return torch.zeros_like(self.by_period).index_add_(0, merged, self.by_period)

    def add(self, residuals: Residuals, position: Tensor, sign: int = 1) -> None:
        """Add the residuals of rows at these ascending positions, or take them out."""
        if (length := period_length(int(position[-1]) + 1)) > self.period:
            self.by_period, self.period = self.periods(length), length
        self.by_period.add_(period_sums(residuals, self.origin, position, self.period), alpha=sign)
        self.by_cell.index_add_(0, self.cells(residuals.fit), residuals.by_node[1], alpha=sign)


def period_sums(residuals: Residuals, origin: Tensor, position: Tensor, length: int) -> Tensor:
    """Return ``Σ s w e [1, x − origin]`` for each period of ``length`` rows."""
    x, scores = residuals.rows.x, residuals.scores
    sums = scores.new_zeros(PERIODS, 1 + x.width)
    edges = torch.searchsorted(position, torch.arange(PERIODS + 1).to(position) * length).tolist()
    for out, (start, stop) in zip(sums, pairwise(edges), strict=True):
        if stop - start == len(x):
            out.copy_(residuals.by_column)
        elif stop > start:
            out[0], out[1:] = scores[start:stop].sum(), x[start:stop].rmatvec(scores[start:stop])
    sums[:, 1 : 1 + len(origin)] -= sums[:, :1] * origin
    return sums


@dataclass
class ClusterSums:
    """The sums of ``s e [w (x − origin), w · band, band]`` over each cluster's rows.

    A band is an indicator of a range of the index. From these, a cluster's score can be formed
    once ``Ê[x | z]`` and the link's basis are known. The latest clusters are listed. Earlier
    ones are closed: only the sum of their outer products stays.

    Attributes:
        labels: those of the listed clusters, one for each row of ``listed``.
    """

    labels: Tensor
    listed: Tensor
    closed: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> ClusterSums:
        size = len(like) + 2 * BANDS
        return cls(like.new_zeros(0).long(), like.new_zeros(0, size), like.new_zeros(size, size))

    def with_rows(self, residuals: Residuals, label: Tensor, frame: ResidualSums) -> ClusterSums:
        """Return the sums with these rows added, measured on the origin and cells of ``frame``."""
        rows, scores = residuals.rows, residuals.scores
        new, place = label.unique(return_inverse=True)
        of_x = scores.new_zeros(rows.x.width + 1, len(new))
        rows.x.shifted(frame.origin).add_grouped(of_x, place, scores)
        band = band_of(frame.cells(residuals.fit))[residuals.node]
        of_bands = scores.new_zeros(2, len(new) * BANDS)
        of_bands.index_add_(
            1, place * BANDS + band, torch.stack([scores, rows.weighted(residuals.value)])
        )
        sums = torch.cat([of_x[:-1].T, *of_bands.view(2, -1, BANDS)], 1)
        again = torch.isin(self.labels, new)
        sums.index_add_(0, torch.searchsorted(new, self.labels[again]), self.listed[again])
        labels, listed = (self.labels[~again], new), (self.listed[~again], sums)
        return replace(self, labels=torch.cat(labels), listed=torch.cat(listed))

    def bounded(self, still_open: Tensor) -> ClusterSums:
        """Return the sums with the earliest clusters closed, if too many are listed."""
        most = _MOST_CLUSTER_SUMS // self.listed.shape[1]
        if len(self.labels) <= most:
            return self
        early = torch.arange(len(self.labels), device=self.labels.device) < len(self.labels) - most
        early &= ~torch.isin(self.labels, still_open)
        closed = self.closed + self.listed[early].T @ self.listed[early]
        return ClusterSums(self.labels[~early], self.listed[~early], closed)
