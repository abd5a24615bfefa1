"""The paper's update."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torch_semiparam.core.linalg import solver_of
from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.update import FORGETTING, Update, is_too_small, limited, with_free


class PlainUpdate(Update):
    """``β ← β − δ · mean_i (Ĝ(z_i) − y_i) x_i^φ``: equation (9) of Yao (2023).

    The mean and Ĝ both come from the minibatch. With ``solver.precondition`` the step is
    multiplied by the inverse of a running mean of the minibatches' Λ. The iterates wander around
    the root, and should be averaged.
    """

    KIND = "plain"

    def __init__(self, equation: Equation, solver: Solver) -> None:
        super().__init__(equation, solver)
        self.curvature: Tensor | None = None
        self.steps = 0

    def step(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        self.steps += 1
        if is_too_small(batch):
            return coefficients
        estimate = self.estimate(batch, coefficients)
        step = -lr * estimate.score()
        if self.solver.precondition:
            step = self._preconditioned(step, estimate)
        return with_free(coefficients, coefficients[1:] + step)

    def _preconditioned(self, step: Tensor, estimate: LinkEstimate) -> Tensor:
        """Add the minibatch's Λ to the running one, and return ``Λ⁻¹ step``, `limited`."""
        latest = Moments.of(estimate, rising_slope(estimate)).curvature()[1:, 1:]
        share = max(FORGETTING, 1 / self.steps)
        self.curvature = latest if self.curvature is None else self.curvature.lerp(latest, share)
        return limited(
            solver_of(self.curvature)(step), estimate.rows, self.equation, estimate.scale
        )

    def state_dict(self) -> dict[str, Any]:
        return {"curvature": self.curvature, "steps": self.steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curvature, self.steps = state["curvature"], state["steps"]
