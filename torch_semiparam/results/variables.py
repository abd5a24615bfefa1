"""For each kind of variable, how its average effect is taken from the parts of a sample."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.types import is_number, numbers, typed
from torch_semiparam.data.formula.transforms import days
from torch_semiparam.data.formula.variables import Variable
from torch_semiparam.errors import DataError
from torch_semiparam.estimands.effects import Curve, Effects, RowShifts, RowWise, Shifts, Slopes
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.labels import level_text
from torch_semiparam.results.samples import Part

_STEP = 1e-5  # of a numerical derivative, relative to the variable's value or spread
_SMOOTH = 0.02  # the most by which the slopes over two such steps differ, if nothing lies between
_WIDER = 16  # times the step, twice over: the slope of x^p at 0 falls by 16^(1 − p) each time
_SECONDS = 86_400  # in a day, the unit of a derivative by a date
_ROW_WISE_LEVELS = 64  # up to which a link with a formula, or a first stage, is worth a pass each

UNSEEN = "it needs a column that was dropped, or levels that the fit never saw together"
_STEPS = "it enters only through steps such as I(x > 0), or through terms that are 0 here"
_CALENDAR = "it holds dates, and enters only through steps such as C(date.dt.year)"
_VALUES = "; compare values with average_predictions(at=...)"
_UNDEFINED = "the formula is undefined on both sides of some of its values"
_INFINITE = "its derivative is infinite in some rows, as that of np.sqrt(x) is at 0"


@dataclass(frozen=True)
class Line:
    """A row of the table.

    Attributes:
        columns: the coefficients that must be identified for a standard error.
        reason: why there is no estimate, if there is none.
        flat: the reason is that the index did not move. If it moves in other groups or at other
            values, this effect is simply 0.
    """

    variable: str
    label: str
    change: str
    columns: list[int]
    reason: str | None = None
    flat: bool = False
    outcome: tuple[Any, ...] = ()  # the category, for an ordered outcome


class Estimator(Protocol):
    """Accumulates the effects of one or more variables, a part of the sample at a time."""

    lines: list[Line]

    def add(self, part: Part) -> None: ...

    def finish(self) -> tuple[list[Line], list[Effects]]:
        """Return the rows of the table, and the effects of those that give no reason."""


def estimators(
    fit: Fitted, curve: Curve, variables: Mapping[str, Variable], method: str
) -> list[Estimator]:
    """Choose the estimators of the variables' effects; ``method`` is dydx, eyex, eydx or dyex."""
    derivative = {"dydx": "derivative", "eyex": "elasticity"}.get(method, method)
    plain, found = {}, list[Estimator]()
    for name, variable in variables.items():
        if variable.kind != "continuous":
            found.append(_Levels(fit, curve, name, variable))
        elif variable.plain and method.endswith("dx") and not fit.layout.residuals:
            plain[name] = variable.columns[0]
        else:
            line = Line(name, name, derivative, variable.columns)
            found.append(_Derivative(curve, line, method.endswith("ex")))
    return [*found, _Slopes(curve, plain, derivative)] if plain else found


class _Slopes:
    """Estimates the derivatives of all continuous variables that enter only as themselves."""

    def __init__(self, curve: Curve, columns: Mapping[str, int], change: str) -> None:
        self.lines = [Line(name, name, change, [column]) for name, column in columns.items()]
        self.slopes = Slopes(curve, list(columns.values()))

    def add(self, part: Part) -> None:
        self.slopes.add(part.block)

    def finish(self) -> tuple[list[Line], list[Effects]]:
        return self.lines, [self.slopes.finish()]


