"""The paper's variance estimator: Λ and Σ averaged over subsamples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_semiparam.core.linalg import MOST_COLUMNS
from torch_semiparam.core.rows import Rows, draw, is_binary
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.score import Equation, estimate_link
from torch_semiparam.errors import DataError

_MAD_OF_NORMAL = 0.6745
COVARIANCE_STREAM = 1  # in the seed, so that subsamples are drawn apart from minibatches


@dataclass(frozen=True, kw_only=True)
class Variance:
    """How the covariance is estimated; `SubsampleCovariance` describes the fields."""

    subsamples: int | None = None
    size: int = 3000
    robust: bool = True
    outlier_threshold: float | None = 3.0
    seed: int = 0
    vcov: str | None = None

    def __post_init__(self) -> None:
        if (self.subsamples is not None and self.subsamples < 1) or self.size < 2:
            raise ValueError("subsamples must be at least 1, or None for all rows; size at least 2")
        if self.vcov not in (None, "CR1", "CR3"):
            raise DataError(f"vcov must be 'CR1', 'CR3' or None, not {self.vcov!r}")

    @property
    def from_subsamples(self) -> bool:
        """Whether it is the paper's estimator, in one form or another."""
        return self.subsamples is not None or not self.robust

    def check_clusters(self, rows: Rows) -> None:
        """Refuse a kind of clustered errors that does not suit the rows."""
        cluster = rows.probe.cluster
        if self.vcov and cluster is None:
            raise DataError(f"vcov={self.vcov!r} is a kind of clustered errors; pass cluster= too")
        if self.vcov == "CR3" and cluster is not None and cluster.shape[1] == 2:
            raise DataError(
                "vcov='CR3' cannot be combined with strata=, whose design sets the errors"
            )

    def check(self, rows: Rows) -> None:
        """Refuse rows for which this estimator would be wrong."""
        self.check_clusters(rows)
        if not self.from_subsamples:
            return
        for needs, given in (
            ("clustered errors need", rows.probe.cluster),
            ("an ordered outcome needs", rows.categories),
            ("freq_weights and trials need", rows.probe.frequency),
            ("instruments need", rows.first_stage),
        ):
            if given is not None:
                raise DataError(f"{needs} the default covariance: robust, from all rows")
        if rows.probe.x.width > MOST_COLUMNS:
            raise DataError(
                f"the paper's variance takes at most {MOST_COLUMNS:,} columns, and this model has "
                f"{rows.probe.x.width:,}; use the default covariance: robust, from all rows"
            )
        if not self.robust and not is_binary(rows):
            raise DataError("the paper's variance is for a binary outcome; use robust=True")

    def described(self, rows: Rows) -> str:
        """Return the estimator's name, for the summary."""
        kind = "robust" if rows.probe.cluster is None else "clustered"
        kind = kind if self.robust else "the paper's"
        if self.subsamples is None:
            return kind
        return f"{kind}, from {self.subsamples} subsamples of {self.size:,}"


def subsample_covariance(
    rows: Rows, equation: Equation, coefficients: Tensor, variance: Variance
) -> Tensor:
    """Return ``(mean_r Λ_r)⁻¹ (mean_r Σ_r) (mean_r Λ_r)⁻ᵀ / n``: equation (12) of Yao (2023).

    On subsample r, ``Λ_r = mean x ∂Ĝ/∂β'`` and ``Σ_r = mean Ĝ (1 − Ĝ) x̃ x̃'``. With
    ``variance.robust`` they are ``mean Ĝ' x̃ x̃'`` and ``mean (y − Ĝ)² x̃ x̃'``.
    """
    if not variance.robust:  # the total derivative is that of the kernel's ratio alone
        equation = replace(equation, family=None)

    def lambda_and_sigma(number: int) -> Tensor:
        part = rows
        if variance.subsamples is not None:
            part = draw(rows, variance.size, (variance.seed, COVARIANCE_STREAM, number))
        estimate = estimate_link(part, equation, coefficients)
        moments = Moments.of(estimate, estimate.slope, paper=not variance.robust)
        slope = moments.curvature() if variance.robust else moments.total_derivative()
        spread = moments.variance() * (part.count / estimate.total_weight)
        return torch.stack([slope, spread])[:, 1:, 1:]

    (slope, spread), units = _mean_without_outliers(lambda_and_sigma, variance)
    inverse, singular = torch.linalg.inv_ex(slope * units)
    inverse = inverse * units
    return (inverse @ spread @ inverse.T / rows.count).masked_fill_(singular != 0, torch.nan)


def _mean_without_outliers(
    pair: Callable[[int], Tensor], variance: Variance
) -> tuple[Tensor, Tensor]:
    """Return the subsamples' mean (Λ, Σ), and the factors that free them of the columns' units."""
    # Only norms are kept, and outliers are computed again: R matrices may not fit in memory.
    total = pair(0)
    scales = total[1].diagonal().clamp(min=1e-300).rsqrt().where(total[1].diagonal() > 0, 0)
    units = scales * scales[:, None]
    norms = [torch.linalg.matrix_norm(total * units)]
    for number in range(1, variance.subsamples or 1):
        matrices = pair(number)
        total += matrices
        norms.append(torch.linalg.matrix_norm(matrices * units))
    left_out = outliers(torch.stack(norms), variance.outlier_threshold)
    for number in left_out:
        total -= pair(number)
    return total / (len(norms) - len(left_out)), units


def outliers(sizes: Tensor, threshold: float | None) -> list[int]:
    """Return the rows of ``sizes`` over ``threshold`` robust deviations from a column's median."""
    if threshold is None or len(sizes) < 5:
        return []
    deviations = (sizes - sizes.quantile(0.5, dim=0)).abs()
    limits = threshold * deviations.quantile(0.5, dim=0) / _MAD_OF_NORMAL
    return (deviations > limits).any(1).nonzero()[:, 0].tolist()
