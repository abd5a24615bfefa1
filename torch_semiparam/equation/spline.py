"""The stored link: a penalised spline through the binned rows, then made monotone.

``G(z) = F(γ₀ u + Σ_k γ_k B_k(asinh(u / 2)))``, where u is the standardised index, F is the pilot's
family and the B_k are cubic B-splines. The penalty is on the spline's slope (Eilers and Marx,
1996), so where rows are few the link runs parallel to the parametric one. The score's higher-order
kernel is left out here: its noise costs the coefficients nothing, and would cost predictions much.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import beside, host, silent, weighted_products
from torch_semiparam.core.linalg import inverse_of, solver_of
from torch_semiparam.core.rows import Rows, outcome_range
from torch_semiparam.equation.passes import IndexedRows
from torch_semiparam.equation.penalty import penalty_size
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import PILOTS, Canonical, natural_bounds, usual_family
from torch_semiparam.smoothing.scale import REACH, sample_spread
from torch_semiparam.smoothing.table import KNOTS, POINTS, knot_points

MOTIONS = 2  # the last entries of γ: a shift and a stretch of the index, both 0 at the estimate
_FEWEST_ROWS = 8  # between two of the spline's knots, and behind the level at which the link ends
# The knots' shares that follow the rows, the link's climb and the index itself. The second finds a
# sharp rise, and the third keeps a long tail from being one straight piece.
_BY_ROWS, _BY_CLIMB, _BY_INDEX = 0.45, 0.4, 0.15
_ROUNDS = 3  # of choosing the penalty and refitting; a fourth changes nothing that shows
# In rows' worth of curvature. Left to itself the likelihood often picks the family's own shape, and
# estimates that depend on the shape, such as contrasts of effects, then cover as little as half.
MOST_PENALTY = 8.0
_MOST_INTERVALS = 40  # reached at 250,000 rows; the link's covariance grows as their square
_STRETCHES = 8  # between two knots, each of which counts as one point in choosing the penalty
_SAME = 0.05  # a change in the penalty too small to refit for
# The spline's argument at the link's knots: near the index in the bulk, its log in the tails.
_STRETCHED = np.arcsinh(POINTS / 2)
# A code such as 99999 would drag the line anywhere, so far rows only shape the table's ends.
NEAR = np.abs(POINTS) <= REACH


@dataclass(frozen=True)
class Binned:
    """Sums by the link's knot, each ``(KNOTS,)``, with s the sampling weight."""

    location: float
    scale: float
    rows: Tensor  # Σ 1
    weight: Tensor  # Σ s
    outcome: Tensor  # Σ s y
    squares: Tensor  # Σ s², Σ s² y and Σ s² y², stacked
    extremes: tuple[float, float]  # the least and the greatest y

    def squared_residuals(self, fit: Tensor) -> Tensor:
        """Return ``Σ s² (y − fit)²`` by knot."""
        return beside(_squared_residuals(host(self.squares), host(fit)), fit)

    def describing(self) -> dict[str, Any]:
        """Return those of the link's buffers that describe the rows."""
        total = self.weight.sum()
        shares = {"mass": self.weight / total, "observed": self.outcome / total}
        return {"location": self.location, "scale": self.scale, "extremes": self.extremes, **shares}


