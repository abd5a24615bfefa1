"""Fit the stored link: a cubic spline through the binned rows, then made monotone.

The score's higher-order kernel is left out here: it is noisy wherever rows are sparse, which costs
the coefficients nothing and would cost predictions much.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.smoothing.scale import sample_spread
from torch_semiparam.smoothing.table import KNOTS, knot_points, nearest_knot

_FEWEST_ROWS = 8  # between two of the spline's knots


@dataclass(frozen=True)
class Binned:
    """Sums by the link's knot, each ``(KNOTS,)``, with s the sampling weight."""

    location: float
    scale: float
    rows: Tensor  # Σ 1
    weight: Tensor  # Σ s
    outcome: Tensor  # Σ s y
    squares: Tensor  # Σ s², Σ s² y and Σ s² y², stacked

    def squared_residuals(self, fit: Tensor) -> Tensor:
        """``Σ s² (y − fit)²`` by knot."""
        return (self.squares[2] - 2 * fit * self.squares[1] + fit**2 * self.squares[0]).clamp(min=0)

    def describing(self) -> dict[str, Tensor | float]:
        """The link's buffers that describe the rows."""
        total = self.weight.sum()
        shares = {"mass": self.weight / total, "observed": self.outcome / total}
        return {"location": self.location, "scale": self.scale, **shares}


@dataclass(frozen=True)
class Spline:
    """The fit. Its γ solves ``Σ s basis(z) (G(z) − y) = 0``, whose derivative has ``inverse``."""

    binned: Binned
    knots: Tensor
    basis: Tensor  # (K, KNOTS)
    inverse: Tensor  # (K, K)
    gamma: Tensor  # (K,)
    fit: Tensor  # (KNOTS,), before it is made monotone
    table: Tensor  # (KNOTS,), and after
    monotone: bool  # False where the rows plainly contradict a non-decreasing link

    def buffers(self) -> dict[str, Any]:
        """The arguments of `Link.store`."""
        own = {"table": self.table, "gamma": self.gamma, "spline_knots": self.knots}
        return {"family": "spline", **own, **self.binned.describing()}


def bin_rows(rows: Rows, coefficients: Tensor) -> Binned:
    """One pass over the rows."""
    probe = rows.group.concatenate(rows.probe.x.matvec(coefficients))
    location, scale = sample_spread(probe, robust=True)

    def sums_of(block: Batch) -> Tensor:
        knot, y = nearest_knot(block.x.matvec(coefficients), location, scale), block.y
        values = torch.stack([torch.ones_like(y), y, y * y])
        if block.weight is not None:
            values = torch.cat([values[:1], values[:2] * block.weight, values * block.weight**2])
        return y.new_zeros(len(values), KNOTS).scatter_add_(1, knot.expand(len(values), -1), values)

    sums = rows.total(sums_of)
    weight, outcome = sums[:2] if len(sums) == 3 else sums[1:3]
    return Binned(location, scale, sums[0], weight, outcome, sums[-3:])


def spline_basis(knots: Tensor) -> Tensor:
    """``(K, KNOTS)``: cubic B-splines at the link's knots, level beyond the outer ``knots``."""
    from scipy.interpolate import BSpline

    inner = knots.detach().cpu().double().numpy()
    points = _stretched().clip(inner[0], inner[-1])
    basis = BSpline.design_matrix(points, np.pad(inner, 3, mode="edge"), 3)
    return torch.from_numpy(basis.toarray().T).to(knots.device)


def fit_spline(binned: Binned) -> Spline:
    """Fit by weighted least squares, and make the fit monotone."""
    knots = _place_knots(binned)
    basis = spline_basis(knots)
    gram = (basis * binned.weight) @ basis.T
    # Worth a hundredth of a row: it only fills the gaps of an index with few distinct values.
    rises = torch.eye(len(basis)).to(basis).diff(dim=0)
    penalty = 0.01 * binned.weight.sum() / binned.rows.sum() * rises.T @ rises
    inverse = torch.linalg.inv(gram + penalty)
    gamma = inverse @ (basis @ binned.outcome)
    fit = gamma @ basis

    table = isotonic(fit, binned.weight, knot_points(fit))
    means = (binned.outcome / binned.weight)[binned.weight > 0]
    if torch.equal(binned.squares[1], binned.squares[2]):  # y² = y
        # No finite sample shows that an event is impossible, or certain.
        table = table.clamp(0.5 / float(binned.rows.sum()), 1 - 0.5 / float(binned.rows.sum()))
    else:
        table = table.clamp(means.min(), means.max())
    monotone = _looks_monotone(binned, fit, table, len(basis))
    return Spline(binned, knots, basis, inverse, gamma, fit, table, monotone)


def _looks_monotone(binned: Binned, fit: Tensor, table: Tensor, parameters: int) -> bool:
    """False if forcing the order costs far more than noise would, and a real part of the signal."""
    cost = binned.weight @ (fit - table).square()
    signal = binned.weight @ (fit - binned.outcome.sum() / binned.weight.sum()).square()
    # The noise where the two differ, since it may vary along the index.
    noise = binned.squared_residuals(fit) @ (fit - table).square() / cost.clamp(min=1e-300)
    return bool(cost <= (parameters + 12) * noise or cost <= 0.02 * signal)


def _stretched() -> np.ndarray:
    """The spline's argument at the link's knots: near the index in the bulk, its log in tails."""
    return np.arcsinh(knot_points(torch.empty(0, dtype=torch.float64, device="cpu")).numpy() / 2)


def isotonic(values: Tensor, weight: Tensor, points: Tensor) -> Tensor:
    """The nearest non-decreasing ``values`` under ``weight``, straight where that is zero."""
    from scipy.optimize import isotonic_regression

    weights = weight.cpu().numpy()
    held = np.flatnonzero(weights > 0)
    ordered = isotonic_regression(values.cpu().numpy()[held], weights=weights[held]).x
    places = points.cpu().numpy()
    return torch.from_numpy(np.interp(places, places[held], ordered)).to(values)


def _place_knots(binned: Binned) -> Tensor:
    """Knots where the rows are, where the link climbs, and a few along the tails."""
    below = binned.rows.cumsum(0).cpu().numpy()
    points, count = _stretched(), below[-1]
    first, last = np.searchsorted(below, [0.5, count - 0.5])
    means = binned.outcome / binned.weight
    rough = isotonic(means, binned.weight, knot_points(means)).cpu().numpy()
    # The few outermost rows make an isotonic fit leap.
    low, high = np.searchsorted(below, [min(_FEWEST_ROWS, count / 4), count - _FEWEST_ROWS])
    measure = 0.45 * below / count
    for share, curve in ((0.4, rough), (0.15, points)):
        if curve[high] > curve[low]:
            measure = measure + share * ((curve - curve[low]) / (curve[high] - curve[low])).clip(
                0, 1
            )
    intervals = max(1, min(round(2 * count**0.2) - 2, int(count) // 40))
    chosen = [first]
    for knot in np.searchsorted(measure, measure[-1] * np.arange(1, intervals) / intervals):
        if min(below[knot] - below[chosen[-1]], count - below[knot]) >= _FEWEST_ROWS:
            chosen.append(knot)
    return torch.from_numpy(points[[*chosen, last]]).to(binned.rows)
