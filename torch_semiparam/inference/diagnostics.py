"""What a reader of the estimates should be told: which to doubt, and why."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import beside, host, silent
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.equation.spline import NEAR, Spline
from torch_semiparam.errors import listing
from torch_semiparam.inference.few_rows import FewRows
from torch_semiparam.inference.normaliser import HOPELESS, SKEWED, WEAK
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.smoothing.scale import REACH
from torch_semiparam.smoothing.table import POINTS
from torch_semiparam.variance.bread import Bread

_MOST_BEYOND = 0.01  # of the rows; a few outliers are no news
_FROM_PILOT = 0.9  # the share of a coefficient's information past which it is the pilot's alone
_FLAT = 0.1  # of the usual G' among a dummy's rows: its error is then ten times what it would be
# Standard deviations of a χ² by which the fit must beat noise; the search for an index alone gains
# two or three.
_CLEAR = 6.0
_WIDE = 0.75  # scales of the index in a level's standard error: its interval then spans three
_LEVELLED = 0.5  # of the family's G' among a level's rows: a little further on, G' may well be 0
# N / T, from which the simulated bias under a link with a ceiling reaches half a standard error.
_LEVELS_OVER_ROWS, _FEWEST_LEVELS = 4, 30
# Of the link's variance. Heavy tails leave under 0.02 and bias no ratio; ceilings leave over 0.05.
_FAR_FROM_FAMILY = 0.03
# Occupied bins of the link, of which a continuous index fills ten times as many in a large table.
_FEW_VALUES, _ROWS_A_VALUE = 250, 10
NO_RATIOS = "ratios to it mean nothing"  # the summary marks them if a warning says this
_REMEDY = "check the standard errors against result.bootstrap()"


def flagged(names: Sequence[str], flags: Tensor) -> str:
    """List the ``names`` whose flag is set, for a message."""
    return listing([names[j] for j in flags.nonzero()[:, 0].tolist()])


def of_the_index(
    head: MonotoneIndex,
    names: Sequence[str],
    unidentified: Tensor,
    beyond: float,
    monotone: bool,
    strength: float,
    weak_instruments: bool,
    clear: bool,
) -> tuple[str | None, list[str]]:
    """Return why the coefficients mean nothing, or None, and the warnings about the index.

    Args:
        beyond: the share of the rows that lie off the grid.
        strength: the t statistic of the normalised covariate.
        weak_instruments: they loosen every coefficient, so that covariate is not to blame.
        clear: the index as a whole has an effect; see `explains_outcome`.
    """
    failure, found, absorbed = None, [], head.absorbed is not None
    if unidentified.any():
        found.append(
            f"{flagged(names[1:], unidentified)}: not identified, because no rows with other "
            "values lie near on the index. Ignore these coefficients; their standard errors are NaN"
        )
    if beyond > _MOST_BEYOND:
        found.append(
            f"{beyond:.0%} of the rows lie so far from the rest on the index that they say nothing "
            "about the coefficients; look for codes such as 99999, or take logs of skewed columns"
        )
    if not monotone:
        found.append(
            "the outcome is plainly not monotone in the index, so the model does not fit; look at "
            "plot_link(), and add the squares or interactions that are missing"
        )
    hopeless = not (strength >= HOPELESS or (strength > 0 and _has_clear_ratio(head)))
    if hopeless and weak_instruments and strength > 0:
        found.append(
            f"with such weak instruments even the sign of {names[0]!r} is unknown (t = "
            f"{strength:.1f}), so {NO_RATIOS}; read marginal_effects() instead"
        )
    elif hopeless and clear and strength > 0:
        found.append(
            f"{names[0]!r} hardly moves the index (t = {strength:.1f}), so {NO_RATIOS}. "
            "Predictions, marginal_effects() and standardized() do not depend on it; for ratios, "
            "normalise a stronger covariate"
            + ". With so many levels, its own effect's error may be too small"
            * absorbed
        )
    elif hopeless:
        failure = (
            f"ended where {names[0]!r} hardly moves the index (t = {strength:.1f}), so that ratios "
            "to its coefficient mean nothing; normalise a stronger covariate"
        )
    elif strength < SKEWED:
        found.append(
            f"the scale of the index is loosely determined (t = {strength:.1f}), so the "
            f"coefficients' distributions are skewed; {_REMEDY}"
        )
    return failure, found


def explains_outcome(estimate: LinkEstimate, spline: Spline) -> bool:
    """Tell whether the fit explains far more of y than as many parameters would of noise."""
    left = float(spline.binned.squared_residuals(spline.fit).sum())
    mean = spline.binned.outcome.sum() / spline.binned.weight.sum()
    whole = float(spline.binned.squared_residuals(mean.expand_as(spline.fit)).sum())
    freedom = len(estimate.coefficients) + spline.freedom
    bar = freedom + _CLEAR * math.sqrt(2 * freedom)
    return (whole - left) * (estimate.rows.count - freedom) > bar * left


def _has_clear_ratio(head: MonotoneIndex) -> bool:
    """Tell whether some coefficient has a z of `WEAK` or more.

    A ratio's z is about capped by the normalised covariate's own, so one large z vouches for it.
    Its t statistic in the whole index can still be low, through one loose dummy.
    """
    if (joint := head.joint_covariance()) is None:
        return False
    columns = torch.arange(head.n_features if head.absorbed is None else len(head.centre))
    squares = head.coefficients.cpu()[columns].square()
    return bool((squares >= WEAK**2 * joint.of_columns(columns).diagonal()).any())


def of_the_rows(equation: Equation, few: FewRows, names: Sequence[str]) -> list[str]:
    """Warn if the efficient weights were given up, and of what a handful of rows decide."""
    found = []
    if equation.efficiency is not None and not equation.is_efficient:
        found.append(
            "the efficient weights did not converge, or gave larger standard errors, so these are "
            "the default's estimates"
        )
    if few.in_curvature.any():
        which = flagged(names, few.in_curvature)
        found.append(f"{which}: a handful of rows decide the coefficient; {_REMEDY}")
    if (free := torch.cat([few.in_variance, few.levels])).any():
        found.append(
            f"{flagged(names[1:], free)}: a handful of rows decide the standard error; {_REMEDY}"
        )
    return found


def has_short_levels(rows: Rows) -> bool:
    """Tell whether fixed effects are so many that their noise could bias a ratio visibly.

    With N levels of T rows, the bias is of order 1 / T and the standard error of order 1 / √(NT).
    """
    levels = sum(own.size for own in rows.level_sets if own.effect)
    return levels >= _FEWEST_LEVELS and levels**2 > _LEVELS_OVER_ROWS * rows.nobs


def of_fixed_effects(rows: Rows, spline: Spline) -> list[str]:
    """Warn of incidental-parameter bias in the ratios, which a link near the family's is spared."""
    if not (has_short_levels(rows) and _departure(spline) > _FAR_FROM_FAMILY):
        return []
    return [
        f"the link is far from the {spline.family.title} shape, and each fixed effect has few "
        "rows, so ratios and effects may be biased: by a tenth at 10 rows each, where the link "
        "levels off. Compare with mundlak() or jackknife()"
    ]