@dataclass(frozen=True)
class Spline:
    """γ solves ``Σ s basis(z) (G(z) − y) + penalty · γ = 0``, whose bread is ``inverse``.

    γ ends with `MOTIONS`, which only β moves (see `response`); every array is 0 there.

    Attributes:
        bias: the expected square of the error that the penalty causes in γ, if the truth is as
            rough as the penalty supposes. A band that adds it holds on average (Nychka, 1988).
    """

    binned: Binned
    family: Canonical
    knots: Tensor
    basis: Tensor  # (K, KNOTS)
    inverse: Tensor  # (K, K)
    freedom: float  # the effective number of parameters
    bias: Tensor  # (K, K)
    gamma: Tensor  # (K,)
    fit: Tensor  # (KNOTS,), before it is made monotone
    table: Tensor  # (KNOTS,), and after

    def buffers(self) -> dict[str, Any]:
        """Return the arguments of `Link.store`."""
        own = {
            "table": self.table,
            "gamma": self.gamma,
            "spline_knots": self.knots,
            "bias": self.bias,
        }
        return {"family": "spline", "pilot": self.family.name, **own, **self.binned.describing()}

    @cached_property
    @silent
    def slope(self) -> Tensor:
        """G' at the link's knots."""
        return beside(np.gradient(host(self.fit), POINTS) / self.binned.scale, self.fit)

    def response(self, moved: Tensor, motions: Tensor | None = None) -> Tensor:
        """Return ``dγ/dβ``, from ``moved = Σ s basis(z) G'(z) x'``.

        A change of β that only shifts or stretches the index carries the knots along, and leaves
        every row's G as it was. No change of the spline's coefficients does exactly that, so each
        column is split as ``x = a + c (z − location) + rest``, by least squares. The coefficients
        respond to the rest, and a and c are the responses of γ's last two entries.

        Args:
            motions: ``(K, 2)``: ``moved`` for the columns 1 and ``z − location``. The split is
                exact only if both come from the same sums. By default these are the link's bins.
        """
        if motions is None:
            index = self.binned.scale * knot_points(self.fit)
            weighted = self.basis * (self.binned.weight * self.slope)
            motions = torch.stack([weighted.sum(1), weighted @ index], 1)
        return response_to(self.inverse, moved, motions)

    @property
    @silent
    def monotone(self) -> bool:
        """False if forcing the order costs far more than noise would, and 2% of the signal."""
        binned, fit, weight = self.binned, host(self.fit), host(self.binned.weight)
        gaps = np.square(fit - _isotonic(fit, weight, POINTS))
        cost = weight @ gaps
        signal = weight @ np.square(fit - host(binned.outcome).sum() / weight.sum())
        # The noise where the two differ, since it may vary along the index.
        noise = _squared_residuals(host(binned.squares), fit) @ gaps / max(cost, 1e-300)
        # Under a monotone link the cost is at most χ² in the parameters; 12 is its far tail.
        return bool(cost <= (len(self.basis) - MOTIONS + 12) * noise or cost <= 0.02 * signal)


def response_to(inverse: Tensor, moved: Tensor, motions: Tensor) -> Tensor:
    """Return the `Spline.response` of any parameters whose bread is ``inverse``."""
    solved = inverse @ motions
    shares = solver_of(motions.T @ solved)(solved.T)
    return torch.cat([(solved @ shares - inverse)[:-MOTIONS], shares]) @ moved


def bin_rows(rows: Rows, coefficients: Tensor, index: Tensor | None = None) -> Binned:
    """Sum the rows by knot in one pass. ``index`` is that of this process's rows, if known."""
    probe = rows.group.concatenate(rows.probe.x.matvec(coefficients))
    if (frequency := rows.probe.frequency) is not None:  # as the expanded table's rows would lie
        probe, order = probe.sort()
        below = rows.group.concatenate(frequency)[order].cumsum(0)
        places = (torch.arange(KNOTS).to(below) + 0.5) * (below[-1] / KNOTS)
        probe = probe[torch.searchsorted(below, places)]
    location, scale = sample_spread(probe, robust=True)
    sums = IndexedRows(rows, coefficients, index).knot_sums(location, scale)
    if rows.extremes is not None:  # stand-ins: the knots and margins suit all the rows behind them
        sums[0] = sums[1] * (rows.count / sums[1].sum())
    return Binned(location, scale, sums[0], sums[1], sums[2], sums[3:], outcome_range(rows))


def spline_basis(knots: Tensor) -> Tensor:
    """Return ``(K, KNOTS)`` cubic B-splines, which are level beyond the outer ``knots``."""
    return link_basis(knots)[1:]


def link_basis(knots: Tensor) -> Tensor:
    """Return ``(K, KNOTS)``: the standardised index u, and then the B-splines."""
    return beside(_basis(host(knots.double())), knots)


def _basis(knots: np.ndarray) -> np.ndarray:
    from scipy.interpolate import BSpline

    basis, points = np.zeros((len(knots) + 3, KNOTS)), _STRETCHED.clip(knots[0], knots[-1])
    basis[0] = POINTS.clip(-REACH, REACH)
    # Splines four apart never overlap, so four sums of them hold all.
    combs = np.eye(4)[np.arange(len(knots) + 2) % 4]
    sums = BSpline.construct_fast(_padded(knots), combs, 3)(points).T
    edges = [0] * 4 + points.searchsorted(knots[1:-1]).tolist() + [KNOTS] * 4
    for k, (start, stop) in enumerate(zip(edges, edges[4:], strict=False)):
        basis[1 + k, start:stop] = sums[k % 4, start:stop]
    return basis


