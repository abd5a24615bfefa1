"""The control variate's anchor: full passes over the table, and the progress they measure."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.bandwidth import (
    WIDEST,
    is_adjustable,
    needs_positive_kernel,
    oversmooths,
)
from torch_semiparam.equation.efficiency import efficient_weights
from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import Equation, Frame, LinkEstimate
from torch_semiparam.optim.lbfgs import LBFGS
from torch_semiparam.smoothing.nodes import Grid

CLOSE_ENOUGH = 0.1  # standard errors from the root at which a run counts as having reached it
_PATIENCE = 30  # anchors without a new least distance, after which the search has stalled
_NEAR = 0.3  # standard errors from the root, within which the link is as good as final
_METRIC_LIFE = 8  # anchors
_METRIC_REACH = 0.15  # scales that the index may move before the preconditioner is renewed


@dataclass
class Anchor:
    """The last point whose full-sample score is known.

    Attributes:
        distance: from there to the root, in standard errors.
        slow: minibatches have stopped paying, so every later step reads all rows.
        vetted: the bandwidth has been checked near the root.
    """

    search: LBFGS
    frame: Frame | None
    metric: Preconditioner
    metric_point: Tensor
    distance: float
    least: float
    metric_age: int = 0
    idle: int = 0
    slow: bool = False
    vetted: bool = False

    @classmethod
    def first(cls, survey: LinkEstimate, pilot: Rows) -> Anchor:
        point, score, metric = survey.coefficients[1:], survey.score(), _metric(survey, pilot)
        distance = metric.distance(score)
        return cls(LBFGS(point, score), survey.frame, metric, point, distance, distance)

    @property
    def stalled(self) -> bool:
        return self.idle >= _PATIENCE

    def renew(self, survey: LinkEstimate, pilot: Rows) -> None:
        """Move to the survey's coefficients, unless the way there did not help."""
        point, before = survey.coefficients[1:], self.distance
        self.idle += 1
        if not self.search.accept(point, survey.score()):
            self.slow = True
            return
        self.frame, self.metric_age = survey.frame, self.metric_age + 1
        moved = index_change(survey.rows, survey.equation, point - self.metric_point)
        if self.metric_age >= _METRIC_LIFE or moved > _METRIC_REACH * survey.smoother.scale:
            self.metric, self.metric_point, self.metric_age = _metric(survey, pilot), point, 0
            self.search.forget()
        self.distance = self.metric.distance(self.search.score)
        self.slow |= self.distance > before / 2
        if self.distance < 0.9 * self.least:
            self.least, self.idle = self.distance, 0

    def revised(self, survey: LinkEstimate, efficient: bool) -> Equation | None:
        """A better equation to go on with, if the survey or the search's progress shows one."""
        equation, near = survey.equation, self.distance < _NEAR
        unweighted = equation.efficiency is None
        if is_adjustable(survey):
            if needs_positive_kernel(survey):
                return replace(equation, heaped=True)
            if self.stalled and self.least > CLOSE_ENOUGH and 1 <= equation.stretch < WIDEST:
                return replace(equation, stretch=equation.stretch * 1.5)
            # Also at the first anchor, since a badly oversmoothed equation may have no root.
            if unweighted and not self.vetted and (near or self.metric_age + self.idle == 0):
                if oversmooths(survey, self.metric):
                    return replace(equation, stretch=equation.stretch / 2)
                self.vetted = near
        if efficient and unweighted and near:
            return replace(equation, efficiency=efficient_weights(survey))
        return None

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Anchor:
        frame = state["frame"] and Frame(Grid(**state["frame"]["grid"]), state["frame"]["scale"])
        parts = {"search": LBFGS(**state["search"]), "metric": Preconditioner(**state["metric"])}
        return cls(**{**state, **parts, "frame": frame})


def _metric(survey: LinkEstimate, pilot: Rows) -> Preconditioner:
    if pilot is not survey.rows:
        survey = LinkEstimate(pilot, survey.equation, survey.coefficients, survey.frame)
    return Preconditioner.of(survey)


def index_change(rows: Rows, equation: Equation, step: Tensor) -> float:
    """How far ``step`` moves the index of most rows; a wild row does not count."""
    padded = step.new_zeros(len(step) + 1)
    padded[1:] = step
    moves = rows.group.concatenate(equation.index(rows.probe.x, padded)).abs_()
    return float(moves.kthvalue(math.ceil(0.8 * len(moves))).values)


def limited(step: Tensor, rows: Rows, equation: Equation, scale: float) -> Tensor:
    """Shorten a step that would move the index by more than the link can be trusted for."""
    step = step * min(1.0, 0.5 * scale / max(index_change(rows, equation, step), 1e-300))
    # A rare level moves too few rows to be seen above, and past the grid nothing brings it back.
    if rows.probe.x.values is None:
        step[len(equation.centre) - 1 :].clamp_(-scale, scale)
    return step
