"""Average effects and predictions, each gathered in one pass over the rows.

Each is the mean θ of some ``h(x; β, γ)``. Its error has two parts: that of the mean at known
parameters, and that of β and γ through θ's gradient (the delta method). See `means`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram_sums import bordered_sums
from torch_semiparam.estimands.bands import Linearised
from torch_semiparam.estimands.means import BinnedMean, Block, Mean
from torch_semiparam.variance.joint import JointCovariance
from torch_semiparam.variance.sampling import Meat
from torch_semiparam.variance.sandwich import Sandwich

_COARSER = 2  # a bin holds 2² of the link's knots
_FEW_LEVELS = 3  # up to which a product with X for each is cheaper than summing X by bin
_MOST_TERMS = 12  # by row for one variable, however many levels it has
_STEP = 1e-5  # of a central difference, in scales of the index: its error is near 1e-10


@dataclass(frozen=True)
class Effects:
    """Some effects: their ``(L,)`` values, and what their errors are made of.

    Attributes:
        in_terms: sparse; see `Mean.in_terms`.
        in_beta: with ``in_gamma``, the gradients.
        in_residuals: ``(L, 3, m)``, the t, s and r of `ResidualsError`; m is 0 without instruments.
    """

    value: Tensor
    in_terms: Tensor
    in_beta: Tensor
    in_gamma: Tensor
    in_residuals: Tensor

    @classmethod
    def joined(cls, parts: Sequence[Effects]) -> Effects:
        size = max(part.in_residuals.shape[2] for part in parts)
        parts = [
            replace(p, in_residuals=pad(p.in_residuals, (0, size - p.in_residuals.shape[2])))
            for p in parts
        ]
        return cls(*(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def covariance(
        self, rows: Tensor, joint: JointCovariance, meat: Meat, influence: Sandwich | None
    ) -> Tensor:
        """Return the covariance of the effects at ``rows``.

        Args:
            meat: from `Averages.meat`, with the scores if there is an ``influence``. Without one
                the two parts of the error are taken as uncorrelated, which they are for other
                rows than the fit's, and for independent rows without weights.
        """
        gradients = self.in_beta[rows].nan_to_num(0.0), self.in_gamma[rows].nan_to_num(0.0)
        own = self.in_terms.index_select(0, rows).to_dense().T
        fitted = joint.of_functions(*gradients)
        t, s, r = self.in_residuals[rows].nan_to_num(0.0).unbind(1)
        fitted += (t - s) @ (t - s + r).T + r @ (t - s).T - t @ t.T
        if influence is None:
            return fitted + meat.between(own)
        directions = influence.directions(*gradients)
        both = meat.terms(torch.cat([own, -directions]))
        # The fit's own part stays as the fit has it, with its jackknife and its first stage.
        plain = meat.terms(torch.cat([torch.zeros_like(own), directions]))
        total = fitted + sum(both) - sum(plain)
        total.diagonal().copy_(
            total.diagonal().where(total.diagonal() > 0, meat.combined(both).diagonal())
        )
        return total


_NO_RESIDUALS = torch.zeros(1, 3, 0, dtype=torch.float64)


class Curve:
    """Evaluates the link and its derivatives at any index.

    Attributes:
        exact: it has a formula. Its effects are then taken row by row, since binning, though far
            finer than any standard error, would show beside other software's digits.
    """

    def __init__(self, model: Linearised) -> None:
        self.model, self.exact = model, model.link.family != "spline"

    def level(self, index: Tensor) -> Tensor:
        return self.model.level(index)

    def rise(self, index: Tensor) -> Tensor:
        """Return G' of the monotone link that predicts."""
        if not self.exact:
            return self.model.read(self.model.rise, index)
        link, step = self.model.link, _STEP * float(self.model.link.scale)
        return (link(index + step) - link(index - step)) / (2 * step)

    def slope(self, index: Tensor) -> Tensor:
        """Return G' of the link before it is made monotone, which the covariances describe."""
        return self.model.read(self.model.slope, index)

    def bend(self, index: Tensor) -> Tensor:
        """Return G'', the derivative of `slope`."""
        return self.model.read(self.model.bend, index)

    def level_in_gamma(self, index: Tensor, weight: Tensor) -> Tensor:
        """Return ``Σ weight · ∂G(index)/∂γ``, along the last axis."""
        return self._summed(self.model.basis, index, weight)

    def slope_in_gamma(self, index: Tensor, weight: Tensor) -> Tensor:
        """Return ``Σ weight · ∂G'(index)/∂γ``, along the last axis."""
        return self._summed(self.model.slope_basis, index, weight)

    def _summed(self, tables: Tensor, index: Tensor, weight: Tensor) -> Tensor:
        knots = tables.shape[1]
        sums = index.new_zeros(*index.shape[:-1], knots)
        if self.exact:  # Each weight is shared between the knots on either side.
            position = self.model.read(torch.arange(knots).to(index), index)
            below = position.long().clamp_(0, knots - 2)
            upper = (position - below) * weight
            sums.scatter_add_(-1, below, weight - upper).scatter_add_(-1, below + 1, upper)
        else:
            sums.scatter_add_(-1, self.model.knot(index), weight.expand_as(index))
        return sums @ tables.T


