"""Reading a table's chunks through a formula, and laying out the design once all are read."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.data.columns.gaps import Gaps, pick
from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.columns.kinds import ColumnKind
from torch_semiparam.data.columns.levels import Codebook, Levels
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import is_number, numbers, scalar
from torch_semiparam.data.formula import hints
from torch_semiparam.data.formula.assemble import assemble, evaluate, evaluate_all, mark_inputs
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.factor import Columns, Factor, Fields
from torch_semiparam.data.formula.instruments import Instruments
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.parsing import Parsed, factors_of
from torch_semiparam.data.formula.rowwise import is_rowwise, not_rowwise
from torch_semiparam.data.formula.terms import (
    MANY_LEVELS,
    MAX_COLUMNS,
    MAX_LEVELS,
    Term,
    expand,
    expand_effects,
    require_expandable,
    too_many_levels,
)
from torch_semiparam.data.formula.transforms import Labels
from torch_semiparam.data.report import Findings
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing

_NO_VALUES = pd.Series()


class Reader:
    """Turns chunks into batches, numbering labels as they come.

    ``split`` says that the table comes in parts, so each row must stand on its own.

    Attributes:
        factors: those of the design; ``all_factors`` adds the outcome and the instruments.
    """

    def __init__(
        self,
        parsed: Parsed,
        headers: Headers,
        context: Mapping[str, Any],
        roles: Roles,
        split: bool,
    ) -> None:
        def factor(text: str) -> Factor:
            return Factor(text, text in parsed.lookups, headers, context)

        self.outcome = factor(parsed.outcome)
        self._right = {text: factor(text) for text in factors_of(parsed.terms + parsed.instruments)}
        self.factors = {text: self._right[text] for text in parsed.factors}
        self.all_factors = [self.outcome, *self._right.values()]
        self._parsed, self._roles, self._split = parsed, roles, split
        self._suffixes: dict[str, list[str]] | None = None
        self._instruments: Instruments | None = None
        self._books: dict[str, Codebook] = {}
        self._options: dict[str, Labels] = {}
        # The values of each column in use, until a numeric one has shown more than two.
        self._values: dict[str, dict[Any, None] | None] = {}

    @property
    def categorical(self) -> list[str]:
        """The factors whose level numbers are the columns of a chunk's ``codes``."""
        return [text for text in self.factors if text in self._books]

    def resume(self, values: Mapping[str, list[Any]]) -> None:
        """Start from the ``values`` that earlier tables had; a column not there had too many."""
        for name in (name for factor in self.factors.values() for name in factor.variables):
            self._values[name] = dict.fromkeys(values[name]) if name in values else None

    def read(
        self, frame: Columns, sides: Sequence[pd.Series], positions: np.ndarray | None = None
    ) -> Batch | None:
        """Return the usable rows of a chunk, with any ``positions``; None if it has none."""
        rows = len(frame[self.outcome.columns[0]])
        if not rows:
            return None
        gaps = Gaps(rows, self._roles.rows_read)
        results = evaluate_all(self._right.values(), frame, gaps)
        mark_inputs([self.outcome], frame, gaps)
        outcome = evaluate(self.outcome, frame)
        for factor in self.all_factors:
            self._check_rowwise(factor, frame, results.get(factor.text, outcome))
        codes = {t: self._number(t, r) for t, r in results.items() if isinstance(r, Labels)}
        fields = {text: own for text, own in results.items() if not isinstance(own, Labels)}
        kept, beside = self._roles.add(gaps, outcome_of(self.outcome, frame, outcome), sides)
        if kept is not None and not len(kept):
            return None
        self._fix_structure({text: list(field) for text, field in fields.items()})
        self._record_values(frame, kept)
        ordered = [codes[text] for text in self.categorical]
        x = assemble(self._dense, self._coded, fields, ordered, rows, kept)
        q = self._instruments.read(fields, codes, rows, kept) if self._instruments else None
        numbers = None if positions is None else torch.from_numpy(pick(positions, kept))
        return replace(beside.batch(x, q), position=numbers)

    def level_numbers(self, frame: Columns) -> list[np.ndarray]:
        """Number the levels of the `categorical` factors alone, with -1 for missing."""
        factors = [self.factors[text] for text in self.categorical]
        gaps = Gaps(len(frame[factors[0].columns[0]]))
        results: Any = evaluate_all(factors, frame, gaps, self.categorical)
        codes = [self._number(text, results[text]).astype(np.int64) for text in self.categorical]
        return codes if gaps.mask is None else [np.where(gaps.mask, -1, own) for own in codes]

    def label(self, text: str, number: int) -> Any:
        return self._books[text].labels[number]

    def _check_rowwise(self, factor: Factor, frame: Columns, result: Labels | Fields) -> None:
        if not is_rowwise(factor, frame, result):
            if self._split:
                raise not_rowwise(factor, "on a table read in parts or by several processes")
            factor.rowwise = False

    def _number(self, text: str, labels: Labels) -> np.ndarray:
        if not labels.declared:
            labels.coded.check_text(self._right[text].source or text, labels.values)
        if text not in self._options:
            self._options[text] = replace(labels, values=_NO_VALUES)
        book = self._books.setdefault(text, Codebook())
        codes = book.number(labels.coded)
        if len(book.labels) > MAX_LEVELS:
            raise too_many_levels(text, len(book.labels))
        return codes

    def _fix_structure(self, suffixes: dict[str, list[str]]) -> None:
        """Expand the numeric terms on the first chunk; later ones must give the same columns."""
        if self._suffixes is None:
            self._suffixes = suffixes
            sizes = {text: len(book.labels) for text, book in self._books.items()}
            if self._parsed.instruments:
                self._instruments = Instruments(self._parsed, self._right, suffixes, sizes)
            numeric = [term for term in self._parsed.terms if any(f in suffixes for f in term)]
            require_expandable(numeric, suffixes, sizes)
            self._dense, self._coded = expand(numeric, suffixes)
        for text in self._right:
            if suffixes.get(text) != self._suffixes.get(text):
                raise DataError(
                    f"{text!r} is numbers in some parts of the data and text in others; correct "
                    "the stray cells, or wrap it in C(...) if it is a category"
                )

    def _record_values(self, frame: Columns, kept: np.ndarray | None) -> None:
        """Record the values of each column that still looks binary or categorical."""
        own = {f.source for f in self.factors.values() if f.text in self._books}
        for name in dict.fromkeys(n for f in self.factors.values() for n in f.variables):
            seen = self._values.setdefault(name, {})
            if seen is None or name in own:
                continue
            if (column := frame[name]).dtype.kind in "mM":
                self._values[name] = None
                continue
            if is_number(column):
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
            seen = dict.fromkeys(found) | seen
            self._values[name] = seen if len(seen) <= most else None

    def finish(
        self, formula: str, rows: EditableRows, kinds: dict[str, ColumnKind], found: Findings
    ) -> Encoding:
        """Number the levels alike on all ranks, and return the unchecked rows' encoding."""
        for suffixes in rows.group.gather(self._suffixes):
            self._fix_structure(suffixes or {})
        levels, bases, lookups = {}, {}, {}
        for text in (text for text in self._right if text in self._books):
            book = self._books[text]
            options = _with_labels(self._options[text], kinds.get(self._right[text].source or ""))
            levels[text] = _levels(text, book.pooled(rows.group)[0].sorted(), options)
            lookups[text] = torch.from_numpy(levels[text].positions(book.labels))
            if options.base is not None:
                bases[text] = options.base
        layout = Layout(self._dense, list(range(len(self._dense))), self._coded, levels, bases)
        self._note(layout, rows, found)

        def encoding(texts: list[str], layout: Layout, values: dict[str, list[Any]]) -> Encoding:
            factors = {text: self._right[text] for text in texts}
            columns = {name for factor in factors.values() for name in factor.columns}
            own = {name: kind for name, kind in kinds.items() if name in columns}
            return Encoding(formula, factors, layout, values, own)

        instruments = None
        if self._instruments is not None:
            own = self._instruments.finish(rows, layout, lookups)
            instruments = encoding(factors_of(self._parsed.instruments), own, {})
        if self.categorical:
            rows.map_design(partial(_renumber, [lookups[text] for text in self.categorical]))
        inputs = {text: factor.columns for text, factor in self.factors.items()}
        layout = replace(layout, levels={t: levels[t] for t in self.categorical}, inputs=inputs)
        layout = _add_effects(rows, layout, self._parsed)
        values = _pool_values(rows.group.gather(self._values), kinds)
        return replace(encoding(list(self.factors), layout, values), instruments=instruments)

    def _note(self, layout: Layout, rows: EditableRows, found: Findings) -> None:
        """Add the formula's notes and warnings to ``found``."""
        found.notes += [
            f"{factor.text} depends on other rows, so the model cannot predict or be saved."
            for factor in self.factors.values()
            if not factor.rowwise
        ]
        own = [warning for factor in self.all_factors for warning in factor.warnings]
        ratios = [w for term, w in self._parsed.ratios if not set(term) & set(layout.levels)]
        doubts = [
            doubt
            for text, levels in layout.levels.items()
            if not self._options[text].declared and (doubt := hints.for_labels(text, levels))
        ]
        own = [warning for gathered in rows.group.gather(own) for warning in gathered]
        found.warnings[:0] = dict.fromkeys([*self._parsed.warnings, *ratios, *own, *doubts])


