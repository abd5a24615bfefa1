"""Newton's method for a generalised linear model: start values and parametric fits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.gram import AbsorbedGram, DenseGram, Gram, absorbs
from torch_semiparam.core.gram_sums import gram_sum
from torch_semiparam.core.rows import Batch, LevelSet, Rows
from torch_semiparam.core.two_level import TwoLevel
from torch_semiparam.parametric.families import FAMILIES, Family
from torch_semiparam.parametric.ridge import Ridge, RidgeGram

RowMask = Callable[[Batch], Tensor]

_MOST_STEPS = 30  # Newton's method needs under ten, unless there is no maximum
_PLAIN_STEPS = 6  # after which a gain that does not fall tenfold calls for `_balance_levels`
# A row's curvature underflows in the link's tails, and a level of such rows would divide by it.
_LEAST_CURVATURE = 1e-30
# Under separation the gain vanishes while each step still moves some latent index by about 1.
_SETTLED = 0.5
_FARTHEST = 30.0  # the most that a step moves a latent index, once the whole step has failed
_INEXACT = 1e-3  # a step's error, where levels are absorbed; the next step makes up for it
_ROUGH = 0.1  # the same under a ridge, where each digit costs passes over the rows
_STALE = 2.0  # a latent index's move, and so about its curvature's log, that ends a preconditioner
_COMPILED = ("logit", "poisson", "ols")  # as the loop numbers them


@dataclass(frozen=True)
class ParametricFit:
    """Coefficients of the centred columns with the intercept last, and the curvature there.

    Attributes:
        drift: the last Newton step, if the steps never shrank: the direction of a separation.
        loss: half the mean deviance.
        dispersion: Pearson's, the variance of y over the one that the family assumes.
    """

    family: str
    coefficients: Tensor
    hessian: Gram
    loss: float
    dispersion: float
    total_weight: float
    drift: Tensor | None


def latent_index(x: Design, coefficients: Tensor, centre: Tensor) -> Tensor:
    """Compute ``[X − centre, 1] @ coefficients``, without centring the rows."""
    offset = coefficients[-1] - centre @ coefficients[: len(centre)]
    return x.matvec(coefficients[:-1]).add_(offset)


def fit_parametric(
    rows: Rows,
    family: str | Family,
    centre: Tensor,
    *,
    tolerance: float,
    start: Tensor | None = None,
    usable: RowMask | None = None,
    ridge: Ridge | None = None,
) -> ParametricFit:
    """Fit a GLM by Newton's method (Nelder and Wedderburn, 1972), with one pass a step.

    Args:
        family: ``"logit"``, ``"probit"``, ``"poisson"`` or ``"ols"``; or any other `Family`.
        tolerance: stop at a step of this many standard errors.
        start: the first coefficients. Without it, the first step is from a guess for each row.
        usable: which rows of a block count.
        ridge: a penalty, which the fit's ``loss`` then includes.
    """
    own = FAMILIES[family] if isinstance(family, str) else family
    family = own.name
    width, linear = rows.probe.x.width, family == "ols" and ridge is None
    coefficients = centre.new_zeros(width + 1) if start is None else start.clone()
    step, best = torch.zeros_like(coefficients), math.inf
    if usable and not linear:
        usable = _without_emptied_levels(rows, family, usable)
    balances = family == "poisson" and ridge is None and absorbs(rows)
    mean = None
    if start is None and not linear:
        mean = _low_outcome(rows) if balances else _mean_outcome(rows)
    # A linear fit takes one step, which is about √n standard errors long.
    exact = max(1e-10, tolerance / 10 / rows.count**0.5)
    accuracy = _ROUGH if ridge else exact if linear else _INEXACT
    solver = _StepSolver(rows, centre, usable, accuracy)
    stalled, settled, gain = False, False, math.inf
    for number in range(_MOST_STEPS):
        trial = coefficients
        if stalled and own.bounds == (0, 1) and ridge is None:
            trial = _balance_levels(rows, family, centre, coefficients, usable)
        elif balances and mean is None and not settled:
            trial = _balance_counts(rows, centre, coefficients, usable)
        sums = _sums(rows, own, centre, trial, usable, mean, ridge)
        loss, total_weight = sums.loss, sums.total_weight
        # Columns far from 0 leave the latent index, and so the loss, fewer digits.
        rounding = 1e-12 + 1e-15 * float(centre.abs() @ (trial + step)[: len(centre)].abs())
        if not loss <= best + rounding * abs(best) and best < math.inf:  # shorten the last step
            coefficients += step
            # Under a ridge the latent index may be in the outcome's units, which nothing bounds.
            farthest = 0.25 if ridge else _FARTHEST / _largest_move(rows, step, centre, usable)
            step *= min(0.5, farthest)
            coefficients -= step
            stalled = True
            continue
        coefficients = trial
        hessian, dispersion = sums.hessian, sums.dispersion
        step = solver.solve(sums, coefficients if mean is None else None)
        coefficients -= step
        if mean is not None:  # that step began at each row's own guess, not at any coefficients
            mean = None
            continue
        best, last_gain, gain = loss, gain, float(step @ sums.gradient)
        stalled = stalled or (number >= _PLAIN_STEPS and 10 * gain > last_gain)
        if linear:
            best = max(loss - gain / 2, 0.0)
            dispersion = 2 * best
        # Rounding leaves a perfect fit some gain, and no dispersion to measure it by.
        noise = (
            max(dispersion, 1e-16 * float(hessian.diagonal()[-1]))
            if family == "poisson" or (ridge and own.bounds != (0, 1))
            else min(max(dispersion, 1e-16), 1.0)
        )
        is_short = gain * rows.nobs < tolerance**2 * noise
        if not linear and ridge is None and (is_short or balances):
            settled = _largest_move(rows, step, centre, usable) < _SETTLED
        if linear or (is_short and (ridge or settled)):
            return ParametricFit(
                family, coefficients, hessian, best, dispersion, total_weight, None
            )
    return ParametricFit(family, coefficients, hessian, best, dispersion, total_weight, -step)


def _mean_outcome(rows: Rows) -> float:
    return float(rows.total(lambda b: b.weighted(b.y).sum()) / rows.total(Batch.total_weight))


def _low_outcome(rows: Rows) -> float:
    """Return the first decile of a sample's positive outcomes, which for counts is usually 1.

    Newton's method lowers a Poisson mean by at most a factor of e a step. Levels may differ by many
    orders of magnitude, so guesses near the overall mean would leave the least far to fall.
    """
    y = rows.group.concatenate(rows.probe.y)
    positive = y[y > 0]
    return float(positive.quantile(0.1)) if len(positive) else _mean_outcome(rows)


@dataclass(frozen=True)
class _Sums:
    """Means over the rows, at one set of coefficients."""

    loss: float
    gradient: Tensor
    hessian: Gram
    dispersion: float
    total_weight: float

    @classmethod
    def of(cls, totals: Tensor, gradient: Tensor, hessian: Gram) -> _Sums:
        loss, squares, curvature, total = totals.tolist()
        return cls(loss / total, gradient / total, hessian, squares / max(curvature, 1e-300), total)


@dataclass
class _StepSolver:
    """Solves for Newton's steps, keeping absorbed levels' preconditioner for as long as it serves.

    Attributes:
        kept: that preconditioner, and the coefficients at which it was built.
    """

    rows: Rows
    centre: Tensor
    usable: RowMask | None
    accuracy: float
    kept: tuple[TwoLevel, Tensor] | None = None

    def solve(self, sums: _Sums, at: Tensor | None) -> Tensor:
        """Return the step from the coefficients ``at``; None stands for the first guess."""
        if not isinstance(sums.hessian, AbsorbedGram) or at is None:
            return sums.hessian.solve(sums.gradient, self.accuracy)
        schur, built_at = sums.hessian.schur, at.clone()
        if self.kept is not None:
            moved = _largest_move(self.rows, at - self.kept[1], self.centre, self.usable)
            if moved < _STALE:
                schur.preconditioner, built_at = self.kept
        step = sums.hessian.solve(sums.gradient, self.accuracy)
        self.kept = (schur.preconditioner, built_at) if schur.preconditioner else None
        return step


def _sums(
    rows: Rows,
    family: Family,
    centre: Tensor,
    coefficients: Tensor,
    usable: RowMask | None,
    mean: float | None,
    ridge: Ridge | None,
) -> _Sums:
    """Sum the loss and its derivatives; given the outcome's ``mean``, about the first guess."""
    if ridge is None and (
        compiled := _compiled_sums(rows, family.name, centre, coefficients, usable, mean)
    ):
        hessian, gradient, totals = map(rows.group.total, compiled)
        return _Sums.of(totals, gradient, DenseGram(hessian.div_(totals[-1])))
    floor = _LEAST_CURVATURE if family.bounds == (0, 1) else 0.0
    gram = gram_sum(rows) if ridge is None else RidgeGram(ridge)
    gradient, totals = torch.zeros_like(coefficients), centre.new_zeros(4)
    if ridge is not None:
        gradient += ridge.sizes * coefficients
        totals[0] = gradient @ coefficients / 2

    def terms(block: Batch) -> tuple[Design, Tensor, Tensor, Tensor]:
        latent, weight = latent_index(block.x, coefficients, centre), block.row_weights()
        if usable:
            weight, latent = weight * (kept := usable(block)), latent * kept
        about = latent if mean is None else family.guess(block.y, mean)
        losses, first, second = family.derivatives(about, block.y)
        squares = (first * weight) @ first
        first = weight * (first if mean is None else first + second * (latent - about))
        x = block.x.shifted(centre) if centre.any() else block.x
        second = second.clamp(min=floor) * weight
        sums = torch.stack([losses @ weight, squares, second.sum(), weight.sum()])
        return x, second, torch.cat([x.rmatvec(first), first.sum()[None]]), sums

    for x, curvature, pull, sums in rows.each(terms, rows.blocks()):
        gram.add(x, curvature)
        gradient += pull
        totals += sums
    gradient, totals = map(rows.group.total, (gradient, totals))
    return _Sums.of(totals, gradient, gram.total(rows.group, float(totals[-1])))


