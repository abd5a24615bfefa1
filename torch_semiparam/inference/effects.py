"""Average marginal effects, each gathered in one pass over the rows.

An effect is the mean θ of some ``h(x; β, γ)``. Its variance is that of the mean at known
parameters, plus ``∇θ' V ∇θ`` with V the joint covariance of β and γ. The two are uncorrelated
because the residuals have mean zero given the covariates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.inference.bands import Linearised
from torch_semiparam.inference.means import BinnedMean, Block, RowMean
from torch_semiparam.smoothing.table import KNOTS

_COARSER = 2  # a bin holds 2² of the link's knots
_FEW_LEVELS = 3  # up to which a product with X for each is cheaper than summing X by bin


@dataclass(frozen=True)
class Effects:
    """Some effects: ``(L,)`` values and variances at known parameters, and their gradients."""

    value: Tensor
    averaging: Tensor
    in_beta: Tensor
    in_gamma: Tensor

    def std_errors(self, model: Linearised) -> Tensor:
        if model.joint is None:
            return torch.full_like(self.value, torch.nan)
        gradient = torch.cat([self.in_beta, self.in_gamma], 1)
        return ((gradient @ model.joint * gradient).sum(1).clamp(min=0) + self.averaging).sqrt()


def _bin_points(model: Linearised) -> Tensor:
    middles = torch.arange(0, KNOTS, 1 << _COARSER) + (1 << _COARSER) // 2
    return model.points[middles.clamp(max=KNOTS - 1)]


def _centred_sum(model: Linearised, x: Design, factor: Tensor) -> Tensor:
    """``Σ factor · (x − centre)``."""
    return x.rmatvec(factor) - pad(model.centre, (0, x.levels)) * factor.sum()


def _by_knot(model: Linearised, index: Tensor, weight: Tensor) -> Tensor:
    """``weight`` summed by the knot of ``index``, along the last axis."""
    sums = index.new_zeros(*index.shape[:-1], KNOTS)
    return sums.scatter_add_(-1, model.knot(index), weight.expand_as(index))


class Slopes:
    """``β_j · E G'(z)`` for all the continuous variables that enter only as themselves."""

    def __init__(self, model: Linearised, columns: Sequence[int]) -> None:
        self.model, self.columns = model, list(columns)
        self.rows = BinnedMean(_bin_points(model))
        self.bend = torch.zeros_like(model.coefficients)

    def add(self, block: Block) -> None:
        knot = self.model.knot(block.index)
        bend = block.weighted(self.model.bend.index_select(0, knot))
        self.bend += _centred_sum(self.model, block.x, bend)
        self.rows.add(block, knot >> _COARSER, block.index)

    def finish(self) -> Effects:
        model, rows = self.model, self.rows
        own, index = model.coefficients[self.columns], rows.positions
        rise, variance = rows.mean(model.read(model.rise, index)[None])
        in_beta = torch.outer(own, self.bend / rows.total)
        in_beta[range(len(own)), self.columns] += model.read(model.slope, index) @ rows.share
        in_gamma = torch.outer(own, model.slope_basis @ _by_knot(model, index, rows.share))
        return Effects(own * rise, own.square() * variance, in_beta, in_gamma)