def outcome_of(factor: Factor, frame: Columns, result: Labels | Fields) -> pd.Series:
    """Turn the outcome factor's ``result`` into one Series; ``levels=`` makes it ordered."""
    if isinstance(result, Labels):
        if result.levels is None:
            return result.values
        if unlisted := [v for v in result.coded.labels.dropna() if v not in result.levels]:
            raise DataError(f"the levels of the outcome {factor.text!r} lack {listing(unlisted)}")
        return result.values.astype(object).astype(pd.CategoricalDtype(result.levels, ordered=True))
    if len(result) != 1:
        raise DataError(f"the outcome {factor.text!r} must be a single column")
    if factor.source:
        return frame[factor.source]
    return pd.Series(next(iter(result.values())), copy=False)


def _renumber(lookups: list[Tensor], x: Design) -> Design:
    assert x.codes is not None
    codes = x.codes.new_empty(len(lookups), len(x))
    for out, lookup, old in zip(codes, lookups, x.codes.T, strict=True):
        torch.index_select(lookup, 0, old, out=out)
    return replace(x, codes=codes.T)


def _with_labels(options: Labels, kind: ColumnKind | None) -> Labels:
    """Translate a baseline and levels that were given as codes into value labels."""
    if kind is None or not kind.codes:
        return options
    label: dict[Any, Any] = dict(zip(kind.codes, kind.labels, strict=True))
    levels = options.levels and [label.get(level, level) for level in options.levels]
    return replace(options, base=label.get(options.base, options.base), levels=levels)


