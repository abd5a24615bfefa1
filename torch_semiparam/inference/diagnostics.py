"""What a reader of the estimates should be told: which to doubt, and why."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.errors import listing
from torch_semiparam.inference.bread import Bread, link_slope
from torch_semiparam.inference.normaliser import HOPELESS, SKEWED, WEAK
from torch_semiparam.nn.index import MonotoneIndex

_MOST_BEYOND = 0.01  # of the rows; a few outliers are no news
_FROM_PILOT = 0.9  # the share of a coefficient's information past which it is the pilot's alone
_FLAT = 0.1  # of the usual G' among a dummy's rows: its error is then ten times what it would be
# Rows that, in effect, carry a column's curvature. Under this many, leaving one out moves the
# coefficient by more than its sandwich error allows for.
_FEWEST_TELLING = 8.0
# Rows that, in effect, carry a coefficient's variance. With k of them its standard error is itself
# uncertain by a share 1 / (2 √k), which is a fifth here.
_FEWEST_VARYING = 6.0
_FEWEST_IN_LEVEL = _FEWEST_VARYING / 2  # the rows that it is compared with are the other half
_PLENTY = 100.0  # effective rows, guessed from a sample, past which no pass need count them
_REMEDY = "check the standard errors against result.bootstrap()"


def _named(names: Sequence[str], free: Tensor) -> str:
    return listing([names[j + 1] for j in free.nonzero()[:, 0].tolist()])


def of_the_index(
    head: MonotoneIndex,
    names: Sequence[str],
    unidentified: Tensor,
    beyond: float,
    monotone: bool,
    strength: float,
) -> tuple[str | None, list[str]]:
    """Why the coefficients mean nothing, if so, and the warnings.

    Args:
        beyond: the share of the rows that lie off the grid.
        strength: the t statistic of the normalised covariate.
    """
    failure, found = None, []
    if unidentified.any():
        found.append(
            f"{_named(names, unidentified)}: not identified, because no rows with other values lie "
            "near on the index. Ignore these coefficients; their standard errors are NaN"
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
    if not (strength >= HOPELESS or (strength > 0 and _has_clear_ratio(head))):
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


def _has_clear_ratio(head: MonotoneIndex) -> bool:
    """A ratio's z is about capped by the normalised covariate's own, so one large z vouches for it.

    Its strength in the whole index can still be low, through one loose dummy.
    """
    if (joint := head.joint_covariance()) is None:
        return False
    columns = torch.arange(head.n_features if head.absorbed is None else len(head.centre))
    squares = head.coefficients.cpu()[columns].square()
    return bool((squares >= WEAK**2 * joint.of_columns(columns).diagonal()).any())


def of_the_rows(estimate: LinkEstimate, spline: Spline, names: Sequence[str]) -> list[str]:
    """Warnings on how the rows were weighted."""
    found, efficiency = [], estimate.equation.efficiency
    if efficiency is not None and not efficiency.numel():
        found.append(
            "the efficient weights did not converge, or gave larger standard errors, so these are "
            "the default's estimates"
        )
    if (few := telling_rows(estimate, spline) < _FEWEST_TELLING).any():
        found.append(
            f"{listing([names[j] for j in few.nonzero()[:, 0].tolist()])}: a handful of rows "
            f"decide the coefficient; {_REMEDY}"
        )
    return found


def telling_rows(estimate: LinkEstimate, spline: Spline) -> Tensor:
    """For each dense column, the effective rows in its curvature ``Σ w G' x²``."""
    equation = estimate.equation
    curve = (estimate.weight * rising_slope(estimate, link_slope(estimate, spline)))[None]

    def curvatures(block: Batch) -> Tensor:
        location = estimate.locate(block)
        squares = (block.x.dense - equation.centre).square_().T
        return _powers(squares * block.weighted(location.read(curve)))

    return _effective_rows(estimate.rows, curvatures)


