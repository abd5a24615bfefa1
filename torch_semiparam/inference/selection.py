"""The second step of a selection model: ``E[w | x, selected] = v'γ + λ(z)``.

z is the first step's index. λ is a spline (Newey, 2009), or after a probit a multiple of the
inverse Mills ratio (Heckman, 1979). Either way the step is least squares on v and some functions of
z. With ``a_i`` the change in its coefficients for a unit change in row i's outcome, an error δ in
the first step's parameters moves them by ``−Σ_i a_i λ'(z_i) ∂z_i' δ``. That is a linear function of
the first step, whose covariance therefore gives its variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.rows import Batch, Rows, mapped
from torch_semiparam.core.sparse import sparse_rows, times
from torch_semiparam.errors import DataError
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.glm import ParametricFit, fit_parametric
from torch_semiparam.parametric.start import typical_row
from torch_semiparam.smoothing.table import KNOTS, POINTS, nearest_knot
from torch_semiparam.variance.clusters import Degrees
from torch_semiparam.variance.covariance import parametric_errors
from torch_semiparam.variance.sampling import Sampling, variance_of_sum
from torch_semiparam.variance.sandwich import Sandwich
from torch_semiparam.variance.scores import ParametricScores
from torch_semiparam.variance.subsamples import Variance

_FEWEST_BEYOND = 15  # rows past each outer knot
_MOST_INTERVALS = 10  # of the spline, each of which is one more column in every pass


@dataclass(frozen=True)
class Selected:
    """The first step's rows with the outcome 1: their ``position``, ``index`` and ``cluster``."""

    position: Tensor
    index: Tensor
    cluster: Tensor | None

    @classmethod
    def of(cls, head: MonotoneIndex, rows: Rows) -> Selected:
        parts = []
        for block in rows.blocks():
            chosen = block.y.nonzero()[:, 0]
            own = block.position, head.index(block.x), block.cluster
            parts.append([None if side is None else side.index_select(0, chosen) for side in own])
        joined: list[Any] = [
            None if own[0] is None else torch.cat(own) for own in zip(*parts, strict=True)
        ]
        return cls(*joined)


class SplineTerm:
    """Natural cubic splines in the index, orthonormal and of mean 0 over the selected rows.

    They span the index itself, so only the excluded covariates tell the term's slope from γ. There
    are about ``n^(1/5)`` knots, at quantiles that lie closer in the tails, where the term bends.
    Beyond the outer knots it is straight, or single rows there would each get a function.
    """

    def __init__(self, head: MonotoneIndex, index: Tensor) -> None:
        from scipy.interpolate import CubicSpline

        self._link, self._place = head.link, (float(head.link.location), float(head.link.scale))
        count = len(index)
        mass = np.bincount(nearest_knot(index, *self._place), minlength=KNOTS) / count
        angles = np.linspace(0, np.pi, min(_MOST_INTERVALS, round(1.2 * count**0.2)) + 1)
        tail = min(max(0.01, _FEWEST_BEYOND / count), 0.25)
        knots = np.unique(POINTS[mass.cumsum().searchsorted(0.5 - (0.5 - tail) * np.cos(angles))])
        if len(knots) < 2:
            raise DataError("the first step gives nearly every selected row the same index")
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        inside = POINTS.clip(knots[0], knots[-1])
        slopes = spline(inside, 1).T
        values = spline(inside).T + slopes * (POINTS - inside)
        values -= (values @ mass)[:, None]
        sizes, axes = np.linalg.eigh(values * mass @ values.T)
        kept = sizes > 1e-10 * sizes[-1]
        mix = (axes[:, kept] / np.sqrt(sizes[kept])).T
        # At each of the link's knots, the tangent's value at 0 and its slope.
        self._levels, self._slopes = (
            torch.from_numpy(mix @ own) for own in (values - slopes * POINTS, slopes)
        )

    def columns(self, index: Tensor) -> Tensor:
        """Return the K basis functions at each index, ``(K, n)``."""
        knot = nearest_knot(index, *self._place)
        levels, slopes = (
            own.gather(1, knot.expand(len(own), -1)) for own in (self._levels, self._slopes)
        )
        return levels.addcmul_(slopes, self._link.standardise(index))

    def slope(self, index: Tensor, coefficients: Tensor) -> Tensor:
        """Return λ' in the index."""
        return (coefficients @ self._slopes / self._place[1])[nearest_knot(index, *self._place)]


