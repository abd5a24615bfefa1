"""The parametric links, each with the quasi-likelihood that goes with it.

A family needs only its mean to be right (Gourieroux, Monfort and Trognon, 1984), so logit and
probit take fractions, and Poisson takes any outcome that is not negative.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, xlogy
from torch.nn.functional import logsigmoid

from torch_semiparam.core.host import Array, library

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]

_SMALLEST_SHARE = 0.01  # below it logit and Poisson are alike, and Poisson ignores y's units
_LARGEST_LOG = 300.0  # of a Poisson mean, so that its square is still finite


class Family(ABC):
    """``E[y | x] = F(t)`` for a latent index t. The mean lies within ``bounds``."""

    name: ClassVar[str]
    title: ClassVar[str]
    bounds: ClassVar[tuple[float, float]]

    @abstractmethod
    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return F and its first two derivatives."""

    @abstractmethod
    def latent(self, mean: Tensor) -> Tensor:
        """Return the inverse of F."""

    @abstractmethod
    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return half of each row's deviance, and its two derivatives in the latent index."""

    def guess(self, y: Tensor, mean: float) -> Tensor:
        """Guess each row's latent index before the first Newton step, from y and its mean."""
        return self.latent(self.first_mean(y, mean))

    def first_mean(self, y: Array, mean: float) -> Array:
        """Guess each row's mean as halfway from its outcome to the outcome's ``mean``.

        From a latent index of 0, Newton's method would move by about 1 a step, or overshoot.
        """
        return ((y + mean) / 2).clip(self.bounds[0] + 1e-300, self.bounds[1] - 1e-15)


class Canonical(Family):
    """A family whose half deviance is ``b(t) − y t + saturated(y)``, so that ``F = b'``.

    These can be a link's pilot, which is fitted to binned rows, in NumPy.
    """

    @abstractmethod
    def latent(self, mean: Array) -> Array: ...

    @abstractmethod
    def cumulant(self, latent: np.ndarray) -> Arrays:
        """Return the cumulant b, the mean F and its derivative F'."""

    @abstractmethod
    def saturated(self, y: np.ndarray) -> np.ndarray:
        """Return the term in y alone that makes a perfect fit's deviance 0."""


def _x_log_x(x: np.ndarray) -> np.ndarray:
    return x * np.log(np.maximum(x, 1e-300))


class _Share(Family):
    bounds = (0.0, 1.0)

    @staticmethod
    def _saturated(y: Tensor) -> Tensor | float:
        """Return the log-likelihood of a perfect fit."""
        return 0.0 if torch.equal(y * y, y) else xlogy(y, y) + xlogy(1 - y, 1 - y)


class Logit(_Share, Canonical):
    name = title = "logit"

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = torch.sigmoid(latent)
        density = level * torch.sigmoid(-latent)
        return level, density, density * (1 - 2 * level)

    def latent(self, mean: Array) -> Array:
        return library(mean).log(mean / (1 - mean))

    def cumulant(self, latent: np.ndarray) -> Arrays:
        latent = np.maximum(latent, -_LARGEST_LOG)
        against = np.exp(-latent)
        level = 1 / (1 + against)
        return latent - np.log(level), level, against * level * level

    def saturated(self, y: np.ndarray) -> np.ndarray:
        return _x_log_x(y) + _x_log_x(1 - y)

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


class Poisson(Canonical):
    name, title, bounds = "poisson", "Poisson", (0.0, math.inf)

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = latent.clamp(max=_LARGEST_LOG).exp()
        return level, level, level

    def latent(self, mean: Array) -> Array:
        return library(mean).log(mean)

    def cumulant(self, latent: np.ndarray) -> Arrays:
        level = np.exp(np.minimum(latent, _LARGEST_LOG))
        return level, level, level

    def saturated(self, y: np.ndarray) -> np.ndarray:
        return _x_log_x(y) - y

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        level = self.mean(latent)[0]
        return level - y + xlogy(y, y) - y * latent, level - y, level


class LeastSquares(Canonical):
    name, title, bounds = "ols", "least squares", (-math.inf, math.inf)

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return latent, torch.ones_like(latent), torch.zeros_like(latent)

    def latent(self, mean: Array) -> Array:
        return mean

    def cumulant(self, latent: np.ndarray) -> Arrays:
        return latent * latent / 2, latent, np.ones_like(latent)

    def saturated(self, y: np.ndarray) -> np.ndarray:
        return y * y / 2

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        residual = latent - y
        return residual.square() / 2, residual, torch.ones_like(residual)


FAMILIES: dict[str, Family] = {f.name: f for f in (Logit(), Probit(), Poisson(), LeastSquares())}
PILOTS = {name: family for name, family in FAMILIES.items() if isinstance(family, Canonical)}


def natural_bounds(least: float, most: float) -> tuple[float, float]:
    """Return the bounds of an outcome with these extremes: a share's, an amount's, or none."""
    return FAMILIES[usual_family(least, most)].bounds


def usual_family(least: float, most: float) -> str:
    """Choose logit for an outcome in [0, 1], Poisson for one never negative, or else OLS."""
    return "ols" if least < 0 else "logit" if _SMALLEST_SHARE < most <= 1 else "poisson"