class LogCurve(Curve):
    """Evaluates ``log G`` instead, for elasticities; NaN where G is not positive."""

    def _mean(self, index: Tensor) -> Tensor:
        mean = self.model.level(index)
        return mean.where(mean > 0, torch.nan)

    def level(self, index: Tensor) -> Tensor:
        return self._mean(index).log()

    def rise(self, index: Tensor) -> Tensor:
        return super().rise(index) / self._mean(index)

    def slope(self, index: Tensor) -> Tensor:
        return super().slope(index) / self._mean(index)

    def bend(self, index: Tensor) -> Tensor:
        return super().bend(index) / self._mean(index) - self.slope(index).square()

    def level_in_gamma(self, index: Tensor, weight: Tensor) -> Tensor:
        return super().level_in_gamma(index, weight / self._mean(index))

    def slope_in_gamma(self, index: Tensor, weight: Tensor) -> Tensor:
        own = super().slope_in_gamma(index, weight / self._mean(index))
        return own - self.level_in_gamma(index, weight * self.slope(index))


def _bin_points(model: Linearised) -> Tensor:
    knots = len(model.points)
    middles = torch.arange(0, knots, 1 << _COARSER) + (1 << _COARSER) // 2
    return model.points[middles.clamp(max=knots - 1)]


def _centred_sum(model: Linearised, x: Design, factor: Tensor) -> Tensor:
    """Return ``Σ factor · [x − centre, 1]``."""
    total = factor.sum()[None]
    return torch.cat([x.rmatvec(factor) - pad(model.centre, (0, x.levels)) * total, total])


class ResidualsError:
    """Corrects an average's variance for the first-stage residuals in it being estimates.

    Their error shifts the coefficients by some η and the residuals the other way, so that each
    row's index stays as it was. With t the gradient and s its part through the rows' own indexes,
    the delta method counts ``t'η`` where only ``(t − s)'η`` is real. The mean at known parameters
    holds ``r'η`` as well, with r its regression on ``c x``, and the two are correlated.
    """

    def __init__(self, model: Linearised) -> None:
        head, self.model = model.head, model
        count = head.residuals.shape[1] - 1
        self.columns = slice(len(model.centre) - count, len(model.centre))
        controls = head.residuals[:, 1:] @ model.coefficients[self.columns]
        self.variance = (head.residuals[:, 0] @ controls.square()).clamp(min=1e-300)
        # Of [x, 1]: under the derivative in the index, under the value times c, and under c.
        self.sums = model.centre.new_zeros(3, len(model.coefficients) + 1)

    def add(self, block: Block, value: Tensor, derivative: Tensor) -> None:
        x = (block.observed or block.x).shifted(self.model.centre)
        control = block.x.dense[:, self.columns] @ self.model.coefficients[self.columns]
        factors = [
            block.weighted(derivative),
            block.weighted(value) * control,
            block.mass * control,
        ]
        self.sums += bordered_sums(x, torch.stack(factors))

    def factors(self, mean: Tensor, in_beta: Tensor, total: float) -> Tensor:
        """Return t, s and r, each times a factor of η's covariance."""
        own, with_value, plain = self.sums / total
        shared = (with_value - mean * plain) / self.variance
        return (
            torch.stack([torch.cat([in_beta, own[-1:]]), own, shared])
            @ self.model.head.residuals_error
        )