def of_ties(spline: Spline) -> list[str]:
    """Warn that the link's slope is a guess where the rows lie at few values of the index."""
    values, count = int((spline.binned.rows > 0).sum()), float(spline.binned.rows.sum())
    if values > min(_FEW_VALUES, count / _ROWS_A_VALUE) or _departure(spline) <= _FAR_FROM_FAMILY:
        return []
    return [
        f"the index takes only about {values} values, and the link is far from the "
        f"{spline.family.title} shape, so its slope between them is a guess. Effects that are "
        "derivatives may be biased; compare values with average_predictions(at=...) instead"
    ]


def _family_curve(spline: Spline) -> np.ndarray:
    """Return the slope and intercept, in u, of the family's curve that is nearest to the link."""
    weight, fit = host(spline.binned.weight), host(spline.fit)
    held = ((weight > 0) & NEAR).nonzero()[0]
    line = np.stack([POINTS[held], np.ones(len(held))])
    return fit_binned(spline.family, line, weight[held], fit[held])


@silent
def _departure(spline: Spline) -> float:
    """Return the share of the link's variance that its family's best curve leaves unexplained."""
    weight, fit = host(spline.binned.weight) * NEAR, host(spline.fit)
    curve = spline.family.cumulant(np.polyval(_family_curve(spline), POINTS.clip(-REACH, REACH)))[1]
    whole = weight @ np.square(fit - weight @ fit / weight.sum())
    return float(weight @ np.square(fit - curve) / max(whole, 1e-300))


def of_the_coefficients(bread: Bread, names: Sequence[str]) -> list[str]:
    """Return notes on single coefficients, which leave the others as good as they are."""
    found, pilot_only = [], _rests_on_pilot(bread) & ~bread.unidentified
    if pilot_only.any():
        found.append(
            f"{flagged(names[1:], pilot_only)}: rests on the {bread.spline.family.title} shape "
            "of the link alone, because few rows with other values lie near on the index"
        )
    if (loose := _on_flat_link(bread) & ~pilot_only & ~bread.unidentified).any():
        found.append(
            f"{flagged(names[1:], loose)}: loosely determined, because the link is nearly flat "
            "where those rows lie; the other coefficients do not suffer from it. For these, "
            + _REMEDY
        )
    return found


def _rests_on_pilot(bread: Bread) -> Tensor:
    """Flag the free coefficients whose ``Λ⁻¹`` would be many times larger without the pilot."""
    moments = bread.moments
    if moments.kernel_means is None:
        return torch.zeros_like(bread.unidentified)
    kernel = moments.curvature(moments.kernel_means)[1:, 1:]
    # A trace of the usual curvature keeps it invertible, and caps the ratio at 100.
    alone = inverse_of(torch.lerp(kernel, moments.free_curvature()[0], 0.01))
    return alone.diagonal() * (1 - _FROM_PILOT) > bread.inverse.diagonal()


@silent
def _on_flat_link(bread: Bread) -> Tensor:
    """Flag the free columns that vary only where G' is far below its mean, or the family's.

    A level is also flagged if its interval spans most of the link, which may be flat further on.
    """
    moments = bread.moments
    slope = bread.slope[:: moments.stride].clamp(min=0)
    spread = (moments.sums[1:] - torch.outer(moments.sums[1:].sum(1), moments.mass)).abs_()
    dense = len(bread.estimate.equation.centre) - 1
    spread[dense:] = moments.sums[1 + dense :].abs()
    least = _FLAT * spread.sum(1) * (moments.mass @ slope)
    if spread.shape[0] > dense:
        binned, line = bread.spline.binned, _family_curve(bread.spline)
        index = bread.estimate.raw_index(moments.stride)
        latent = np.polyval(line, host((index - binned.location) / binned.scale))
        usual = beside(bread.spline.family.cumulant(latent)[2] * line[0] / binned.scale, slope)
        least[dense:] = torch.maximum(least[dense:], _LEVELLED * spread[dense:] @ usual)
    loose = spread @ slope < least
    loose[dense:] |= bread.unclustered.diagonal()[dense:] > (_WIDE * bread.spline.binned.scale) ** 2
    return loose
