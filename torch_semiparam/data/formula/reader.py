"""Reading a formula's chunks into rows whose labels are numbered as they come."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.checks.normalize import no_continuous
from torch_semiparam.data.columns.gaps import Gaps, pick
from torch_semiparam.data.columns.levels import Codebook, Coded, Levels
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import is_number, is_text, numbers, scalar
from torch_semiparam.data.files import check_text_column
from torch_semiparam.data.formula.assemble import assemble, evaluate, mark_inputs, mark_result
from torch_semiparam.data.formula.effects import add_effects
from torch_semiparam.data.formula.factor import Columns, Factor, Fields, Labels
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.parsing import Parsed
from torch_semiparam.data.formula.rowwise import is_rowwise, not_rowwise
from torch_semiparam.data.formula.terms import (
    MAX_COLUMNS,
    MAX_LEVELS,
    expand_numeric,
    too_many_levels,
)
from torch_semiparam.data.report import Findings
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing


class Reader:
    """``split`` says that the table comes in parts, so each row must stand on its own."""

    def __init__(
        self,
        parsed: Parsed,
        columns: Sequence[str],
        context: Mapping[str, Any],
        roles: Roles,
        *,
        split: bool,
    ) -> None:
        def factor(text: str) -> Factor:
            return Factor(text, text in parsed.lookups, columns, context)

        self.outcome = factor(parsed.outcome)
        self.factors = {text: factor(text) for text in parsed.factors}
        self.all_factors = [self.outcome, *self.factors.values()]
        self._parsed, self._intake, self._split = parsed, roles, split
        self._suffixes: dict[str, list[str]] | None = None
        self._books: dict[str, Codebook] = {}
        self._options: dict[str, Labels] = {}
        # The values of each column in use, until a numeric one has shown more than two.
        self._values: dict[str, dict[Any, None] | None] = {}

    def read(
        self, frame: Columns, weights: pd.Series | None, ways: list[pd.Series]
    ) -> Batch | None:
        """The usable rows of a chunk, or None if it has none."""
        rows = len(frame[self.outcome.columns[0]])
        if not rows:
            return None
        gaps = Gaps(rows, self._intake.rows_read)
        mark_inputs(self.all_factors, frame, gaps)
        fields: dict[str, Fields] = {}
        codes: dict[str, np.ndarray] = {}
        # Bare columns go first, so that an expression is not blamed for their gaps.
        for factor in sorted(self.factors.values(), key=lambda factor: factor.source is None):
            result = self._evaluate(factor, frame)
            if isinstance(result, Labels):
                coded = self._code(factor, result)
                mark_result(factor, coded, gaps)
                codes[factor.text] = self._books[factor.text].number(coded)
                if len(self._books[factor.text].labels) > MAX_LEVELS:
                    raise too_many_levels(factor.text, len(self._books[factor.text].labels))
            else:
                mark_result(factor, result, gaps)
                fields[factor.text] = result
        kept, sides = self._intake.add(gaps, self._outcome(frame), weights, ways)
        if kept is not None and not len(kept):
            return None
        self._fix_structure({text: list(field) for text, field in fields.items()})
        self._watch(frame, kept)
        ordered = [codes[text] for text in self.factors if text in codes]
        return Batch(assemble(self._dense, self._coded, fields, ordered, rows, kept), *sides)

    def _evaluate(self, factor: Factor, frame: Columns) -> Labels | Fields:
        result = evaluate(factor, frame)
        if not is_rowwise(factor, frame, result):
            if self._split:
                raise not_rowwise(factor, "on a table read in parts or by several processes")
            factor.rowwise = False
        return result

    def _outcome(self, frame: Columns) -> pd.Series:
        result = self._evaluate(self.outcome, frame)
        if isinstance(result, Labels):
            return result.values
        if len(result) != 1:
            raise DataError(f"the outcome {self.outcome.text!r} must be a single column")
        if self.outcome.source:
            return frame[self.outcome.source]
        return pd.Series(next(iter(result.values())), copy=False)

    def _code(self, factor: Factor, labels: Labels) -> Coded:
        coded = Coded.of(labels.values)
        # Searching a column for numbers costs a second pass, which labels without digits spare.
        if not labels.declared and is_text(labels.values) and coded.has_digits():
            check_text_column(factor.source or factor.text, labels.values)
        self._books.setdefault(factor.text, Codebook())
        self._options[factor.text] = replace(labels, values=labels.values.iloc[:0].copy())
        return coded

    def _fix_structure(self, suffixes: dict[str, list[str]]) -> None:
        if self._suffixes is None:
            self._suffixes = suffixes
            sizes = {text: len(book.labels) for text, book in self._books.items()}
            self._dense, self._coded = expand_numeric(self._parsed.terms, suffixes, sizes)
            if not self._dense:
                raise no_continuous()
        for text in self.factors:
            if suffixes.get(text) != self._suffixes.get(text):
                raise DataError(
                    f"{text!r} is numbers in some parts of the data and text in others; correct "
                    "the stray cells, or wrap it in C(...) if it is a category"
                )

    def _watch(self, frame: Columns, kept: np.ndarray | None) -> None:
        own = {f.source for f in self.factors.values() if f.text in self._books}
        for name in dict.fromkeys(n for f in self.factors.values() for n in f.columns):
            seen = self._values.setdefault(name, {})
            if seen is None or name in own:
                continue
            if is_number(column := frame[name]):
                most, values = 2, numbers(column)
                head = values[:32] if kept is None else values[kept[:32]]
                found = set(head.tolist())
                if len(found) <= 2:
                    found = _few_values(pick(values, kept))
                if column.dtype.kind == "b":
                    found = set(map(bool, found))
            else:
                most = MAX_COLUMNS
                labels = (column if kept is None else column.iloc[kept]).dropna().unique()
                found = set(map(scalar, labels[: most + 1]))
            seen.update(dict.fromkeys(found))
            if len(seen) > most:
                self._values[name] = None

    def finish(self, rows: EditableRows, found: Findings) -> tuple[Layout, dict[str, list[Any]]]:
        """Number levels alike on all ranks; returns the layout and discrete columns' values."""
        for suffixes in rows.group.gather(self._suffixes):
            self._fix_structure(suffixes or {})
        levels, bases, lookups = {}, {}, []
        for text in (text for text in self.factors if text not in (self._suffixes or {})):
            book, options = self._books[text], self._options[text]
            levels[text] = _levels(text, book.pooled(rows.group)[0].sorted(), options)
            lookups.append(torch.from_numpy(levels[text].positions(book.labels)))
            if options.base is not None:
                bases[text] = options.base

        def renumber(x: Design) -> Design:
            assert x.codes is not None
            codes = x.codes.new_empty(len(lookups), len(x))
            for out, lookup, old in zip(codes, lookups, x.codes.T, strict=True):
                torch.index_select(lookup, 0, old, out=out)
            return replace(x, codes=codes.T)

        if levels:
            rows.map_design(renumber)
        found.notes += [
            f"{factor.text} depends on other rows, so the model cannot predict or be saved."
            for factor in self.factors.values()
            if not factor.rowwise
        ]
        layout = Layout(self._dense, list(range(len(self._dense))), self._coded, levels, bases)
        layout = add_effects(rows, layout, self._parsed)
        return layout, _pool_values(rows.group.gather(self._values))