class RowWise:
    """Accumulates one average and its gradients from each row's own value, without bins."""

    def __init__(self, curve: Curve) -> None:
        self.curve, self.model, self.rows = curve, curve.model, Mean()
        self.sum = 0.0
        self.in_beta = pad(torch.zeros_like(self.model.coefficients), (0, 1))  # and in a shift
        self.in_gamma = self.model.basis.new_zeros(len(self.model.basis))
        self.error = ResidualsError(self.model) if self.model.head.residuals.numel() else None

    def add_prediction(self, block: Block, known: Tensor | None) -> None:
        """Add ``G(z)``; ``known`` is the outcome of the rows whose multiplier is 0."""
        level, slope = self._level(block, block.x, block.index, 1)
        self._add(block, level, slope, known)

    def add_change(self, block: Block, before: Design, after: Design) -> None:
        """Add ``G(z_after) − G(z_before)``."""
        low, high = (
            self._level(block, x, x.matvec(self.model.coefficients), sign)
            for sign, x in ((-1, before), (1, after))
        )
        self._add(block, *(high - low))

    def _add(
        self, block: Block, value: Tensor, derivative: Tensor, known: Tensor | None = None
    ) -> None:
        terms = block.weighted(value)
        terms = terms if known is None else terms + block.mass * known
        self.sum += float(terms.sum())
        self.rows.add(block, terms[None])
        if self.error:
            self.error.add(block, value, derivative)

    def _level(self, block: Block, x: Design, index: Tensor, sign: int) -> Tensor:
        """Add ``sign`` times G's gradients to the sums; return G and G', stacked."""
        weight, slope = block.weighted(torch.full_like(index, sign)), self.curve.slope(index)
        self.in_beta += _centred_sum(self.model, x, weight * slope)
        self.in_gamma += self.curve.level_in_gamma(index, weight)
        return torch.stack([self.curve.level(index), slope])

    def add_derivative(
        self, block: Block, rate: Tensor, moves: Sequence[tuple[Design, Tensor]] = ()
    ) -> None:
        """Add ``G'(z) · rate``, where ``rate`` sums ``factor · xβ`` over the ``moves``."""
        curve, index = self.curve, block.index
        self._add(block, curve.rise(index) * rate, bend := curve.bend(index) * rate)
        rate, slope = block.weighted(rate), block.weighted(curve.slope(index))
        self.in_beta += _centred_sum(self.model, block.x, block.weighted(bend))
        for x, factor in moves:
            self.in_beta[:-1] += x.rmatvec(slope * factor)
        self.in_gamma += curve.slope_in_gamma(index, rate)

    def finish(self) -> Effects:
        total = self.rows.total
        mean, in_beta = self.in_beta.new_tensor([self.sum]) / total, self.in_beta / total
        in_beta, in_shift = in_beta[:-1], in_beta[-1:]
        factors = self.error.factors(mean, in_beta, total)[None] if self.error else _NO_RESIDUALS
        in_terms = self.rows.in_terms(mean, torch.ones_like(mean)[None])
        gradients = self.model.gradients(in_beta[None], in_shift, self.in_gamma[None] / total)
        return Effects(mean, in_terms, *gradients, factors)


class Slopes:
    """Accumulates ``β_j · E G'(z)`` for the continuous variables that enter only as themselves."""

    def __init__(self, curve: Curve, columns: Sequence[int]) -> None:
        self.curve, self.columns = curve, list(columns)
        self.exact, self.rows = RowWise(curve), BinnedMean(len(_bin_points(curve.model)))
        self.bends = curve.bend(curve.model.points).nan_to_num(0.0)
        self.bend = pad(torch.zeros_like(curve.model.coefficients), (0, 1))

    def add(self, block: Block) -> None:
        if self.curve.exact:
            self.exact.add_derivative(block, torch.ones_like(block.index))
            return
        knot = self.curve.model.knot(block.index)
        bend = block.weighted(self.bends.index_select(0, knot))
        self.bend += _centred_sum(self.curve.model, block.x, bend)
        self.rows.add_binned(
            block, knot >> _COARSER, block.index, lambda z: self.curve.rise(z)[None]
        )

    def finish(self) -> Effects:
        curve, own = self.curve, self.curve.model.coefficients[self.columns]
        if curve.exact:
            unit, rows = self.exact.finish(), self.exact.rows
            mean, slope, in_beta, in_gamma = unit.value, unit.value, unit.in_beta, unit.in_gamma
            in_shift = self.exact.in_beta[-1] / rows.total
        else:
            rows, index, share = self.rows, self.rows.positions[None], self.rows.share
            mean, slope = curve.rise(index) @ share, curve.slope(index) @ share
            in_beta, in_shift = self.bend[None, :-1] / rows.total, self.bend[-1] / rows.total
            in_gamma = curve.slope_in_gamma(index, share)
        in_beta = own[:, None] * in_beta
        in_beta[range(len(own)), self.columns] += slope
        in_terms = rows.in_terms(own * mean, own[:, None])
        none = _NO_RESIDUALS.expand(len(own), 3, 0)
        gradients = self.curve.model.gradients(in_beta, own * in_shift, own[:, None] * in_gamma)
        return Effects(own * mean, in_terms, *gradients, none)


