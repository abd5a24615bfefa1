"""The default update: minibatch steps corrected by full passes, which end at the exact root."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.bandwidth import (
    WIDEST,
    is_adjustable,
    needs_positive_kernel,
    oversmooths,
)
from torch_semiparam.equation.chart import Chart, normalised
from torch_semiparam.equation.efficiency import efficient_weights
from torch_semiparam.equation.pilot import least_penalty
from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import Equation, LinkEstimate, ScaledGrid, estimate_link
from torch_semiparam.optim.lbfgs import LBFGS
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.update import Update, index_change, is_too_small, limited
from torch_semiparam.smoothing.nodes import Grid

# Standard errors from the root at which a run counts as having reached it. That adds 1% to the
# mean squared error.
CLOSE_ENOUGH = 0.1
_PATIENCE = 30  # anchors without progress, after which the search has stalled
# After this many anchors without progress, a distance under this many tolerances ends the search.
_WANDERING, _PASSING = 3, 3.0
_PROGRESS = 0.9  # of the least distance so far; less of a gain is the score's roughness
_NEAR = 0.3  # standard errors from the root, within which the link is as good as final
_WIDENING = 1.5  # of the bandwidth, after a stall: three tries reach the widest
_STIFFENING = 10.0  # of the pilot's least penalty, after a stall in a model with many levels
# A step that takes away from half to this many times the continuous columns' part of the index is
# cut to take away half; a longer one is left to change its sign.
_CROSSING = 4.0
_WORSE = 1.2  # the efficient variances over the default's, past what noise explains
_THINNING = 4  # of a minibatch's grid, whose error the difference of two scores cancels
_PILOTLESS = 250_000  # rows, from which minibatch steps skip the pilot, whose share is then tiny
_LIFE = 8  # anchors for which a preconditioner serves, each of which is cheaper than renewing it
_REACH = 0.15  # scales that the index may move before G' has changed enough to renew it sooner


@dataclass
class Anchor:
    """The last point whose full-sample score is known.

    Attributes:
        search: holds all coefficients, normalised, and their score. Its moves lie in the chart.
        chart: at the point where the preconditioner was computed, ``age`` anchors ago.
        distance: from the anchor to the root, in standard errors; ``least`` is the best so far.
        idle: anchors since ``least`` fell.
        slow: minibatches have stopped paying, so every later step reads all rows.
        vetted: the bandwidth has been checked near the root.
    """

    search: LBFGS
    grid: ScaledGrid | None
    preconditioner: Preconditioner
    chart: Chart
    distance: float
    least: float
    age: int = 0
    idle: int = 0
    slow: bool = False
    vetted: bool = False

    def solve(self, gradient: Tensor) -> Tensor:
        """Return ``Λ⁻¹ gradient`` as a step in the chart."""
        return self.chart.along(self.preconditioner.solve(self.chart.free_score(gradient)))

    def measure(self, gradient: Tensor) -> float:
        """Return the length of that step in standard errors."""
        return self.preconditioner.distance(self.chart.free_score(gradient))

    def state_dict(self) -> dict[str, Any]:
        search, on = self.search, self.grid
        return {
            "point": search.point,
            "score": search.score,
            "damping": search.damping,
            "moves": search.moves,
            "changes": search.changes,
            "grid": on and [on.grid.origin, on.grid.step, on.grid.size, on.scale],
            "preconditioner": self.preconditioner.state_dict(),
            "renewed_at": torch.stack([self.chart.origin, self.chart.normal]),
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Anchor:
        search = LBFGS(*(state[k] for k in ("point", "score", "damping", "moves", "changes")))
        grid = state["grid"] and ScaledGrid(Grid(*state["grid"][:3]), state["grid"][3])
        preconditioner = Preconditioner.from_state_dict(state["preconditioner"])
        plain = {name: state[name] for name in _PLAIN_FIELDS}
        return cls(search, grid, preconditioner, Chart(*state["renewed_at"]), **plain)


_PLAIN_FIELDS = ("distance", "least", "age", "idle", "slow", "vetted")


def _continuous_fall(rows: Rows, point: Tensor, step: Tensor) -> float:
    """Return the share of the continuous columns' part of the index that ``step`` takes away."""
    dense = rows.group.concatenate(rows.probe.x.dense)
    continuous = ((dense > dense.amin(0)) & (dense < dense.amax(0))).any(0)
    both = torch.stack([point, step], 1)[: dense.shape[1]] * continuous[:, None]
    part, change = ((dense - dense.mean(0)) @ both).T
    return -float(part @ change / (part @ part))