class Shifts:
    """``E[G(r + a_l) − G(r + a_0)]`` for a discrete variable that adds ``a_l`` to the rest, r.

    Rows are binned by r, so that any number of levels takes one pass.

    Args:
        columns: the variable's one dense column, or its dummies.
        values: for a dense column, its two values.
    """

    def __init__(
        self, model: Linearised, columns: Sequence[int], values: Sequence[float] | None = None
    ) -> None:
        self.model, self.columns = model, list(columns)
        own = model.coefficients[self.columns]
        self.values = None if values is None else own.new_tensor(values)
        shifts = pad(own, (1, 0)) if self.values is None else own * self.values
        # The bins are finest near the index's centre, so r is kept near it.
        self.middle = shifts.median()
        self.shifts = shifts[:, None] - self.middle
        self.others = model.coefficients.index_fill(0, torch.tensor(self.columns), 0.0)
        points = _bin_points(model)
        self.rows = BinnedMean(points)
        self.few = len(shifts) <= _FEW_LEVELS
        if self.few:
            slopes = model.read(model.slope, points + self.shifts)
            self.changes = slopes[1:] - slopes[0]
        self.sums = own.new_zeros(len(self.others) + 1, len(own) if self.few else len(points))

    def add(self, block: Block) -> None:
        model = self.model
        if self.values is None:
            rest = block.x.matvec(self.others)
        else:
            column = self.columns[0]
            own = float(model.coefficients[column])
            rest = torch.sub(block.index, block.x.dense[:, column], alpha=own)
        bins = model.knot(rest.add_(self.middle)) >> _COARSER
        self.rows.add(block, bins, rest)
        if not self.few:
            block.x.shifted(model.centre).add_grouped(self.sums, bins, block.weight)
            return
        for level, change in enumerate(self.changes):
            factor = block.weighted(change.index_select(0, bins))
            self.sums[:-1, level] += _centred_sum(model, block.x, factor)

    def finish(self) -> Effects:
        model, rows = self.model, self.rows
        index = rows.positions + self.shifts
        means, slopes = model.link(index), model.read(model.slope, index)
        value, variance = rows.mean(means[1:] - means[0])
        sums = self.sums[:-1].T / rows.total
        in_beta = sums if self.few else (slopes[1:] - slopes[0]) @ sums
        slope = slopes @ rows.share
        if self.values is None:
            in_beta[:, self.columns] = slope[1:].diag()
        else:
            in_beta[0, self.columns] = (slope * (self.values - model.centre[self.columns])).diff()
        in_gamma = _by_knot(model, index, rows.share) @ model.basis.T
        return Effects(value, variance, in_beta, in_gamma[1:] - in_gamma[0])


class Rebuilt:
    """One effect of a variable in transforms or interactions, from designs with it changed."""

    def __init__(self, model: Linearised) -> None:
        self.model, self.rows = model, RowMean()
        self.in_beta = torch.zeros_like(model.coefficients)
        self.in_gamma = model.basis.new_zeros(len(model.basis))

    def add_change(self, block: Block, before: Design, after: Design) -> None:
        model, weight = self.model, block.weighted(torch.ones_like(block.index))
        change = torch.zeros_like(block.index)
        for sign, x in ((-1, before), (1, after)):
            index = x.matvec(model.coefficients)
            change += sign * model.link(index)
            self.in_beta += sign * _centred_sum(model, x, weight * model.read(model.slope, index))
            self.in_gamma += sign * model.basis @ _by_knot(model, index, weight)
        self.rows.add(block, change)

    def add_derivative(self, block: Block, step: Tensor, once: Design, twice: Design) -> None:
        """``once`` and ``twice`` are the design with the variable moved by one and two steps."""
        model, index = self.model, block.index
        middle = once.matvec(model.coefficients)
        near, far = middle - index, twice.matvec(model.coefficients) - middle
        # A jump, as from I(x > 0), can spoil only one of the two, and is no part of a derivative.
        is_near = near.abs() <= far.abs()
        rate = torch.where(is_near, near, far) / step
        self.rows.add(block, model.read(model.rise, index) * rate)

        slope = block.weighted(model.read(model.slope, index)) / step
        self.in_beta += once.rmatvec(torch.where(is_near, slope, -slope))
        self.in_beta += twice.rmatvec(slope * ~is_near) - block.x.rmatvec(slope * is_near)
        rate = block.weighted(rate)
        self.in_beta += _centred_sum(model, block.x, model.read(model.bend, index) * rate)
        self.in_gamma += model.slope_basis @ _by_knot(model, index, rate)

    def finish(self) -> Effects:
        total = self.rows.total
        return Effects(*self.rows.mean(), self.in_beta[None] / total, self.in_gamma[None] / total)
