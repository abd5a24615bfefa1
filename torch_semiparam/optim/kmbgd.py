"""The optimizer. It starts a run and hands each step to one kind of `Update`."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.fused import NARROW, needs_no_torch_threads
from torch_semiparam.core.group import Group, current_group
from torch_semiparam.core.rows import MemoryRows, Rows
from torch_semiparam.core.tensors import Data, as_rows
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.equation.preconditioner import DensePreconditioner
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.errors import ConvergenceWarning, DataError
from torch_semiparam.formats import checkpoint, plain
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.scaler import standardised_batch
from torch_semiparam.optim.anchored import CLOSE_ENOUGH, AnchoredUpdate
from torch_semiparam.optim.online import MOST_COLUMNS, OnlineUpdate, Root
from torch_semiparam.optim.plain import PlainUpdate
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.sphere import LEARNED_LR, SphereUpdate
from torch_semiparam.optim.stream import stream_batch
from torch_semiparam.optim.update import FEWEST_ROWS, StepReport, Update
from torch_semiparam.parametric.start import Start, family_of, find_start, trimming_box, typical_row

_TOLERANCE = 0.02  # standard errors: under the last digit that anyone reports
_MOST_STEPS = 200  # to the root of a stream's rows so far
_MOST_PLAIN_COLUMNS = 8000  # without anchors every step builds a matrix of this order


class KMBGD(torch.optim.Optimizer):
    """Kernel minibatch gradient descent: ``β ← β − lr · P · g``, with no autograd.

    g is the score ``mean_i w_i (Ĝ(z_i) − y_i) x̃_i`` of a minibatch, whose own rows give Ĝ through
    ``head.smoother``, and P is the preconditioner. Given the whole table as ``data``, g is
    corrected by a control variate, and the iterates converge to the full-sample root. Without it
    they wander around the root, and should be averaged. With ``Solver(online=True)`` each row is
    used once, and the iterates' mean is the estimate.

    Args:
        head: the model. Its ``smoothing`` and ``smoother`` define the score.
        lr: the paper's δ. With the preconditioner, 1 is a Newton step. By default 1, or 0.02 for
            learned features.
        data: all training rows, as ``(x, y)`` or ``(x, y, weights)``.
        n_rows: without ``data``, the table's number of rows, which sets the bandwidth. By default
            a minibatch's.
        solver: the start, the preconditioner and the control variate.

    Attributes:
        failure: why the run cannot go on, or None. Later steps then change nothing.
        origin: the free coefficients before the first update.
        update: the kind of step that is being taken, with its state; None before the first.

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
        if lr is None:
            lr = LEARNED_LR if head.learned_features else 1.0
        if not lr > 0:
            raise ValueError(f"lr must be positive, not {lr}")
        super().__init__([head.beta], {"lr": lr})
        self.head, self.solver, self.n_rows = head, solver or Solver(), n_rows
        self.group = current_group()
        self.rows: Rows | None = None
        self.origin: Tensor | None = None
        self.failure: str | None = None
        self.steps = self.minibatches = self.minibatch_rows = self.table_steps = 0
        self._handed: Data | None = None
        self._start: Start | None = None
        self._update: Update | None = None
        self._loaded: dict[str, Any] | None = None
        self._tolerance = _TOLERANCE
        if self.solver.online and (head.learned_features or data is not None):
            raise ValueError("online=True takes fixed columns, a minibatch at a time, and no data=")
        if data is not None:
            self.attach(data)
        head.recent.serve(self)

    def __init_subclass__(cls) -> None:
        """Let ``batch=`` through a wrapper whose ``step`` takes only a closure: Fabric's."""
        wrapped = cls.step
        if wrapped.__code__.co_flags & inspect.CO_VARKEYWORDS:
            return
        if "batch" not in inspect.signature(wrapped).parameters:

            def step(self: Any, closure: Any = None, *, batch: Data | None = None) -> Any:
                getattr(self, "optimizer", self)._handed = batch
                return wrapped(self, closure)

            cls.step = step  # type: ignore[method-assign]

    def attach(self, data: Data, start: Start | None = None) -> None:
        """Take all training rows, and what is already known of them, before the next step."""
        if self.head.learned_features:
            raise ValueError("learned features change at every step; leave out data=")
        if self._update is not None:
            self._loaded, self._update = self._update_state(), None
        self.rows, self._start = as_rows(data, self.head.n_features, self.group), start
        self.group = self.rows.group

    def join(self, group: Group) -> None:
        """Pool minibatches with these processes, rather than with torch's default group."""
        self.group = group if self.rows is None else self.rows.group

    def stop_within(self, tolerance: float) -> None:
        """Set the distance from the root, in standard errors, that counts as converged."""
        self._tolerance = tolerance
        if anchored := self._anchored:
            anchored.tolerance = tolerance

    tolerance = property(lambda self: self._tolerance, stop_within, doc=stop_within.__doc__)

    @property
    def update(self) -> Update | None:
        # Built on demand, since a checkpoint may be loaded before its rows are attached.
        if self._update is None and (state := self._loaded) is not None:
            equation = Equation(self.head.smoothing, self.head.smoother, **state["equation"])
            if "family" not in state["equation"] and self.rows is not None:  # format 1
                equation = replace(equation, family=self._family(self.rows))
            self._update = self._new_update(equation)
            self._update.bandwidth = state["bandwidth"]
            if state["kind"] == self._update.KIND:
                self._update.load_state_dict(state["state"])
        return self._update

    @property
    def _anchored(self) -> AnchoredUpdate | None:
        return update if isinstance(update := self.update, AnchoredUpdate) else None

    @property
    def online(self) -> OnlineUpdate | None:
        """The one-pass update, under ``Solver(online=True)``."""
        if self.solver.online and self.update is None:
            head, centre = self.head, self.head.beta.new_zeros(0, dtype=torch.float64)
            equation = Equation(head.smoothing, head.smoother, self.n_rows or 1, centre)
            self._update = self._new_update(equation)
        return update if isinstance(update := self.update, OnlineUpdate) else None

    @property
    def report(self) -> StepReport:
        """What the last step did, for the callbacks."""
        update = self.online or self.update
        report = update.report() if update else StepReport()
        if self.anchored:  # the last step began at the anchor whose distance this is
            return report._replace(burnt_in=report.distance <= 1, restart=self.just_anchored)
        return report

    @property
    def average(self) -> Tensor | None:
        """Under ``Solver(online=True)``, the mean of the free coefficients' iterates so far."""
        return self.report.mean

    @property
    def std_errors(self) -> Tensor | None:
        """Rough standard errors of the free coefficients so far, if the update has any."""
        if self.online:
            return self.online.std_errors
        anchor = self._anchored and self._anchored.anchor
        known = anchor and anchor.preconditioner
        return known.variances.sqrt() if isinstance(known, DensePreconditioner) else None

    @property
    def anchored(self) -> bool:
        return self.rows is not None and self.solver.anchor_every is not None

    @property
    def count(self) -> int | None:
        """The table's number of rows, where it is known."""
        return self.n_rows if self.rows is None else self.rows.nobs

    @property
    def equation(self) -> Equation | None:
        return self.update.equation if self.update else None

    @property
    def bandwidth(self) -> float:
        """The kernel's bandwidth in the last step."""
        return self.update.bandwidth if self.update else math.nan

    @property
    def distance(self) -> float:
        """The standard errors from the last anchor to the full-sample root; inf while unknown."""
        return self.update.distance if self.update else math.inf

    @property
    def converged(self) -> bool:
        """Whether an anchor has been found within ``tolerance`` of the root. Steps then stay."""
        return bool(self._anchored and self._anchored.converged)

    @property
    def stalled(self) -> bool:
        """Whether anchors have stopped coming nearer to the root."""
        return bool(self._anchored and self._anchored.stalled)

    @property
    def on_final_equation(self) -> bool:
        """False until the efficient weights, if they were asked for, are in the score."""
        if self._anchored:
            return self._anchored.on_final_equation
        return self.solver.online or not self.solver.efficient

    @property
    def reads_all_rows(self) -> bool:
        """Whether the next step is a pass over the table, and so ignores its minibatch."""
        return self._anchored.reads_all_rows if self._anchored else self.anchored

    @property
    def just_anchored(self) -> bool:
        """Whether the last step was a pass over all rows."""
        return bool(self._anchored and self._anchored.just_anchored)

    @property
    def final_pass(self) -> LinkEstimate | None:
        """The estimate that found convergence, which the covariance reuses."""
        return self._anchored.final if self._anchored else None

    def step(self, closure: Callable[[], Any] | None = None, *, batch: Data | None = None) -> Any:
        """Update on ``batch``: ``(x, y)`` or ``(x, y, weights)``.

        By default, on what ``head.loss`` has seen since the last step, or else on all of ``data``.
        No ``.grad`` is read or cleared. In one pass a fourth part may label the rows' clusters.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        batch, self._handed = self._handed if batch is None else batch, None
        rows = self._rows_for(batch)
        if not (self.steps or self.anchored or self.solver.online) and rows.count < FEWEST_ROWS:
            message = f"KMBGD skips batches of under {FEWEST_ROWS} rows; use a few hundred"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self._guarded(lambda: self._advance(rows))
        return loss

    def flush(self, *, warn: bool = True) -> None:
        """Under ``Solver(online=True)``, bring `average` to the root of all rows so far."""
        if (online := self.online) and online.fitted_rows < online.reservoir.rows:
            self._guarded(online.flush)
            if online.trouble and warn:
                warnings.warn(f"KMBGD {online.trouble}", ConvergenceWarning, stacklevel=2)

    def _guarded(self, act: Callable[[], None]) -> None:
        """Run ``act`` without autograd or autocast, unless the run has failed; warn if it fails."""
        if self.failure is not None:
            return
        narrow = (
            self.head.n_features <= NARROW
            if self.rows is None
            else needs_no_torch_threads(self.rows.probe.x, len(self.rows))
        )
        autocast = torch.autocast(self.head.beta.device.type, enabled=False)
        with torch.no_grad(), autocast, torch_on_one_thread(narrow):
            act()
        # A rough equation can stall so near the root that it makes no difference.
        if self.failure and not self.distance < CLOSE_ENOUGH:
            warnings.warn(f"KMBGD {self.failure}", ConvergenceWarning, stacklevel=4)

    def _rows_for(self, batch: Data | None) -> Rows:
        """Return this step's rows: ``batch``, or what the head has seen, or the whole table."""
        head, seen = self.head, self.head.recent.since_last_step()
        if batch is None and seen is not None:
            return MemoryRows(seen, self.group)
        if batch is not None and (online := self.online):
            batch = stream_batch(batch, head.n_features, head.beta.detach(), online.reservoir.rows)
        rows = self.rows if batch is None else as_rows(batch, head.n_features, self.group)
        if rows is None:
            raise ValueError(
                "KMBGD has no rows: call head.loss(x, y) in training mode before step(), call "
                "step(batch=(x, y)), or pass data=(x, y)"
            )
        if head.learned_features:
            return MemoryRows(standardised_batch(rows.take_all()), rows.group)
        return rows

    def _advance(self, batch: Rows) -> None:
        """Take one step and write it to the head, or record why the run cannot go on."""
        head = self.head
        head.forget_inference()
        try:
            coefficients = self._next_coefficients(batch)
            if not bool(coefficients.to(head.beta.dtype).isfinite().all()):
                raise ArithmeticError("the coefficients are no longer finite")
            head.sign.copy_(coefficients[:1])
            head.beta.copy_(coefficients[1:])
            self.failure = self.update.failure if self.update else None
        except ArithmeticError as error:
            self.failure = f"diverged at step {self.steps + 1}: {error}"
        self.steps += 1

    def _next_coefficients(self, batch: Rows) -> Tensor:
        """Return the update's step on ``batch``, and count the rows that it read."""
        head, table = self.head, batch if self.rows is None else self.rows
        update = self.online or self.update or self._begin(table)
        if update.equation.layer is not head.smoother:
            update.equation = replace(update.equation, layer=head.smoother)
        before = update.report().rows or 0
        moved = update.step(head.coefficients.double(), batch, float(self.param_groups[0]["lr"]))
        after = update.report().rows
        if self.just_anchored or batch is self.rows:
            self.table_steps += 1
        elif rows := batch.count if after is None else after - before:
            self.minibatches += 1
            self.minibatch_rows += rows
        return moved

    def _begin(self, rows: Rows) -> Update:
        """Put the start in the head, and set up the equation and the update from ``rows``."""
        head, smoothing = self.head, self.head.smoothing
        if self.solver.efficient and self.rows is None:
            raise ValueError("efficient=True needs all rows; pass data=(x, y)")
        if self.solver.start and not head.learned_features:
            self._start = self._start or find_start(rows)
            first, free = self._start.coefficients[:1], self._start.coefficients[1:]
            head.sign.copy_(torch.where(first < 0, -1, 1))
            head.beta.copy_(free / first.abs())
        self.origin = head.beta.detach().double().clone()
        centre = typical_row(rows)[0] if self._start is None else self._start.centre
        if not smoothing.orthogonal:  # the paper trims and floors the columns as they are
            centre = torch.zeros_like(centre)
        box = trimming_box(rows, smoothing.trim)
        count, family = self.count or rows.count, self._family(rows)
        equation = Equation(smoothing, head.smoother, count, centre, box, family=family)
        self._update = self._new_update(equation)
        return self._update

    def _family(self, rows: Rows) -> str | None:
        """Return the GLM family that the link shrinks towards; None for learned features."""
        if self.head.learned_features:
            return None
        return self._start.family if self._start else family_of(rows)

    def _new_update(self, equation: Equation) -> Update:
        """Return the kind of update that the head, the solver and the data call for."""
        if self.head.learned_features:
            return SphereUpdate(equation, self.solver)
        width, most = self.head.n_features, _MOST_PLAIN_COLUMNS
        most = MOST_COLUMNS if self.solver.online else most
        if width > most and not self.anchored:
            mode = "online=True (akmbgd)" if self.solver.online else "anchor_every=None"
            raise DataError(
                f"{mode} takes up to {most:,} columns, levels included, and this model has "
                f"{width:,}; use the default method, which absorbs them"
            )
        if self.solver.online:
            return OnlineUpdate(equation, self.solver, partial(_root_of, self.head, self.solver))
        if self.rows is None or not self.anchored:
            return PlainUpdate(equation, self.solver)
        sample_size = self._start.sample_size if self._start else self.rows.count
        return AnchoredUpdate(equation, self.solver, self.rows, sample_size, self._tolerance)

    def _update_state(self) -> dict[str, Any] | None:
        """Return the update's state, or a loaded state that no step has yet replaced."""
        if self._update is None:
            return self._loaded
        update, loaded = self._update, self._loaded
        if loaded and loaded["kind"] != update.KIND and loaded["steps"] == self.steps:
            return loaded  # still waiting for its rows
        equation = {name: getattr(update.equation, name) for name in checkpoint.EQUATION}
        own = {"kind": update.KIND, "bandwidth": update.bandwidth, "state": update.state_dict()}
        return {**own, "equation": equation, "steps": self.steps}

    def state_dict(self) -> dict[str, Any]:
        """The usual entries and ``"kmbgd"``, which holds tensors and builtins only."""
        own = {"steps": self.steps, "failure": self.failure, "update": self._update_state()}
        own |= {name: getattr(self, name) for name in checkpoint.TALLIES}
        own = _copied(own, self.head.beta.device)
        return plain({**super().state_dict(), "kmbgd": {"format": checkpoint.FORMAT, **own}})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        stored = checkpoint.upgrade_optimizer(_copied(state_dict["kmbgd"], self.head.beta.device))
        self.steps, self.failure = stored["steps"], stored["failure"]
        for name in checkpoint.TALLIES:
            setattr(self, name, stored[name])
        self._loaded, self._update = stored["update"], None
        self.head.recent.serve(self)

    def __getstate__(self) -> dict[str, Any]:
        # torch's own keeps only the param groups, which would leave a copy with no head.
        return {name: value for name, value in vars(self).items() if name != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self.head, "recent"):  # not yet, if the head's own state leads here
            self.head.recent.serve(self)


