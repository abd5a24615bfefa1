"""One pass of Newton's method for a GLM, as a compiled loop. Its twin is `glm._sums`."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiparam.core import fused
from torch_semiparam.core.design import finish_gram
from torch_semiparam.core.gram import absorbs
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.parametric.families import FAMILIES

_FAMILIES = ("logit", "poisson", "ols")  # as the loop numbers them


def compiled_sums(
    rows: Rows,
    family: str,
    centre: Tensor,
    coefficients: Tensor,
    usable: Callable[[Batch], Tensor] | None,
    mean: float | None,
) -> tuple[Tensor, Tensor, Tensor] | None:
    """This process's sums, or None if the loop does not suit the rows.

    They are the Hessian and the gradient for ``[X − centre, 1]``, and the totals of the loss, its
    squared derivative, its curvature and the weights.
    """
    if family not in _FAMILIES or absorbs(rows):
        return None
    # Every process must choose alike, so the count is that of a mean share.
    if not (loops := fused.loops_over(rows.probe.x, count=rows.count // rows.group.size)):
        return None
    size, slopes = len(coefficients), coefficients.clone()
    slopes[-1] = 0
    intercept = float(coefficients[-1] - centre @ coefficients[: len(centre)])
    shared = _FAMILIES.index(family), slopes.numpy(), intercept, fused.vector(centre)
    shapes = (size, size), (2, size + 1), (3,)
    found = [centre.new_zeros(shape) for shape in shapes]
    for block in rows.blocks() if usable else rows.spans():
        weight = block.weighted(usable(block).double()) if usable else block.weight
        guess = None if mean is None else FAMILIES[family].guess(block.y, mean)
        by_row = [*fused.arrays(block.x), *map(fused.vector, (block.y, weight, guess))]
        own = fused.over_rows(loops.newton, by_row, shared, *shapes, effort=5)
        found = [total + part for total, part in zip(found, own, strict=True)]
    hessian, sums, (loss, squares, total) = found
    gradient, last = torch.cat([sums[:, :-2], sums[:, -1:]], 1)  # without the baseline's
    hessian[:-1, :-1] = finish_gram(hessian)
    hessian[-1] = hessian[:, -1] = last
    return hessian, gradient, torch.stack([loss, squares, last[-1], total])