def _largest_move(rows: Rows, step: Tensor, centre: Tensor, usable: RowMask | None) -> float:
    """Return the most that ``step`` moves any usable row's latent index."""
    longest = 0.0
    for block in rows.blocks():
        moves = latent_index(block.x, step, centre).abs_()
        longest = max(longest, float((moves * usable(block) if usable else moves).max()))
    return max(rows.group.gather(longest))


def _balance_levels(
    rows: Rows,
    family: str,
    centre: Tensor,
    coefficients: Tensor,
    usable: RowMask | None,
) -> Tensor:
    """Return ``coefficients`` with each fixed effect of a logit or probit moved to its own optimum.

    A level's score is ``A − B``, where A is its events' pull upwards and B the other rows' pull
    downwards. If all its rows lie in the link's tails, both are exponential in the effect, and
    Newton's method creeps or overshoots. This takes one Newton step on ``log A − log B``, which is
    nearly linear there.
    """
    coefficients, dense = coefficients.clone(), len(centre)

    def pulls(levels: LevelSet, block: Batch) -> Tensor:
        latent, parts = latent_index(block.x, coefficients, centre), []
        weight = block.row_weights() * usable(block) if usable else block.row_weights()
        for outcome, share in ((1.0, block.y), (0.0, 1 - block.y)):
            _, first, second = FAMILIES[family].derivatives(
                latent, torch.full_like(latent, outcome)
            )
            # The floors are a probit's derivatives at 30, shortly before they underflow.
            first, second = first.abs().clamp(min=1e-196), second.clamp(min=3e-195)
            parts += [first * share * weight, second * share * weight]
        return _by_level(levels, block, parts)

    for levels in _effects(rows):
        up, up_slope, down, down_slope = rows.total_of_each(partial(pulls, levels))
        move = (up.log() - down.log()) / (up_slope / up + down_slope / down).clamp(min=1.0)
        _move_levels(coefficients, dense, levels, move)
    return coefficients


