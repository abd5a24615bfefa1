"""Newton's method for a generalised linear model: start values, baselines and first stages."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import DenseGram, Gram, gram_sum
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.newton import compiled_sums

_MOST_STEPS = 30  # Newton's method needs under ten, unless there is no maximum
# Under separation the gain vanishes while each step still moves some latent index by about 1.
_SETTLED = 0.5
_INEXACT = 1e-3  # a step's error, where levels are absorbed; the next step makes up for it


@dataclass(frozen=True)
class ParametricFit:
    """Coefficients of the centred columns with the intercept last, and the curvature there.

    Attributes:
        drift: the last Newton step, if the steps never shrank: the direction of a separation.
        loss: half the mean deviance.
        dispersion: Pearson's, the variance of y over the one that the family assumes.
    """

    family: str
    coefficients: Tensor
    hessian: Gram
    loss: float
    dispersion: float
    total_weight: float
    drift: Tensor | None


def latent_index(x: Design, coefficients: Tensor, centre: Tensor) -> Tensor:
    offset = coefficients[-1] - centre @ coefficients[: len(centre)]
    return x.matvec(coefficients[:-1]).add_(offset)


def fit_parametric(
    rows: Rows,
    family: str,
    centre: Tensor,
    *,
    tolerance: float,
    start: Tensor | None = None,
    usable: Callable[[Batch], Tensor] | None = None,
) -> ParametricFit:
    """Iteratively reweighted least squares (Nelder and Wedderburn, 1972), one pass a step.

    Args:
        family: ``"logit"``, ``"probit"``, ``"poisson"`` or ``"ols"``.
        tolerance: stop at a step of this many standard errors.
        usable: which rows of a block count.
    """
    width, linear = rows.probe.x.width, family == "ols"
    coefficients = centre.new_zeros(width + 1) if start is None else start.clone()
    step, best = torch.zeros_like(coefficients), math.inf
    mean = None
    if start is None and not linear:
        mean = float(rows.total(lambda b: b.weighted(b.y).sum()) / rows.total(Batch.total_weight))
    for _ in range(_MOST_STEPS):
        sums = _sums(rows, family, centre, coefficients, usable, mean)
        loss, total_weight = sums.loss, sums.total_weight
        if not loss <= best + 1e-12 * abs(best) and best < math.inf:
            step /= 2
            coefficients += step
            continue
        hessian, dispersion = sums.hessian, sums.dispersion
        step = hessian.solve(sums.gradient, 1e-10 if linear or mean else _INEXACT)
        coefficients -= step
        if mean is not None:  # that step began at each row's own guess, not at any coefficients
            mean = None
            continue
        best, gain = loss, float(step @ sums.gradient)
        if linear:
            best = max(loss - gain / 2, 0.0)
            dispersion = 2 * best
        # Rounding leaves a perfect fit some gain, and no dispersion to measure it by.
        noise = (
            max(dispersion, 1e-16 * float(hessian.diagonal()[-1]))
            if family == "poisson"
            else min(max(dispersion, 1e-16), 1.0)
        )
        if linear or (
            gain * rows.count < tolerance**2 * noise
            and _longest(rows, step, centre, usable) < _SETTLED
        ):
            return ParametricFit(
                family, coefficients, hessian, best, dispersion, total_weight, None
            )
    return ParametricFit(family, coefficients, hessian, best, dispersion, total_weight, -step)


@dataclass(frozen=True)
class _Sums:
    """Means over the rows, at one set of coefficients."""

    loss: float
    gradient: Tensor
    hessian: Gram
    dispersion: float
    total_weight: float

    @classmethod
    def of(cls, totals: Tensor, gradient: Tensor, hessian: Gram) -> _Sums:
        loss, squares, curvature, total = totals.tolist()
        return cls(loss / total, gradient / total, hessian, squares / max(curvature, 1e-300), total)


def _sums(
    rows: Rows,
    family: str,
    centre: Tensor,
    coefficients: Tensor,
    usable: Callable[[Batch], Tensor] | None,
    mean: float | None,
) -> _Sums:
    """One pass. Given the outcome's ``mean``, it expands the loss about the family's guess."""
    if compiled := compiled_sums(rows, family, centre, coefficients, usable, mean):
        hessian, gradient, totals = map(rows.group.total, compiled)
        return _Sums.of(totals, gradient, DenseGram(hessian.div_(totals[-1])))
    gram, gradient, totals = gram_sum(rows), torch.zeros_like(coefficients), centre.new_zeros(4)
    for block in rows.blocks():
        latent, weight = latent_index(block.x, coefficients, centre), block.row_weights()
        if usable:
            weight, latent = weight * (kept := usable(block)), latent * kept
        about = latent if mean is None else FAMILIES[family].guess(block.y, mean)
        losses, first, second = FAMILIES[family].derivatives(about, block.y)
        squares = (first * weight) @ first
        first = weight * (first if mean is None else first + second * (latent - about))
        x, second = block.x.shifted(centre), second * weight
        gram.add(x, second)
        gradient += torch.cat([x.rmatvec(first), first.sum()[None]])
        totals += torch.stack([losses @ weight, squares, second.sum(), weight.sum()])
    gradient, totals = map(rows.group.total, (gradient, totals))
    return _Sums.of(totals, gradient, gram.total(rows.group, float(totals[-1])))


def _longest(
    rows: Rows, step: Tensor, centre: Tensor, usable: Callable[[Batch], Tensor] | None
) -> float:
    """The most that ``step`` moves any usable row's latent index."""
    longest = 0.0
    for block in rows.blocks():
        moves = latent_index(block.x, step, centre).abs_()
        longest = max(longest, float((moves * usable(block) if usable else moves).max()))
    return max(rows.group.gather(longest))
