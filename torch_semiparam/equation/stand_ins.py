"""Rows that stand in for a whole stream, so that the default solver and covariance serve it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import finish_gram
from torch_semiparam.core.linalg import solver_of
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.equation.reference import Reference
from torch_semiparam.equation.reservoir import Reservoir, Sample
from torch_semiparam.equation.running import CELLS, ResidualSums

_LEAST_SLOPE = 0.05  # of the mean slope, so that a cell where the link is flat can take its sum
_RIDGE = 1e-7  # the index is nearly constant in a cell, so one direction is nearly singular
_PROBE = 4096  # rows; see `Rows.probe`


def calibrated_outcomes(sample: Sample, sums: ResidualSums | None) -> Tensor:
    """Return outcomes with which the weighted sample has the exact sums of all rows' residuals.

    A row whose residual was summed gets ``y* = ŷ + G' (w x'λ + c[cell])``, where λ and c solve
    the linear equations that say so: calibration, as in Deville and Särndal (1992), but of the
    outcomes and not of the weights. Any other row keeps its own y.
    """
    summed = ~sample.fitted.isnan()
    if sums is None or not summed.any():
        return sample.fitted.where(summed, sample.rows.y)
    x, trust, cell = sample.rows.x, sample.trust, sample.cell
    x = replace(x, dense=pad(x.dense - sums.origin, (1, 0), value=1.0))
    spread = (sample.slope + _LEAST_SLOPE) * summed
    weight = sample.weighted.weighted(spread)
    gram, across = weight.new_zeros(x.width + 1, x.width + 1), weight.new_zeros(x.width + 1, CELLS)
    x.add_gram(gram, weight * trust.square())
    x.add_grouped(across, cell, weight * trust)
    mass = weight.new_zeros(CELLS).index_add_(0, cell, weight)
    gram, across, share = finish_gram(gram), across[:-1], torch.where(mass > 0, 1 / mass, 0)

    within = gram - (across * share) @ across.T + _RIDGE * gram.diagonal().diag()
    wanted = sums.by_period.sum(0) - across @ (share * sums.by_cell)
    slopes = solver_of(within)(wanted * (gram.diagonal() > 0))
    levels = share * (sums.by_cell - slopes @ across)
    calibrated = sample.fitted + spread * (trust * x.matvec(slopes) + levels[cell])
    return calibrated.where(summed, sample.rows.y)


class StandIns(Rows):
    """A reservoir's sample, made to give the score, Λ and the score's variance of all rows.

    Each sampled row comes twice, with half of its weight ``s / π`` and the outcomes ``y* ± δ``.
    Linear sums see only y*. Sums of squared residuals gain ``(s/π)² δ² / 2``, which for
    ``δ² = 2π (y − y*)²`` is the ``s² (y − y*)² / π`` that estimates those of all rows.

    Args:
        squares: δ², in place of that.

    Attributes:
        kept: the sample.
        outcomes: y*; see `calibrated_outcomes`.
        count: the rows of the stream, and ``extremes`` their least and greatest outcome.
    """

    def __init__(
        self, reservoir: Reservoir, sample: Sample, outcomes: Tensor, squares: Tensor | None = None
    ) -> None:
        self.kept, self.outcomes, self._reservoir = sample, outcomes, reservoir
        self.count, self.extremes = reservoir.rows, reservoir.extremes
        if squares is None:
            squares = 2 * sample.chance * (sample.rows.y - outcomes).square()
        # A row whose outcome is its own comes once, whole.
        rows, summed = sample.weighted, ~sample.fitted.isnan()
        gap, half = squares.sqrt() * summed, rows.weighted(summed / 2)
        self._halves = [
            MemoryRows(replace(rows, y=outcomes + gap, weight=rows.row_weights() - half)),
            MemoryRows(replace(rows, y=outcomes - gap, weight=half)),
        ]

    def with_sampling_noise(self, fit: Reference) -> Rows:
        """Return the same rows with a δ that also allows for the sample's own error.

        With ``d = y* − G``, a row then adds ``(s/π)² (π (y − G)² + (1 − π) d²)`` to the variance.
        """
        node, real, sampled = self._variances(fit)
        own = (self.outcomes - fit.link[node]).square()
        squares = (2 * (real + sampled) - own).clamp(min=0)
        return StandIns(self._reservoir, self.kept, self.outcomes, squares).like(self)

    def noise_shares(self, fit: Reference) -> Tensor:
        """Return the share of each free coefficient's variance that is the sample's own error."""
        node, *parts = self._variances(fit)
        rows, nearest = self.kept.weighted, (node + fit.stride // 2) // fit.stride
        x, factor = rows.x.shifted(fit.centre), rows.weighted(fit.trust[node]).square()
        variances = []
        for weight in (factor * part for part in parts):
            gram = weight.new_zeros(x.width + 1, x.width + 1)
            by_node = weight.new_zeros(x.width + 1, len(fit.mass))
            x.add_gram(gram, weight)
            x.add_grouped(by_node, nearest, weight)
            half = by_node[:-1] - fit.means * nearest.bincount(weight, len(fit.mass)) / 2
            half = half @ fit.means.T
            meat = (finish_gram(gram) - half - half.T)[1:, 1:]
            variances.append((fit.inverse @ meat * fit.inverse).sum(1))
        return (variances[1] / (variances[0] + variances[1])).nan_to_num()

    def _variances(self, fit: Reference) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's node, ``π (y − G)²`` and ``(1 − π) d²``."""
        residuals, chance = fit.residuals(self.kept.rows), self.kept.chance
        node, residual = residuals.node, residuals.value
        gap = self.outcomes - fit.link[node]
        return node, chance * residual.square(), (1 - chance) * gap.square()

    def __len__(self) -> int:
        return 2 * len(self.kept)

    def blocks(self) -> Iterator[Batch]:
        return (block for half in self._halves for block in half.blocks())

    def spans(self) -> Iterator[Batch]:
        return (span for half in self._halves for span in half.spans())

    def take(self, positions: Tensor) -> Batch:
        first, second = (half.take(positions % len(self.kept)) for half in self._halves)
        early = (positions < len(self.kept)).to(first.y.device)
        weight = first.row_weights().where(early, second.row_weights())
        return replace(first, y=first.y.where(early, second.y), weight=weight)

    def sample(self, size: int, generator: torch.Generator | None = None) -> Rows:
        """Return about ``size`` real rows that are like an even sample of the stream."""
        if size >= len(self.kept):
            return self
        below = self.kept.chance.reciprocal().cumsum(0)
        marks = (torch.arange(size).to(below) + 0.5) * (below[-1] / size)
        return MemoryRows(self.kept.rows[torch.searchsorted(below, marks)])

    @cached_property
    def probe(self) -> Batch:
        return self.sample(min(_PROBE, len(self.kept) - 1)).take_all()
