"""The parametric links, each with the quasi-likelihood that goes with it.

A family needs only its mean to be right (Gourieroux, Monfort and Trognon, 1984), so logit and
probit take fractions, and Poisson takes any outcome that is not negative.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, xlogy
from torch.nn.functional import logsigmoid

_SMALLEST_SHARE = 0.01  # below it logit and Poisson are alike, and Poisson ignores y's units
_LARGEST_LOG = 300.0  # of a Poisson mean, so that its square is still finite


class Family(ABC):
    """``E[y | x] = F(t)`` for a latent index t. The mean lies within ``bounds``."""

    name: ClassVar[str]
    title: ClassVar[str]
    bounds: ClassVar[tuple[float, float]]

    @abstractmethod
    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """F and its first two derivatives."""

    @abstractmethod
    def latent(self, mean: Tensor) -> Tensor:
        """The inverse of F."""

    @abstractmethod
    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Half of each row's deviance, and its first two derivatives in the latent index."""

    def guess(self, y: Tensor, mean: float) -> Tensor:
        """Each row's latent index before the first Newton step, given the outcome's mean."""
        # From 0, Newton's method would move by about 1 a step, or overshoot.
        return self.latent(((y + mean) / 2).clamp(self.bounds[0] + 1e-300, self.bounds[1] - 1e-15))


class _Share(Family):
    bounds = (0.0, 1.0)

    @staticmethod
    def _saturated(y: Tensor) -> Tensor | float:
        """The log-likelihood of a perfect fit."""
        return 0.0 if torch.equal(y * y, y) else xlogy(y, y) + xlogy(1 - y, 1 - y)


class Logit(_Share):
    name = title = "logit"

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = torch.sigmoid(latent)
        density = level * torch.sigmoid(-latent)
        return level, density, density * (1 - 2 * level)

    def latent(self, mean: Tensor) -> Tensor:
        return torch.logit(mean)

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        event, other = torch.sigmoid(latent), torch.sigmoid(-latent)
        loss = (1 - y) * latent - logsigmoid(latent) + self._saturated(y)
        return loss, event * (1 - y) - other * y, event * other


class Probit(_Share):
    name = title = "probit"

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        density = torch.exp(-latent.square() / 2) / math.sqrt(2 * math.pi)
        return torch.special.ndtr(latent), density, -latent * density

    def latent(self, mean: Tensor) -> Tensor:
        return torch.special.ndtri(mean)

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        margins, shares = torch.stack([latent, -latent]), torch.stack([y, 1 - y])
        likelihood = torch.special.log_ndtr(margins)
        hazard = torch.exp(-latent.square() / 2 - likelihood) / math.sqrt(2 * math.pi)
        pulls = shares * hazard
        loss = self._saturated(y) - (shares * likelihood).sum(0)
        return loss, pulls[1] - pulls[0], (pulls * (hazard + margins)).sum(0)


class Poisson(Family):
    name, title, bounds = "poisson", "Poisson", (0.0, math.inf)

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = latent.clamp(max=_LARGEST_LOG).exp()
        return level, level, level

    def latent(self, mean: Tensor) -> Tensor:
        return mean.log()

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = self.mean(latent)[0]
        return level - y + xlogy(y, y) - y * latent, level - y, level


class LeastSquares(Family):
    name, title, bounds = "ols", "least squares", (-math.inf, math.inf)

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return latent, torch.ones_like(latent), torch.zeros_like(latent)

    def latent(self, mean: Tensor) -> Tensor:
        return mean

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        residual = latent - y
        return residual.square() / 2, residual, torch.ones_like(residual)


FAMILIES: dict[str, Family] = {f.name: f for f in (Logit(), Probit(), Poisson(), LeastSquares())}


def natural_bounds(least: float, most: float) -> tuple[float, float]:
    """What an outcome with these extremes is taken to lie within: a share, an amount, or any."""
    return FAMILIES[usual_family(least, most)].bounds


def usual_family(least: float, most: float) -> str:
    """Logit for an outcome within [0, 1], Poisson for one that is never negative, or else OLS."""
    return "ols" if least < 0 else "logit" if _SMALLEST_SHARE < most <= 1 else "poisson"
