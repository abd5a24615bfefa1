"""What is read from the links of an ordered outcome: probabilities, and a whole distribution."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_semiparam.estimands.bands import Linearised, link_points
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.smoothing.table import interpolate


class Combination(Linearised):
    """``constant + Σ_j weights_j G_j``, such as a category's probability, as a model of its own."""

    def __init__(self, head: MonotoneIndex, weights: Tensor, constant: float = 0.0) -> None:
        self.head, self.link, thresholds = head, head.link, head.link.thresholds
        assert thresholds is not None
        self.coefficients, self.centre = head.coefficients.detach(), head.centre
        self.points, self.has_motions = link_points(head.link), len(thresholds.knots) > 0
        basis = thresholds.basis
        fit = torch.sigmoid(thresholds.gamma @ basis)
        density = weights[:, None] * fit * (1 - fit)
        self.table = constant + weights @ thresholds.table
        self.rise, self.slope = self._derivative(self.table), self._derivative(weights @ fit)
        self.bend = self._derivative(self.slope)
        if self.has_motions:
            self.basis = (density[:, None] * basis).flatten(0, 1)
        else:  # An ordered logit has an intercept for each threshold, and one slope.
            self.basis = torch.cat([density, density.sum(0, keepdim=True) * basis[1]])
        self.slope_basis = self._derivative(self.basis)
        if self.has_motions:
            self._add_motions()

    @classmethod
    def of_categories(cls, head: MonotoneIndex) -> list[Combination]:
        """Return the probability of each category."""
        assert head.link.thresholds is not None
        count = len(head.link.thresholds.gamma)
        weights = torch.eye(count + 1, dtype=torch.float64).diff(dim=1)
        return [cls(head, own, float(place == 0)) for place, own in enumerate(weights)]

    def _derivative(self, values: Tensor) -> Tensor:
        return torch.gradient(values, spacing=(self.points,), dim=-1)[0]

    def level(self, index: Tensor) -> Tensor:
        return self.read(self.table, index)


def above(head: MonotoneIndex, index: Tensor) -> Tensor:
    """Return ``(J, n)``: each row's chance to lie above each threshold."""
    assert head.link.thresholds is not None
    standardised = head.link.standardise(index)
    return torch.stack([interpolate(table, standardised) for table in head.link.thresholds.table])


def conditional_share(chances: Tensor, shares: Tensor, share: Tensor) -> Tensor:
    """Return each row's chance to lie at or below the value that has this ``share`` of all rows.

    Within a category, a row's outcome is taken to be distributed as those of all rows are.

    Args:
        chances: from `above`.
        shares: ``(J + 1,)``: of all rows, in each category or below it.
    """
    below, edges = _padded(chances, shares)
    place = torch.bucketize(share, edges[1:-1])
    fraction = ((share - edges[place]) / edges.diff()[place]).clamp(0, 1)
    low, high = (below.gather(0, (place + k).expand(1, below.shape[1]))[0] for k in (0, 1))
    return torch.lerp(low, high, fraction)


def marginal_share(chances: Tensor, shares: Tensor, chance: float) -> Tensor:
    """Return the share at which each row's `conditional_share` reaches ``chance``."""
    below, edges = _padded(chances, shares)
    place = (below[1:-1] < chance).sum(0, keepdim=True)
    low, high = below.gather(0, place)[0], below.gather(0, place + 1)[0]
    return torch.lerp(edges[place[0]], edges[place[0] + 1], (chance - low) / (high - low))


def _padded(chances: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    ones = chances.new_ones(1, chances.shape[1])
    return torch.cat([0 * ones, 1 - chances, ones]), torch.cat([shares.new_zeros(1), shares])
