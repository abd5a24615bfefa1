"""Klein and Spady's weights ``G'(z) / Var(y | z)``, from a rough estimate of the link."""

import torch
from torch import Tensor

from torch_semiparam.core.rows import is_binary
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import isotonic
from torch_semiparam.smoothing.kernels import kernel_of
from torch_semiparam.smoothing.nodes import Grid
from torch_semiparam.smoothing.sums import convolve

_KERNEL = kernel_of(2)
_WIDTHS = [0.2 * 1.4**k for k in range(10)]  # of the bandwidth
_FEW_EVENTS = 5  # in a window; where there are no more, a wider window has half the say
# Probabilities under this many rows of the table count as 0. With fewer, single events shape the
# weights around themselves, and the standard errors come out too small.
UNSEEN_EVENTS = 50


def efficient_weights(estimate: LinkEstimate) -> Tensor:
    """Return ``(2, nodes)``: values of the index, and the weights there, which have mean 1.

    Any weights give a consistent estimate, so the rough link is chosen to be steady, not unbiased:
    a positive kernel, made monotone.
    """
    grid, mass = estimate.nodes, estimate.mass
    if not isinstance(grid, Grid):
        raise ValueError("efficient=True needs the binned smoother; set exact=False")
    cells = estimate.smoother.bandwidth / grid.step

    def smooth(sums: Tensor, width: float) -> Tensor:
        return convolve(sums, width * cells, _KERNEL) / (width * cells)

    width = _rough_width(estimate, cells)
    points, density = grid.points(mass), smooth(mass, width)
    link = isotonic(smooth(estimate.outcome, width) / density, density, points)
    if is_binary(estimate.rows):
        # G' / (G (1 − G)) is the slope of the log-odds, and smoothing that keeps a peak's area.
        least, link = UNSEEN_EVENTS / estimate.equation.count, link.clamp(0, 1)
        log_odds = torch.log((link + least) / (1 - link + least))
        weights = smooth(torch.gradient(log_odds)[0], width)
        # In the tails a few events make the weights jump, and with them the score of a rare level.
        events = estimate.equation.count * mass * link * (1 - link)
        near, far = (convolve(events, k * width * cells, _KERNEL) for k in (1, 4))
        wider = (
            convolve(events * weights, 4 * width * cells, _KERNEL) + events @ weights / events.sum()
        )
        weights = torch.lerp(wider / (far + 1), weights, near / (near + _FEW_EVENTS))
    else:
        squares = torch.zeros_like(mass)
        for block, location in estimate.located():
            residual = block.y - location.read(link[None])
            squares += location.collect(block.weighted(residual.square()), grid.size)[0]
        squares = estimate.rows.group.total(squares) / estimate.total_weight
        # A stretch whose few rows happen to fit well must not take all the weight.
        variance = smooth(squares + 0.05 * squares.sum() * mass, 4 * width)
        weights = (smooth(mass * torch.gradient(link)[0], 4 * width) / variance).nan_to_num(0, 0, 0)
    weights = weights.clamp(min=1e-3 * weights @ mass)
    return torch.stack([points, weights / (weights @ mass)])


def _rough_width(estimate: LinkEstimate, cells: float) -> float:
    """Choose the rough link's width, as a share of the bandwidth, by Mallows' criterion.

    Weights that follow the noise would also follow the noise in Ĝ', and so shrink the standard
    errors without making the estimate any better.
    """
    mass, outcome = estimate.mass, estimate.outcome
    count = estimate.equation.count
    risks = []
    for width in _WIDTHS:
        density, smoothed = convolve(torch.stack([mass, outcome]), width * cells, _KERNEL)
        fit = smoothed / density.clamp(min=1e-300)
        freedom = (0.75 * mass / density.clamp(min=1e-300)).sum()
        risks.append(float(estimate.squared_error(fit) * (1 + 2 * freedom / count)))
    # That suits the link. Its slope is noisier, and needs more smoothing unless the index explains
    # a great deal; where it does, sharp weights are what gains efficiency.
    least = max(min(risks), 1e-300)
    explained = count * (float(estimate.mean_square - outcome.sum() ** 2) / least - 1)
    return _WIDTHS[risks.index(min(risks))] * min(1.5, max(0.45, 8 / max(explained, 1) ** 0.25))