def of_the_coefficients(bread: Bread, names: Sequence[str]) -> list[str]:
    """Notes on single coefficients, which leave the others as good as they are."""
    found, pilot_only = [], rests_on_pilot(bread) & ~bread.unidentified
    if pilot_only.any():
        found.append(
            f"{_named(names, pilot_only)}: rests on the {bread.spline.family.title} shape of the "
            "link alone, because few rows with other values lie near on the index"
        )
    if (loose := on_flat_link(bread) & ~pilot_only & ~bread.unidentified).any():
        found.append(
            f"{_named(names, loose)}: loosely determined, because the link is nearly flat where "
            "those rows lie; the other coefficients do not suffer from it"
        )
    few = varying_rows(bread) < _FEWEST_VARYING
    if bread.estimate.rows.probe.x.levels:
        few = torch.cat([few, level_rows(bread.estimate) < _FEWEST_IN_LEVEL])
    if few.any():
        found.append(
            f"{_named(names, few)}: a handful of rows decide the standard error; {_REMEDY}"
        )
    return found


def varying_rows(bread: Bread) -> Tensor:
    """For each free dense column, the effective rows in its variance ``Σ (Λ⁻¹ r x̃)²``."""
    estimate, moments = bread.estimate, bread.moments
    equation, dense = estimate.equation, len(estimate.equation.centre)
    inverse = pad(bread.inverse[: dense - 1], (1, 0))
    means = inverse @ moments.means

    def squares(block: Batch) -> Tensor:
        location = estimate.locate(block)
        x = block.x.shifted(equation.centre)
        along = inverse[:, :dense] @ x.dense.T - means[:, location.nearest(moments.stride)]
        for codes, values in x.terms():
            along += pad(inverse[:, dense:], (0, 1))[:, codes] * (1 if values is None else values)
        return _powers(along.mul_(estimate.residual(block, location)).square_())

    return _effective_rows(estimate.rows, squares)


def level_rows(estimate: LinkEstimate) -> Tensor:
    """For each level, the effective rows in its own ``Σ r²``."""

    def squares(block: Batch) -> Tensor:
        location = estimate.locate(block)
        own = estimate.residual(block, location).square_()
        levels = Design(block.x.dense[:, :0], block.x.codes, None, block.x.levels)
        return torch.stack([levels.rmatvec(own), levels.rmatvec(own.square())])

    return _effective_rows(estimate.rows, squares)


def _powers(shares: Tensor) -> Tensor:
    return torch.stack([shares.sum(1), shares.square_().sum(1)])


def _effective_rows(rows: Rows, sums: Callable[[Batch], Tensor]) -> Tensor:
    """Kish's ``(Σ a)² / Σ a²``, from a block's two sums. A sample settles most large tables."""
    first, second = rows.group.total(sums(rows.probe))
    probed = sum(rows.group.gather(len(rows.probe)))
    found = first.square() / second * (rows.count / probed)
    if probed < rows.count and not (found >= _PLENTY).all():
        first, second = rows.total(sums)
        found = first.square() / second
    return found


def rests_on_pilot(bread: Bread) -> Tensor:
    """The free coefficients whose ``Λ⁻¹`` would be many times larger under the kernel alone."""
    moments = bread.moments
    if moments.kernel_means is None:
        return torch.zeros_like(bread.unidentified)
    kernel = moments.curvature(moments.kernel_means)[1:, 1:]
    # A trace of the leaning curvature keeps it invertible, and caps the ratio at 100.
    alone = inverse_of(torch.lerp(kernel, moments.free_curvature()[0], 0.01))
    return alone.diagonal() * (1 - _FROM_PILOT) > bread.inverse.diagonal()


def on_flat_link(bread: Bread) -> Tensor:
    """The free columns that vary only where G' is a small share of its mean."""
    moments = bread.moments
    slope = bread.slope[:: moments.stride].clamp(min=0)
    spread = (moments.sums[1:] - torch.outer(moments.sums[1:].sum(1), moments.mass)).abs_()
    dense = len(bread.estimate.equation.centre) - 1
    spread[dense:] = moments.sums[1 + dense :].abs()
    return spread @ slope < _FLAT * spread.sum(1) * (moments.mass @ slope)
