"""Newton's method for a generalised linear model: start values and parametric fits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_semiparam.core.gram import AbsorbedGram, Gram, absorbs
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.core.two_level import TwoLevel
from torch_semiparam.parametric.families import FAMILIES, Family
from torch_semiparam.parametric.levels import (
    balance_counts,
    balance_shares,
    guess_by_levels,
    without_emptied_levels,
)
from torch_semiparam.parametric.passes import Guess, NewtonSums, RowMask, largest_move, newton_sums
from torch_semiparam.parametric.ridge import Ridge

_MOST_STEPS = 30  # Newton's method needs under ten, unless there is no maximum
_PLAIN_STEPS = 6  # after which a gain that does not fall tenfold calls for `balance_shares`
# Under separation the gain vanishes while each step still moves some latent index by about 1.
_SETTLED = 0.5
_FARTHEST = 30.0  # the most that a step moves a latent index, once the whole step has failed
_INEXACT = 1e-3  # a step's error, where levels are absorbed; the next step makes up for it
_ROUGH = 0.1  # the same under a ridge, where each digit costs passes over the rows
_STALE = 2.0  # a latent index's move, and so about its curvature's log, that ends a preconditioner
# A Poisson loss is a difference of terms like y log y, so it rounds by this share of the mean.
_COUNT_ROUNDING = 1e-14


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
        usable = without_emptied_levels(rows, family, usable)
    balances = family == "poisson" and ridge is None and absorbs(rows)
    guess = None
    if start is None and balances:
        coefficients = balance_counts(rows, centre, coefficients, usable)
        guess = guess_by_levels(centre, coefficients.clone())
    elif start is None and not linear:
        guess = _guess_by_mean(rows, own)
    # A linear fit takes one step, which is about √n standard errors long.
    exact = max(1e-10, tolerance / 10 / rows.count**0.5)
    accuracy = _ROUGH if ridge else exact if linear else _INEXACT
    solver = _StepSolver(rows, centre, usable, accuracy)
    stalled, settled, gain, curvature = False, False, math.inf, 0.0
    for number in range(_MOST_STEPS):
        trial = coefficients
        if stalled and own.bounds == (0, 1) and ridge is None:
            trial = balance_shares(rows, family, centre, coefficients, usable)
        elif balances and guess is None and not settled:
            trial = balance_counts(rows, centre, coefficients, usable)
        sums = newton_sums(rows, own, centre, trial, usable, guess, ridge)
        loss, total_weight = sums.loss, sums.total_weight
        # Columns far from 0 leave the latent index, and so the loss, fewer digits.
        rounding = 1e-12 + 1e-15 * float(centre.abs() @ (trial + step)[: len(centre)].abs())
        slack = rounding * abs(best) + _COUNT_ROUNDING * curvature * (family == "poisson")
        if not loss <= best + slack and best < math.inf:  # shorten the last step
            coefficients += step
            # Under a ridge the latent index may be in the outcome's units, which nothing bounds.
            farthest = 0.25 if ridge else _FARTHEST / largest_move(rows, step, centre, usable)
            step *= min(0.5, farthest)
            coefficients -= step
            stalled = True
            continue
        coefficients = trial
        hessian, dispersion, curvature = sums.hessian, sums.dispersion, sums.curvature
        step = solver.solve(sums, coefficients if guess is None else None)
        coefficients -= step
        if guess is not None:  # that step began at each row's own guess, not at any coefficients
            guess = None
            continue
        best, last_gain, gain = loss, gain, float(step @ sums.gradient)
        stalled = stalled or (number >= _PLAIN_STEPS and 10 * gain > last_gain)
        if linear:
            best = max(loss - gain / 2, 0.0)
            dispersion = 2 * best
        # Rounding leaves a perfect fit some gain, and no dispersion to measure it by.
        noise = (
            max(dispersion, 1e-16 * curvature)
            if family == "poisson" or (ridge and own.bounds != (0, 1))
            else min(max(dispersion, 1e-16), 1.0)
        )
        is_short = gain * rows.nobs < tolerance**2 * noise
        if not linear and ridge is None and (is_short or balances):
            settled = largest_move(rows, step, centre, usable) < _SETTLED
        if linear or (is_short and (ridge or settled)):
            return ParametricFit(
                family, coefficients, hessian, best, dispersion, total_weight, None
            )
    return ParametricFit(family, coefficients, hessian, best, dispersion, total_weight, -step)


def _guess_by_mean(rows: Rows, family: Family) -> Guess:
    """Return the family's usual guess, between each row's outcome and the mean of all."""
    mean = float(rows.total(lambda b: b.weighted(b.y).sum()) / rows.total(Batch.total_weight))
    return lambda block: family.guess(block.y, mean)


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

    def solve(self, sums: NewtonSums, at: Tensor | None) -> Tensor:
        """Return the step from the coefficients ``at``; None stands for the first guess."""
        if not isinstance(sums.hessian, AbsorbedGram) or at is None:
            return sums.hessian.solve(sums.gradient, self.accuracy)
        schur, built_at = sums.hessian.schur, at.clone()
        if self.kept is not None:
            moved = largest_move(self.rows, at - self.kept[1], self.centre, self.usable)
            if moved < _STALE:
                schur.preconditioner, built_at = self.kept
        step = sums.hessian.solve(sums.gradient, self.accuracy)
        self.kept = (schur.preconditioner, built_at) if schur.preconditioner else None
        return step
