"""The one-pass update: each minibatch is used once, and the iterates' mean is the estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from torch import Tensor

from torch_semiparam.core.collinearity import collinear_columns
from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.core.tensors import joined
from torch_semiparam.equation.running import RunningSums
from torch_semiparam.equation.score import Equation, LinkEstimate, estimate_link
from torch_semiparam.errors import DataError, listing
from torch_semiparam.optim.solver import Solver
from torch_semiparam.optim.stream import Drift, Mixing, Repeats, Replays
from torch_semiparam.optim.update import Update, limited, says_nothing, with_free
from torch_semiparam.smoothing.scale import Collapsed

MOST_COLUMNS = 2000  # each pool adds up and inverts a matrix of this order
# Each pool's Ĝ biases the estimate by about 0.4 / √n standard errors, so pools of 8 √n rows leave
# a tenth of one in all.
_POOL, _ROOTS = 4096, 8
_FIRST_POOL, _ROWS_A_COLUMN = 16_384, 2048  # enough for Newton steps from its root to be exact
_EVENTS, _EVENTS_A_COLUMN = 512, 32  # the same in events, where those are rare
_FIRST_TRY, _GROWTH = 256, 4  # rows at which burn-in solves what it holds, and again
_LATER = 1.25  # growth of a loose coefficient's information, by which the later rows matter
_FIRST_PARTS = 8  # of the first pool, compared with each other, since it may be the whole stream
_MOST_CELLS = 1 << 23  # of a pool: 64 MB


class Root(NamedTuple):
    """Where the default solver ends on some rows, and why that is no root, if it is none."""

    equation: Equation
    coefficients: Tensor
    failure: str | None


class Iterate(NamedTuple):
    """The rows behind an iterate. One that ``closes`` a pool stands for the pool's other ones."""

    rows: int
    weight: float
    closes: bool


def pool_rows(seen: int, width: int) -> int:
    """The rows behind Ĝ: the paper's rule that a minibatch grows like √n."""
    return max(_POOL, 16 * width, round(_ROOTS * math.sqrt(seen)))


def first_pool_rows(x: Design) -> int:
    """The fewest rows that burn-in holds."""
    return min(_most_rows(x), max(_FIRST_POOL, _ROWS_A_COLUMN * x.width))