class AnchoredUpdate(Update):
    """``β ← β − δ Λ⁻¹ (g_B(β) − g_B(β̃) + g_n(β̃))``, where the anchor β̃ is renewed every few steps.

    This is the control variate of SVRG (Johnson and Zhang, 2013). The step from an anchor, whose
    full-sample score ``g_n`` is known, is a quasi-Newton step, and is refused if it did not help.
    Steps are taken in a `Chart` and then normalised, so the first coefficient can change its sign.

    Attributes:
        table: all rows.
        sample_size: the rows of a sample that stands for the table in the preconditioner.
        tolerance: the distance, in standard errors, within which steps stay where they are.
        just_anchored: whether the last step was a pass over all rows.
        unweighted: the default's ``point`` and ``variances``, while efficient weights are tried.
        final: the estimate that found convergence, which saves the covariance two passes.
    """

    KIND = "anchored"

    def __init__(
        self, equation: Equation, solver: Solver, table: Rows, sample_size: int, tolerance: float
    ) -> None:
        super().__init__(equation, solver)
        self.table, self.sample_size, self.tolerance = table, sample_size, tolerance
        self.anchor: Anchor | None = None
        self.since_anchor = 0
        self.just_anchored = False
        self.final: LinkEstimate | None = None
        self.unweighted: dict[str, Tensor] | None = None

    @property
    def distance(self) -> float:
        return math.inf if self.anchor is None else self.anchor.distance

    @property
    def stalled(self) -> bool:
        return self.anchor is not None and self.anchor.idle >= _PATIENCE

    @property
    def failure(self) -> str | None:
        message = f"stalled {self.distance:.2g} standard errors from the root"
        return message if self.stalled else None

    @property
    def on_final_equation(self) -> bool:
        """False until the efficient weights, if they were asked for, are in the score."""
        return self.equation.efficiency is not None or not self.solver.efficient

    @property
    def converged(self) -> bool:
        return self.on_final_equation and self.distance < self.tolerance

    @property
    def reads_all_rows(self) -> bool:
        """Whether the next step is a pass over the table, and so ignores its minibatch."""
        return self.anchor is None or self.anchor.slow or self.since_anchor == 0

    def step(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        self.just_anchored = self.reads_all_rows or batch is self.table or is_too_small(batch)
        if self.just_anchored:
            moved = self._from_anchor(coefficients, lr)
        else:
            moved = self._on_minibatch(coefficients, batch, lr)
        cycle = self.solver.anchor_every or 1
        taken = 1 if self.just_anchored else self.since_anchor + 1
        self.since_anchor = 0 if self.converged else taken % cycle
        return moved

    def _on_minibatch(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        """Step along the minibatch's score, corrected by the control variate."""
        anchor = self.anchor
        assert anchor is not None
        on = anchor.grid and replace(anchor.grid, grid=anchor.grid.grid.thinned(_THINNING))
        equation = self.equation
        if equation.count >= _PILOTLESS:
            equation = replace(equation, family=None)
        # Both points on the anchor's scale, for which its grid was laid.
        chart, there = anchor.chart, anchor.search.point
        points = chart.place(coefficients) * chart.scale(there), there
        at_here, at_anchor = (estimate_link(batch, equation, point, on) for point in points)
        self.bandwidth = at_here.smoother.bandwidth
        gradient = at_here.gradient - at_anchor.gradient + anchor.search.score
        # Newton steps of 1, 1/2, 1/3, … leave the mean of what the minibatches each point to.
        step = -lr / self.since_anchor * anchor.solve(gradient)
        return self._stepped(chart, at_here, coefficients, step)

    def _stepped(self, chart: Chart, estimate: LinkEstimate, point: Tensor, step: Tensor) -> Tensor:
        """Return ``point`` after a ``step`` in the chart, as far as the estimate's link reaches."""
        scale = estimate.scale / float(chart.scale(estimate.coefficients))
        point, step = chart.place(point), limited(step, self.table, self.equation, scale)
        # A loose gap between clumps draws the continuous columns' part towards 0, and through it.
        fall = _continuous_fall(self.table, point, step) if step[0] / point[0] < -0.5 else 0.0
        return normalised(point + step * (0.5 / fall if 0.5 < fall < _CROSSING else 1))

    def _from_anchor(self, coefficients: Tensor, lr: float) -> Tensor:
        """Read all rows, renew the anchor and perhaps the equation, and take an L-BFGS step."""
        self.final = None
        if self.equation.least_penalty is None:
            least = least_penalty(self._sample, coefficients)
            self.equation = replace(self.equation, least_penalty=least)
        if self.anchor is None:
            anchor = self._new_anchor(estimate := self.estimate(self.table, coefficients))
        else:
            anchor = self.anchor
            estimate = self._move(anchor, coefficients)
        while equation := self._better_equation(anchor, estimate):
            self.equation, point = equation, anchor.search.point
            if self.unweighted is not None and not equation.is_efficient:
                point, self.unweighted = self.unweighted["point"], None
            estimate = self.estimate(self.table, point)
            anchor = self._new_anchor(estimate)
        self.anchor = anchor
        if self.converged or self.stalled:
            self.final = estimate
            return anchor.search.point
        step = lr * anchor.search.direction(anchor.solve)
        return self._stepped(anchor.chart, estimate, anchor.search.point, step)

    def _new_anchor(self, estimate: LinkEstimate) -> Anchor:
        """Return an anchor at the estimate, with no memory of earlier steps."""
        preconditioner, chart = self._preconditioner(estimate), Chart.at(estimate)
        distance = preconditioner.distance(chart.free_score(estimate.gradient))
        search = LBFGS(estimate.coefficients, estimate.gradient)
        return Anchor(search, estimate.scaled_grid, preconditioner, chart, distance, distance)

    def _move(self, anchor: Anchor, point: Tensor) -> LinkEstimate:
        """Evaluate the score at ``point``, and move the anchor there unless that did not help."""
        chart, before = anchor.chart, anchor.search.point
        equation = self.equation.rescaled(chart.scale(point) / chart.scale(before))
        estimate = estimate_link(self.table, equation, point)
        self.bandwidth = estimate.smoother.bandwidth
        anchor.idle += 1
        move = chart.place(point) - chart.place(before)
        if not anchor.search.accept(point, estimate.gradient, move):
            anchor.slow = True
            return estimate
        self.equation, anchor.grid, anchor.age = equation, estimate.scaled_grid, anchor.age + 1
        moved = index_change(self.table, equation, point - chart.origin * chart.scale(point))
        if anchor.age >= _LIFE or moved > _REACH * estimate.scale:
            anchor.preconditioner, anchor.chart = self._preconditioner(estimate), Chart.at(estimate)
            anchor.age = 0
            anchor.search.forget()
        distance = anchor.measure(estimate.gradient)
        # A cycle of minibatches costs about as much as a pass, which would halve the distance.
        anchor.slow |= distance > anchor.distance / 2
        anchor.distance = distance
        if anchor.idle > _WANDERING and self.tolerance <= distance < _PASSING * self.tolerance:
            anchor.idle = _PATIENCE  # a rough equation may never bring the search this near again
        elif distance < _PROGRESS * anchor.least:
            anchor.least, anchor.idle = distance, 0
        return estimate

    def _better_equation(self, anchor: Anchor, estimate: LinkEstimate) -> Equation | None:
        """Return a better equation if the estimate or the search's progress shows one.

        In order, it may give up the efficient weights, widen the grid, stiffen the pilot, take the
        second-order kernel, widen or halve the bandwidth, or bring in the efficient weights.
        """
        equation, near = self.equation, anchor.distance < _NEAR
        unweighted = equation.efficiency is None
        if self.unweighted is not None:
            worse = anchor.preconditioner.variances / self.unweighted["variances"]
            if anchor.idle >= _PATIENCE // 3 or (near and worse.nanmedian() > _WORSE):
                return replace(equation, efficiency=equation.centre.new_zeros(2, 0))
            return None
        if equation.span is None and estimate.beyond and anchor.preconditioner.is_blind:
            return replace(equation, span=estimate.span())
        # A level whose mean lies above the link's ceiling has no root until the pilot rises there.
        slow = anchor.idle >= _PATIENCE // 3 and anchor.distance > CLOSE_ENOUGH
        if slow and 0 < (least := equation.least_penalty or 0) < equation.count:
            return replace(equation, least_penalty=least * _STIFFENING)
        if is_adjustable(estimate):
            if needs_positive_kernel(estimate):
                return replace(equation, heaped=True)
            stuck = anchor.idle >= _PATIENCE and anchor.distance > CLOSE_ENOUGH
            if stuck and 1 <= equation.stretch < WIDEST:
                return replace(equation, stretch=equation.stretch * _WIDENING)
            # Also at the first anchor, since a badly oversmoothed equation may have no root.
            if unweighted and not anchor.vetted and (near or anchor.age + anchor.idle == 0):
                if oversmooths(estimate, anchor.measure):
                    return replace(equation, stretch=equation.stretch / 2)
                anchor.vetted = near
        if self.solver.efficient and unweighted and near:
            variances = anchor.preconditioner.variances
            self.unweighted = {"point": anchor.search.point, "variances": variances}
            return replace(equation, efficiency=efficient_weights(estimate))
        return None

    @cached_property
    def _sample(self) -> Rows:
        return self.table.sample(self.sample_size)

    def _preconditioner(self, estimate: LinkEstimate) -> Preconditioner:
        if self._sample is not self.table:
            estimate = estimate_link(
                self._sample, self.equation, estimate.coefficients, estimate.scaled_grid
            )
        return Preconditioner.of(estimate)

    def state_dict(self) -> dict[str, Any]:
        anchor = self.anchor and self.anchor.state_dict()
        counts = {"since_anchor": self.since_anchor, "pilot_size": self.sample_size}
        return {"anchor": anchor, "unweighted": self.unweighted, **counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        anchor, self.unweighted = state["anchor"], state["unweighted"]
        self.since_anchor, self.sample_size = state["since_anchor"], state["pilot_size"]
        if anchor and anchor["renewed_at"].dim() == 1:
            # Format 2 had no chart, and its score had another pilot; the next step takes a new one.
            anchor, self.since_anchor = None, 0
            if self.unweighted is not None:
                self.unweighted, self.equation = None, replace(self.equation, efficiency=None)
        self.anchor = anchor and Anchor.from_state_dict(anchor)
