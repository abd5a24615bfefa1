"""What every kind of update offers to `KMBGD`, and the safeguard that they share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.host import host
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.score import Equation, LinkEstimate, ScaledGrid, estimate_link
from torch_semiparam.optim.solver import Solver

FEWEST_ROWS = 8  # a loader's last batch may be too short to say anything about the link
FORGETTING = 0.05  # a minibatch's share in a running curvature: about twenty are remembered
_JUDGED_SHARE = 0.8  # the quantile of the rows' moves that is judged, so outliers set no step
_LONGEST = 0.5  # scales; about a bandwidth, beyond which Ĝ says nothing of where a row lands


class StepReport(NamedTuple):
    """What the callbacks need to know of the last step.

    Attributes:
        distance: what a stopping rule watches: the standard errors from here to the root, or in
            one pass the largest standard error. Infinite while unknown.
        burnt_in: whether the start has been forgotten; None if the update cannot tell.
        restart: earlier iterates are further from the root, so their mean should start anew.
        coefficients: the mean of the iterates, if the update keeps it, with the normalised
            coefficient first; ``averaged`` counts them.
        rows: in one pass, the rows so far, and ``clusters`` their clusters; otherwise None and 0.
        loss: in one pass, the last minibatch's mean squared error before the step.
    """

    distance: float = math.inf
    burnt_in: bool | None = None
    restart: bool = False
    coefficients: Tensor | None = None
    averaged: int = 0
    rows: int | None = None
    clusters: int = 0
    loss: float = math.nan

    @property
    def mean(self) -> Tensor | None:
        """The free part of ``coefficients``."""
        return None if self.coefficients is None else self.coefficients[1:]

    @property
    def one_pass(self) -> bool:
        return self.rows is not None


class Update(ABC):
    """One kind of step, with the state that it needs.

    Attributes:
        equation: the score that it solves; an update may revise it on the way.
        bandwidth: the last step's.
        distance: to the full-sample root, in standard errors; inf while unknown.
        failure: why it cannot go on, or None.
    """

    KIND: ClassVar[str]

    def __init__(self, equation: Equation, solver: Solver) -> None:
        self.equation, self.solver = equation, solver
        self.bandwidth = math.nan

    @property
    def distance(self) -> float:
        return math.inf

    @property
    def failure(self) -> str | None:
        return None

    def report(self) -> StepReport:
        """Describe the last step."""
        return StepReport(self.distance)

    @abstractmethod
    def step(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        """Return all coefficients, the normalised one first, after one update on ``batch``."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors and builtins, under the names in `formats.checkpoint`."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def estimate(
        self, rows: Rows, coefficients: Tensor, on: ScaledGrid | None = None
    ) -> LinkEstimate:
        """Estimate the link on ``rows``, and note its bandwidth."""
        estimate = estimate_link(rows, self.equation, coefficients, on)
        self.bandwidth = estimate.smoother.bandwidth
        return estimate


def with_free(coefficients: Tensor, free: Tensor) -> Tensor:
    """Return ``coefficients`` with ``free`` in place of all but the normalised one."""
    return torch.cat([coefficients[:1], free])


def is_too_small(batch: Rows) -> bool:
    """Tell whether the rows are too few to estimate the link, or all have weight zero."""
    return batch.count < FEWEST_ROWS or not batch.total(Batch.total_weight)


def index_change(rows: Rows, equation: Equation, step: Tensor) -> float:
    """Return how far ``step``, in all coefficients or the free ones, moves most rows' index."""
    padded = torch.nn.functional.pad(step, (rows.probe.x.width - len(step), 0))
    moves = np.abs(host(rows.group.concatenate(equation.index(rows.probe.x, padded))))
    place = math.ceil(_JUDGED_SHARE * len(moves)) - 1
    return float(np.partition(moves, place)[place])


def limited(step: Tensor, rows: Rows, equation: Equation, scale: float) -> Tensor:
    """Shorten a step that would move the index by more than the link can be trusted for."""
    step = step * min(1.0, _LONGEST * scale / max(index_change(rows, equation, step), 1e-300))
    # A rare level moves too few rows to be seen above, and past the grid nothing brings it back.
    if rows.probe.x.values is None:
        step[len(step) - rows.probe.x.levels :].clamp_(-scale, scale)
    return step