class OnlineUpdate(Update):
    """``β_t = β̄ − δ Λ⁻¹ g_t(β̄)``, where β̄ is the mean of the iterates, weighted by their rows.

    Each iterate is its own rows' Newton estimate, and β̄ solves the sum of their linearised
    equations, as in Luo and Song's (2020) renewable estimation. Λ is a running mean.

    Ĝ from few rows leaves a bias that no averaging removes. So small minibatches are also kept
    until they make a pool; the one that fills it steps on the whole pool, with δ = 1, and that
    iterate replaces the pool's earlier ones in the mean. Burn-in is the first pool, which is
    solved to its root.

    Under DDP every process takes the same step, on the minibatches of all.

    Attributes:
        pool: the minibatches in hand; it closes once it has ``due`` rows.
        mean: β̄, with the normalised coefficient first; None until some rows could be solved.
        settled: the same without the pool in hand.
        errors: the standard errors of its free coefficients, and ``inverse`` is Λ⁻¹.
        sums: over the closed pools; None during burn-in.
        last: the rows behind the last step's iterate, or None if it made none.
        loose_information: what burn-in knew of the coefficients that it left loose; else inf.
        drift: of the iterates, as ``mixing`` is of the rows.
        last_weight: the weight of the last pool.
        whole: the link of a stream that ended in burn-in, and so was solved whole; else None.
    """

    KIND = "online"

    def __init__(self, equation: Equation, solver: Solver, solve: Callable[[Rows], Root]) -> None:
        super().__init__(equation, solver)
        self._solve = solve
        self.pool: list[Batch] = []
        self.pool_rows, self.pool_weight, self.seen, self.due = 0, 0.0, 0, _FIRST_TRY
        self.mean: Tensor | None = None
        self.settled: Tensor | None = None
        self.inverse: Tensor | None = None
        self.errors: Tensor | None = None
        self.sums: RunningSums | None = None
        self.mixing: Mixing | None = None
        self.loose_information: Tensor | None = None
        self.drift, self.replays, self.repeats = Drift(), Replays(), Repeats()
        self.last_weight, self.trouble = 0.0, ""
        self.last: Iterate | None = None
        self.whole: LinkEstimate | None = None

    @property
    def failure(self) -> str | None:
        return self.trouble or None

    @property
    def unsettled(self) -> Tensor:
        """The free coefficients that burn-in left loose, and that rest much on later rows.

        Their steps were taken too far from the root for one Newton step to be right.
        """
        assert self.sums is not None and self.loose_information is not None
        assert self.mean is not None and self.mixing is not None and self.errors is not None
        later = (self.sums.information() > _LATER * self.loose_information).any(0)
        # Rows that have been carried off to where others are sparse add to no sum at all.
        strayed = (self.mean - self.mixing.coefficients)[1:].abs() > self.errors
        return later | (strayed & self.loose_information[0].isfinite())

    def step(self, coefficients: Tensor, batch: Rows, lr: float) -> Tensor:
        self.last = self.whole = None
        if (rows := self._unseen(batch)) is None:
            return coefficients
        weight = len(rows) if rows.weight is None else float(rows.weight.sum())
        self.seen += len(rows)
        self.pool_rows, self.pool_weight = self.pool_rows + len(rows), self.pool_weight + weight
        if self.pool_rows >= self.due:
            self.pool.append(rows)
            return self._close(coefficients, last=False)
        self.pool.append(joined([rows]))  # a copy: the loader may fill its tensors again
        alone = MemoryRows(rows)
        if self.mean is None or says_nothing(alone):
            return coefficients
        share = weight / (self.pool_weight + (self.sums.weight if self.sums else 0))
        try:
            # Fitting the pilot would double the cost of a step that the pool's will replace.
            estimate = estimate_link(alone, replace(self.equation, family=None), self.mean)
            iterate = self._newton(estimate, share, lr)
        except Collapsed:  # the pool may still say something
            return coefficients
        self.mean, self.last = self.mean.lerp(iterate, share), Iterate(len(rows), weight, False)
        return iterate

    def flush(self, coefficients: Tensor) -> Tensor:
        """Close the pool in hand, however small, since the stream has ended."""
        self.last = None
        return self._close(coefficients, last=True)

    def _unseen(self, batch: Rows) -> Batch | None:
        parts = [own := batch.take_all()]
        if batch.group.size > 1:
            parts = [p.to(own.y.device) for p in batch.group.gather(joined([own]).to("cpu"))]
        parts = [new for part in parts if len(part) and len(new := self.replays.unseen(part))]
        return None if not parts else parts[0] if len(parts) == 1 else joined(parts)

    def _newton(self, estimate: LinkEstimate, share: float, lr: float = 1.0) -> Tensor:
        """The rows' own estimate, held back where it would move the mean too far."""
        assert self.inverse is not None
        step = -lr * share * (self.inverse @ estimate.score())
        step = limited(step, estimate.rows, self.equation, estimate.scale) / share
        return with_free(estimate.coefficients, estimate.coefficients[1:] + step)

    def _close(self, coefficients: Tensor, last: bool) -> Tensor:
        """Step on the pool and begin another; or keep it, if burn-in needs more rows."""
        whole = self.pool[0] if len(self.pool) == 1 else joined(self.pool)
        pool, most = MemoryRows(whole), _most_rows(whole.x)
        iterate, weight = None, self.pool_weight
        if self.sums is None:
            if not self._burn_in(pool, most, last):
                self.pool = [joined([whole])]
                return coefficients if self.mean is None else self.mean
            iterate = self.mean
        elif not says_nothing(pool):
            iterate = self._step_on(pool, self.sums)
        elif last:  # a row or two, whose own Ĝ leaves no residual, and so no step
            iterate, self.mean, weight = self.settled, self.settled, 0.0
        if iterate is not None:
            self.last = Iterate(len(pool), weight, closes=True)
            self.last_weight = weight or self.last_weight
            self._watch(pool)
        self.settled, self.pool, self.pool_rows, self.pool_weight = self.mean, [], 0, 0.0
        self.due = min(most, pool_rows(self.seen, whole.x.width))
        return coefficients if iterate is None else iterate

    def _watch(self, pool: MemoryRows) -> None:
        """Look for drift and for repeated rows."""
        assert self.mixing is not None
        sample = pool.probe
        size = len(sample) if self.drift.pools > 1 else math.ceil(len(sample) / _FIRST_PARTS)
        for start in range(0, len(sample), size):
            self.mixing.add(sample[start : start + size])
        self.repeats.add(pool.batch)

    def _step_on(self, pool: Rows, sums: RunningSums) -> Tensor:
        assert self.mean is not None and self.settled is not None
        self.equation = replace(self.equation, count=max(self.equation.count, self.seen))
        try:
            estimate = self.estimate(pool, self.mean)
        except Collapsed:
            raise ArithmeticError(
                f"the index is constant over {len(pool):,} rows in a row; shuffle the stream"
            ) from None
        sums.add(estimate)
        self.inverse, share = sums.inverse(), estimate.total_weight / sums.weight
        self.errors = sums.std_errors(sums.weight)
        iterate = self._newton(estimate, share)
        self.mean = self.settled.lerp(iterate, share)
        self.drift.add(estimate.total_weight, estimate.total_weight * iterate[1:])
        return iterate

    def _burn_in(self, pool: MemoryRows, most: int, last: bool) -> bool:
        """Solve the rows so far, and say whether they are enough to go on from."""
        usual, needed = first_pool_rows(pool.batch.x), _rows_for_outcome(pool.batch)
        enough, final = min(most, max(usual, needed)), last or len(pool) >= most
        # With a margin, since what is needed is itself a guess.
        aim = max(usual, needed + needed // 4) if len(pool) < enough else most
        self.due = min(_GROWTH * len(pool), aim, most)
        try:
            if not pool.batch.y.max() > pool.batch.y.min():
                raise DataError("the outcome never varies")
            if columns := collinear_columns(pool):
                raise DataError(f"the columns {listing(columns)} are collinear; drop one")
            root, sampled = self._root(pool, enough)
            count = max(self.equation.count, len(pool))
            # A bandwidth that had to be widened for these few rows would bias the many.
            stretch = root.equation.stretch if last else min(root.equation.stretch, 1.0)
            self.equation = replace(root.equation, count=count, stretch=stretch)
            estimate = self.estimate(pool, root.coefficients)
            sums = RunningSums.around(estimate)
            sums.add(estimate)
            self.mean, self.inverse, problem = root.coefficients, sums.inverse(), root.failure
            self.errors = sums.std_errors(sums.weight)
            if sampled:
                self.mean = self._newton(estimate, 1.0)
        except (DataError, ArithmeticError) as error:
            problem = str(error)
        if problem and final:
            self.trouble = f"could not solve its first {len(pool):,} rows ({problem})"
            self.trouble += "" if last else "; if they are sorted, shuffle the stream"
        if problem or not (final or len(pool) >= enough):
            return False
        assert self.mean is not None
        self.sums, self.whole = sums, estimate if last else None
        loose = sums.loose(estimate, 2 * enough / len(pool) if sampled else 1.0)
        loose |= needed > _GROWTH * len(pool)
        self.loose_information = sums.information().where(loose, math.inf)
        middle = float(pool.batch.y.mean())
        self.mixing = Mixing(root.coefficients, self.equation.centre, middle, estimate.scale)
        self.drift.add(estimate.total_weight, estimate.total_weight * self.mean[1:])
        return True

    def _root(self, pool: Rows, enough: int) -> tuple[Root, bool]:
        """Of the pool; or of a sample of a very large one, from which one step will reach it."""
        if len(pool) > _GROWTH * enough and pool.probe.x.codes is None:
            with suppress(DataError, ArithmeticError):
                if not (root := self._solve(pool.sample(2 * enough))).failure:
                    return root, True
        return self._solve(pool), False

    def state_dict(self) -> dict[str, Any]:
        held = None
        if self.pool:
            rows = joined(self.pool)
            held = [rows.x.dense, rows.x.codes, rows.x.values, rows.x.levels, rows.y, rows.weight]
        parts = {name: (part := getattr(self, name)) and asdict(part) for name in _PARTS}
        return {"pool": held, **parts, **{name: getattr(self, name) for name in _PLAIN_FIELDS}}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        held, mixing = state["pool"], state["mixing"]
        self.pool = [Batch(Design(*held[:4]), *held[4:])] if held else []
        self.sums = state["sums"] and RunningSums(**state["sums"])
        self.mixing = mixing and Mixing(**{**mixing, "drift": Drift(**mixing["drift"])})
        self.drift, self.replays = Drift(**state["drift"]), Replays(**state["replays"])
        self.repeats = Repeats(**state["repeats"])
        for name in _PLAIN_FIELDS:
            setattr(self, name, state[name])


_PARTS = ("sums", "mixing", "drift", "replays", "repeats")
_PLAIN_FIELDS = (
    *("pool_rows", "pool_weight", "seen", "due", "mean", "settled", "inverse", "errors"),
    *("loose_information", "last_weight", "trouble"),
)


def _rows_for_outcome(batch: Batch) -> int:
    """The rows in which a rare event, or a long-tailed outcome, would have told enough.

    What tells is Kish's effective number of rows in the variance of y: about the rarer class's.
    """
    squares = batch.weighted(batch.y - batch.y.mean()).square_()
    effective = float((squares.sum().square() / (squares @ squares)).nan_to_num(1.0))
    return round(len(batch) / effective * max(_EVENTS, _EVENTS_A_COLUMN * batch.x.width))


def _most_rows(x: Design) -> int:
    cells = 1 + sum(part.shape[1] for part in (x.dense, x.codes, x.values) if part is not None)
    return max(_POOL, _MOST_CELLS // cells)