class Shifts:
    """Accumulates ``E[G(r + a_l) − G(r + a_0)]``, where level l adds ``a_l`` to the rest, r.

    Rows are binned by r, so that any number of levels takes one pass.

    Args:
        columns: the variable's one dense column, or its dummies.
        values: for a dense column, its two values.
    """

    def __init__(
        self, curve: Curve, columns: Sequence[int], values: Sequence[float] | None = None
    ) -> None:
        self.curve, self.columns, model = curve, list(columns), curve.model
        own = model.coefficients[self.columns]
        self.values = None if values is None else own.new_tensor(values)
        shifts = pad(own, (1, 0)) if self.values is None else own * self.values
        # The bins are finest near the index's centre, so r is kept near it.
        self.middle = shifts.median()
        self.shifts = shifts[:, None] - self.middle
        self.others = model.coefficients.index_fill(0, torch.tensor(self.columns), 0.0)
        points = _bin_points(model)
        self.rows = BinnedMean(len(points))
        self.mix = _principal_axes(self._changes(points).nan_to_num_(0.0), model.link.mass)
        self.few = len(shifts) <= _FEW_LEVELS
        if self.few:
            slopes = curve.slope(points + self.shifts)
            self.changes = slopes[1:] - slopes[0]
        self.sums = own.new_zeros(len(self.others) + 1, len(own) if self.few else len(points))

    def _changes(self, rest: Tensor) -> Tensor:
        means = self.curve.level(rest + self.shifts)
        return means[1:] - means[0]

    def add(self, block: Block) -> None:
        model = self.curve.model
        if self.values is None:
            rest = block.x.matvec(self.others)
        else:
            column = self.columns[0]
            own = float(model.coefficients[column])
            rest = torch.sub(block.index, block.x.dense[:, column], alpha=own)
        bins = model.knot(rest.add_(self.middle)) >> _COARSER
        self.rows.add_binned(block, bins, rest, lambda r: self.mix.T @ self._changes(r))
        if not self.few:
            block.x.shifted(model.centre).add_grouped(self.sums, bins, block.factor)
            return
        for level, change in enumerate(self.changes):
            factor = block.weighted(change.index_select(0, bins))
            self.sums[:, level] += _centred_sum(model, block.x, factor)

    def finish(self) -> Effects:
        curve, rows = self.curve, self.rows
        index = rows.positions + self.shifts
        value, slopes = self._changes(rows.positions) @ rows.share, curve.slope(index)
        sums = self.sums[:-1].T / rows.total
        in_beta = sums if self.few else (slopes[1:] - slopes[0]) @ sums
        slope = slopes @ rows.share
        in_shift = self.sums[-1] / rows.total if self.few else slope[1:] - slope[0]
        if self.values is None:
            in_beta[:, self.columns] = slope[1:].diag()
        else:
            centre = curve.model.centre[self.columns]
            in_beta[0, self.columns] = (slope * (self.values - centre)).diff()
        in_gamma = curve.level_in_gamma(index, rows.share)
        in_terms, none = rows.in_terms(value, self.mix), _NO_RESIDUALS.expand(len(value), 3, 0)
        gradients = curve.model.gradients(in_beta, in_shift, in_gamma[1:] - in_gamma[0])
        return Effects(value, in_terms, *gradients, none)


def _principal_axes(changes: Tensor, mass: Tensor) -> Tensor:
    """Return ``(levels, k)``: a few combinations that span the smooth ``changes`` by bin."""
    if len(changes) <= _MOST_TERMS:
        return torch.eye(len(changes)).to(changes)
    shares = torch.linspace(0.001, 0.999, 64).to(mass)
    bins = torch.searchsorted(mass.cumsum(0), shares * mass.sum()) >> _COARSER
    return torch.linalg.svd(changes[:, bins], full_matrices=False).U[:, :_MOST_TERMS]


class RowShifts:
    """Does the work of `Shifts` without bins: a pass a level, and no table of columns by bins.

    Args:
        term: for dummies, their column of the design's codes.
    """

    def __init__(
        self, curve: Curve, columns: Sequence[int], values: Sequence[float] | None, term: int
    ) -> None:
        self.columns, self.values, self.term = list(columns), values, term
        self.effects = [RowWise(curve) for _ in self.columns]

    def _at(self, x: Design, level: int) -> Design:
        if self.values is not None:
            dense = x.dense.clone()
            dense[:, self.columns[0]] = self.values[level]
            return replace(x, dense=dense)
        assert x.codes is not None
        codes = x.codes.clone()
        codes[:, self.term] = self.columns[level - 1] - x.dense.shape[1] if level else x.levels
        return replace(x, codes=codes)

    def add(self, block: Block) -> None:
        before = self._at(block.x, 0)
        for level, effect in enumerate(self.effects, 1):
            effect.add_change(block, before, self._at(block.x, level))

    def finish(self) -> Effects:
        return Effects.joined([effect.finish() for effect in self.effects])
