"""How well a model fits its training rows, from the sums by knot that its link keeps."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.estimands.bands import central_knots, link_points
from torch_semiparam.nn.link import Link
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.glm import fit_parametric
from torch_semiparam.smoothing.table import knot_points


def looks_binary(link: Link, nobs: int) -> bool:
    """Return whether every knot holds a whole number of events; for a fit without a report."""
    events = link.observed * nobs
    whole = bool(((events - events.round()).abs() < 1e-3).all())
    return whole and bool(((link.observed >= 0) & (link.observed <= link.mass + 1e-9)).all())


def _fitted_means(link: Link) -> Tensor:
    """Return G at each knot, and 0 at those without rows, where an exponential may overflow."""
    return link(link_points(link)).where(link.mass > 0, 0.0)


def binary_measures(link: Link) -> dict[str, float]:
    """Return the measures of fit for a binary outcome, by their labels in the summary."""
    fitted = _fitted_means(link)
    events, others = link.observed, link.mass - link.observed
    share = events.sum()
    brier = events @ (1 - fitted).square() + others @ fitted.square()
    chance = fitted.clamp(1e-15, 1 - 1e-15)
    likelihood = events @ chance.log() + others @ (-chance).log1p()
    null = share * share.log() + (1 - share) * (-share).log1p()
    ordered = events @ (others.cumsum(0) - others / 2)
    return {
        "Share of events": float(share),
        "Brier score": float(brier),
        "R² (Efron)": float(1 - brier / (share * (1 - share))),
        "R² (McFadden)": float(1 - likelihood / null),
        "Area under ROC": float(ordered / (share * (1 - share))),
    }


def general_measures(link: Link) -> dict[str, float]:
    """Return the outcome's mean and the spread of the fitted means, for any other outcome."""
    fitted = _fitted_means(link)
    central = link(link_points(link)[central_knots(link, 0.01)])
    spread = link.mass @ (fitted - link.mass @ fitted).square()
    return {
        "Mean outcome": float(link.observed.sum()),
        "Fitted mean, s.d.": float(spread.sqrt()),
        "Fitted mean, 1%": float(central[0]),
        "Fitted mean, 99%": float(central[-1]),
    }


def grouped(link: Link, groups: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the share, mean index, mean fit and mean outcome of near-equal groups of rows."""
    points, mass = link_points(link), link.mass
    group = ((mass.cumsum(0) - mass / 2) * groups).long().clamp(0, groups - 1)
    values = torch.stack([mass, mass * points, mass * link(points), link.observed])
    sums = values.new_zeros(4, groups).index_add_(1, group, values)
    share, index, fitted, observed = sums[:, sums[0] > 0]
    return share, index / share, fitted / share, observed / share


def nearest_parametric(link: Link, family: str, index: Tensor) -> Tensor:
    """Fit a ``family``'s link to the fitted index by maximum likelihood; read it at ``index``."""
    held = link.mass > 0
    standardised, weight = knot_points(link.table)[held, None], link.mass[held]
    means = (link.observed[held] / weight).clamp(*FAMILIES[family].bounds)
    rows = MemoryRows(Batch(Design(standardised), means, weight))
    slope, intercept = fit_parametric(
        rows, family, weight.new_zeros(1), tolerance=1e-6
    ).coefficients
    return FAMILIES[family].mean(intercept + slope * link.standardise(index))[0]
