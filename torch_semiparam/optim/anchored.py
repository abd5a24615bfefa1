"""The default update: minibatch steps corrected by full passes, which end at the exact root."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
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
from torch_semiparam.equation.pilot import least_penalty
from torch_semiparam.equation.preconditioner import Preconditioner
from torch_semiparam.equation.score import Equation, LinkEstimate, ScaledGrid, estimate_link
from torch_semiparam.optim.lbfgs import LBFGS
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.update import Update, index_change, limited, says_nothing, with_free
from torch_semiparam.smoothing.nodes import Grid

# Standard errors from the root at which a run counts as having reached it. That adds 1% to the
# mean squared error.
CLOSE_ENOUGH = 0.1
_PATIENCE = 30  # anchors without progress, after which the search has stalled
_PROGRESS = 0.9  # of the least distance so far; less of a gain is the score's roughness
_NEAR = 0.3  # standard errors from the root, within which the link is as good as final
_WIDENING = 1.5  # of the bandwidth, after a stall: three tries reach the widest
_WORSE = 1.2  # the efficient variances over the default's, past what noise explains
_THINNING = 4  # of a minibatch's grid, whose error the difference of two scores cancels
_PILOTLESS = 250_000  # rows, from which the link's pilot has no say in that difference
_LIFE = 8  # anchors for which a preconditioner serves, each of which is cheaper than renewing it
_REACH = 0.15  # scales that the index may move before G' has changed enough to renew it sooner


@dataclass
class Anchor:
    """The last point whose full-sample score is known.

    Attributes:
        renewed_at: where the preconditioner was computed, ``age`` anchors ago.
        distance: from the anchor to the root, in standard errors; ``least`` is the best so far.
        idle: anchors since ``least`` fell.
        slow: minibatches have stopped paying, so every later step reads all rows.
        vetted: the bandwidth has been checked near the root.
    """

    search: LBFGS
    grid: ScaledGrid | None
    preconditioner: Preconditioner
    renewed_at: Tensor
    distance: float
    least: float
    age: int = 0
    idle: int = 0
    slow: bool = False
    vetted: bool = False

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
            **{name: getattr(self, name) for name in _PLAIN_FIELDS},
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Anchor:
        search = LBFGS(*(state[k] for k in ("point", "score", "damping", "moves", "changes")))
        grid = state["grid"] and ScaledGrid(Grid(*state["grid"][:3]), state["grid"][3])
        preconditioner = Preconditioner.from_state_dict(state["preconditioner"])
        return cls(search, grid, preconditioner, **{name: state[name] for name in _PLAIN_FIELDS})


_PLAIN_FIELDS = ("renewed_at", "distance", "least", "age", "idle", "slow", "vetted")


class AnchoredUpdate(Update):
    """``β ← β − δ Λ⁻¹ (g_B(β) − g_B(β̃) + g_n(β̃))``, where the anchor β̃ is renewed every few steps.

    This is the control variate of SVRG (Johnson and Zhang, 2013). The step from an anchor, whose
    full-sample score ``g_n`` is known, is a quasi-Newton step, and is refused if it did not help.

    Attributes:
        table: all rows.
        pilot_size: the rows of a sample that stands for the table in the preconditioner.
        tolerance: the distance, in standard errors, within which steps stay where they are.
        just_anchored: whether the last step was a pass over all rows.
        unweighted: the default's ``point`` and ``variances``, while efficient weights are tried.
        final: the pass that found convergence, which saves the covariance two passes.
    """

    KIND = "anchored"

    def __init__(
        self, equation: Equation, solver: Solver, table: Rows, pilot_size: int, tolerance: float
    ) -> None:
        super().__init__(equation, solver)
        self.table, self.pilot_size, self.tolerance = table, pilot_size, tolerance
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
        self.just_anchored = self.reads_all_rows or batch is self.table or says_nothing(batch)
        if self.just_anchored:
            free = self._from_anchor(coefficients, lr)
        else:
            free = self._on_minibatch(coefficients, batch, lr)
        cycle = self.solver.anchor_every or 1
        taken = 1 if self.just_anchored else self.since_anchor + 1
        self.since_anchor = 0 if self.converged else taken % cycle
        return with_free(coefficients, free)

    def _on_minibatch(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        anchor = self.anchor
        assert anchor is not None
        on = anchor.grid and replace(anchor.grid, grid=anchor.grid.grid.thinned(_THINNING))
        equation = self.equation
        if equation.count >= _PILOTLESS:
            equation = replace(equation, family=None)
        points = coefficients, with_free(coefficients, anchor.search.point)
        here, there = (estimate_link(batch, equation, point, on) for point in points)
        self.bandwidth = here.smoother.bandwidth
        score = here.score() - there.score() + anchor.search.score
        # Newton steps of 1, 1/2, 1/3, … leave the mean of what the minibatches each point to.
        step = -lr / self.since_anchor * anchor.preconditioner.solve(score)
        return coefficients[1:] + limited(step, self.table, self.equation, here.scale)

    def _from_anchor(self, coefficients: Tensor, lr: float) -> Tensor:
        self.final = None
        if self.equation.least_penalty is None:
            least = least_penalty(self._pilot, coefficients)
            self.equation = replace(self.equation, least_penalty=least)
        estimate = self.estimate(self.table, coefficients)
        anchor = self._first(estimate) if self.anchor is None else self._moved(estimate)
        while equation := self._revised(anchor, estimate):
            self.equation, point = equation, anchor.search.point
            if self.unweighted is not None and not equation.is_efficient:
                point, self.unweighted = self.unweighted["point"], None
            estimate = self.estimate(self.table, with_free(coefficients, point))
            anchor = self._first(estimate)
        self.anchor = anchor
        if self.converged or self.stalled:
            self.final = estimate
            return anchor.search.point
        step = lr * anchor.search.direction(anchor.preconditioner.solve)
        return anchor.search.point + limited(step, self.table, self.equation, estimate.scale)

    def _first(self, estimate: LinkEstimate) -> Anchor:
        point, score = estimate.coefficients[1:], estimate.score()
        preconditioner = self._preconditioner(estimate)
        distance = preconditioner.distance(score)
        search = LBFGS(point, score)
        return Anchor(search, estimate.scaled_grid, preconditioner, point, distance, distance)

    def _moved(self, estimate: LinkEstimate) -> Anchor:
        """The anchor, at the estimate's coefficients unless the way there did not help."""
        anchor, point = self.anchor, estimate.coefficients[1:]
        assert anchor is not None
        anchor.idle += 1
        if not anchor.search.accept(point, estimate.score()):
            anchor.slow = True
            return anchor
        anchor.grid, anchor.age = estimate.scaled_grid, anchor.age + 1
        moved = index_change(self.table, self.equation, point - anchor.renewed_at)
        if anchor.age >= _LIFE or moved > _REACH * estimate.scale:
            anchor.preconditioner = self._preconditioner(estimate)
            anchor.renewed_at, anchor.age = point, 0
            anchor.search.forget()
        before, anchor.distance = anchor.distance, anchor.preconditioner.distance(estimate.score())
        # A cycle of minibatches costs about as much as a pass, which would halve the distance.
        anchor.slow |= anchor.distance > before / 2
        if anchor.distance < _PROGRESS * anchor.least:
            anchor.least, anchor.idle = anchor.distance, 0
        return anchor

    def _revised(self, anchor: Anchor, estimate: LinkEstimate) -> Equation | None:
        """A better equation to go on with, if the estimate or the search's progress shows one."""
        equation, near = self.equation, anchor.distance < _NEAR
        unweighted = equation.efficiency is None
        if self.unweighted is not None:
            worse = anchor.preconditioner.variances / self.unweighted["variances"]
            if anchor.idle >= _PATIENCE // 3 or (near and worse.nanmedian() > _WORSE):
                return replace(equation, efficiency=equation.centre.new_zeros(2, 0))
            return None
        if equation.span is None and estimate.beyond and anchor.preconditioner.is_blind:
            return replace(equation, span=estimate.span())
        if is_adjustable(estimate):
            if needs_positive_kernel(estimate):
                return replace(equation, heaped=True)
            stuck = anchor.idle >= _PATIENCE and anchor.least > CLOSE_ENOUGH
            if stuck and 1 <= equation.stretch < WIDEST:
                return replace(equation, stretch=equation.stretch * _WIDENING)
            # Also at the first anchor, since a badly oversmoothed equation may have no root.
            if unweighted and not anchor.vetted and (near or anchor.age + anchor.idle == 0):
                if oversmooths(estimate, anchor.preconditioner):
                    return replace(equation, stretch=equation.stretch / 2)
                anchor.vetted = near
        if self.solver.efficient and unweighted and near:
            variances = anchor.preconditioner.variances
            self.unweighted = {"point": anchor.search.point, "variances": variances}
            return replace(equation, efficiency=efficient_weights(estimate))
        return None

    @cached_property
    def _pilot(self) -> Rows:
        return self.table.sample(self.pilot_size)

    def _preconditioner(self, estimate: LinkEstimate) -> Preconditioner:
        if self._pilot is not self.table:
            estimate = estimate_link(
                self._pilot, self.equation, estimate.coefficients, estimate.scaled_grid
            )
        return Preconditioner.of(estimate)

    def state_dict(self) -> dict[str, Any]:
        anchor = self.anchor and self.anchor.state_dict()
        counts = {"since_anchor": self.since_anchor, "pilot_size": self.pilot_size}
        return {"anchor": anchor, "unweighted": self.unweighted, **counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.anchor = state["anchor"] and Anchor.from_state_dict(state["anchor"])
        self.since_anchor, self.pilot_size = state["since_anchor"], state["pilot_size"]
        self.unweighted = state["unweighted"]