class _Levels:
    """Estimates a dummy's or a category's change from its base level to each other level."""

    def __init__(self, fit: Fitted, curve: Curve, name: str, variable: Variable) -> None:
        self.name, self.variable, self.added = name, variable, False
        # A dropped group's rows would have other means at another level of its own variable.
        self.separates = name in _separating(fit)
        # Unless one of its columns was dropped, a level that does not move the index has no effect.
        layout, factors = fit.layout, fit.encoding.factors
        dropped = [p for j, p in enumerate(layout.own_dense) if j not in layout.order]
        dropped += [layout.coded[position] for position in layout.omitted]
        self.none_dropped = not any(
            name in factors[p.factor].columns for d in dropped for p in d.parts
        )
        base, *levels = map(level_text, variable.levels)
        self.lines = [
            Line(name, name + f"[{level}]" * (variable.kind != "binary"), f"{base} to {level}", [])
            for level in levels
        ]
        self.shifts = self._plain(fit, curve) if variable.plain else None
        # In transforms and interactions the design is built again at each level.
        self.rebuilt = {} if self.shifts else {j: RowWise(curve) for j in range(len(levels))}

    def _plain(self, fit: Fitted, curve: Curve) -> Shifts | RowShifts:
        """Choose the accumulator for a variable that enters only as itself, and set its lines."""
        variable, term = self.variable, 0
        columns, values = variable.columns, None
        if variable.kind == "binary":
            values = [float(level) for level in variable.levels]
        else:
            spans = fit.layout.spans
            term = next(place for place, (_, span) in enumerate(spans) if columns[0] in span)
            for place, level in enumerate(variable.levels[1:]):
                if f"{spans[term][0].term}[T.{level}]" in fit.layout.dropped:
                    self.lines[place] = replace(self.lines[place], reason=UNSEEN)
        own = iter(columns)
        self.lines = [n if n.reason else replace(n, columns=[next(own)]) for n in self.lines]
        row_wise = curve.exact or fit.layout.residuals
        if (row_wise and len(columns) <= _ROW_WISE_LEVELS) or (fit.wide and len(columns) > 2):
            return RowShifts(curve, columns, values, term)
        return Shifts(curve, columns, values)

    def add(self, part: Part) -> None:
        among = None
        if self.separates:
            everyone = torch.ones(len(part), dtype=torch.bool)
            among = everyone if part.separated is None else ~part.separated
            part = part.unseparated()
        if not len(part):
            return
        self.added, block = True, replace(part.block, among=among)
        if self.shifts:
            self.shifts.add(block)
        if not self.rebuilt:
            return
        base, *levels = self.variable.levels
        before = _design(part, self.name, base)
        for place in list(self.rebuilt):
            if before is None or (after := _design(part, self.name, levels[place])) is None:
                del self.rebuilt[place]
            else:
                self.rebuilt[place].add_change(block, before, after)

    def finish(self) -> tuple[list[Line], list[Effects]]:
        if self.shifts and self.added:
            return self.lines, [self.shifts.finish()]
        moved = {j: own.finish() for j, own in self.rebuilt.items() if self.added}
        lines, effects = [], []
        for place, line in enumerate(self.lines):
            if place in moved and (self.none_dropped or moved[place].in_beta.any()):
                lines.append(replace(line, columns=self.variable.columns))
                effects.append(moved[place])
            else:
                lines.append(replace(line, reason=UNSEEN))
        return lines, effects


def _separating(fit: Fitted) -> set[str]:
    """Return the variables that define the groups which were dropped as separated."""
    dropped = fit.report.dropped_levels if fit.report else {}
    factors = [f for effect in fit.layout.effects if ":".join(effect) in dropped for f in effect]
    return {column for factor in factors for column in fit.encoding.factors[factor].columns}


def _design(part: Part, name: str, values: object) -> Design | None:
    """Return the part's design with column ``name`` set; None if a row loses its prediction."""
    try:
        _, encoded, unknown = part.encode({name: values})
    except DataError:
        return None
    return None if unknown.any() else encoded.x.to("cpu")


