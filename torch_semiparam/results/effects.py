"""Average marginal effects by variable of the data, as a table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.types import numbers, typed, unknown_column
from torch_semiparam.data.formula.variables import Variable
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.inference.bands import Linearised
from torch_semiparam.inference.effects import Effects, Rebuilt, Shifts, Slopes
from torch_semiparam.inference.means import Block
from torch_semiparam.results.fitted import Fitted, critical_value
from torch_semiparam.results.samples import Sample, encode_quietly

_STEP = 1e-5  # of a numerical derivative, relative to the variable's value or spread
_DERIVATIVE = "derivative"

# A label, the change that is meant, the effect and its standard error.
Row = tuple[str, str, float, float]


@torch.no_grad()
def marginal_effects(
    fit: Fitted, sample: Sample, wanted: str | Sequence[str] | None, alpha: float
) -> pd.DataFrame:
    critical, model = critical_value(alpha), fit.linearised()
    variables = _choose(fit, sample, wanted)
    plain = {n: v.columns[0] for n, v in variables.items() if v.plain and v.kind == "continuous"}
    slopes = Slopes(model, list(plain.values()))
    others = {
        name: (_Plain if variable.plain else _Mixed)(fit, model, name, variable)
        for name, variable in variables.items()
        if name not in plain
    }
    for block, frame in sample.blocks():
        if plain:
            slopes.add(block)
        for other in others.values():
            other.add(block, frame)

    found = {name: other.rows() for name, other in others.items()}
    if plain:
        pairs = _pairs(model, slopes.finish(), [[column] for column in plain.values()])
        found |= {name: [(name, _DERIVATIVE, *p)] for name, p in zip(plain, pairs, strict=True)}
    rows = [row for name in variables for row in found[name]]
    table = pd.DataFrame(rows, columns=["variable", "change", "effect", "std_error"])
    table = table.set_index("variable")
    if len(missing := table.index[table["effect"].isna()]):
        warnings.warn(
            f"no effect can be estimated for {listing(missing)}: it needs a column that was "
            "dropped or levels that the fit never saw together, or the variable enters only "
            "through steps such as I(x > 0)",
            DataWarning,
            stacklevel=4,
        )
    effect, error = table["effect"], table["std_error"]
    return table.assign(
        pvalue=2 * special.ndtr(-(effect / error).abs()),
        lower=effect - critical * error,
        upper=effect + critical * error,
    )


def _choose(fit: Fitted, sample: Sample, wanted: str | Sequence[str] | None) -> dict[str, Variable]:
    variables = dict(fit.encoding.variables)
    if fit.record.encoding is None:  # nothing was noted about a user's own loader
        x = torch.cat([block.x.dense for block, _ in sample.blocks()])
        dummies = ((x == 0) | (x == 1)).all(0).tolist()
        for name, dummy in zip(list(variables)[1:], dummies[1:], strict=True):
            if dummy:
                variables[name] = replace(variables[name], kind="binary", levels=[0, 1])
    if wanted is None:
        return variables
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise DataError(
            f"variables is empty; leave it out, or choose from {listing(variables, 12)}"
        )
    for name in names:
        if name not in variables and (name in fit.terms or name in fit.record.names):
            raise DataError(
                f"{name!r} is a term, and effects are by column of the data; choose from "
                + listing(variables, 12)
            )
        if name not in variables and name in fit.encoding.columns:
            raise DataError(f"{name!r} was dropped in fitting; the summary says why")
        if name not in variables:
            raise unknown_column(name, list(variables))
    return {name: variables[name] for name in names}


def _pairs(model: Linearised, effects: Effects, own: list[list[int]]) -> list[tuple[float, float]]:
    """Each effect and its standard error, which is NaN if one of its ``own`` columns is lost."""
    lost = set(model.lost.nonzero()[:, 0].tolist())
    found = zip(effects.value.tolist(), effects.std_errors(model).tolist(), own, strict=True)
    return [(value, np.nan if lost & set(columns) else error) for value, error, columns in found]


def _label(name: str, variable: Variable, level: Any) -> tuple[str, str]:
    base, other = (
        int(value) if isinstance(value, float) and value.is_integer() else value
        for value in (variable.levels[0], level)
    )
    return name if variable.kind == "binary" else f"{name}[{other}]", f"{base} to {other}"


class _Plain:
    """A dummy or a category that enters only as itself."""

    def __init__(self, fit: Fitted, model: Linearised, name: str, variable: Variable) -> None:
        self.fit, self.model, self.name, self.variable = fit, model, name, variable
        values = [float(level) for level in variable.levels] if variable.kind == "binary" else None
        self.shifts = Shifts(model, variable.columns, values)

    def add(self, block: Block, frame: Any) -> None:
        self.shifts.add(block)

    def rows(self) -> list[Row]:
        variable, layout = self.variable, self.fit.layout
        pairs = _pairs(self.model, self.shifts.finish(), [[j] for j in variable.columns])
        levels = variable.levels[1:]
        if len(pairs) < len(levels):
            term = next(p.term for p, span in layout.spans if variable.columns[0] in span)
            found = iter(pairs)
            dropped = (f"{term}[T.{level}]" in layout.dropped for level in levels)
            pairs = [(np.nan, np.nan) if gone else next(found) for gone in dropped]
        labels = (_label(self.name, variable, level) for level in levels)
        return [(*label, *pair) for label, pair in zip(labels, pairs, strict=True)]


class _Mixed:
    """A variable in transforms or interactions: the design is built again with it changed."""

    def __init__(self, fit: Fitted, model: Linearised, name: str, variable: Variable) -> None:
        self.encoding, self.model, self.name, self.variable = fit.encoding, model, name, variable
        self.continuous = variable.kind == "continuous"
        self.labels = [(name, _DERIVATIVE)]
        if not self.continuous:
            self.labels = [_label(name, variable, level) for level in variable.levels[1:]]
        # An effect is taken out once some row has no prediction at its level.
        self.effects = {place: Rebuilt(model) for place in range(len(self.labels))}

    def _design(self, frame: pd.DataFrame, values: Any) -> Design | None:
        changed = frame.copy(deep=False)
        changed[self.name] = values
        encoded = encode_quietly(self.encoding, changed)
        return encoded.x if encoded.valid.all() else None

    def add(self, block: Block, frame: pd.DataFrame) -> None:
        if self.continuous:
            values = numbers(pd.to_numeric(typed(frame[self.name]))).astype(np.float64)
            step = _steps(values)
            once, twice = (self._design(frame, values + times * step) for times in (1, 2))
            if once is None or twice is None:
                self.effects.clear()
            elif self.effects:
                self.effects[0].add_derivative(block, torch.from_numpy(step), once, twice)
            return
        base, *levels = self.variable.levels
        before = self._design(frame, base)
        for place in list(self.effects):
            if before is None or (after := self._design(frame, levels[place])) is None:
                del self.effects[place]
            else:
                self.effects[place].add_change(block, before, after)

    def rows(self) -> list[Row]:
        rows = []
        for place, label in enumerate(self.labels):
            pair = (np.nan, np.nan)
            # With no gradient, the variable has not moved the index at all.
            if place in self.effects and (effects := self.effects[place].finish()).in_gamma.any():
                (pair,) = _pairs(self.model, effects, [self.variable.columns])
            rows.append((*label, *pair))
        return rows


def _steps(values: np.ndarray) -> np.ndarray:
    """Small beside each value, for log(x), and inward at the top, where a spline ends."""
    known = values[~np.isnan(values)]
    if not len(known):
        return np.ones_like(values)
    spread = np.abs(known - known.mean()).mean() * (np.ptp(known) > 0) or abs(known[0]) or 1.0
    step = _STEP * np.abs(values).clip(1e-4 * spread, spread)
    if known.max() > known.min():
        step[values + 2 * step > known.max()] *= -1
    # A term that fills in missing values does not move in those rows, whatever the step.
    return np.nan_to_num((values + step) - values, nan=1.0)
