"""The stored link: a penalised spline through the binned rows, then made monotone.

``G(z) = F(γ₀ u + Σ_k γ_k B_k(asinh(u / 2)))``, where u is the standardised index, F is the pilot's
family and the B_k are cubic B-splines. The penalty is on the spline's slope (Eilers and Marx,
1996), so where rows are few the link runs parallel to the parametric one. The score's higher-order
kernel is left out here: its noise costs the coefficients nothing, and would cost predictions much.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of, solver_of
from torch_semiparam.core.rows import Rows, outcome_range
from torch_semiparam.equation.passes import IndexedRows
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import FAMILIES, Family, natural_bounds, usual_family
from torch_semiparam.smoothing.scale import REACH, sample_spread
from torch_semiparam.smoothing.table import KNOTS, knot_points

_FEWEST_ROWS = 8  # between two of the spline's knots, and behind the level at which the link ends
# The knots' shares that follow the rows, the link's climb and the index itself. The second finds a
# sharp rise, and the third keeps a long tail from being one straight piece.
_BY_ROWS, _BY_CLIMB, _BY_INDEX = 0.45, 0.4, 0.15
_ROUNDS = 3  # of choosing the penalty and refitting; a fourth changes nothing that shows
_PENALTIES = np.logspace(-7, 3, 41)  # relative to the rows' own curvature: from none to parametric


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
        """``Σ s² (y − fit)²`` by knot."""
        return (self.squares[2] - 2 * fit * self.squares[1] + fit**2 * self.squares[0]).clamp(min=0)

    def describing(self) -> dict[str, Any]:
        """The link's buffers that describe the rows."""
        total = self.weight.sum()
        shares = {"mass": self.weight / total, "observed": self.outcome / total}
        return {"location": self.location, "scale": self.scale, "extremes": self.extremes, **shares}


@dataclass(frozen=True)
class Spline:
    """γ solves ``Σ s basis(z) (G(z) − y) + penalty · γ = 0``, whose bread is ``inverse``."""

    binned: Binned
    family: Family
    knots: Tensor
    basis: Tensor  # (K, KNOTS)
    inverse: Tensor  # (K, K)
    freedom: float  # the effective number of parameters
    gamma: Tensor  # (K,)
    fit: Tensor  # (KNOTS,), before it is made monotone
    table: Tensor  # (KNOTS,), and after

    def buffers(self) -> dict[str, Any]:
        """The arguments of `Link.store`."""
        own = {"table": self.table, "gamma": self.gamma, "spline_knots": self.knots}
        return {"family": "spline", "pilot": self.family.name, **own, **self.binned.describing()}

    @property
    def slope(self) -> Tensor:
        """G' at the link's knots."""
        return torch.gradient(self.fit, spacing=(knot_points(self.fit) * self.binned.scale,))[0]

    def response(self, moved: Tensor, typical: Tensor) -> Tensor:
        """``dγ/dβ``, from ``moved = Σ s basis(z) G'(z) x'`` and a ``typical`` row x.

        What shifts every row's index alike shifts the knots too, so the penalty does not resist it.
        """
        weight, slope = self.binned.weight, self.slope
        in_gamma = self.basis * self.family.mean(self.gamma @ self.basis)[1]
        shift = solver_of((in_gamma * weight) @ in_gamma.T)(in_gamma @ (weight * slope))
        resisted = shift - self.inverse @ (self.basis @ (weight * slope))
        return -(self.inverse @ moved).addr_(resisted, typical)

    @property
    def monotone(self) -> bool:
        """False if forcing the order costs far more than noise would, and 2% of the signal."""
        binned, ordered = self.binned, isotonic(self.fit, self.binned.weight, knot_points(self.fit))
        gaps = (self.fit - ordered).square()
        cost = binned.weight @ gaps
        signal = binned.weight @ (self.fit - binned.outcome.sum() / binned.weight.sum()).square()
        # The noise where the two differ, since it may vary along the index.
        noise = binned.squared_residuals(self.fit) @ gaps / cost.clamp(min=1e-300)
        # Under a monotone link the cost is at most χ² in the parameters; 12 is its far tail.
        return bool(cost <= (len(self.basis) + 12) * noise or cost <= 0.02 * signal)


def bin_rows(rows: Rows, coefficients: Tensor, index: Tensor | None = None) -> Binned:
    """One pass over the rows. ``index`` is that of this process's rows, if it is known."""
    probe = rows.group.concatenate(rows.probe.x.matvec(coefficients))
    location, scale = sample_spread(probe, robust=True)
    sums = IndexedRows(rows, coefficients, index).knot_sums(location, scale)
    return Binned(location, scale, sums[0], sums[1], sums[2], sums[3:], outcome_range(rows))


