"""The one-pass update: each minibatch is used once, in whatever order the rows come."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design, finish_gram
from torch_semiparam.core.linalg import definite_factor
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.equation.reference import Reference, Residuals
from torch_semiparam.equation.reservoir import (
    Reservoir,
    Sample,
    capacity,
    joined_with_clusters,
)
from torch_semiparam.equation.score import Equation, LinkEstimate
from torch_semiparam.equation.stand_ins import StandIns, calibrated_outcomes
from torch_semiparam.equation.widening import Widening
from torch_semiparam.errors import DataError
from torch_semiparam.optim.inheritance import inherited_reservoir
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.stream import Clusters, Repeats, Replays
from torch_semiparam.optim.update import StepReport, Update, limited, with_free
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.smoothing.smoother import KernelSmoother

MOST_COLUMNS = 2000  # each fit of the reservoir inverts a matrix of this order
BURN_IN_ROWS = 16_384  # from which single Newton steps, and their standard errors, can be trusted
_FIRST_FIT, _ROWS_A_COLUMN = 256, 8  # rows at which the first fit is tried
# The rows grow by a factor from one fit to the next. A stale fit inflates a variance by a share of
# about factor · parameters / sampled rows, so the factor is set to make that share _STALENESS.
_STALENESS = 0.005
_GROWTH = (2.0, 16.0)  # the range of that factor
_LINK_PARAMETERS = 30  # what the link counts for among the parameters
_WIDE = 256  # columns, past which a fit costs so much that the first waits for more rows a column
_PROBED = 512  # rows of a minibatch, by whose index a step's length is judged
_FAR = 8.0  # standard errors from the last fit, at which the mean calls for a new one
_DEPENDENT = 1e-9  # a column is collinear if the earlier ones leave under this share of its square


class Root(NamedTuple):
    """Where the default solver ends on some rows, and why that is no root, if it is none."""

    equation: Equation
    coefficients: Tensor
    failure: str | None


Solve = Callable[[Rows, Rows | Root, Equation | None], Root]  # see `kmbgd._root_of`


class OnlineUpdate(Update):
    """``β_t = β̃ − δ Λ⁻¹ g_t(β̃)``, and the estimate is the iterates' mean, weighted by their rows.

    β̃ is the last fit to the `Reservoir`, which stands for all rows so far. The score g_t is the
    minibatch's, under a kernel link that each minibatch then updates. The mean is thus one Newton
    step on the pooled equation. Whenever the rows have multiplied, are of a new kind or end, the
    default solver fits the reservoir again, and the mean is corrected to its root.

    Under DDP every process takes the same step, on the minibatches of all.

    Attributes:
        reference: the last fit, which had ``fitted_rows``; None until some rows could be solved.
        mean: of the iterates, with the normalised coefficient first.
        due: the rows at which the next fit comes.
        started_rows: the rows when a fit last began from the parametric start.
        trouble: why the last fit failed, or "".
        fixed_effects: see `Rows`.
        final: the last fit's estimate, until more rows come.
    """

    KIND = "online"

    def __init__(self, equation: Equation, solver: Solver, solve: Solve) -> None:
        super().__init__(equation, solver)
        self._solve = solve
        self.reservoir = Reservoir()
        self.reference: Reference | None = None
        self.mean: Tensor | None = None
        self.replays, self.repeats, self.clusters = Replays(), Repeats(), Clusters()
        self.fitted_rows, self.started_rows, self.due, self.iterates = 0, 0, _FIRST_FIT, 0
        self.trouble = ""
        self.fixed_effects: tuple[int, ...] = ()
        self._loss = math.nan
        self._rows: Rows | None = None
        self.final: LinkEstimate | None = None

    @property
    def std_errors(self) -> Tensor | None:
        """The last fit's standard errors, shrunk for the rows that have come since."""
        if self.reference is None:
            return None
        return self.reference.errors * math.sqrt(self.reference.weight / self.reservoir.weight)

    def report(self) -> StepReport:
        errors = self.std_errors
        return StepReport(
            distance=math.inf if errors is None else max(errors.tolist(), default=0.0),
            burnt_in=errors is not None and self.fitted_rows >= BURN_IN_ROWS,
            coefficients=self.mean,
            averaged=self.iterates,
            rows=self.reservoir.rows,
            clusters=self.clusters.count,
            loss=self._loss,
        )

    def step(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        if (rows := self._unseen(batch)) is None:
            return coefficients
        self.fixed_effects = batch.fixed_effects
        reservoir, before = self.reservoir, self.reservoir.weight
        self.clusters.add(rows, reservoir.rows)
        self.repeats.add(rows)
        rows = reservoir.add(rows)
        self._rows = self.final = iterate = residuals = None
        weight = reservoir.weight - before
        if self.reference is not None and self.mean is not None and weight > 0:
            residuals = self.reference.residuals(rows)
            self._loss = float(rows.weighted(residuals.value) @ residuals.value) / weight
            iterate = self._newton(residuals, weight, lr)
            self.mean = self.mean.lerp(iterate, weight / reservoir.weight)
            self.reference = self._with_new_link(residuals)
        self.iterates += 1
        if reservoir.is_full:
            if self._has_moved:
                self._refit()
            fresh = self.fitted_rows == reservoir.rows  # so the residuals are an older fit's
            known, refit = (None, None) if fresh else (residuals, self._refit)
            reservoir.sample_waiting(self.reference, self.clusters.open, known, refit)
            self._rows = self.final = None
        fewest = _ROWS_A_COLUMN * rows.x.width * max(1, rows.x.width / _WIDE)
        if reservoir.rows >= max(self.due, fewest):
            self._refit()
        if iterate is not None:
            return iterate
        return coefficients if self.mean is None else self.mean

    def flush(self) -> None:
        """Bring the mean to the root of all rows so far, unless it is there."""
        if self.fitted_rows < self.reservoir.rows:
            self._refit()

    def rows(self, sample: Sample | None = None) -> Rows:
        """Return rows that stand for the stream so far: its own, until some are left out."""
        if self._rows is None:
            reservoir, sample = self.reservoir, sample or self.reservoir.everything()
            outcomes, sample = calibrated_outcomes(sample, reservoir.sums), self._identified(sample)
            if self.clusters.count:
                numbers = sample.cluster.unique(return_inverse=True)[1][:, None]
                sample = replace(sample, rows=replace(sample.rows, cluster=numbers))
            whole = not reservoir.kept
            self._rows = MemoryRows(sample.rows) if whole else StandIns(reservoir, sample, outcomes)
            self._rows.fixed_effects = self.fixed_effects
        return self._rows

    def _identified(self, sample: Sample) -> Sample:
        """Return the sample with its collinear columns set to zero."""
        if self.reference is not None and self.reference.errors.all():
            return sample  # more rows cannot lower the rank
        return replace(sample, rows=replace(sample.rows, x=_without_collinear(sample.rows)))

    def _unseen(self, batch: Rows) -> Batch | None:
        """Return the rows of all processes, less those that have come before; None if all have."""
        parts = [own := batch.take_all()]
        if batch.group.size > 1:
            gathered = batch.group.gather(joined_with_clusters([own]).to("cpu"))
            parts = [part.to(own.y.device) for part in gathered]
        parts = [new for part in parts if len(part) and len(new := self.replays.unseen(part))]
        return None if not parts else parts[0] if len(parts) == 1 else joined_with_clusters(parts)

    def _newton(self, residuals: Residuals, weight: float, lr: float) -> Tensor:
        """Return the minibatch's Newton estimate, ``β̃ + δ Λ⁻¹ mean w e (x − Ê[x | z])``.

        It is held back where it would move the mean too far. ``weight`` is the minibatch's.
        """
        fit, total = residuals.fit, self.reservoir.weight
        of_nodes = fit.coarse(fit.trust * residuals.by_node[1])
        of_x = residuals.by_column[1:] - fit.means @ of_nodes
        of_x[: len(fit.centre)] -= fit.centre * residuals.by_column[0]
        probe = MemoryRows(residuals.rows[:: 1 + len(residuals.rows) // _PROBED])
        step = limited(lr * fit.inverse @ of_x[1:] / total, probe, self.equation, fit.scale)
        return with_free(fit.coefficients, fit.coefficients[1:] + step * (total / weight))

    def _with_new_link(self, residuals: Residuals) -> Reference:
        """Return the reference after ``Ĝ += Σ K(z − z_i) e_i / Σ K(z − z_j)``.

        The i are the minibatch's rows and the j are all rows so far: a recursive kernel estimate.
        """
        fit, total = residuals.fit, self.reservoir.weight
        mass = fit.mass + fit.coarse(residuals.by_node[0])
        grid, sums = fit.nodes.thinned(fit.stride), fit.coarse(residuals.by_node[1]) / total
        equation = self.equation
        bandwidth, order = fit.scale * equation.rate, 2 if equation.heaped else None
        kernel = KernelSmoother(
            equation.layer, grid, mass / total, fit.scale, bandwidth, equation.count, None, order
        )
        change = (kernel.weight * kernel.link(sums))[None]
        self.bandwidth = bandwidth
        link = fit.link + grid.locate(fit.nodes.points(mass)).read(change)[0]
        return replace(fit, link=link, mass=mass)

    @property
    def _has_moved(self) -> bool:
        """Whether the last fit is too far from the mean to measure residuals from."""
        if self.reference is None or self.mean is None:
            return True
        fit, dense = self.reference, len(self.reference.centre)
        # A column that others have spanned so far can come apart from them in rows that look usual.
        if ((fit.errors == 0) & fit.has_varied[1 : len(self.mean)])[: dense - 1].any():
            return True
        moves = (self.mean - self.reference.coefficients)[1:].abs()
        return bool((moves > _FAR * self.reference.errors).any())

    def _refit(self) -> Reference | None:
        """Solve the pooled equation, and make its root the mean and the reference."""
        reservoir, sample = self.reservoir, self.reservoir.everything()
        rows, real = self.rows(sample), sample.weighted
        x = rows.probe.x
        growth = _STALENESS * capacity(x) / (x.width + _LINK_PARAMETERS)
        self.fitted_rows = reservoir.rows
        self.due = round(min(max(growth, _GROWTH[0]), _GROWTH[1]) * reservoir.rows)
        if reservoir.rows < BURN_IN_ROWS:
            self.due = min(self.due, BURN_IN_ROWS)
        try:
            if not reservoir.weight > 0:
                raise DataError("every weight is 0")
            if not reservoir.extremes[1] > reservoir.extremes[0]:
                raise DataError("the outcome never varies")
            self.equation, coefficients, problem = self._root(rows)
            smoothing = replace(self.equation.smoothing, exact=False)  # the reference needs a grid
            self.equation = replace(self.equation, smoothing=smoothing)
            self.final = self.estimate(rows, coefficients)
            self.reference, self.mean = Reference.of(self.final, real), coefficients
        except (DataError, ArithmeticError, torch.linalg.LinAlgError) as error:
            self.reference, self.due, problem = None, 2 * reservoir.rows, str(error)
        self.trouble = f"could not solve its {reservoir.rows:,} rows ({problem})" if problem else ""
        return self.reference

    def _root(self, rows: Rows) -> Root:
        """Solve the equation on ``rows``, beginning at the mean.

        If that fails, or the rows have doubled, it begins at a new parametric start, so that a
        wrong sign or family in the first rows does not last.
        """
        real = MemoryRows(rows.kept.weighted) if isinstance(rows, StandIns) else rows
        # Efficient weights need single rows' squared residuals, so stand-ins keep the old ones.
        weighted = self.equation if real is not rows and self.solver.efficient else None
        family, (least, most) = self.equation.family, self.reservoir.extremes
        low, high = FAMILIES[family].bounds if family else (least, most)
        recent = rows.count < 2 * self.started_rows and low <= least and most <= high
        if recent and self.mean is not None and self.reference is not None:
            begin = self.mean.masked_fill(self.reference.loose, 0)
            with suppress(ArithmeticError, torch.linalg.LinAlgError):
                root = self._solve(rows, Root(self.equation, begin, None), weighted)
                if not root.failure:
                    return root
        self.started_rows = rows.count
        return self._solve(rows, real, weighted)

    def widen(self, widening: Widening) -> None:
        """Give the rows so far the columns of later ones. The next step fits them all."""
        self.reservoir = widening.reservoir(self.reservoir)
        self.equation = replace(self.equation, centre=widening.dense(self.equation.centre))
        self.reference = self.mean = self._rows = self.final = None
        self.fitted_rows = self.due = 0

    def state_dict(self) -> dict[str, Any]:
        parts = {name: (part := getattr(self, name)) and dict(vars(part)) for name in _PARTS}
        fields = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        return {"reservoir": self.reservoir.state_dict(), **parts, **fields}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "pool" in state:  # format 2
            self.reservoir, self.due = inherited_reservoir(state, self.equation), 0
            self.replays, self.repeats = Replays(**state["replays"]), Repeats()
            return
        self.reservoir = Reservoir.from_state_dict(state["reservoir"])
        for name, kind in _PARTS.items():
            setattr(self, name, state[name] if state[name] is None else kind(**state[name]))
        for name in _PLAIN_FIELDS:
            setattr(self, name, state[name])


_PARTS = {"reference": Reference, "replays": Replays, "repeats": Repeats, "clusters": Clusters}
_PLAIN_FIELDS = ("mean", "fitted_rows", "started_rows", "due", "iterates", "trouble")


def _without_collinear(rows: Batch) -> Design:
    """Return the design with zeros in each column that a constant and earlier columns span.

    So the dummies of a variable whose baseline has yet to come can be fitted. The solver leaves
    a column of zeros alone, and reports it as not identified.
    """
    x, dense = rows.x, rows.x.dense.shape[1]
    gram = rows.y.new_zeros(x.width + 2, x.width + 2)
    for block in MemoryRows(rows).blocks():
        padded = pad(block.x.dense - x.dense[0], (1, 0), value=1.0)
        replace(block.x, dense=padded).add_gram(gram, (block.row_weights() > 0).double())
    gram = finish_gram(gram)
    factor = definite_factor(gram, _DEPENDENT / 100)
    if factor is None:
        return x
    spanned = ((factor[0].diagonal().square() < _DEPENDENT) & (gram.diagonal() > 0))[1:]
    if spanned[:dense].any():
        x = replace(x, dense=x.dense * ~spanned[:dense])
    if x.codes is not None and spanned[dense:].any():
        x = replace(x, codes=x.codes.masked_fill(pad(spanned[dense:], (0, 1))[x.codes], x.levels))
    return x
