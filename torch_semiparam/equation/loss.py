"""The paper's loss, whose gradient in the index is the residual in the score."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.equation.score import Equation, estimate_link
from torch_semiparam.smoothing.scale import Collapsed


def index_loss(index: Tensor, batch: Batch, equation: Equation, coefficients: Tensor) -> Tensor:
    """Return ``mean_i ∫ w (Ĝ − y_i)``, from the mean index to ``index[i]``.

    ``index`` is ``batch.x @ coefficients`` with its autograd graph; those two are float64. Ĝ is
    held fixed in the gradient.
    """
    with torch.no_grad():
        value, gradient = _evaluate(batch, equation, coefficients)
    return value.to(index.dtype) + (index - index.detach()) @ gradient.to(index.dtype)


def _evaluate(batch: Batch, equation: Equation, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the loss, and its gradient in each row's index."""
    weight = batch.row_weights()
    share = weight / weight.sum().clamp(min=1e-300)
    if not share.any():
        return share.sum(), share
    try:
        estimate = estimate_link(MemoryRows(batch), equation, coefficients)
    except Collapsed:
        # Ĝ is the mean where all rows tie, and this gradient lets a dead encoder come apart.
        return batch.y.new_zeros(()), share * (share @ batch.y - batch.y)

    index = equation.index(batch.x, coefficients)
    location = estimate.nodes.locate(index)
    points, order = estimate.nodes.points(index).sort()
    heights = torch.stack([estimate.weight * estimate.link, estimate.weight])[:, order]
    areas = pad(torch.cumulative_trapezoid(heights, points), (1, 0))
    middle = torch.searchsorted(points, share @ index).clamp(max=len(points) - 1)
    of_link, of_one = location.read((areas - areas[:, middle, None])[:, order.argsort()])
    value = share @ (of_link - batch.y * of_one)
    return value, estimate.index_gradient(batch, location) / estimate.total_weight
