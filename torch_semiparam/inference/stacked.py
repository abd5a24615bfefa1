"""The efficient index of an ordered outcome, which uses the links of all thresholds at once.

With p_k the probability of category k, the efficient score is ``ψ(y, z) (x − E[x | z])`` where
``ψ(k, z) = d log p_k / dz``. That is the usual score for the *working outcome* ``ψ(y, z) + M(z)``
with ``M' = Σ_k p_k' ψ(k, ·)``, whose link is M. So the usual estimate and errors serve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, category_of, mapped
from torch_semiparam.equation.chart import Chart, normalised
from torch_semiparam.equation.efficiency import UNSEEN_EVENTS
from torch_semiparam.equation.score import LinkEstimate, estimate_link
from torch_semiparam.equation.spline import bin_rows, fit_spline, place_knots
from torch_semiparam.equation.thresholds import count_cells, fit_thresholds, probabilities
from torch_semiparam.smoothing.kernels import kernel_of
from torch_semiparam.smoothing.sums import convolve
from torch_semiparam.smoothing.table import knot_points, nearest_knot
from torch_semiparam.variance.bread import Bread

_MOST_STEPS = 8  # of Newton, from a start that is already consistent
_WIDTH = 150.0  # knots, or 0.3 scales of the index, over which a noisy slope is smoothed


@dataclass(frozen=True)
class Stacked:
    """The ``estimate`` on the working outcome, whose ``table`` is by category and knot."""

    estimate: LinkEstimate
    table: Tensor


def stack_thresholds(start: LinkEstimate, tolerance: float) -> Stacked | None:
    """Take Newton steps from ``start`` to the efficient root; return None if they miss it."""
    rows, coefficients = start.rows, start.coefficients
    equation, scores = replace(start.equation, efficiency=None, span=None), rows.categories
    assert scores is not None
    for _ in range(_MOST_STEPS):
        binned = bin_rows(rows, coefficients)
        place = binned.location, binned.scale
        counts = count_cells(rows, coefficients, *place)[0]
        table = _working_table(counts, rows.nobs, torch.from_numpy(place_knots(binned)))
        working = mapped(rows, partial(_with_working_outcome, coefficients, place, scores, table))
        estimate = estimate_link(working, equation, coefficients)
        bread = Bread.of(estimate, fit_spline(bin_rows(working, coefficients), equation.family))
        if bread.distance() <= tolerance:
            return Stacked(estimate, table)
        chart = Chart.at(estimate)
        step = chart.along(bread.inverse @ chart.free_score(estimate.gradient))
        coefficients = normalised(coefficients - step)
    return None


def _with_working_outcome(
    coefficients: Tensor, place: tuple[float, float], scores: Tensor, table: Tensor, block: Batch
) -> Batch:
    knot = nearest_knot(block.x.matvec(coefficients), *place)
    return replace(block, y=table.to(block.y)[category_of(block.y, scores), knot])


def _working_table(counts: Tensor, nobs: int, knots: Tensor) -> Tensor:
    """Return the working outcome by category and knot, stretched to run from 0 to 1."""
    chances = probabilities(fit_thresholds(counts, nobs, knots)[2])
    kernel, points = kernel_of(2), knot_points(chances)
    rises = torch.gradient(torch.log(chances + UNSEEN_EVENTS / nobs), dim=1)[0]
    widths = torch.gradient(points)[0][None]
    psi = convolve(rises, _WIDTH, kernel) / convolve(widths, _WIDTH, kernel)
    psi -= (chances * psi).sum(0)
    table = psi + (torch.gradient(chances, dim=1)[0] * psi).sum(0).clamp(min=0).cumsum(0)
    return (table - table.min()) / (table.max() - table.min()).clamp(min=1e-300)