def spline_basis(knots: Tensor) -> Tensor:
    """``(K, KNOTS)``: cubic B-splines at the link's knots, level beyond the outer ``knots``."""
    from scipy.interpolate import BSpline

    inner = knots.detach().cpu().double().numpy()
    points = _stretched().clip(inner[0], inner[-1])
    splines = BSpline.construct_fast(np.pad(inner, 3, mode="edge"), np.eye(len(inner) + 2), 3)
    return torch.from_numpy(np.ascontiguousarray(splines(points).T)).to(knots.device)


def link_basis(knots: Tensor) -> Tensor:
    """``(K, KNOTS)``: u, then the B-splines."""
    splines = spline_basis(knots)
    return torch.cat([knot_points(splines).clamp(-REACH, REACH)[None], splines])


def outer_limits(least: float, most: float) -> tuple[float, float]:
    """How far the link may follow its pilot past the rows: as far again as the outcomes span."""
    low, high = natural_bounds(least, most)
    return max(low, 2 * least - most), min(high, 2 * most - least)


def fit_spline(binned: Binned, family: str | None = None) -> Spline:
    """Fit by penalised quasi-likelihood. By default the family follows the outcome's range."""
    own = FAMILIES[family or usual_family(*binned.extremes)]
    # A code such as 99999 would drag the line anywhere, so far rows only shape the table's ends.
    near = knot_points(binned.rows).abs() <= REACH
    knots = _place_knots(binned, near)
    basis, roughness = link_basis(knots), _roughness(knots)
    held = ((binned.weight > 0) & near).nonzero()[:, 0]
    columns, weight = basis[:, held], binned.weight[held]
    means = (binned.outcome[held] / weight).clamp(*own.bounds)

    line = fit_binned(own, torch.stack([columns[0], torch.ones_like(weight)]), weight, means)
    gamma = torch.cat([line[:1], line[1:].expand(len(basis) - 1)])
    for _ in range(_ROUNDS):
        fit, slope, _ = own.mean(gamma @ basis)
        meat = (columns * binned.squared_residuals(fit)[held]) @ columns.T
        hessian = (columns * (slope[held] * weight)) @ columns.T
        working = hessian @ gamma + columns @ (weight * (means - fit[held]))
        penalty = _penalty(hessian, roughness, working, meat) * roughness
        gamma = fit_binned(own, columns, weight, means, penalty, gamma)

    fit, slope, _ = own.mean(gamma @ basis)
    hessian = (columns * (slope[held] * weight)) @ columns.T
    inverse = inverse_of(hessian + penalty)
    table = _within_range(_ordered(fit, binned, near), binned)
    freedom = float((inverse * hessian).sum())
    return Spline(binned, own, knots, basis * near, inverse, freedom, gamma, fit, table)


def _roughness(knots: Tensor) -> Tensor:
    """The S for which ``γ'Sγ`` is about the integral of the spline's squared slope."""
    padded = torch.cat([knots[:1].expand(3), knots, knots[-1:].expand(3)])
    widths = ((padded[4:-1] - padded[1:-4]) / 3).clamp(min=1e-6)
    rises = torch.eye(len(knots) + 3).to(knots)[1:].diff(dim=0)
    return rises.T @ (rises / widths[:, None])


def _penalty(hessian: Tensor, roughness: Tensor, working: Tensor, meat: Tensor) -> float:
    """The penalty's size, by the restricted likelihood of the working model (Wood, 2011).

    In directions that make the rows' curvature d and the roughness ``1 − d`` at once, it is
    ``Σ log(d + λ (1 − d)) − rank · log λ − Σ b² / (d + λ (1 − d)) / φ``. The dispersion φ comes
    from squared residuals, so that it suits any weights and any variance.
    """
    from scipy.linalg import eigh

    rows, rough, target, noise = (t.cpu().numpy() for t in (hessian, roughness, working, meat))
    unit = max(rows[1:, 1:].sum(), 1e-300)
    both = rows / unit + rough
    both[np.diag_indices_from(both)] *= 1 + 1e-9
    both[0, 0] += 1e-300
    shares, directions = eigh(rows / unit, both)
    # The two largest are the line, which is not penalised.
    shares, directions = shares[:-2].clip(0, 1), directions[:, :-2]
    dispersion = (directions * (noise @ directions)).sum() / unit / max(shares.sum(), 1e-300)
    signal = (target @ directions) ** 2 / unit / max(dispersion, 1e-300)
    curvature = shares + _PENALTIES[:, None] * (1 - shares) + 1e-300
    criterion = (np.log(curvature / _PENALTIES[:, None]) - signal / curvature).sum(1)
    return float(_PENALTIES[criterion.argmin()] * unit)


