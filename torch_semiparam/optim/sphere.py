"""KMBGD's update for learned features: unit length fixes the scale, as no one feature can."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.linalg import solver_of
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.update import FORGETTING, Update, is_too_small
from torch_semiparam.smoothing.scale import Collapsed

LEARNED_LR = 0.02  # a whole Newton step would put one small batch's noise in every coefficient
_FULL_BATCH = 256  # rows; a smaller batch takes a shorter step
_DAMPING = 0.05  # of the curvature that one standardised feature would have alone
_FLAT = 0.1  # the least slope that sets a step's length, in sd(y) per sd(index)
_LONGEST = 0.2  # of the index's standard deviation, in one step


class SphereUpdate(Update):
    """``β ← (β − δ Λ⁻¹ g) / ‖·‖`` in all coefficients of standardised features.

    Attributes:
        curvature: the running Λ, with a ridge: an encoder's outputs are often nearly collinear.
        agreement: the running t statistic of the outcome's correlation with the index.
    """

    KIND = "sphere"

    def __init__(self, equation: Equation, solver: Solver) -> None:
        super().__init__(equation, solver)
        self.curvature: Tensor | None = None
        self.agreement, self.steps = 0.0, 0

    def step(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        if is_too_small(batch):
            return coefficients
        try:
            estimate = self.estimate(batch, coefficients)
        except Collapsed:  # the features in use are dead for now; any other will do
            return _most_varied_feature(batch, coefficients)
        return self._rotated(estimate, lr)

    def state_dict(self) -> dict[str, Any]:
        return {"curvature": self.curvature, "agreement": self.agreement, "steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curvature, self.agreement = state["curvature"], state["agreement"]
        self.steps = state["steps"]

    def _rotated(self, estimate: LinkEstimate, lr: float) -> Tensor:
        """Return the coefficients after a damped step, at unit length."""
        rows, coefficients = estimate.rows, estimate.coefficients
        spread_of_y, correlation = _outcome_moments(estimate)
        if not spread_of_y > 0:
            return coefficients
        self.steps += 1
        share = max(FORGETTING, 1 / self.steps)
        self.agreement += share * (correlation * math.sqrt(rows.count) - self.agreement)
        if self.agreement < -2 * math.sqrt(share):
            # The score vanishes at the mirror image of the root too, where the link falls.
            self.agreement = -self.agreement
            return -coefficients

        step = -lr * estimate.gradient
        step *= min(1.0, rows.count / _FULL_BATCH)
        if self.solver.precondition:
            slope = rising_slope(estimate)
            mean_slope = float((slope * estimate.weight) @ estimate.mass)
            flat = _FLAT * spread_of_y / estimate.scale
            latest = Moments.of(estimate, slope).curvature()
            latest.diagonal().add_(max(_DAMPING * mean_slope, flat - mean_slope))
            before = latest if self.curvature is None else self.curvature
            self.curvature = before.lerp(latest, share)
            step = solver_of(self.curvature)(step)
        both = torch.stack([step, coefficients], 1)
        moved, spread = rows.total(lambda block: (block.x.dense @ both).square().sum(0)).tolist()
        step *= min(1.0, _LONGEST * math.sqrt(spread / max(moved, 1e-300)))
        return torch.nn.functional.normalize(coefficients + step, dim=0)


def _most_varied_feature(rows: Rows, coefficients: Tensor) -> Tensor:
    """Return a unit vector on the feature that varies most; ``coefficients`` if none varies."""
    squares = rows.total(lambda block: block.x.dense.square().sum(0))
    if not squares.any():
        return coefficients
    return torch.zeros_like(coefficients).index_fill_(0, squares.argmax(), 1.0)


def _outcome_moments(estimate: LinkEstimate) -> tuple[float, float]:
    """Return the outcome's standard deviation, and its correlation with the index."""

    def products(block: Batch) -> Tensor:
        index = block.x.matvec(estimate.coefficients)
        columns = torch.stack([index, block.y - middle])
        return block.weighted(columns) @ columns.T

    middle = estimate.outcome.sum()
    # Standardised features leave the index centred.
    (of_index, cross), (_, of_y) = (estimate.rows.total(products) / estimate.total_weight).tolist()
    if of_y <= (1e-12 * float(middle)) ** 2 or of_index == 0:
        return 0.0, 0.0
    return math.sqrt(of_y), cross / math.sqrt(of_index * of_y)