def _few_values(values: np.ndarray) -> set[Any]:
    """Return a column's values if it has one or two, and otherwise three of them."""
    low, high = values.min(), values.max()
    if np.isnan(low):
        return {0, 1, 2}
    between = (values != low) & (values != high)
    return {low.item(), high.item(), values[between.argmax()].item()}


def _pool_values(
    parts: list[dict[str, dict[Any, None] | None]], kinds: dict[str, ColumnKind]
) -> dict[str, list[Any]]:
    """Pool the ranks' values; keep the columns that hold text or at most two numbers."""
    pooled = {}
    for name in parts[0]:
        if all(part[name] for part in parts):
            values = {value for part in parts for value in part[name] or ()}
            text = any(isinstance(value, str) for value in values)
            if name in kinds and kinds[name].ordered and values <= set(kinds[name].labels):
                if text or len(values) <= 2:
                    pooled[name] = [label for label in kinds[name].labels if label in values]
            elif text or len(values) <= 2:
                pooled[name] = sorted(values, key=str if text else float)
    return pooled


def _levels(text: str, seen: Levels, options: Labels) -> Levels:
    """Return a factor's levels, after checking those that ``C(...)`` names against them."""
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


def _add_effects(rows: EditableRows, layout: Layout, parsed: Parsed) -> Layout:
    """Add the purely categorical terms to ``layout``, and their cells' numbers to ``rows``."""
    sizes = {factor: len(levels) for factor, levels in layout.levels.items()}
    pure = [term for term in parsed.terms if all(factor in sizes for factor in term)]
    absorbed = [t for t in pure if t in parsed.after_bar or layout.size(t) > MANY_LEVELS]
    products, by_cell = expand_effects(pure, absorbed, sizes, sum(layout.widths().values()))
    place = {":".join(term): position for position, term in enumerate(parsed.terms)}
    coded = sorted(layout.coded + products, key=lambda product: place[product.term])
    used = {product.term for product in products}
    layout = replace(
        layout,
        coded=coded,
        observed={term: _observe(rows, layout, term) for term in by_cell},
        after_bar=tuple(text for t in parsed.after_bar if (text := ":".join(t)) in used),
        group_slopes=tuple(":".join(t) for t in parsed.after_bar if t not in pure),
        absorbed=tuple(text for t in absorbed if (text := ":".join(t)) in used),
    )
    levels = {":".join(factors): layout.size(factors) for factors in layout.effects}
    if sum(levels.values()) > MAX_LEVELS:
        raise too_many_levels(*max(levels.items(), key=lambda pair: pair[1]))
    if by_cell:
        rows.map_design(layout.with_cells)
    return layout


def _observe(rows: Rows, layout: Layout, factors: Term) -> pd.Index:
    """Return the ascending keys of the cells that have rows on any rank."""
    if math.prod(len(layout.levels[factor]) for factor in factors) >= 2**63:
        raise DataError(
            f"{':'.join(factors)!r} has more combinations of levels than can be numbered; join "
            "some of its columns into one, as with data.groupby([...]).ngroup()"
        )
    parts: list[np.ndarray] = []
    for block in rows.blocks():
        assert block.x.codes is not None
        parts.append(pd.unique(layout.keys(block.x.codes, factors).numpy()))
        if sum(map(len, parts[1:])) > max(len(parts[0]), MAX_LEVELS // 4):
            parts = [pd.unique(np.concatenate(parts))]
            if len(parts[0]) > MAX_LEVELS:
                break
    own = pd.unique(np.concatenate(parts))
    return pd.Index(np.sort(pd.unique(np.concatenate(rows.group.gather(own)))))