def _padded(knots: np.ndarray) -> np.ndarray:
    return knots.take(np.arange(-3, len(knots) + 3), mode="clip")


def _squared_residuals(squares: np.ndarray, fit: np.ndarray) -> np.ndarray:
    return np.maximum(squares[2] + fit * (fit * squares[0] - 2 * squares[1]), 0)


def outer_limits(least: float, most: float) -> tuple[float, float]:
    """Return the link's bounds beyond the rows: as far again as the outcomes span."""
    low, high = natural_bounds(least, most)
    return max(low, 2 * least - most), min(high, 2 * most - least)


@silent
def fit_spline(binned: Binned, family: str | None = None) -> Spline:
    """Fit by penalised quasi-likelihood. By default the family follows the outcome's range."""
    own = PILOTS[family or usual_family(*binned.extremes)]
    rows, total, outcome = map(host, (binned.rows, binned.weight, binned.outcome))
    knots = place_knots(binned)
    basis, rough = _basis(knots), roughness(knots)
    held = ((total > 0) & NEAR).nonzero()[0]
    columns, weight, squares = (a.take(held, -1) for a in (basis, total, host(binned.squares)))
    means = (outcome[held] / weight).clip(*own.bounds)

    stretches = np.interp(_STRETCHED[held], knots, np.arange(len(knots))) * _STRETCHES // 1
    starts = np.flatnonzero(np.diff(stretches, prepend=-1))
    most = MOST_PENALTY / rows.sum()
    gamma, penalty, meat = _choose_penalty(
        own, columns, weight, means, squares, starts, rough, most
    )
    gamma = fit_binned(own, columns, weight, means, penalty, gamma)

    _, fit, slope = own.cumulant(gamma @ basis)
    hessian = weighted_products(columns, slope[held] * weight)
    inverse = host(inverse_of(torch.from_numpy(hessian + penalty)))
    table = _within_range(_monotone_table(fit, rows, total, outcome), binned)
    freedom = float((inverse * hessian).sum())
    dispersion = (inverse * meat).sum() / max(freedom, 1e-300)
    bias = dispersion * inverse @ penalty @ inverse
    basis[:, ~NEAR] = 0
    # Zeros for the motions.
    embed = np.eye(len(gamma) + MOTIONS, len(gamma))
    basis, gamma = np.concatenate([basis, np.zeros((MOTIONS, KNOTS))]), embed @ gamma
    inverse, bias = (embed @ square @ embed.T for square in (inverse, bias))
    knots_, basis_, inverse_, *fitted = (
        beside(each, binned.rows) for each in (knots, basis, inverse, bias, gamma, fit, table)
    )
    return Spline(binned, own, knots_, basis_, inverse_, freedom, *fitted)