class MillsTerm:
    """The inverse Mills ratio ``φ(t) / Φ(t)``, where t is a probit's linear predictor."""

    def __init__(self, head: MonotoneIndex) -> None:
        self._link = head.link

    def _latent(self, index: Tensor) -> Tensor:
        return self._link.gamma[0] + self._link.gamma[1] * self._link.standardise(index)

    def columns(self, index: Tensor) -> Tensor:
        latent = self._latent(index)
        ratio = torch.exp(-latent.square() / 2 - torch.special.log_ndtr(latent))
        return ratio[None] / math.sqrt(2 * math.pi)

    def slope(self, index: Tensor, coefficients: Tensor) -> Tensor:
        (ratio,), rate = self.columns(index), self._link.gamma[1] / self._link.scale
        return -coefficients * ratio * (self._latent(index) + ratio) * rate


@dataclass(frozen=True)
class SecondStep:
    """The fitted outcome equation.

    Attributes:
        fit: of the outcome's own columns, measured from ``centre``.
        coefficients: those of the ``term``'s functions.
        covariance: of the wanted columns, then the term's coefficients, then the intercept.
        under_null: that of the term's coefficients if they are 0, when the first step adds nothing.
    """

    fit: ParametricFit
    centre: Tensor
    term: SplineTerm | MillsTerm
    coefficients: Tensor
    covariance: Tensor
    under_null: Tensor
    degrees: Degrees


@torch.no_grad()
def second_step(
    head: MonotoneIndex,
    influence: Sandwich | None,
    first: Rows,
    selected: Selected,
    rows: Rows,
    wanted: Tensor,
    variance: Variance,
) -> SecondStep:
    """Fit the outcome's ``rows``, which are some of those ``selected`` among the ``first`` step's.

    Args:
        head: the first step, with its ``influence`` if it has weights or clusters.
        wanted: the columns whose errors are wanted.
    """
    positions = torch.cat([block.position for block in rows.blocks()])  # type: ignore[misc]
    places = _places(selected.position)
    index = selected.index[places[positions]]
    term = MillsTerm(head) if head.link.family == "probit" else SplineTerm(head, index)
    dense, size = rows.probe.x.dense.shape[1], len(term.columns(selected.index[:1]))

    def extended(block: Batch) -> Batch:
        own = places[block.position]
        columns = torch.cat([block.x.dense.T, term.columns(selected.index[own])]).T
        cluster = None if selected.cluster is None else selected.cluster[own]
        return replace(block, x=replace(block.x, dense=columns), cluster=cluster)

    centre = pad(typical_row(rows)[0], (0, size))
    second, of_term = mapped(rows, extended), torch.arange(dense, dense + size)
    if second.nobs <= second.probe.x.width + 1:
        raise DataError(f"the outcome equation has only {second.nobs} usable rows, too few for it")
    fit = fit_parametric(second, "ols", centre, tolerance=0.0)
    # Clusters with no selected row still belong to the design.
    errors = parametric_errors(second, fit, centre, None, variance, Sampling.of(first))
    columns = torch.cat(
        [wanted + size * (wanted >= dense), of_term, torch.tensor([len(fit.coefficients) - 1])]
    )
    units = centre.new_zeros(len(columns), len(fit.coefficients) + 1)
    units.scatter_(1, columns[:, None], 1)
    own = errors.joint.of_functions(units[:, :-2], units[:, -2:])

    scores = ParametricScores("ols", fit.coefficients, centre, fit.total_weight)
    pairs = _Pairs(second, _places(positions), scores, fit.hessian.solve(units[:, :-1].T))
    added = _from_first_step(head, influence, first, pairs, term, fit.coefficients[of_term])
    rest = torch.cat([fit.coefficients[:dense], fit.coefficients[dense + size :]])
    under_null = own[len(wanted) : -1, len(wanted) : -1]
    degrees = errors.degrees.without(dense, size)
    return SecondStep(
        replace(fit, coefficients=rest),
        centre[:dense],
        term,
        fit.coefficients[of_term],
        own + added,
        under_null,
        degrees,
    )


