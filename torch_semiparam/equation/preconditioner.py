"""The preconditioner, and distances in units of standard errors."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.score import LinkEstimate


@dataclass(frozen=True)
class Preconditioner:
    """Λ⁻¹ and the coefficients' variances, both zero for a coefficient that is not identified."""

    inverse: Tensor
    variances: Tensor

    @classmethod
    def of(cls, estimate: LinkEstimate) -> Preconditioner:
        """From an estimate of the table or of a sample of it."""
        moments = Moments.of(estimate, rising_slope(estimate))
        curvature, unidentified = moments.free_curvature()
        inverse = inverse_of(curvature).masked_fill_(unidentified, 0)
        variances = ((inverse @ moments.variance()[1:, 1:]) * inverse).sum(1)
        share = estimate.rows.count / estimate.equation.count / estimate.total_weight
        return cls(inverse, (variances * share).clamp(min=0))

    def solve(self, score: Tensor) -> Tensor:
        """``Λ⁻¹ score``."""
        return self.inverse @ score

    def state_dict(self) -> dict[str, Tensor]:
        return {"inverse": self.inverse, "variances": self.variances}

    @classmethod
    def from_state_dict(cls, state: dict[str, Tensor]) -> Preconditioner:
        return cls(state["inverse"], state["variances"])

    def distance(self, score: Tensor) -> float:
        """How far the root is, in standard errors.

        That is the most that one coefficient has to go, or the typical way for combinations of
        them, which can be far better determined than any one.
        """
        known = self.inverse.diagonal() > 0
        if not known.any():
            return 0.0
        step, diagonal = self.inverse @ score, self.inverse.diagonal()[known]
        ratios = self.variances[known] / diagonal
        dispersion = ratios.median().clamp(min=1e-300)
        # A level that a few rows fit exactly has a robust standard error near zero.
        units = (ratios.clamp(min=dispersion / 4) * diagonal).sqrt()
        combined = (step @ score / dispersion / len(diagonal)).abs().sqrt()
        return float(torch.maximum((step[known].abs() / units).max(), combined))


def rising_slope(estimate: LinkEstimate, slope: Tensor | None = None) -> Tensor:
    """Ĝ' held just above zero, so that the curvature is positive whatever the noise."""
    slope = (estimate.slope if slope is None else slope).clamp(min=0)
    return slope.clamp(min=1e-3 * (slope * estimate.smoother.weight) @ estimate.mass)