def _choose_penalty(
    family: Canonical,
    columns: np.ndarray,
    weight: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    starts: np.ndarray,
    rough: np.ndarray,
    most: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a rough γ, the penalty and the score's variance, from bins merged between ``starts``.

    The penalty is at ``most`` this share of the rows' curvature.
    """
    merge = partial(np.add.reduceat, indices=starts, axis=-1)
    total = merge(weight)
    merged, means = merge(columns * weight) / total, merge(means * weight) / total
    line = fit_binned(family, np.stack([merged[0], np.ones(len(total))]), total, means)
    gamma, size = line.take(np.arange(len(columns)), mode="clip"), math.nan
    for _ in range(_ROUNDS):
        _, fit, slope = family.cumulant(gamma @ merged)
        hessian = weighted_products(merged, slope * total)
        # Before merging, or the link's climb within a stretch would count as noise.
        noise = merge(_squared_residuals(squares, family.cumulant(gamma @ columns)[1]))
        meat = weighted_products(merged, noise)
        working = hessian @ gamma + merged @ (total * (means - fit))
        before, size = size, penalty_size(hessian, rough, working, meat)
        size = min(size, most * hessian[1:, 1:].sum())
        if abs(size - before) < _SAME * size:
            break
        gamma = fit_binned(family, merged, total, means, size * rough, gamma)
    return gamma, size * rough, meat


def roughness(knots: np.ndarray) -> np.ndarray:
    """Return the S for which ``γ'Sγ`` is about the integral of the spline's squared slope."""
    padded = _padded(knots)
    widths = np.maximum((padded[4:-1] - padded[1:-4]) / 3, 1e-6)
    rises = np.diff(np.eye(len(knots) + 3)[1:], axis=0)
    return rises.T @ (rises / widths[:, None])


def _monotone_table(
    fit: np.ndarray, rows: np.ndarray, weight: np.ndarray, outcome: np.ndarray
) -> np.ndarray:
    """Return the nearest non-decreasing table, with the spline's shape where no rows lie."""
    trace = 1e-9 * weight.sum() / rows.sum()
    return _isotonic(np.where(NEAR, fit, outcome / weight), weight + trace * NEAR, POINTS)


def _within_range(table: np.ndarray, binned: Binned) -> np.ndarray:
    """Among the rows, keep the link within the outcomes seen; everywhere, off a bound such as 0."""
    rows, weight, outcome = map(host, (binned.rows, binned.weight, binned.outcome))
    (least, most), count, held = binned.extremes, rows.sum(), (rows > 0).nonzero()[0]
    # A row may lie half a knot past its own.
    among = table.clip(table[max(held[0] - 1, 0)], table[min(held[-1] + 1, KNOTS - 1)])
    table = among.clip(least, most) + (table - among)

    (low, high), (lowest, highest) = natural_bounds(least, most), outer_limits(least, most)
    mean = outcome.sum() / weight.sum()
    # No sample shows that an event is impossible. Half a row's worth is Jeffreys' prior.
    margin = 0.5 / count * (1.0 if (least, most) == (0, 1) else min(abs(mean), high - mean))
    if high == 1:  # A share of many trials varies less than one event, and counts for more rows.
        squares = host(binned.squares)
        spread = squares[0] @ (among * (1 - among)).clip(0)
        if (squares[1] - squares[2]).sum() > 0 < spread:
            margin *= min(1.0, _squared_residuals(squares, among).sum() / spread)
    if among[0] <= low:  # a straight line can cross 0; the rows for which it does take their mean
        crossed = (among <= low) | (rows.cumsum() <= _FEWEST_ROWS)
        number, own = rows @ crossed, outcome @ crossed / max(weight @ crossed, 1e-300)
        lowest = max(lowest, min((number * own + 0.5 * mean) / (number + 0.5), mean / 2))
    return table.clip(max(lowest, low + margin), min(highest, high - margin))


def isotonic(values: Tensor, weight: Tensor, points: Tensor) -> Tensor:
    """Return the nearest non-decreasing ``values`` under ``weight``; linear where that is 0."""
    return beside(_isotonic(host(values), host(weight), host(points)), values)


def _isotonic(values: np.ndarray, weight: np.ndarray, points: np.ndarray) -> np.ndarray:
    from scipy.optimize import isotonic_regression

    held = (weight > 0).nonzero()[0]
    ordered = isotonic_regression(values[held], weights=weight[held]).x
    return np.interp(points, points[held], ordered)


@silent
def place_knots(binned: Binned) -> np.ndarray:
    """Place about ``3.5 n^(1/5)`` knots by the rows, by the link's climb, and along the tails."""
    rows, weight, outcome = map(host, (binned.rows, binned.weight, binned.outcome))
    below = (rows * NEAR).cumsum()
    points, count = _STRETCHED, below[-1]
    first, last = np.searchsorted(below, [0.5, count - 0.5])
    rough = _isotonic(outcome / weight, weight, POINTS)
    # The few outermost rows make an isotonic fit leap.
    low, high = np.searchsorted(below, [min(_FEWEST_ROWS, count / 4), count - _FEWEST_ROWS])
    measure = _BY_ROWS * below / count
    for share, curve in ((_BY_CLIMB, rough), (_BY_INDEX, points)):
        if curve[high] > curve[low]:
            along = (curve - curve[low]) / (curve[high] - curve[low])
            measure = measure + share * along.clip(0, 1)
    wanted = min(round(3.5 * count**0.2) - 2, _MOST_INTERVALS)
    intervals = max(1, min(wanted, int(count) // (5 * _FEWEST_ROWS)))
    chosen = [first]
    for knot in np.searchsorted(measure, measure[-1] * np.arange(1, intervals) / intervals):
        if min(below[knot] - below[chosen[-1]], count - below[knot]) >= _FEWEST_ROWS:
            chosen.append(knot)
    return points[[*chosen, max(last, min(first + 1, KNOTS - 1))]]
