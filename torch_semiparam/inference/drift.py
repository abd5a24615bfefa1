"""Which coefficients move along a stream, and when."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import finish_gram
from torch_semiparam.core.linalg import definite_factor, invert
from torch_semiparam.equation.reference import Reference
from torch_semiparam.equation.reservoir import Reservoir
from torch_semiparam.equation.running import PERIODS, period_length, period_sums

_FALSE_ALARMS = 1e-3  # the share of steady streams that may be said to drift
_FEWEST_ROWS = 50  # that bear on a coefficient on each side, for its change to be about normal
_MOST_INFLATION = 1e4  # of a variance by collinearity, past which a side does not identify it
_MOST_WORK = 2e9  # the cube of the width, times the places at which the stream is split


@dataclass(frozen=True)
class Shift:
    """The free coefficient ``column`` is about ``before`` up to ``row``, and ``after`` from there.

    ``size`` is the change in its standard errors.
    """

    column: int
    row: int
    before: float
    after: float
    size: float


def find_drift(reservoir: Reservoir, fit: Reference, inflation: Tensor) -> list[Shift]:
    """Return each coefficient's most significant change, if it has one, the largest first.

    The stream is split at up to 31 places. On each side one Newton step from the pooled fit,
    ``(Σ s w G' x x')⁻¹ Σ s w (y − G) x``, gives that side's coefficients, with a level and a scale
    of its own for the index. The sides are compared by Wald tests, with Bonferroni's limit.

    Args:
        inflation: for each free coefficient, its clustered variance over its unclustered one.
    """
    if reservoir.rows < _FEWEST_ROWS * len(fit.coefficients):  # too few for two fits
        return []
    sample, beta = reservoir.everything(), fit.coefficients
    origin = reservoir.sums.origin if reservoir.sums else fit.centre
    length, rows = period_length(reservoir.rows), sample.weighted
    residuals = fit.residuals(rows)
    node, residual = residuals.node, residuals.value
    trust, unsummed = fit.trust[node], sample.fitted.isnan()
    left = residual.where(unsummed, sample.fitted - fit.link[node])
    scores = period_sums(replace(residuals, value=left), origin, sample.position, length)
    if reservoir.sums is not None:
        scores += reservoir.sums.periods(length)
    # The noise of all rows' outcomes, and that of the sample's part in the scores.
    squares = trust.square() * (left.square().lerp(residual.square(), sample.chance))
    slopes = rows.weighted(trust * fit.slope[node])
    weights = torch.stack([slopes, rows.weighted(rows.weighted(squares)), slopes * sample.chance])

    excess = math.ceil(math.log2(PERIODS * len(beta) ** 3 / _MOST_WORK))
    stride = min(PERIODS // 2, 1 << max(0, excess))  # periods between two splits
    starts = torch.arange(0, PERIODS + 1, stride).to(sample.position) * length
    edges = torch.searchsorted(sample.position, starts).tolist()
    grams = weights.new_zeros(len(edges) - 1, 2, len(beta) + 2, len(beta) + 2)
    counts = weights.new_zeros(len(edges) - 1, 2, len(beta) + 1)
    for gram, count, (start, stop) in zip(grams, counts, pairwise(edges), strict=True):
        x = rows.x[start:stop]
        x = replace(x, dense=pad(x.dense - origin, (1, 0), value=1.0))
        for out, weight in zip(gram, weights[:2, start:stop], strict=False):
            x.add_gram(out, weight)
        own, x = weights[2, start:stop], x.squared()
        count[0], count[1] = x.rmatvec(own), x.squared().rmatvec(own.square())
    sums = [each.cumsum(0) for each in (scores.view(len(grams), stride, -1).sum(1), grams, counts)]

    places = [k for k, edge in enumerate(edges[1:-1]) if 0 < edge < len(sample)]
    found: dict[int, Shift] = {}
    tests = max(1, len(places) * (len(beta) - 1))
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / tests)
    for k in places:
        early = _side(beta, fit.mean_slope, *(each[k] for each in sums))
        late = _side(beta, fit.mean_slope, *(each[-1] - each[k] for each in sums))
        errors = ((early[1] + late[1]) * inflation).sqrt()
        sizes = ((late[0] - early[0]).abs() / errors).nan_to_num()
        for j in (sizes > limit).nonzero()[:, 0].tolist():
            if j not in found or sizes[j] > found[j].size:
                values = (float(each) for each in (early[2][j], late[2][j], sizes[j]))
                found[j] = Shift(j, int(starts[k + 1]), *values)
    return sorted(found.values(), key=lambda shift: -shift.size)


def _side(beta: Tensor, mean_slope: float, score: Tensor, grams: Tensor, counts: Tensor) -> Tensor:
    """Return the free coefficients' moves on one side, their variances, and their values there.

    All are NaN for a coefficient that the side does not identify. ``grams`` holds the side's
    curvature and meat, and ``counts`` the two sums that give each column's effective rows.
    """
    curvature, meat = (finish_gram(gram) for gram in grams)
    factor = definite_factor(curvature, 1e-9)
    if factor is None:
        return beta.new_full((3, len(beta) - 1), math.nan)
    inverse = invert(*factor)
    known = inverse.diagonal() * curvature.diagonal() < _MOST_INFLATION
    known &= counts[0].square() > _FEWEST_ROWS * counts[1]
    # A change of the normalised coefficient rescales all others.
    to_ratios = (inverse[2:] - torch.outer(beta[1:] / beta[0], inverse[1])) / mean_slope
    moves, robust = to_ratios @ score, (to_ratios @ meat * to_ratios).sum(1)
    # Rows of one outcome have a robust variance near zero.
    usual = (to_ratios @ curvature * to_ratios).sum(1) * meat[0, 0] / curvature[0, 0]
    scale = 1 + inverse[1] @ score / mean_slope / beta[0]
    found = torch.stack([moves, torch.maximum(robust, usual / 2), beta[1:] + moves / scale])
    return found.where(known[2:] & known[1] & (scale > 0), math.nan)