def _places(positions: Tensor) -> Tensor:
    """Map the table's rows to their places among ``positions``, or −1, as for all later rows."""
    places = positions.new_full([int(positions[-1]) + 2], -1)
    return places.index_copy_(0, positions, torch.arange(len(positions)))


@dataclass(frozen=True)
class _Pairs:
    """Matches a block of the first step's rows with the second step's, and finds their ``a_i``."""

    rows: Rows
    places: Tensor
    scores: ParametricScores
    directions: Tensor

    def among(self, block: Batch) -> tuple[Tensor, Batch, Tensor]:
        """Return the block's rows that are in the second step, those rows there, and their a."""
        assert block.position is not None
        places = self.places[block.position.clamp(max=len(self.places) - 1)]
        found = (places >= 0).nonzero()[:, 0]
        start = int(places[found[0]]) if len(found) else 0  # Both are in the table's order.
        own = self.rows.between(start, start + len(found))
        dense = len(self.scores.centre)
        moves = own.x.matmul(self.directions[:-1])
        moves += self.directions[-1] - self.scores.centre @ self.directions[:dense]
        return found, own, moves.mul_(own.row_weights()[:, None] / self.scores.total_weight)


def _from_first_step(
    head: MonotoneIndex,
    influence: Sandwich | None,
    rows: Rows,
    pairs: _Pairs,
    term: SplineTerm | MillsTerm,
    coefficients: Tensor,
) -> Tensor:
    """Return what the first step adds to the second's covariance.

    The two steps' errors are uncorrelated for independent rows, since the second's residuals have
    mean 0 among the selected. With weights or clusters they need not be.
    """
    link, joint = head.link, head.joint_covariance()
    assert joint is not None

    def sums(block: Batch) -> Tensor:
        found, _, moves = pairs.among(block)
        x = block.x[found]
        index = head.index(x)
        moves.mul_(-term.slope(index, coefficients)[:, None])
        ones = torch.ones_like(index)
        of_link = torch.stack([ones, link.standardise(index)])
        # The last column has the plain sums.
        of_x = torch.cat([x.rmatmul(moves), x.rmatvec(ones)[:, None]], 1)
        return torch.cat([of_x, torch.cat([of_link @ moves, of_link.sum(1, keepdim=True)], 1)])

    total = rows.total(sums).T
    total[:, : len(head.centre)] -= torch.outer(total[:, -2], head.centre)
    in_beta, in_gamma = total[:-1, :-2], total.new_zeros(len(total) - 1, joint.link_size)
    if isinstance(term, MillsTerm):
        in_gamma = total[:-1, -2:] * link.scale / link.gamma[1]
    else:  # The spline follows a shift of every index, so only the rows' differences count.
        in_beta = in_beta - torch.outer(total[:-1, -2], total[-1, :-2] / total[-1, -2])
    added = joint.of_functions(in_beta, in_gamma)
    if influence is None or (scores := influence.scores) is None:
        return added
    directions, count = influence.directions(in_beta, in_gamma), len(added)

    def influences(block: Batch) -> Tensor:
        found, own, moves = pairs.among(block)
        both = pad(times(sparse_rows(scores(block)), directions), (count, 0))
        both[found, :count] = moves * (pairs.scores.index(own) - own.y)[:, None]
        return both

    cross = variance_of_sum(rows, influences)[:count, count:]
    return added + cross + cross.T