def _few_values(values: np.ndarray) -> set[Any]:
    """The values of a column that has one or two; three of them otherwise."""
    low, high = values.min(), values.max()
    if np.isnan(low):
        return {0, 1, 2}
    between = (values != low) & (values != high)
    return {low.item(), high.item(), values[between.argmax()].item()}


def _pool_values(parts: list[dict[str, dict[Any, None] | None]]) -> dict[str, list[Any]]:
    pooled = {}
    for name in parts[0]:
        if all(part[name] for part in parts):
            values = {value for part in parts for value in part[name] or ()}
            text = any(isinstance(value, str) for value in values)
            if text or len(values) == 2:
                pooled[name] = sorted(values, key=str if text else float)
    return pooled


def _levels(text: str, seen: Levels, options: Labels) -> Levels:
    levels = seen if options.levels is None else Levels(options.levels)
    if levels is not seen and (extra := seen.labels[levels.positions(seen.labels) < 0].tolist()):
        raise DataError(
            f"{text} has values that are not among its levels: {listing(extra)}; add them to "
            "levels=, or drop those rows"
        )
    if options.base is not None and options.base not in levels:
        raise DataError(
            f"the baseline {options.base!r} is not a level of {text}; its levels are "
            + listing(levels, 12)
        )
    return levels
