"""The optimizer."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.group import current_group
from torch_semiparam.core.linalg import solver_of
from torch_semiparam.core.rows import Rows, is_binary
from torch_semiparam.core.tensors import Data, as_rows
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import Equation, Frame, LinkEstimate
from torch_semiparam.errors import ConvergenceWarning
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.optim.anchored import CLOSE_ENOUGH, Anchor, limited
from torch_semiparam.optim.batches import FEWEST_ROWS, rows_for_step, says_nothing
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.sphere import LEARNED_LR, Turning, spread_out
from torch_semiparam.parametric.start import Start, find_start, trimming_box, typical_row
from torch_semiparam.smoothing.scale import Collapsed

_FORGETTING = 0.05  # a minibatch's share in the running curvature


class KMBGD(torch.optim.Optimizer):
    """Kernel minibatch gradient descent: ``β ← β − lr · P · g``, with no autograd.

    g is the score ``mean_i w_i (Ĝ(z_i) − y_i) x̃_i`` of a minibatch, whose own rows give Ĝ, and P is
    the preconditioner. Given the whole table as ``data``, g is corrected by a control variate,
    ``g_B(β) − g_B(β̃) + g_n(β̃)``, and the iterates converge to the full-sample root. Without it
    they wander around the root, and should be averaged.

    Args:
        head: the model. Its ``smoothing`` defines the score.
        lr: the paper's δ. With the preconditioner, 1 is a Newton step. By default 1, or 0.02 for
            learned features.
        data: all training rows, as ``(x, y)`` or ``(x, y, weights)``.
        n_rows: without ``data``, the table's number of rows, which sets the bandwidth. By default
            a minibatch's.
        solver: the start, the preconditioner and the control variate.

    Attributes:
        failure: why the run cannot go on, or None. Later steps then change nothing.
        tolerance: the distance, in standard errors, that counts as converged.
        survey: the pass that found convergence, which saves the covariance two passes.
        bandwidth: the last step's.
        origin: the free coefficients before the first update.
        just_anchored: whether the last step was a pass over all rows.

    >>> x = torch.randn(5000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    >>> y = (x[:, 0] + 2 * x[:, 1]).tanh()
    >>> head = MonotoneIndex(2)
    >>> optimizer = KMBGD(head, data=(x, y))
    >>> while not (optimizer.converged or optimizer.failure):
    ...     optimizer.step()
    >>> round(head.beta.item(), 2)
    2.0
    """

    def __init__(
        self,
        head: MonotoneIndex,
        lr: float | None = None,
        *,
        data: Data | None = None,
        n_rows: int | None = None,
        solver: Solver | None = None,
    ) -> None:
        if not isinstance(head, MonotoneIndex):
            raise TypeError("KMBGD takes the MonotoneIndex itself, not its parameters")
        if head.learned_features and data is not None:
            raise ValueError("learned features change at every step; leave out data=")
        if lr is None:
            lr = LEARNED_LR if head.learned_features else 1.0
        if not lr > 0:
            raise ValueError(f"lr must be positive, not {lr}")
        super().__init__([head.beta], {"lr": lr})
        self.head, self.solver, self.n_rows = head, solver or Solver(), n_rows
        self.group = data.group if isinstance(data, Rows) else current_group()
        self.rows = None if data is None else as_rows(data, head.n_features, self.group)
        self.start: Start | None = None
        self.equation: Equation | None = None
        self.anchor: Anchor | None = None
        self.curvature: Tensor | None = None
        self.tolerance = 0.02
        self.survey: LinkEstimate | None = None
        self.origin: Tensor | None = None
        self.failure: str | None = None
        self.just_anchored = False
        self.bandwidth = math.nan
        self.steps = self.since_anchor = self.pilot_size = 0
        self._pilot: Rows | None = None
        self._turning = Turning()
        head.recent.count = n_rows if self.rows is None else self.rows.count
        head.recent.equation = None

    @property
    def anchored(self) -> bool:
        return self.rows is not None and self.solver.anchor_every is not None

    @property
    def distance(self) -> float:
        """From the last anchor to the full-sample root, in standard errors; inf while unknown."""
        return math.inf if self.anchor is None else self.anchor.distance

    @property
    def on_final_equation(self) -> bool:
        """False until the efficient weights, if they were asked for, are in the score."""
        weighted = self.equation is not None and self.equation.efficiency is not None
        return weighted or not self.solver.efficient

    @property
    def converged(self) -> bool:
        """Whether an anchor has been found within ``tolerance`` of the root. Steps then stay."""
        return self.on_final_equation and self.distance < self.tolerance

    @property
    def reads_all_rows(self) -> bool:
        """Whether the next step is a pass over the table, and so ignores its minibatch."""
        if not self.anchored:
            return False
        return self.anchor is None or self.anchor.slow or self.since_anchor == 0

    def step(self, closure: Callable[[], Any] | None = None, *, batch: Data | None = None) -> Any:
        """Update on ``batch``: ``(x, y)`` or ``(x, y, weights)``.

        By default, on what ``head.loss`` has seen since the last step, or else on all of ``data``.
        No ``.grad`` is read or cleared.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        rows = rows_for_step(self.head, batch, self.rows, self.group)
        if not (self.steps or self.anchored) and rows.count < FEWEST_ROWS:
            message = f"KMBGD skips batches of under {FEWEST_ROWS} rows; use a few hundred"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if self.failure is None:
            with torch.no_grad(), torch.autocast(self.head.beta.device.type, enabled=False):
                self._advance(rows)
        self.head.recent.equation = self.equation
        return loss

    def _advance(self, batch: Rows) -> None:
        self.head.forget_inference()
        try:
            if self.equation is None:
                self._begin(batch if self.rows is None else self.rows)
            self.just_anchored = self.reads_all_rows or (self.anchored and batch is self.rows)
            idle = not self.just_anchored and says_nothing(batch)
            self.just_anchored |= idle and self.anchored
            if self.just_anchored:
                beta = self._anchor_step()
            elif idle:
                beta = self.head.beta
            elif self.head.learned_features:
                beta = self._learned_step(batch)
            else:
                beta = self._controlled_step(batch) if self.anchored else self._plain_step(batch)
            if not bool(beta.to(self.head.beta.dtype).isfinite().all()):
                raise ArithmeticError("the coefficients are no longer finite")
            self.head.beta.copy_(beta)
        except ArithmeticError as error:
            self.failure = f"diverged at step {self.steps + 1}: {error}"
        self.steps += 1
        if self.anchor is not None and self.anchor.stalled:
            self.head.beta.copy_(self.anchor.search.point)
            self.failure = f"stalled {self.distance:.2g} standard errors from the root"
        # A rough equation can stall so near the root that it makes no difference.
        if self.failure and not self.distance < CLOSE_ENOUGH:
            warnings.warn(f"KMBGD {self.failure}", ConvergenceWarning, stacklevel=3)

    def _begin(self, rows: Rows) -> None:
        if self.solver.efficient and self.rows is None:
            raise ValueError("efficient=True needs all rows; pass data=(x, y)")
        if self.start is None and self.solver.start and not self.head.learned_features:
            self.start = find_start(rows, is_binary(rows))
        if self.start is not None and self.solver.start:
            first, free = self.start.coefficients[:1], self.start.coefficients[1:]
            self.head.sign.copy_(torch.where(first < 0, -1, 1))
            self.head.beta.copy_(free / first.abs())
        self.origin = self.head.beta.detach().double().clone()
        self.pilot_size = rows.count if self.start is None else self.start.pilot_size
        centre = typical_row(rows)[0] if self.start is None else self.start.centre
        count = rows.count if rows is self.rows else self.n_rows or rows.count
        smoothing = self.head.smoothing
        if not smoothing.orthogonal:  # the paper trims and floors the columns as they are
            centre = torch.zeros_like(centre)
        self.equation = Equation(smoothing, count, centre, trimming_box(rows, smoothing.trim))

    def _survey(self, rows: Rows, beta: Tensor, frame: Frame | None = None) -> LinkEstimate:
        assert self.equation is not None
        coefficients = torch.cat([self.head.sign.double(), beta.double()])
        survey = LinkEstimate(rows, self.equation, coefficients, frame)
        self.bandwidth = survey.smoother.bandwidth
        return survey

    @property
    def _lr(self) -> float:
        return float(self.param_groups[0]["lr"])

    def _plain_step(self, batch: Rows) -> Tensor:
        """The paper's update, preconditioned if asked."""
        survey = self._survey(batch, self.head.beta)
        step = -self._lr * survey.score()
        if self.solver.precondition:
            latest = Moments(survey, rising_slope(survey)).curvature()[1:, 1:]
            share = max(_FORGETTING, 1 / (self.steps + 1))
            self.curvature = (
                latest if self.curvature is None else self.curvature.lerp(latest, share)
            )
            step = solver_of(self.curvature)(step)
            step = limited(step, batch, survey.equation, survey.smoother.scale)
        return survey.coefficients[1:] + step

    def _learned_step(self, batch: Rows) -> Tensor:
        try:
            survey = self._survey(batch, self.head.beta)
        except Collapsed:  # the features in use are dead for now; any other will do
            coefficients = spread_out(batch, self.head.coefficients.double())
        else:
            coefficients = self._turning.step(survey, self._lr, self.solver.precondition)
        self.head.sign.copy_(coefficients[:1])
        return coefficients[1:]

    def _controlled_step(self, batch: Rows) -> Tensor:
        anchor = self.anchor
        assert anchor is not None and self.rows is not None and self.solver.anchor_every
        here = self._survey(batch, self.head.beta, anchor.frame)
        there = self._survey(batch, anchor.search.point, anchor.frame)
        score = here.score() - there.score() + anchor.search.score
        # Newton steps of 1, 1/2, 1/3, … leave the mean of what the minibatches each point to.
        step = -self._lr / self.since_anchor * (anchor.metric.inverse @ score)
        self.since_anchor = (self.since_anchor + 1) % self.solver.anchor_every
        return here.coefficients[1:] + limited(step, self.rows, here.equation, here.smoother.scale)

    def _anchor_step(self) -> Tensor:
        assert self.rows is not None and self.solver.anchor_every
        self._pilot, self.survey = self._pilot or self.rows.sample(self.pilot_size), None
        survey = self._survey(self.rows, self.head.beta)
        if self.anchor is None:
            self.anchor = Anchor.first(survey, self._pilot)
        else:
            self.anchor.renew(survey, self._pilot)
        while equation := self.anchor.revised(survey, self.solver.efficient):
            self.equation = equation
            survey = self._survey(self.rows, self.anchor.search.point)
            self.anchor = Anchor.first(survey, self._pilot)
        if self.converged:
            self.since_anchor, self.survey = 0, survey
            return self.anchor.search.point
        self.since_anchor = 1 % self.solver.anchor_every
        step = self._lr * self.anchor.search.direction(self.anchor.metric.inverse)
        step = limited(step, self.rows, survey.equation, survey.smoother.scale)
        return self.anchor.search.point + step

    _STORED = ("steps", "since_anchor", "pilot_size", "curvature", "failure", "bandwidth")

    def state_dict(self) -> dict[str, Any]:
        """The usual entries and ``"kmbgd"``, which holds tensors and builtins only."""
        stored = {name: getattr(self, name) for name in self._STORED}
        stored["turning"] = asdict(self._turning)
        stored["anchor"] = self.anchor and self.anchor.state()
        stored["equation"] = self.equation and {**vars(self.equation), "smoothing": None}
        return {**super().state_dict(), "kmbgd": stored}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        stored = _moved(state_dict["kmbgd"], self.head.beta.device)
        for name in self._STORED:
            setattr(self, name, stored[name])
        self._turning = Turning(**stored["turning"])
        self.anchor = stored["anchor"] and Anchor.from_state(stored["anchor"])
        equation = stored["equation"] and {**stored["equation"], "smoothing": self.head.smoothing}
        self.equation, self._pilot = Equation(**equation) if equation else None, None
        self.head.recent.equation = self.equation

    def __getstate__(self) -> dict[str, Any]:
        # torch's own keeps only the param groups, which would leave a copy with no head.
        return {name: value for name, value in vars(self).items() if name != "step"}


def _moved(state: Any, device: torch.device) -> Any:
    if isinstance(state, dict):
        return {key: _moved(value, device) for key, value in state.items()}
    if isinstance(state, list):
        return [_moved(value, device) for value in state]
    return state.to(device, copy=True) if isinstance(state, Tensor) else state