class _Derivative:
    """Estimates the derivative of a variable in transforms or interactions, by differences.

    With d₁ and d₂ the changes in the index over two steps h, the slope is ``(3 d₁ − d₂) / 2h``. A
    jump, as from I(x > 0), can spoil only one of them; it is no part of a derivative, so where
    they disagree the smaller stands alone. At a kink this gives the derivative from the right.

    Args:
        relative: multiply by the variable, for the effect of a proportional change.
    """

    def __init__(self, curve: Curve, line: Line, relative: bool) -> None:
        self.lines, self.relative, self.name = [line], relative, line.variable
        self.effect, self.coefficients = RowWise(curve), curve.model.coefficients
        self.moves, self.dated, self.reason = False, False, ""

    def add(self, part: Part) -> None:
        self.reason = self.reason or self._add(part) or ""

    def _add(self, part: Part) -> str | None:
        """Add a part's derivatives, or return the reason why there are none."""
        column = typed(part.frame[self.name])
        with suppress(TypeError, ValueError):
            column = column if column.dtype.kind in "mM" else pd.to_numeric(column)
        self.dated = column.dtype.kind in "mM"
        if self.dated and self.relative:
            return "it holds dates, which have no proportional change"
        if not self.dated and not is_number(column):
            return "it holds labels, which have no derivative"
        values = numbers(days(column) if self.dated else column).astype(np.float64)
        if (found := self._stepped(part, values)) is None:
            if any(self.name in alias.variables for alias in part.fit.layout.aliases):
                return UNSEEN
            return _CALENDAR if self.dated else _UNDEFINED
        step, once, twice = found
        block, scale = part.block, torch.from_numpy(values if self.relative else np.ones(1))
        near, far = self._change(block.x, once), self._change(once, twice)
        smooth = (near - far).abs() <= _SMOOTH * near.abs()
        counts = block.weighted(scale.nan_to_num(0.0).expand_as(near))
        rough = (~smooth & (counts != 0)).nonzero()[:, 0]
        if len(rough) and self._unbounded(part[rough], values[rough.numpy()], step[rough.numpy()]):
            return _INFINITE
        of_near = torch.where(smooth, 1.5, (near.abs() <= far.abs()).double())
        of_far, scale = 1 - of_near, scale.nan_to_num(0.0) / torch.from_numpy(step)
        rate = of_near * near + of_far * far
        self.moves = self.moves or bool(block.weighted(rate).any())
        moves = [(block.x, -of_near), (once, of_near - of_far), (twice, of_far)]
        self.effect.add_derivative(block, rate * scale, [(x, of * scale) for x, of in moves])
        return None

    def _stepped(self, part: Part, values: np.ndarray) -> tuple[np.ndarray, Design, Design] | None:
        """Return each row's step and the design after one and two; backward at a bound."""
        step = _steps(values)
        if self.dated:  # Dates may hold no more than whole seconds.
            step = np.ceil(step * _SECONDS) / _SECONDS
        for _ in range(2):
            step = np.nan_to_num((values + step) - values, nan=1.0)  # as it is after rounding
            try:
                _, twice, turn = part.encode({self.name: self._cells(part, values + 2 * step)})
            except DataError:  # A spline refuses all rows if one is past its bound.
                turn = values + 2 * step > np.nanmax(values)
            if not turn.any() and (once := self._design(part, values + step)) is not None:
                return step, once, twice.x.to("cpu")
            step = np.where(turn, -step, step)
        return None

    def _cells(self, part: Part, values: np.ndarray) -> Any:
        """Convert ``values`` from days to the column's type, if it holds dates."""
        if not self.dated:
            return values
        column = part.frame[self.name]
        seconds = ((values - numbers(days(column))) * _SECONDS).round()
        return column.array + pd.to_timedelta(seconds, "s").as_unit("s").array

    def _design(self, part: Part, values: np.ndarray) -> Design | None:
        return _design(part, self.name, self._cells(part, values))

    def _change(self, before: Design, after: Design) -> Tensor:
        """Return the index's change; subtracting columns first keeps rounding out of it."""
        change = (after.dense - before.dense) @ self.coefficients[: before.dense.shape[1]]
        if before.codes is None or after.codes is None:
            return change
        effects = torch.nn.functional.pad(self.coefficients[before.dense.shape[1] :], (0, 1))
        low, high = (
            effects[x.codes] * (1.0 if x.values is None else x.values) for x in (before, after)
        )
        return change + (high - low).sum(1)

    def _unbounded(self, part: Part, values: np.ndarray, step: np.ndarray) -> bool:
        """Return whether some row's slope keeps growing as the step shrinks."""
        slopes = []
        for times in (1, _WIDER, _WIDER**2):
            once, twice = (self._design(part, values + k * times * step) for k in (1, 2))
            if once is None or twice is None:
                return False
            slopes.append(self._change(once, twice).abs() / times)
        return bool(((slopes[0] > 1.1 * slopes[1]) & (slopes[1] > 1.1 * slopes[2])).any())

    def finish(self) -> tuple[list[Line], list[Effects]]:
        (line,) = self.lines
        if self.moves and not self.reason:
            daily = "per day" if line.change == "derivative" else f"{line.change} per day"
            return [replace(line, change=daily) if self.dated else line], [self.effect.finish()]
        reason = self.reason or (_CALENDAR if self.dated else _STEPS)
        return [replace(line, reason=reason + _VALUES, flat=not self.reason)], []


def _steps(values: np.ndarray) -> np.ndarray:
    """Choose steps small beside each value, for log(x), and beside their spread, for years."""
    known = values[~np.isnan(values)]
    if not len(known):
        return np.ones_like(values)
    spread = np.abs(known - known.mean()).mean() * (np.ptp(known) > 0) or abs(known[0]) or 1.0
    return _STEP * np.abs(values).clip(1e-4 * spread, spread)
