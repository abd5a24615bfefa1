"""Coordinates for the coefficients that do not depend on which of them is normalised.

The link absorbs the index's scale, so only the direction of β matters. Holding β₀ at ±1 is a poor
way to fix that scale where β₀ is small: the other coefficients run to infinity as it nears 0, and
it can never change sign. A `Chart` holds the index's spread fixed instead.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.equation.guided import GuidedSmoother
from torch_semiparam.equation.score import LinkEstimate


def spread_weights(standardised: Tensor, weight: Tensor) -> Tensor:
    """Return a ψ of mean 0 for which ``Σ weight ψ z`` is a spread of z that ignores far rows."""
    fading = torch.exp(-standardised.square() / 8)
    return fading * (standardised - (weight * fading) @ standardised / (weight @ fading))


@dataclass(frozen=True)
class Chart:
    """The plane ``normal · β = 1`` through ``origin``, on which the index keeps its spread."""

    origin: Tensor
    normal: Tensor

    @classmethod
    def at(cls, estimate: LinkEstimate) -> Chart:
        """Return the chart at the estimate; it holds β₀ fixed if the score depends on doing so."""
        origin, rows = estimate.coefficients, estimate.rows
        if not estimate.is_scale_free:
            return cls(origin, pad(1 / origin[:1], (0, len(origin) - 1)))
        x, own = rows.probe.x, rows.probe.row_weights()
        index = estimate.equation.index(x, origin)
        everyone, weight = map(rows.group.concatenate, (index, own))
        start = sum(rows.group.gather(len(index))[: rows.group.rank])
        assert isinstance(estimate.smoother, GuidedSmoother)
        middle = estimate.smoother.middle
        psi = spread_weights((everyone - middle) / estimate.scale, weight)
        normal = rows.group.total(x.rmatvec(own * psi[start : start + len(index)]))
        return cls(origin, normal / (normal @ origin))

    def scale(self, coefficients: Tensor) -> Tensor:
        """Return the index's spread under ``coefficients``, as a multiple of that at the origin."""
        return self.normal @ coefficients

    def place(self, coefficients: Tensor) -> Tensor:
        """Return the point of the plane that has the direction of ``coefficients``."""
        return coefficients / self.scale(coefficients)

    def free_score(self, gradient: Tensor) -> Tensor:
        """Return a score for all coefficients as one for the free coefficients at the origin."""
        return (gradient - self.normal * (gradient @ self.origin))[1:]

    def along(self, step: Tensor) -> Tensor:
        """Return a step in the free coefficients at the origin as one within the plane."""
        step = pad(step, (1, 0))
        return step - self.origin * (self.normal @ step)


def free_score(estimate: LinkEstimate) -> Tensor:
    """Return the score for the free coefficients, as the search in a chart sets it to 0."""
    return Chart.at(estimate).free_score(estimate.gradient)


def normalised(coefficients: Tensor) -> Tensor:
    """Return ``coefficients`` scaled so that the first is ±1."""
    return coefficients / coefficients[0].abs()