def _balance_counts(
    rows: Rows, centre: Tensor, coefficients: Tensor, usable: RowMask | None
) -> Tensor:
    """Return ``coefficients`` with each fixed effect of a Poisson model moved to its own optimum.

    That move is ``log(Σ y / Σ μ)``. Newton's method lowers an effect by at most 1 a step, which is
    slow where the levels' means differ by orders of magnitude, as those of trade flows do.
    """
    coefficients, dense = coefficients.clone(), len(centre)

    def totals(levels: LevelSet, block: Batch) -> Tensor:
        weight = block.row_weights() * usable(block) if usable else block.row_weights()
        fit = latent_index(block.x, coefficients, centre).exp_().where(weight > 0, 0.0)
        return _by_level(levels, block, [block.y * weight, fit * weight])

    for levels in _effects(rows):
        seen, expected = rows.total_of_each(partial(totals, levels))
        _move_levels(coefficients, dense, levels, (seen / expected).log())
    return coefficients


def _effects(rows: Rows) -> list[LevelSet]:
    """Return the sets of levels that are effects rather than slopes, the smallest first."""
    return sorted((own for own in rows.level_sets if own.effect), key=lambda own: own.size)


def _move_levels(coefficients: Tensor, dense: int, levels: LevelSet, move: Tensor) -> None:
    """Add ``move``, whose last entry is the baseline's, to the effects, in place."""
    move = move.where(move.isfinite(), 0.0)  # A level with one outcome has no optimum.
    coefficients[dense + levels.start : dense + levels.stop] += move[:-1] - move[-1]
    coefficients[-1] += move[-1]


