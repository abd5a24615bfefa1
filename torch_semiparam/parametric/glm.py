"""Logit, probit and least squares on rows: the start values, and the parametric baselines."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.linalg import solver_of
from torch_semiparam.core.rows import Batch, Rows

_MOST_STEPS = 30


@dataclass(frozen=True)
class ParametricFit:
    """Coefficients of the centred columns with the intercept last, and the curvature there.

    Attributes:
        drift: the last Newton step, if the steps never shrank: the direction of a separation.
        loss: the mean negative log-likelihood, or half the mean squared residual.
    """

    family: str
    coefficients: Tensor
    hessian: Tensor
    loss: float
    total_weight: float
    drift: Tensor | None


def latent_index(x: Design, coefficients: Tensor, centre: Tensor) -> Tensor:
    offset = coefficients[-1] - centre @ coefficients[: len(centre)]
    return x.matvec(coefficients[:-1]).add_(offset)


def derivatives(family: str, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's loss, and its first two derivatives in the latent index."""
    if family == "linear":
        residual = latent - y
        return residual.square() / 2, residual, torch.ones_like(y)
    side = 2 * y - 1
    margin = side * latent
    if family == "logit":
        miss = torch.sigmoid(-margin)
        return -torch.nn.functional.logsigmoid(margin), -side * miss, miss * (1 - miss)
    likelihood = torch.special.log_ndtr(margin)
    hazard = torch.exp(-margin.square() / 2 - likelihood) / math.sqrt(2 * math.pi)
    return -likelihood, -side * hazard, hazard * (hazard + margin)


def add_bordered(out: Tensor, border: Tensor, x: Design, weight: Tensor) -> None:
    """Add the cross-products of ``[X, 1]``: `Design.add_gram`'s part and the last column."""
    x.add_gram(out, weight)
    border[:-1] += x.rmatvec(weight)
    border[-1] += weight.sum()


def bordered(sums: Tensor, border: Tensor) -> Tensor:
    matrix = pad(finish_gram(sums), (0, 1, 0, 1))
    matrix[-1] = matrix[:, -1] = border
    return matrix


def fit_parametric(
    rows: Rows,
    family: str,
    centre: Tensor,
    *,
    tolerance: float,
    start: Tensor | None = None,
    usable: Callable[[Batch], Tensor] | None = None,
) -> ParametricFit:
    """Newton's method, until a step is ``tolerance`` standard errors long; one pass a step.

    Args:
        usable: which rows of a block count.
    """
    width = rows.probe.x.width
    coefficients = centre.new_zeros(width + 1) if start is None else start.clone()
    step, best = torch.zeros_like(coefficients), math.inf
    for _ in range(_MOST_STEPS):
        gram = centre.new_zeros(width + 1, width + 1)
        border, gradient = centre.new_zeros(2, width + 1)
        totals = centre.new_zeros(2)
        for block in rows.blocks():
            weight = block.weighted(usable(block).double()) if usable else block.row_weights()
            latent = latent_index(block.x, coefficients, centre)
            losses, first, second = derivatives(family, latent, block.y)
            x, first = block.x.shifted(centre), first * weight
            add_bordered(gram, border, x, second * weight)
            gradient += torch.cat([x.rmatvec(first), first.sum()[None]])
            totals += torch.stack([losses @ weight, weight.sum()])
        gram, border, gradient, totals = map(rows.group.total, (gram, border, gradient, totals))
        loss, total_weight = float(totals[0] / totals[1]), float(totals[1])
        if not loss <= best * (1 + 1e-12):
            step /= 2
            coefficients += step
            continue
        best, hessian = loss, bordered(gram, border) / total_weight
        step = solver_of(hessian)(gradient / total_weight)
        coefficients -= step
        gain = float(step @ gradient) / total_weight
        if family == "linear":
            best = max(loss - gain / 2, 0.0)
        # Under separation the gain vanishes while the steps stay long, so both are looked at.
        if family == "linear" or (
            gain * rows.count < tolerance**2 and _longest(rows, step, centre, usable) < 0.5
        ):
            return ParametricFit(family, coefficients, hessian, best, total_weight, None)
    return ParametricFit(family, coefficients, hessian, best, total_weight, -step)


def _longest(
    rows: Rows, step: Tensor, centre: Tensor, usable: Callable[[Batch], Tensor] | None
) -> float:
    """The most that ``step`` moves any usable row's latent index."""
    longest = 0.0
    for block in rows.blocks():
        moves = latent_index(block.x, step, centre).abs_()
        longest = max(longest, float((moves * usable(block) if usable else moves).max()))
    return max(rows.group.gather(longest))
