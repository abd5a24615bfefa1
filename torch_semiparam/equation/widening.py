"""Giving a reservoir the columns that later rows have brought."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.equation.reservoir import Reservoir, Sample, has_column_terms


@dataclass(frozen=True)
class Widening:
    """How a design gains dense columns, after its own, and dummies that are 0 in all its rows.

    Attributes:
        columns: the new position of each old column, among ``width``.
        constants: the value of each new dense column in the old rows.
        terms: the new position of each old term.
        slopes: for each new term, whether its dummies hold values.
    """

    columns: list[int]
    constants: list[float]
    terms: list[int]
    slopes: list[bool]
    width: int

    def spread(self, values: Tensor, before: int = 0) -> Tensor:
        """Give the last axis zeros for the new columns.

        The old columns begin at ``before``; the entries ahead of and behind them are kept.
        """
        end = before + len(self.columns)
        wider = values.new_zeros(*values.shape[:-1], self.width)
        wider[..., self.columns] = values[..., before:end]
        return torch.cat([values[..., :before], wider, values[..., end:]], -1)

    def dense(self, values: Tensor) -> Tensor:
        """Append the constants to a row or rows of the old dense columns."""
        constants = values.new_tensor(self.constants).expand(*values.shape[:-1], -1)
        return torch.cat([values, constants], -1)

    def design(self, x: Design) -> Design:
        """Return the same rows in the wider design."""
        dense = self.dense(x.dense)
        levels, device = self.width - dense.shape[1], dense.device
        if not levels:
            return Design(dense)
        if has_column_terms(x) and x.values is not None:
            own = self.spread(pad(x.values, (x.dense.shape[1], 0)))[:, dense.shape[1] :]
            return Design(dense, torch.arange(levels, device=device).repeat(len(x), 1), own, levels)
        codes = torch.full((len(x), len(self.slopes)), levels, device=device)
        values = dense.new_ones(codes.shape) if any(self.slopes) else None
        if x.codes is not None:
            places = torch.tensor([*self.columns[x.dense.shape[1] :], self.width], device=device)
            codes[:, self.terms] = places[x.codes] - dense.shape[1]
        if x.values is not None and values is not None:
            values[:, self.terms] = x.values
        return Design(dense, codes, values, levels)

    def reservoir(self, old: Reservoir) -> Reservoir:
        """Return the reservoir with its rows and its sums in the wider design."""

        def widened(sample: Sample) -> Sample:
            return replace(sample, rows=replace(sample.rows, x=self.design(sample.rows.x)))

        sums, clusters = old.sums, old.clusters
        if sums is not None:
            by_period = self.spread(sums.by_period, before=1)
            sums = replace(sums, origin=self.dense(sums.origin), by_period=by_period)
        if clusters is not None:
            closed = self.spread(self.spread(clusters.closed).T)
            clusters = replace(clusters, listed=self.spread(clusters.listed), closed=closed)
        kept, waiting = [*map(widened, old.kept)], [*map(widened, old.waiting)]
        return replace(old, kept=kept, waiting=waiting, sums=sums, clusters=clusters)
