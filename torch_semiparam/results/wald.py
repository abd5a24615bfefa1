"""Tests and intervals from an estimate and its covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from torch_semiparam.errors import DataError

SINGULAR = 1e-12  # an eigenvalue's share of the largest, below which it is rounding


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A χ² test of the hypothesis ``null``.

    With a finite ``denominator_df``, as for a survey or few clusters, ``statistic / df`` is
    compared with the F distribution instead.
    """

    null: str
    statistic: float
    df: int
    denominator_df: float = math.inf

    @property
    def pvalue(self) -> float:
        if math.isfinite(self.denominator_df):
            return float(
                scipy.special.fdtrc(self.df, self.denominator_df, self.statistic / self.df)
            )
        return float(scipy.special.chdtrc(self.df, self.statistic))

    def _figures(self) -> str:
        pvalue = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        if math.isfinite(self.denominator_df):
            degrees = f"{self.df}, {round(self.denominator_df, 1):g}"
            return f"F({degrees}) = {self.statistic / self.df:,.2f}, {pvalue}"
        return f"chi2({self.df}) = {self.statistic:,.2f}, {pvalue}"

    def __repr__(self) -> str:
        if math.isnan(self.statistic):
            return f"The hypothesis that {self.null} cannot be tested: its covariance is singular."
        verdict = "rejected" if self.pvalue < 0.05 else "not rejected"
        return f"The hypothesis that {self.null} is {verdict} at the 5% level: {self._figures()}."


def critical_value(alpha: float, df: Any = math.inf) -> Any:
    """Return the standard errors on either side of a ``1 − alpha`` interval, under t(``df``)."""
    if not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1, as 0.05 for 95%; not {alpha!r}")
    if np.isinf(df).all():
        return float(-scipy.special.ndtri(alpha / 2))
    values = -scipy.special.stdtrit(df, alpha / 2)
    return values if np.ndim(values) else float(values)


def tested(value: Any, error: Any, alpha: float, df: Any = math.inf) -> dict[str, Any]:
    """Return the two-sided ``pvalue`` for 0, and the ``lower`` and ``upper`` ends."""
    z, half = -abs(value / error), critical_value(alpha, df) * error
    pvalue = 2 * (scipy.special.ndtr(z) if np.isinf(df).all() else scipy.special.stdtr(df, z))
    return {"pvalue": pvalue, "lower": value - half, "upper": value + half}


def joint_test(null: str, gap: np.ndarray, covariance: np.ndarray, df: float) -> HypothesisTest:
    """Test that the mean of ``gap`` is 0, by ``gap' V⁻ gap``. What others imply counts once."""
    errors = np.sqrt(covariance.diagonal()).clip(1e-150)
    variances, directions = np.linalg.eigh(covariance / errors / errors[:, None])
    along, kept = gap / errors @ directions, variances > SINGULAR * len(gap) * variances[-1]
    if not kept.any() or np.linalg.norm(along[~kept]) > 1e-5 * np.linalg.norm(along):
        raise DataError(
            f"the covariance of these {len(gap):,} constraints is singular, as when there are too "
            "few clusters or the term is nested in them; test fewer at a time"
        )
    statistic = (along[kept] ** 2 / variances[kept]).sum()
    return HypothesisTest(null, float(statistic), int(kept.sum()), float(df))