def _without_emptied_levels(rows: Rows, family: str, usable: RowMask) -> RowMask:
    """Return ``usable`` less the levels in which it leaves only one outcome: they separate."""
    share, lost = FAMILIES[family].bounds == (0, 1), []

    def outcomes(levels: LevelSet, block: Batch) -> Tensor:
        sides, kept = [block.y, 1 - block.y * share], usable(block)
        return _by_level(levels, block, [*sides, *(side * kept for side in sides)])

    for levels in _effects(rows):
        before, after = (rows.total(partial(outcomes, levels)) > 0).split(2)
        if (emptied := before.all(0) & ~after.all(0)).any():
            lost.append((levels, emptied))

    def narrowed(block: Batch) -> Tensor:
        kept = usable(block)
        for levels, emptied in lost:
            kept = kept & ~emptied[levels.columns(block.x)[0]]
        return kept

    return narrowed


def _by_level(levels: LevelSet, block: Batch, values: list[Tensor]) -> Tensor:
    """Sum each of ``values`` by level, with the baseline last."""
    sums, codes = block.y.new_zeros(len(values), levels.size + 1), levels.columns(block.x)[0]
    for total, own in zip(sums, values, strict=True):
        total.scatter_add_(0, codes, own)
    return sums


def _compiled_sums(
    rows: Rows,
    family: str,
    centre: Tensor,
    coefficients: Tensor,
    usable: RowMask | None,
    mean: float | None,
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return this process's sums from the compiled loop, or None if it does not suit.

    They are the Hessian and the gradient for ``[X − centre, 1]``, and the totals of the loss, its
    squared derivative, its curvature and the weights.
    """
    if family not in _COMPILED or absorbs(rows):
        return None
    loops = fused.loops_over(rows.probe.x, count=len(rows))
    if not all(rows.group.gather(loops is not None)):  # every process must choose alike
        return None
    size, slopes = len(coefficients), coefficients.clone()
    slopes[-1] = 0
    intercept = float(coefficients[-1] - centre @ coefficients[: len(centre)])
    shared = _COMPILED.index(family), slopes.numpy(), intercept, fused.vector(centre)
    shapes = (size, size), (2, size + 1), (3,)
    found = [centre.new_zeros(shape) for shape in shapes]
    for block in rows.blocks() if usable else rows.spans():
        weight = block.weighted(usable(block).double()) if usable else block.weight
        guess = None if mean is None else FAMILIES[family].guess(block.y, mean)
        by_row = [*fused.arrays(block.x), *map(fused.vector, (block.y, weight, guess))]
        own = fused.over_rows(loops.newton, by_row, shared, *shapes, effort=5)
        found = [total + part for total, part in zip(found, own, strict=True)]
    hessian, sums, (loss, squares, total) = found
    gradient, last = torch.cat([sums[:, :-2], sums[:, -1:]], 1)  # without the baseline's
    hessian[:-1, :-1] = finish_gram(hessian)
    hessian[-1] = hessian[:, -1] = last
    return hessian, gradient, torch.stack([loss, squares, last[-1], total])
