"""A score test of a parametric link against other links.

The parametric model is fitted, and three functions of its index t are tried as further regressors.
(A Hausman contrast with the semiparametric fit will not do: under a true logit both are efficient,
and their difference has no variance to be measured against.)

Only the mean is under test. A binary outcome's variance follows from it; any other's is taken from
the residuals (Wooldridge, 1991), so overdispersion and heteroskedasticity cause no rejection.
"""

from __future__ import annotations

import math
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import absorbs
from torch_semiparam.core.gram_sums import bordered_sums
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Batch, Rows, is_binary
from torch_semiparam.errors import DataError
from torch_semiparam.estimands.bands import row_products
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.glm import fit_parametric
from torch_semiparam.parametric.passes import latent_index
from torch_semiparam.variance.sampling import Sampling, variance_of_sum

_DEGREES = (2, 3, 4)  # the powers that are tried, as in Ramsey's RESET
_MOST_LEVERAGE = 0.75  # a row alone in its level has leverage 1, and no residual to scale
_DRAWS = 32  # their noise adds under 1% to the score's variance, even at four rows a level


def _information(family: str, latent: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``F'² / V(F)``, with V the family's variance function, and ``F'' / F'``."""
    if family == "ols":
        return torch.ones_like(latent), torch.zeros_like(latent)
    if family == "poisson":
        return FAMILIES[family].mean(latent)[0], torch.ones_like(latent)
    if family == "logit":
        return torch.sigmoid(latent) * torch.sigmoid(-latent), -torch.tanh(latent / 2)
    tails = torch.special.log_ndtr(latent) + torch.special.log_ndtr(-latent)
    return torch.exp(-latent.square() - tails) / (2 * math.pi), -latent


class _Alternative:
    """The parametric fit, and the part of each added function that it cannot mimic."""

    def __init__(self, rows: Rows, family: str, known_variance: bool) -> None:
        self.family, self.centre = family, rows.probe.x.dense.median(0).values
        self.fit = fit_parametric(rows, family, self.centre, tolerance=1e-3)
        if self.fit.drift is not None:
            raise DataError(
                f"{family} has no maximum likelihood here, because some rows are predicted "
                "perfectly, so it cannot be tested; drop the covariate that separates them"
            )
        self.rows = rows
        # Each level's effect is fitted to its own rows' noise, which biases the score by about
        # levels / √n of its deviation. Only a known variance lets that be corrected; without one,
        # the added functions leave those effects out, as in Wooldridge (1999).
        self.with_levels = known_variance or rows.probe.x.levels <= math.sqrt(rows.nobs) / 2
        total, first, second = rows.total(self._moments)
        self.location = first / total
        self.scale = (second / total - self.location**2).sqrt()
        self.projection = self._solve(rows.total(self._with_columns))

    def _solve(self, sums: Tensor) -> Tensor:
        return self.fit.hessian.solve(sums.T).T / self.fit.total_weight

    def latent(self, block: Batch) -> Tensor:
        return latent_index(block.x, self.fit.coefficients, self.centre)

    def _argument(self, block: Batch, latent: Tensor) -> Tensor:
        if self.with_levels:
            return latent
        return (block.x.dense - self.centre) @ self.fit.coefficients[: len(self.centre)]

    def _moments(self, block: Batch) -> Tensor:
        latent = self.latent(block)
        weight = block.weighted(_information(self.family, latent)[0])
        t = self._argument(block, latent)
        return torch.stack([weight.sum(), weight @ t, weight @ t.square()])

    def _added(self, block: Batch, latent: Tensor) -> Tensor:
        # Bounded: with powers of t itself, a few rows in the tails would decide the test.
        standard = (self._argument(block, latent) - self.location) / self.scale
        bounded = torch.erf(standard / math.sqrt(2))
        return torch.stack([bounded**degree for degree in _DEGREES])

    def _with_columns(self, block: Batch) -> Tensor:
        latent, x = self.latent(block), block.x.shifted(self.centre)
        curvature = block.weighted(FAMILIES[self.family].derivatives(latent, block.y)[2])
        return bordered_sums(x, self._added(block, latent) * curvature)

    def residualised(self, block: Batch, latent: Tensor) -> Tensor:
        """Return the added functions less their weighted projection on the model's columns."""
        mimicked = [latent_index(block.x, row, self.centre) for row in self.projection]
        return self._added(block, latent) - torch.stack(mimicked)

    def noise(self, x: Design) -> Tensor:
        """Return the variance of each row's fitted t, at unit weights."""
        if absorbs(self.rows):
            squares = (latent_index(x, draw, self.centre).square_() for draw in self._draws)
            return reduce(Tensor.add_, squares) / _DRAWS
        square, intercept = pad(self._inverse[:-1, :-1], (0, 1, 0, 1)), self._inverse[:, -1:]
        with_intercept = pad(intercept[:-1], (0, 0, 0, 1))
        quadratic, linear = row_products(x.shifted(self.centre), square, with_intercept)
        return quadratic + 2 * linear[:, 0] + intercept[-1]

    @cached_property
    def _inverse(self) -> Tensor:
        return inverse_of(self.fit.hessian.matrix()) / self.fit.total_weight

    @cached_property
    def _draws(self) -> Tensor:
        """Random vectors whose covariance is the inverse information matrix.

        They stand in for it where it is too large to form (Kline, Saggio and Sølvsten, 2020).
        """
        generator = torch.Generator().manual_seed(self.rows.group.rank)

        def sums(block: Batch) -> Tensor:
            second = FAMILIES[self.family].derivatives(self.latent(block), block.y)[2]
            signs = torch.randint(2, (_DRAWS, len(block)), generator=generator).to(second) * 2 - 1
            return bordered_sums(
                block.x.shifted(self.centre), signs * block.weighted(second).sqrt()
            )

        return self._solve(self.rows.total(sums))


@torch.no_grad()
def score_test(rows: Rows, family: str, few_clusters: bool) -> tuple[float, int, float]:
    """Return the score test of ``family``: a statistic and two degrees of freedom.

    The statistic is χ²(q), and the last is infinite. With ``few_clusters`` it is q times an F: for
    a variance with d degrees of freedom, ``T² (d − q + 1) / (d q)`` is ``F(q, d − q + 1)``
    (Hotelling's T²). A variance from two ways of clustering is no sample covariance, so it has the
    plain ``F(q, d)``.
    """
    exact = family in ("logit", "probit") and is_binary(rows)  # The null gives the variance too.
    alternative, probe = _Alternative(rows, family, exact), rows.probe
    dispersion = 1.0 if exact else alternative.fit.dispersion

    def squared(block: Batch) -> Tensor:
        residual = FAMILIES[family].derivatives(alternative.latent(block), block.y)[1]
        squares = torch.stack([block.row_weights(), block.weighted(residual)]).square()
        return block.counted_once(squares).sum(1)

    of_weights, of_residuals = rows.total(squared)
    typical_weight = of_weights / alternative.fit.total_weight

    def sums(block: Batch) -> Tensor:
        latent = alternative.latent(block)
        residualised = alternative.residualised(block, latent)
        residual = -FAMILIES[family].derivatives(latent, block.y)[1]
        information, bend = _information(family, latent)
        # Noise in t biases the score where F bends; with fixed effects that would pass for misfit.
        noise = alternative.noise(block.x) * typical_weight
        bias = -information * bend * noise * dispersion / 2
        # Weights may depend on the outcome.
        spread = block.counted_once(block.weighted(residual).square())
        if exact and not block.has_sampling_weights:
            spread = block.weighted(information)
        if not exact:  # a fitted residual is smaller than the true one by the row's leverage
            spread = spread / (1 - (information * noise).clamp(max=_MOST_LEVERAGE))
        return torch.cat(
            [
                (residualised @ block.weighted(residual - bias))[None],
                residualised * spread @ residualised.T,
            ]
        )

    def scores(block: Batch) -> Tensor:
        latent = alternative.latent(block)
        residual = block.weighted(FAMILIES[family].derivatives(latent, block.y)[1])
        return (alternative.residualised(block, latent) * residual).T

    totals = rows.total(sums)
    score, variance = totals[0], totals[1:]
    sampling = Sampling.of(rows) if few_clusters else Sampling()
    spare = _spare_clusters(sampling)
    if probe.cluster is not None:
        variance = variance_of_sum(rows, scores)
    if sampling.ways == 1 and sampling.strata is None:
        # Scores that are not centred, as strata's are, cap the statistic at the clusters less 1.
        total = rows.total(lambda block: scores(block).sum(0))
        variance = variance - torch.outer(total, total) / max(spare, 1)
    values, vectors = torch.linalg.eigh(variance.nan_to_num(0.0))
    # An index with few distinct values leaves fewer shapes to try; the functions are at most 1.
    kept = values > 1e-12 * of_residuals
    if not kept.any():
        raise DataError("the index takes too few distinct values for its link to be tested")
    statistic, df = float(((score @ vectors).square() / values)[kept].sum()), int(kept.sum())
    if spare <= df and spare < len(_DEGREES):  # the clusters, and not the index, limit the rank
        return math.nan, df, spare
    if math.isinf(spare) or sampling.ways == 2:
        return statistic, df, spare
    return statistic * (spare - df + 1) / spare, df, spare - df + 1


def _spare_clusters(sampling: Sampling) -> float:
    """Return the clusters less the strata, or less 1; infinite for independent rows."""
    if sampling.strata is not None or not sampling.ways:
        return sampling.degrees_of_freedom
    return min(int(way.count_nonzero()) for way in sampling.weights[: sampling.ways]) - 1.0
