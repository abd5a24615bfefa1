"""Coefficients on the normalised covariate's scale, and on one that no single covariate sets.

With b the coefficients, ``c = Cov(x, x'b)`` and ``s² = b'c`` the variance of the index, the
standardised coefficients are ``θ = b / s``. Their Jacobian is ``(I − b c' / s²) / s``, taking the
covariates' covariance as given.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.samples import Part
from torch_semiparam.results.wald import critical_value, tested


def coefficient_table(fit: Fitted, columns: np.ndarray, alpha: float) -> pd.DataFrame:
    """Tabulate ``coef``, ``std_error``, ``z``, ``pvalue``, ``lower`` and ``upper``."""
    return _table(fit, columns, fit.coefficients[columns], fit.std_errors(columns), alpha)


def _table(
    fit: Fitted, columns: np.ndarray, values: np.ndarray, errors: np.ndarray, alpha: float
) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        tests = tested(values, errors, alpha, fit.degrees.of_columns(columns))
        table = np.stack([values, errors, values / errors, *tests.values()], 1)
    return pd.DataFrame(table, fit.names(columns), ["coef", "std_error", "z", *tests], copy=False)


@torch.no_grad()
def index_covariance(fit: Fitted, parts: Iterable[Part]) -> np.ndarray:
    """Compute ``c = Cov(x, x'b)`` from the rows, for a model that did not store it."""
    sums = torch.zeros(2, fit.module.n_features, dtype=torch.float64)
    total = sums.new_zeros(2)
    for block in (part.unseparated().rows for part in parts):
        weights = block.mass * torch.stack([block.index - fit.head.link.location, block.index**0])
        x = block.x.shifted(fit.head.centre)
        sums += torch.stack([x.rmatvec(weight) for weight in weights])
        total += weights.sum(1)
    mean, weight = total.tolist()
    return (sums[0] / weight - sums[1] * mean / weight**2).numpy()


@dataclass(frozen=True)
class Standardized:
    """θ at some columns, the normalised one first, its variances, and its covariances with θ₀."""

    fit: Fitted
    columns: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    with_first: np.ndarray

    @classmethod
    def of(cls, fit: Fitted, columns: np.ndarray, covariance: np.ndarray) -> Standardized:
        """Standardise ``columns`` by the delta method; ``covariance`` is c, for every column."""
        square = float(fit.coefficients @ covariance)
        own = fit.coefficients[columns]
        # The covariances of the coefficients with log s, and its variance.
        cross, of_scale = np.split(fit.covariance_with(covariance / square, columns), [-1])
        variance = np.append(0.0, fit.std_errors(columns)[1:] ** 2)
        variance = variance - 2 * own * cross + own**2 * of_scale
        with_first = own[0] * (own * of_scale - cross)
        scaled = (own / np.sqrt(square), variance.clip(0) / square, with_first / square)
        return cls(fit, columns, *scaled)

    def table(self, alpha: float) -> pd.DataFrame:
        # A lone covariate is the whole index, and has nothing left to estimate.
        errors = np.sqrt(np.where(self.variance > 0, self.variance, np.nan))
        return _table(self.fit, self.columns, self.value, errors, alpha)

    def fieller(self, alpha: float) -> pd.DataFrame:
        """Return the ratios r at which ``θ_j − r |θ₀| = 0`` is not rejected (Fieller, 1954).

        They lie between the roots of ``a r² − 2 b r + c``. Where θ₀ is not itself significant, a is
        negative and the set is unbounded; it is then given as the whole line.
        """
        square = critical_value(alpha, self.fit.degrees.of_columns(self.columns)) ** 2
        first = self.value[0]
        a = first**2 - square * self.variance[0]
        b = np.sign(first) * (self.value * first - square * self.with_first)
        c = self.value**2 - square * self.variance
        with np.errstate(all="ignore"):
            root = np.sqrt((b**2 - a * c).clip(0))
            bounded = np.stack([b - root, b + root]) / a
        ends = np.where(a > 0, bounded, np.outer([-1, 1], np.where(np.isnan(c), np.nan, np.inf))).T
        ends[0] = np.nan
        return pd.DataFrame(ends, pd.Index(self.fit.names(self.columns)), ["lower", "upper"])
