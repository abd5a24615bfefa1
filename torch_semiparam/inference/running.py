"""The link, the covariances and the warnings of a one-pass run, from its running sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_semiparam.equation.running import STRIDE, RunningSums
from torch_semiparam.equation.spline import Spline
from torch_semiparam.errors import listing
from torch_semiparam.inference.conclusion import Diagnosis
from torch_semiparam.inference.diagnostics import of_the_coefficients, of_the_index, of_the_rows
from torch_semiparam.inference.few_rows import FewRows
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.optim.online import OnlineUpdate
from torch_semiparam.smoothing.table import knot_points
from torch_semiparam.variance.bread import Bread
from torch_semiparam.variance.covariance import Blocks

_SORTED = 0.5  # standard deviations by which a mean moves along a stream that is as good as sorted
_MOST_REPEATS = 0.02  # of the rows, which makes the standard errors 1% too small


@torch.no_grad()
def conclude_stream(
    head: MonotoneIndex, update: OnlineUpdate, weight: float | None, names: Sequence[str]
) -> Diagnosis:
    """Store the link in ``head``, and the covariances of an estimate from rows of this weight."""
    sums, coefficients = update.sums, head.coefficients.double()
    assert sums is not None
    head.centre = update.equation.centre.to(head.beta)
    spline = sums.link(update.equation, coefficients)
    head.link.store(**spline.buffers())

    parameters = len(coefficients) + spline.freedom
    correction = sums.rows / max(sums.rows - parameters, 1)
    beta = sums.covariance(weight or sums.weight) * correction
    telling = spline.slope[::STRIDE].clamp(min=0)
    with_index, variance = _with_index(sums, torch.ones_like(telling))
    own = (variance - with_index @ coefficients[1:]) / coefficients[:1]
    head.index_covariance = torch.cat([own, with_index]).to(head.beta)
    if weight is not None:
        cross, link = _link_covariances(sums, spline, beta, correction)
        unknown = sums.unidentified | (beta.diagonal() < 0)
        known = ((beta + beta.T) / 2).masked_fill(unknown | unknown[:, None], torch.nan)
        head.store_covariances(known, cross, link)

    # The t statistic of the normalised coefficient, as `Bread.normaliser_strength` finds it.
    with_index, variance = _with_index(sums, telling)
    strength = float(variance / (with_index @ beta @ with_index).abs().sqrt())
    beyond = sums.beyond / sums.weight
    failure, warnings = of_the_index(
        head, names, sums.unidentified, beyond, spline.monotone, strength
    )
    if (whole := update.whole) is not None:  # its rows are at hand, and say more than sums can
        bread = Bread.of(whole, spline)
        warnings += of_the_rows(whole.equation, FewRows.of(bread), names)
        warnings += of_the_coefficients(bread, names)
    return Diagnosis(failure, math.inf, update.bandwidth, warnings)


def _with_index(sums: RunningSums, weight: Tensor) -> tuple[Tensor, Tensor]:
    """``Cov(x_j, z)`` for the free coefficients' columns, and ``Var(z)``, with weights by cell."""
    of_x, mass = sums.by_cell[0, :-1] * weight, sums.by_cell[0, -1] * weight
    points = sums.scale * knot_points(mass)[::STRIDE]
    centred = (points - mass @ points / mass.sum()) / mass.sum()
    return of_x @ centred, mass.sum() * (mass @ centred.square())


def _link_covariances(
    sums: RunningSums, spline: Spline, beta: Tensor, correction: float
) -> tuple[Tensor, Tensor]:
    """Of γ with β, and of γ: the blocks of `RobustCovariance.joint`, from sums by cell."""
    basis, inverse = spline.basis[:, ::STRIDE], spline.inverse
    of_x, of_squares = sums.by_cell[:, :-1] / sums.sampled_weight
    squares = spline.binned.squared_residuals(spline.fit) * correction
    link = inverse @ (spline.basis * squares) @ spline.basis.T @ inverse
    cross = inverse @ (basis @ of_squares.T) @ sums.inverse().T
    if not Blocks(beta, cross, link).is_plausible:  # the rows are gone, so it takes its usual value
        cross = torch.zeros_like(cross)
    slope = spline.slope[::STRIDE]
    telling = slope.clamp(min=0)
    typical = sums.by_cell[0, :-1] @ telling / (sums.by_cell[0, -1] @ telling).clamp(min=1e-300)
    response = spline.response(sums.weight * (basis * slope) @ of_x.T, typical)
    moved = cross + response @ beta
    return moved, link + moved @ response.T + response @ cross.T


def with_stream_checks(
    diagnosis: Diagnosis, update: OnlineUpdate, names: Sequence[str], mixed: bool
) -> Diagnosis:
    """Add what the order of the rows says. A ``mixed`` table was put in random order here."""
    failure, warnings = diagnosis.failure, list(diagnosis.warnings)
    if update.replays.skipped:
        warnings.append(
            f"{update.replays.skipped:,} rows came again, in minibatches that had been seen, and "
            "were counted once. Workers and processes should each read their own part of a stream"
        )
    assert update.sums is not None and update.mixing is not None
    if (unsettled := update.unsettled).any():
        which = listing([names[j + 1] for j in unsettled.nonzero()[:, 0].tolist()])
        warnings.append(
            f"{which}: too few of the first rows bore on these columns for one pass to be exact, "
            "so their coefficients and errors may be far off; pool rare levels, or use the "
            "default method"
        )
    if mixed:
        return replace(diagnosis, warnings=warnings)
    if (share := update.repeats.share()) > _MOST_REPEATS:
        warnings.append(
            f"about {share:.0%} of the rows repeat earlier ones and were counted again, so the "
            "standard errors are too small; give each row once"
        )
    watched = [*names, "the outcome", "the link"]
    shifts = update.mixing.shifts()
    moved = listing([watched[shift.position] for shift in shifts], 4)
    variances = update.sums.covariance(update.sums.weight).diagonal()
    drifting = update.drift.shifts(variances.masked_fill(unsettled, 0))
    remedy = "shuffle the rows, or use the default method, to which their order does not matter"
    if shifts and update.drift.pools == 1:
        warnings.append(
            f"the stream is sorted or drifts, in {moved}. Its rows were few enough to be solved "
            "at once, so the estimate holds; a longer one would have to be shuffled"
        )
    elif shifts and shifts[0].size > _SORTED:
        failure = f"read a stream that is sorted or drifts, in {moved}; {remedy}"
    elif drifting:
        which = listing([names[shift.position + 1] for shift in drifting], 4)
        failure = f"read a stream along which the coefficients of {which} drift; {remedy}"
    elif shifts:
        warnings.append(
            f"the stream drifts in {moved}, by {shifts[0].size:.1g} standard deviations, though "
            f"no coefficient was seen to. If the estimate should hold for all of it, {remedy}"
        )
    return replace(diagnosis, failure=failure, warnings=warnings)
