"""The passes over the rows that a generalised linear model is fitted by."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.gram import DenseGram, Gram, absorbs
from torch_semiparam.core.gram_sums import gram_sum
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.parametric.families import Family
from torch_semiparam.parametric.ridge import Ridge, RidgeGram

RowMask = Callable[[Batch], Tensor]
Guess = Callable[[Batch], Tensor]  # each row's latent index, before there are any coefficients

# A row's curvature underflows in the link's tails, and a level of such rows would divide by it.
_LEAST_CURVATURE = 1e-30
_COMPILED = ("logit", "poisson", "ols")  # as the loop numbers them


def latent_index(x: Design, coefficients: Tensor, centre: Tensor) -> Tensor:
    """Compute ``[X − centre, 1] @ coefficients``, without centring the rows."""
    offset = coefficients[-1] - centre @ coefficients[: len(centre)]
    return x.matvec(coefficients[:-1]).add_(offset)


def largest_move(rows: Rows, step: Tensor, centre: Tensor, usable: RowMask | None) -> float:
    """Return the most that ``step`` moves any usable row's latent index."""
    longest = 0.0
    for block in rows.blocks():
        moves = latent_index(block.x, step, centre).abs_()
        longest = max(longest, float((moves * usable(block) if usable else moves).max()))
    return max(rows.group.gather(longest))


@dataclass(frozen=True)
class NewtonSums:
    """Means over the rows, at one set of coefficients."""

    loss: float
    gradient: Tensor
    hessian: Gram
    curvature: float
    dispersion: float
    total_weight: float

    @classmethod
    def of(cls, totals: Tensor, gradient: Tensor, hessian: Gram) -> NewtonSums:
        loss, squares, curvature, total = totals.tolist()
        dispersion = squares / max(curvature, 1e-300)
        return cls(loss / total, gradient / total, hessian, curvature / total, dispersion, total)


def newton_sums(
    rows: Rows,
    family: Family,
    centre: Tensor,
    coefficients: Tensor,
    usable: RowMask | None,
    guess: Guess | None,
    ridge: Ridge | None,
) -> NewtonSums:
    """Sum the loss and its derivatives; about the ``guess``, if there is one."""
    if ridge is None and (
        compiled := _compiled_sums(rows, family.name, centre, coefficients, usable, guess)
    ):
        hessian, gradient, totals = map(rows.group.total, compiled)
        return NewtonSums.of(totals, gradient, DenseGram(hessian.div_(totals[-1])))
    floor = _LEAST_CURVATURE if family.bounds == (0, 1) else 0.0
    gram = gram_sum(rows) if ridge is None else RidgeGram(ridge)
    gradient, totals = torch.zeros_like(coefficients), centre.new_zeros(4)
    if ridge is not None:
        gradient += ridge.sizes * coefficients
        totals[0] = gradient @ coefficients / 2

    def terms(block: Batch) -> tuple[Design, Tensor, Tensor, Tensor]:
        latent, weight = latent_index(block.x, coefficients, centre), block.row_weights()
        if usable:
            weight, latent = weight * (kept := usable(block)), latent * kept
        about = latent if guess is None else guess(block)
        losses, first, second = family.derivatives(about, block.y)
        squares = (first * weight) @ first
        first = weight * (first if guess is None else first + second * (latent - about))
        x = block.x.shifted(centre) if centre.any() else block.x
        second = second.clamp(min=floor) * weight
        sums = torch.stack([losses @ weight, squares, second.sum(), weight.sum()])
        return x, second, torch.cat([x.rmatvec(first), first.sum()[None]]), sums

    for x, curvature, pull, sums in rows.each(terms, rows.blocks()):
        gram.add(x, curvature)
        gradient += pull
        totals += sums
    gradient, totals = map(rows.group.total, (gradient, totals))
    return NewtonSums.of(totals, gradient, gram.total(rows.group, float(totals[-1])))


def _compiled_sums(
    rows: Rows,
    family: str,
    centre: Tensor,
    coefficients: Tensor,
    usable: RowMask | None,
    guess: Guess | None,
) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return this process's sums from the compiled loop, or None if it does not suit.

    They are the Hessian and the gradient for ``[X − centre, 1]``, and the totals of the loss, its
    squared derivative, its curvature and the weights.
    """
    if family not in _COMPILED or absorbs(rows):
        return None
    loops = fused.loops_over(rows.probe.x, count=len(rows))
    if not all(rows.group.gather(loops is not None)):  # every process must choose alike
        return None
    size, slopes = len(coefficients), coefficients.clone()
    slopes[-1] = 0
    intercept = float(coefficients[-1] - centre @ coefficients[: len(centre)])
    shared = _COMPILED.index(family), slopes.numpy(), intercept, fused.vector(centre)
    shapes = (size, size), (2, size + 1), (3,)
    found = [centre.new_zeros(shape) for shape in shapes]
    for block in rows.blocks() if usable else rows.spans():
        weight = block.weighted(usable(block).double()) if usable else block.weight
        about = None if guess is None else guess(block)
        by_row = [*fused.arrays(block.x), *map(fused.vector, (block.y, weight, about))]
        own = fused.over_rows(loops.newton, by_row, shared, *shapes, effort=5)
        found = [total + part for total, part in zip(found, own, strict=True)]
    hessian, sums, (loss, squares, total) = found
    gradient, last = torch.cat([sums[:, :-2], sums[:, -1:]], 1)  # without the baseline's
    hessian[:-1, :-1] = finish_gram(hessian)
    hessian[-1] = hessian[:, -1] = last
    return hessian, gradient, torch.stack([loss, squares, last[-1], total])
