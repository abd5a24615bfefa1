"""Klein and Spady's weights ``G'(z) / Var(y | z)``, from a pilot estimate of the link."""

import torch
from torch import Tensor

from torch_semiparam.core.rows import is_binary
from torch_semiparam.nn.nodes import Grid, convolve
from torch_semiparam.nn.score import Survey
from torch_semiparam.nn.spline import isotonic

_NARROW = 0.2  # of the bandwidth: the weights peak where the link leaves 0, and need the detail
_UNSEEN_EVENTS = 10  # probabilities below this many rows in the table cannot be told from 0


def efficient_weights(survey: Survey) -> Tensor:
    """``(2, nodes)``: values of the index, and the weights there, which have mean 1.

    Any weights give a consistent estimate, so the pilot is chosen to be steady, not unbiased: a
    positive kernel, made monotone.
    """
    grid, mass = survey.nodes, survey.mass
    if not isinstance(grid, Grid):
        raise ValueError("efficient=True needs the binned smoother; set exact=False")
    cells = survey.smoother.bandwidth / grid.step

    def smooth(sums: Tensor, width: float) -> Tensor:
        return convolve(sums, width * cells, 2) / (width * cells)

    points, density = grid.points(mass), smooth(mass, _NARROW)
    link = isotonic(smooth(survey.outcome, _NARROW) / density, density, points)
    if is_binary(survey.rows):
        # G' / (G (1 − G)) is the slope of the log-odds, and smoothing that keeps a peak's area.
        least, link = _UNSEEN_EVENTS / survey.equation.count, link.clamp(0, 1)
        log_odds = torch.log((link + least) / (1 - link + least))
        weights = smooth(torch.gradient(log_odds)[0], _NARROW)
    else:
        squares = torch.zeros_like(mass)
        for block, location in survey.located():
            residual = block.y - location.read(link[None])
            squares += location.collect(block.weighted(residual.square()), grid.size)[0]
        squares = survey.rows.group.total(squares) / survey.total_weight
        # A stretch whose few rows happen to fit well must not take all the weight.
        variance = smooth(squares + 0.05 * squares.sum() * mass, 1.0)
        weights = (smooth(mass * torch.gradient(link)[0], 1.0) / variance).nan_to_num(0, 0, 0)
    weights = weights.clamp(min=1e-3 * weights @ mass)
    return torch.stack([points, weights / (weights @ mass)])