def _ordered(fit: Tensor, binned: Binned, near: Tensor) -> Tensor:
    """The nearest non-decreasing table, which keeps the spline's shape between and past rows."""
    trace = 1e-9 * binned.weight.sum() / binned.rows.sum()
    values = fit.where(near, binned.outcome / binned.weight)
    return isotonic(values, binned.weight + trace * near, knot_points(fit))


def _within_range(table: Tensor, binned: Binned) -> Tensor:
    """Among the rows, keep the link within the outcomes seen; everywhere, off a bound such as 0."""
    (least, most), count = binned.extremes, float(binned.rows.sum())
    held = (binned.rows > 0).nonzero()[:, 0]
    # A row may lie half a knot past its own.
    among = table.clamp(table[max(held[0] - 1, 0)], table[min(held[-1] + 1, KNOTS - 1)])
    table = among.clamp(least, most) + (table - among)

    (low, high), (lowest, highest) = natural_bounds(least, most), outer_limits(least, most)
    mean = float(binned.outcome.sum() / binned.weight.sum())
    # No sample shows that an event is impossible. Half a row's worth is Jeffreys' prior.
    margin = 0.5 / count * (1.0 if (least, most) == (0, 1) else min(abs(mean), high - mean))
    if among[0] <= low:  # a straight line can cross 0; the rows for which it does take their mean
        crossed = ((among <= low) | (binned.rows.cumsum(0) <= _FEWEST_ROWS)).double()
        rows, weight = float(binned.rows @ crossed), (binned.weight @ crossed).clamp(min=1e-300)
        own = float(binned.outcome @ crossed / weight)
        lowest = max(lowest, min((rows * own + 0.5 * mean) / (rows + 0.5), mean / 2))
    return table.clamp(max(lowest, low + margin), min(highest, high - margin))


@cache
def _stretched() -> np.ndarray:
    """The spline's argument at the link's knots: near the index in the bulk, its log in tails."""
    points = knot_points(torch.empty(0, dtype=torch.float64, device="cpu"))
    return np.arcsinh(points.numpy() / 2)


def isotonic(values: Tensor, weight: Tensor, points: Tensor) -> Tensor:
    """The nearest non-decreasing ``values`` under ``weight``, straight where that is zero."""
    from scipy.optimize import isotonic_regression

    weights = weight.cpu().numpy()
    held = np.flatnonzero(weights > 0)
    ordered = isotonic_regression(values.cpu().numpy()[held], weights=weights[held]).x
    places = points.cpu().numpy()
    return torch.from_numpy(np.interp(places, places[held], ordered)).to(values)


def _place_knots(binned: Binned, near: Tensor) -> Tensor:
    """About ``2 n^(1/5)`` knots: where the rows are, where the link climbs, and along the tails."""
    below = (binned.rows * near).cumsum(0).cpu().numpy()
    points, count = _stretched(), below[-1]
    first, last = np.searchsorted(below, [0.5, count - 0.5])
    means = binned.outcome / binned.weight
    rough = isotonic(means, binned.weight, knot_points(means)).cpu().numpy()
    # The few outermost rows make an isotonic fit leap.
    low, high = np.searchsorted(below, [min(_FEWEST_ROWS, count / 4), count - _FEWEST_ROWS])
    measure = _BY_ROWS * below / count
    for share, curve in ((_BY_CLIMB, rough), (_BY_INDEX, points)):
        if curve[high] > curve[low]:
            along = (curve - curve[low]) / (curve[high] - curve[low])
            measure = measure + share * along.clip(0, 1)
    intervals = max(1, min(round(2 * count**0.2) - 2, int(count) // (5 * _FEWEST_ROWS)))
    chosen = [first]
    for knot in np.searchsorted(measure, measure[-1] * np.arange(1, intervals) / intervals):
        if min(below[knot] - below[chosen[-1]], count - below[knot]) >= _FEWEST_ROWS:
            chosen.append(knot)
    return torch.from_numpy(points[[*chosen, max(last, min(first + 1, KNOTS - 1))]]).to(binned.rows)
