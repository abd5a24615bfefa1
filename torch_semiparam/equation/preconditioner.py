"""The preconditioner, and distances in units of standard errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.gram import GRAM_KINDS, AbsorbedGram, Uncached, absorbs
from torch_semiparam.core.host import host, silent
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.packing import pack, unpack
from torch_semiparam.core.threads import product
from torch_semiparam.equation.absorbed import hat_gram
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.score import LinkEstimate

_INEXACT = 1e-2  # a step's error, where levels are absorbed; the next step makes up for it
# The farthest of many absorbed levels may be this many times as far from the root as a covariate.
# It is typically fifty times as far as the others, and would take half the steps for itself.
_LEVELS_SLACK = 5.0


class Preconditioner(ABC):
    """Solves against Λ, and knows about how large the standard errors are.

    Its ``variances`` are about those of the free coefficients, or of the dense ones only.
    """

    variances: Tensor

    @staticmethod
    def of(estimate: LinkEstimate) -> Preconditioner:
        """Compute it in one pass over the estimate's rows: the table, or a sample of it."""
        if absorbs(estimate.rows):
            return AbsorbedPreconditioner.under(estimate, rising_slope(estimate))
        moments = Moments.of(estimate, rising_slope(estimate), rough=True)
        curvature, unidentified = moments.free_curvature()
        inverse = inverse_of(curvature).masked_fill_(unidentified, 0)
        variances = (product(inverse, moments.variance()[1:, 1:]) * inverse).sum(1)
        share = estimate.rows.nobs / estimate.equation.count / estimate.total_weight
        return DensePreconditioner(inverse, (variances * share).clamp(min=0))

    @staticmethod
    def from_state_dict(state: dict[str, Tensor]) -> Preconditioner:
        if "absorbed" in state:
            return unpack(state["absorbed"], KINDS)
        return DensePreconditioner(state["inverse"], state["variances"])

    @property
    @abstractmethod
    def is_blind(self) -> bool:
        """Whether there is a coefficient on which no row with any weight bears."""

    @abstractmethod
    def solve(self, score: Tensor) -> Tensor:
        """Return ``Λ⁻¹ score``."""

    @abstractmethod
    def distance(self, score: Tensor) -> float:
        """Return how far the root is, in standard errors.

        That is the most that one coefficient has to go, or the typical way for combinations of
        them, which can be far better determined than any one.
        """

    @abstractmethod
    def state_dict(self) -> dict[str, Tensor]: ...


@dataclass(frozen=True)
class DensePreconditioner(Preconditioner):
    """Λ⁻¹ and the coefficients' variances, both zero for a coefficient that is not identified."""

    inverse: Tensor
    variances: Tensor

    @property
    def is_blind(self) -> bool:
        return not self.inverse.diagonal().all()

    def solve(self, score: Tensor) -> Tensor:
        return self.inverse @ score

    def state_dict(self) -> dict[str, Tensor]:
        return {"inverse": self.inverse, "variances": self.variances}

    @silent
    def distance(self, score: Tensor) -> float:
        step, diagonal = host(self.solve(score)), host(self.inverse).diagonal()
        if not (known := diagonal > 0).any():
            return 0.0
        ratios = host(self.variances)[known] / diagonal[known]
        dispersion = np.maximum(np.sort(ratios)[(len(ratios) - 1) // 2], 1e-300)
        # A level that a few rows fit exactly has a robust standard error near zero.
        units = np.maximum(ratios, dispersion / 4) * diagonal[known]
        combined = abs(step @ host(score)) / dispersion / len(ratios)
        return float(np.maximum((np.square(step[known]) / units).max(), combined) ** 0.5)


@dataclass(frozen=True, eq=False)
class AbsorbedPreconditioner(Uncached, Preconditioner):
    """The preconditioner for absorbed levels, which never forms Λ.

    `distance` judges each level by its own score, as if the other coefficients were known.

    Attributes:
        gram: see `hat_gram`.
        squares: the sums of ``r²`` in each level's rows, and last in all rows.
        weight: the total weight of the rows, by which a score is multiplied to give a sum.
        share: of the table that those rows are.
    """

    gram: AbsorbedGram
    squares: Tensor
    weight: float
    share: float

    @classmethod
    def under(cls, estimate: LinkEstimate, slope: Tensor) -> AbsorbedPreconditioner:
        """Compute it in one pass, with ``slope`` for G' at the nodes."""
        share = estimate.rows.nobs / estimate.equation.count
        return cls(*hat_gram(estimate, slope), estimate.total_weight, share)

    @property
    def _dispersion(self) -> float:
        """``Σ r² / Σ w G'``, which turns Λ⁻¹ into a rough covariance."""
        extra = self.gram.extra
        return max(
            float(self.squares[-1] / self.gram.blocks.border[-extra:, -extra:].sum()), 1e-300
        )

    @cached_property
    def variances(self) -> Tensor:  # type: ignore[override]
        inverse = self.gram.schur.border_inverse.diagonal()[1 : self.gram.dense]
        return self._dispersion * self.share * inverse

    @property
    def is_blind(self) -> bool:
        levels = self.gram.blocks.diagonal()[: -len(self.gram.border)]
        return not (levels.all() and self.gram.diagonal()[1 : -self.gram.extra].all())

    def _sums(self, score: Tensor) -> Tensor:
        return pad(score * self.weight, (1, self.gram.extra))

    def solve(self, score: Tensor) -> Tensor:
        return self.gram.solve(self._sums(score), _INEXACT)[1 : len(score) + 1]

    def state_dict(self) -> dict[str, Tensor]:
        return {"absorbed": pack(self, KINDS)}

    def distance(self, score: Tensor) -> float:
        gram, sums = self.gram, self._sums(score).cpu()
        step, blocks = gram.solve(sums, _INEXACT), gram.blocks
        squares = pad(self.squares[:-1], (gram.dense, gram.extra))
        squares[-1] = self.squares[-1]
        dispersion = self._dispersion
        # A level that a few rows fit exactly has a robust standard error near zero.
        levels = slice(0, -len(gram.border))
        least = dispersion / 4 * blocks.diagonal()[levels]
        variances = torch.maximum(gram.inward(squares)[levels], least)
        own = (gram.inward(sums)[levels].square() / variances)[least > 0] / _LEVELS_SLACK**2
        variances = dispersion * gram.schur.border_inverse.diagonal()[: -gram.extra]
        border = (step[gram.border[: -gram.extra]].square() / variances)[variances > 0]
        combined = (step @ sums).abs() / dispersion / len(score)
        return float((torch.cat([own, border, combined[None]]).max() / self.share).sqrt())


KINDS = {**GRAM_KINDS, "preconditioner": AbsorbedPreconditioner}


def rising_slope(estimate: LinkEstimate, slope: Tensor | None = None) -> Tensor:
    """Return Ĝ', or ``slope``, held just above 0, so that noise cannot make Λ indefinite."""
    slope = (estimate.slope if slope is None else slope).clamp(min=0)
    return slope.clamp(min=1e-3 * (slope * estimate.smoother.weight) @ estimate.mass)
