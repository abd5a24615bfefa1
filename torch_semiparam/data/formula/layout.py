"""Which columns a design has, and how level numbers turn into dummy codes.

A fixed effect may have millions of levels, so nothing here loops over them, and their names are
made only when asked for.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.levels import Levels
from torch_semiparam.data.formula.terms import Part, Product, Term

Groups = dict[tuple[Term, Term], tuple[Tensor, ...]]
# A sum of changes in columns is 0 if it is under this share of their size. The rest is the error of
# the least squares that found an `Alias`.
_CANCELLED = 1e-4


@dataclass(frozen=True)
class Alias:
    """A linear dependence among columns, which held in all rows of the fit and cost it a column.

    Setting one of its ``variables`` to another value may break it. What the model then predicts
    depends on which column was dropped, so it is not estimable.

    Attributes:
        dense: its weights by position in `Layout.dense`.
        dummies: its weights by position among all dummies, the omitted ones included.
        has_kept: whether it weighs columns that were kept too.
    """

    variables: list[str]
    dense: dict[int, float]
    dummies: dict[int, float]
    has_kept: bool

    def moved(self, before: Design, after: Design) -> Tensor:
        """Mark the rows where it differs between two designs that have all columns."""
        columns, floor = list(self.dense), before.dense.new_zeros(())
        weights = before.dense.new_tensor(list(self.dense.values()))
        changes = (after.dense[:, columns] - before.dense[:, columns]) * weights
        if self.dummies and before.codes is not None and after.codes is not None:
            weights = weights.new_zeros(before.levels + 1)
            weights[list(self.dummies)] = weights.new_tensor(list(self.dummies.values()))
            low, high = (
                weights[x.codes] * (1.0 if x.values is None else x.values) for x in (before, after)
            )
            changes = torch.cat([changes, high - low], 1)
            # Equal weights of two dummies differ by rounding, which is no change.
            floor = (before.codes != after.codes).any(1).double()
        return changes.sum(1).abs() > _CANCELLED * (changes.abs().sum(1) + floor)


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a design.

    Before `dummies`, a design's ``codes`` holds each factor's level number, then a cell number for
    each of ``observed``; and ``values`` has a column for each coded product with a numeric part.

    Attributes:
        dense: every dense column of the formula; ``order`` lists those in use.
        coded: the products with dummies.
        levels: for each categorical factor, all labels seen, in the order of their numbers.
        bases: the baselines that the formula asks for.
        empty: for each set of factors, the `cells` that have no rows in the fit.
        omitted: by position in ``coded``, the cells whose dummies were left out as collinear.
        excluded: for a dense column, the value at which it predicts the outcome perfectly.
        observed: for an interaction that is coded by cell, the ascending `keys` that were read.
        after_bar: the terms written after ``|``.
        absorbed: the fixed effects: those terms, and other purely categorical ones of many levels.
        group_slopes: the terms written after ``|`` as ``g[t]``, which have a numeric part.
        residuals: for each endogenous one of ``dense``, the one that holds its residual.
        groups: for two effects that together predict some rows perfectly, the group of each of
            their `cells`. The fit says nothing of a row whose two cells are in different groups.
        centring: for a column of ``values``, what is subtracted from it: an origin, then a multiple
            of each column before it.
        aliases: an `Alias` for each term that lost columns as collinear.
        inputs: the data columns that each factor reads. It serves the checks, and is not stored.
    """

    dense: list[Product]
    order: list[int]
    coded: list[Product] = field(default_factory=list)
    levels: dict[str, Levels] = field(default_factory=dict)
    bases: dict[str, Any] = field(default_factory=dict)
    empty: dict[Term, list[int]] = field(default_factory=dict)
    omitted: dict[int, list[int]] = field(default_factory=dict)
    excluded: dict[int, float] = field(default_factory=dict)
    observed: dict[Term, pd.Index] = field(default_factory=dict)
    after_bar: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()
    residuals: dict[int, int] = field(default_factory=dict)
    groups: Groups = field(default_factory=dict)
    group_slopes: tuple[str, ...] = ()
    centring: dict[int, list[float]] = field(default_factory=dict)
    aliases: list[Alias] = field(default_factory=list)
    inputs: dict[str, list[str]] = field(default_factory=dict)

    @property
    def effects(self) -> list[Term]:
        """The sets of factors that give each combination of their levels an intercept."""
        sets = {frozenset(p.categories): p.categories for p in self.coded if not p.slope}
        return list(sets.values())

    @property
    def own_dense(self) -> list[Product]:
        """Those of ``dense`` that are made of the data's columns: all but the residuals."""
        return self.dense[: len(self.dense) - len(self.residuals)]

    @property
    def residual_columns(self) -> dict[int, int]:
        """`residuals` by position in the design."""
        return {self.order.index(e): self.order.index(v) for e, v in self.residuals.items()}

    @property
    def width(self) -> int:
        return len(self.order) + sum(len(cells) for _, cells in self._dummies)

    @property
    def spans(self) -> list[tuple[Product, range]]:
        """Each column of ``codes`` with the positions of its dummies in the design."""
        spans, start = [], len(self.order)
        for position, cells in self._dummies:
            spans.append((self.coded[position], range(start, start + len(cells))))
            start += len(cells)
        return spans

    @property
    def covariates(self) -> np.ndarray:
        """The positions of the columns that belong to no absorbed term."""
        spans = [span for product, span in self.spans if product.term not in self.absorbed]
        return np.concatenate([np.arange(len(self.order)), *spans])

    @property
    def absorbed_codes(self) -> tuple[int, ...]:
        """The columns of ``codes`` that are fixed effects."""
        return tuple(j for j, (own, _) in enumerate(self.spans) if own.term in self.absorbed)

    @property
    def names(self) -> list[str]:
        return self.names_at(np.arange(self.width))

    def names_at(self, columns: Sequence[int] | np.ndarray) -> list[str]:
        """Return the names of some of the design's columns."""
        columns = np.asarray(columns, dtype=np.int64)
        names = np.empty(len(columns), dtype=object)
        dense = columns < len(self.order)
        names[dense] = [self.dense[self.order[column]].name for column in columns[dense]]
        for (product, span), (_, cells) in zip(self.spans, self._dummies, strict=True):
            here = (columns >= span.start) & (columns < span.stop)
            names[here] = self._names(product, cells[columns[here] - span.start])
        return names.tolist()

    def terms_at(self, columns: Sequence[int] | np.ndarray) -> list[str]:
        """Return the terms of some columns, each once; a dense column stands for itself."""
        columns = np.asarray(columns, dtype=np.int64)
        dense = self.names_at(np.sort(columns[columns < len(self.order)]))
        coded = [p.term for p, s in self.spans if ((columns >= s.start) & (columns < s.stop)).any()]
        return list(dict.fromkeys(dense + coded))

    @cached_property
    def dropped(self) -> frozenset[str]:
        """The names of the dummies left out as collinear."""
        names = (self._names(self.coded[p], np.array(cells)) for p, cells in self.omitted.items())
        return frozenset().union(*names)

    def numeric_widths(self) -> dict[str, int]:
        """Count the columns of each term with a numeric factor, without building them."""
        widths = Counter(self.dense[column].term for column in self.order)
        for product in self.coded:
            if product.slope:
                sizes = (len(self.present(p.factor)) - p.reduced for p in _categorical(product))
                widths[product.term] += math.prod(sizes)
        return widths

    def widths(self) -> dict[str, int]:
        """Count the columns of each term, collinear ones included."""
        widths = Counter(self.numeric_widths())
        for product in self.coded:
            if not product.slope:
                widths[product.term] += len(self._dummy_cells(product))
        return widths

    def present(self, *factors: str) -> np.ndarray:
        """Return the numbers of a factor's levels, or of an effect's cells, that have rows."""
        return np.flatnonzero(self.has_rows(factors).numpy())

    def has_rows(self, factors: Term) -> Tensor:
        """Mark the `cells` that have rows, with a last False for the cell -1."""
        if factors not in self._has_rows:
            used = np.ones(self.size(factors) + 1, dtype=bool)
            used[[*self.empty.get(factors, ()), -1]] = False
            self._has_rows[factors] = torch.from_numpy(used)
        return self._has_rows[factors]

    def baseline(self, factor: str) -> int:
        """Return the number of the level that the formula asks for, or of the first with rows."""
        present = self.present(factor)
        if factor in self.bases:
            (asked,) = self.levels[factor].positions(pd.Index([self.bases[factor]]))
            if asked in present:
                return int(asked)
        return int(present[0])

    def size(self, factors: Term) -> int:
        """Return the number of `cells`."""
        if factors in self.observed:
            return len(self.observed[factors])
        return math.prod(len(self.levels[factor]) for factor in factors)

    def keys(self, codes: Tensor, factors: Term) -> Tensor:
        """Number each row's combination of levels among all; the first factor runs fastest."""
        place = list(self.levels)
        keys = codes[:, place.index(factors[-1])]
        for factor in factors[-2::-1]:
            keys = torch.add(codes[:, place.index(factor)], keys, alpha=len(self.levels[factor]))
        return keys

    def with_cells(self, x: Design) -> Design:
        """Append to the level numbers a cell number, or -1, for each of ``observed``."""
        if x.codes is None or not self.observed:
            return x
        cells = [
            torch.from_numpy(known.get_indexer(self.keys(x.codes, factors).numpy()))
            for factors, known in self.observed.items()
        ]
        return replace(x, codes=torch.stack([*x.codes.T, *cells]).T)

    def cells(self, codes: Tensor, factors: Term) -> Tensor:
        """Number each row's cell, which is its combination of levels, below `size`."""
        if factors in self.observed:
            return codes[:, len(self.levels) + list(self.observed).index(factors)]
        return self.keys(codes, factors)

    def in_one_group(self, codes: Tensor, pair: tuple[Term, Term]) -> Tensor:
        """Mark the rows whose cells of the two effects are in the same one of ``groups``."""
        sides = zip(self.groups[pair], pair, strict=True)
        first, second = (groups[self.cells(codes, factors)] for groups, factors in sides)
        return first == second

    def cell_levels(self, cells: Any, factors: Term) -> list[np.ndarray]:
        """Return, for each factor, its level's number in each of ``cells``."""
        keys = np.asarray(cells, dtype=np.int64)
        if factors in self.observed:
            keys = self.observed[factors].to_numpy()[keys]
        return list(np.unravel_index(keys, [len(self.levels[f]) for f in factors], order="F"))

    def cell_labels(self, cells: Any, factors: Term) -> list[str]:
        """Return the cells' labels, such as ``"FRA:1990"``."""
        numbers = zip(factors, self.cell_levels(cells, factors), strict=True)
        return _join(self.levels[factor].texts(own) for factor, own in numbers).tolist()

    def labels(self, codes: Tensor, factors: Term) -> list[str]:
        """Return the labels of the combinations of levels that occur in ``codes``."""
        return replace(self, observed={}).cell_labels(self.keys(codes, factors).unique(), factors)

    def level_values(self, coefficients: Tensor, term: str) -> pd.Series:
        """Return what a categorical term adds to the index in each cell that has rows.

        ``coefficients`` has one for each column. The index holds the labels, a level to a factor.
        """
        products = [product for product in self.coded if product.term == term]
        factors = max((product.categories for product in products), key=len)
        cells = self.present(*factors)
        numbers = dict(zip(factors, self.cell_levels(cells, factors), strict=True))
        effects = np.append(coefficients[len(self.order) :].detach().cpu().numpy(), 0.0)
        values = np.zeros(len(cells))
        for (product, _), lookup in zip(self.spans, self._lookups, strict=True):
            if product.term == term:
                own, part = cells, product.categories
                if part != factors:
                    shape = [len(self.levels[factor]) for factor in part]
                    own = np.ravel_multi_index([numbers[f] for f in part], shape, order="F")
                values += effects[lookup.numpy()[own]]
        labels = [self.levels[factor].labels.rename(factor) for factor in factors]
        index = pd.MultiIndex(labels, list(numbers.values()), names=factors)
        return pd.Series(values, index if len(factors) > 1 else labels[0][cells], name=term)

    def dummies(self, x: Design) -> Design:
        """Turn level numbers and slopes' values into the design's codes and values."""
        if x.codes is None or not self._dummies:
            return Design(x.dense)
        codes = x.codes.new_empty(len(self._dummies), len(x))
        for out, (position, _), lookup in zip(codes, self._dummies, self._lookups, strict=True):
            cells = self.cells(x.codes, self.coded[position].categories)
            torch.index_select(lookup, 0, cells, out=out)
        values, live = None, [position for position, _ in self._dummies]
        if x.values is not None and any(self.coded[position].slope for position in live):
            slopes = [position for position, product in enumerate(self.coded) if product.slope]
            own = dict(zip(slopes, self._centred(x.values), strict=True))
            ones = x.values.new_ones(len(x))
            values = torch.stack([own.get(position, ones) for position in live]).T
        return Design(x.dense, codes.T, values, self.width - len(self.order))

    def dummy_of(self, term: int, cells: np.ndarray) -> np.ndarray:
        """Return the codes that some `cells` have in the column ``term`` of a design's codes."""
        return self._lookups[term].numpy()[cells]

    def without(self, columns: Sequence[int] | np.ndarray) -> tuple[Layout, Narrowing]:
        """Drop the dummies at ``columns``; return the new layout, and what recodes designs."""
        kept = np.ones(self.width, dtype=bool)
        kept[np.asarray(columns, dtype=np.int64)] = False
        omitted, live = dict(self.omitted), []
        for place, (_, span) in enumerate(self.spans):
            (position, cells), own = self._dummies[place], kept[span.start : span.stop]
            if not own.all():
                omitted[position] = omitted.get(position, []) + cells[~own].tolist()
            if own.any():
                live.append(place)
        kept = kept[len(self.order) :]
        lookup = np.append(np.where(kept, kept.cumsum() - 1, kept.sum()), kept.sum())
        slopes = any(self.spans[place][0].slope for place in live)
        return replace(self, omitted=omitted), Narrowing(torch.from_numpy(lookup), live, slopes)

    def _centred(self, values: Tensor) -> list[Tensor]:
        """Return the slopes' columns with their `centring` subtracted."""
        columns = list(values.T)
        for place, (origin, *multiples) in sorted(self.centring.items()):
            columns[place] = columns[place] - origin
            for earlier, multiple in zip(columns, multiples, strict=False):
                if multiple:
                    columns[place].sub_(earlier, alpha=multiple)
        return columns

    def _dummy_cells(self, product: Product) -> np.ndarray:
        """Return the ascending cells to which a product gives a dummy."""
        factors = product.categories
        if factors in self.observed and all(p == Part(p.factor, None) for p in product.parts):
            return self.present(*factors)[1:]
        cells, stride = np.zeros(1, dtype=np.int64), 1
        for part in _categorical(product):
            used = self.present(part.factor)
            if part.reduced:
                used = used[used != self.baseline(part.factor)]
            cells = np.add.outer(used * stride, cells).ravel()
            stride *= len(self.levels[part.factor])
        if factors in self.observed:
            cells = self.observed[factors].get_indexer(cells)
            return cells[cells >= 0]
        if len(factors) > 1 and not product.slope:
            return cells[~np.isin(cells, self.empty.get(factors, []))]
        return cells

    def _names(self, product: Product, cells: np.ndarray) -> np.ndarray:
        numbers = iter(self.cell_levels(cells, product.categories))
        return _join(
            part.factor + part.suffix
            if part.suffix is not None
            else self.levels[part.factor].texts(
                next(numbers), f"{part.factor}[{'T.' if part.reduced else ''}", "]"
            )
            for part in product.parts
        )

    @cached_property
    def _has_rows(self) -> dict[Term, Tensor]:
        return {}

    @cached_property
    def _dummies(self) -> list[tuple[int, np.ndarray]]:
        """For each coded product that has dummies, their cells."""
        found = []
        for position, product in enumerate(self.coded):
            cells = self._dummy_cells(product)
            if len(cells := cells[~np.isin(cells, self.omitted.get(position, []))]):
                found.append((position, cells))
        return found

    @cached_property
    def _lookups(self) -> list[Tensor]:
        """For each of `spans`, the dummy code of each cell; cells without one share the last."""
        lookups, dense = [], len(self.order)
        for (product, span), (_, cells) in zip(self.spans, self._dummies, strict=True):
            lookup = np.full(self.size(product.categories), self.width - dense)
            lookup[cells] = np.arange(span.start - dense, span.stop - dense)
            lookups.append(torch.from_numpy(lookup))
        return lookups


@dataclass(frozen=True)
class Narrowing:
    """Takes dummies out of a design, and the columns of codes that are left with none."""

    lookup: Tensor
    live: list[int]
    slopes: bool

    def __call__(self, x: Design) -> Design:
        if x.codes is None or not self.live:
            return Design(x.dense)
        codes = torch.stack([self.lookup.index_select(0, x.codes[:, i]) for i in self.live]).T
        values = x.values if self.slopes else None
        if values is not None and len(self.live) < values.shape[1]:
            values = values.T[self.live].T
        return Design(x.dense, codes, values, int(self.lookup[-1]))


def _categorical(product: Product) -> list[Part]:
    return [part for part in product.parts if part.suffix is None]


def _join(texts: Iterable[Any]) -> np.ndarray:
    return reduce(lambda left, right: left + ":" + right, texts)