def _root_of(
    head: MonotoneIndex, settings: Solver, rows: Rows, begin: Rows | Root, weighted: Equation | None
) -> Root:
    """Run the default solver on ``rows``, and leave ``head`` as it is.

    Args:
        begin: an earlier root to go on from, or the real rows on which to find a start.
        weighted: an equation whose efficient weights are kept, in place of new ones.
    """
    like: dict[str, Any] = {"device": head.beta.device, "dtype": torch.float64}
    scratch = MonotoneIndex(
        head.n_features, smoothing=head.smoothing, smoother=head.smoother, **like
    )
    start, kept, coefficients = None, dict[str, Any](), head.coefficients
    if isinstance(begin, Root):
        kept, coefficients = {"family": begin.equation.family}, begin.coefficients
    elif settings.start:
        start = find_start(begin)
        # No sample of stand-ins has all of their rare levels.
        start = start if begin is rows else replace(start, sample_size=rows.count)
    if weighted is not None and weighted.is_efficient:
        kept |= {"centre": weighted.centre, "efficiency": weighted.efficiency}
    scratch.sign.copy_(coefficients[:1])
    scratch.beta.copy_(coefficients[1:])
    settings = replace(settings, online=False, anchor_every=1, start=start is not None)
    solver = KMBGD(scratch, solver=replace(settings, efficient=settings.efficient and not weighted))
    solver.attach(rows, start)
    update = solver._begin(rows)
    update.equation = replace(update.equation, **kept)
    while not (solver.converged or solver.failure or solver.steps >= _MOST_STEPS):
        solver._advance(rows)
    if solver.equation is None:
        raise ArithmeticError(solver.failure)
    # Within a standard error, a rough equation's stall is as good a place to go on from.
    failure = None if solver.distance < 1 else solver.failure or "the solver did not settle"
    return Root(solver.equation, scratch.coefficients, failure)


def _copied(state: Any, device: torch.device) -> Any:
    if isinstance(state, dict):
        return {key: _copied(value, device) for key, value in state.items()}
    if isinstance(state, list):
        return [_copied(value, device) for value in state]
    return state.to(device, copy=True) if isinstance(state, Tensor) else state
