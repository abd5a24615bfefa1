"""Which columns a formula's terms become, and how level numbers turn into dummy codes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.formula.parsing import Term, scopes
from torch_semiparam.errors import DataError

MAX_COLUMNS = 8_000


@dataclass(frozen=True)
class Part:
    """A factor in a product: its numeric column ``suffix``, or, if that is None, its dummies."""

    factor: str
    suffix: str | None = ""
    reduced: bool = False


@dataclass(frozen=True)
class Product:
    """One dense column, or, with categorical parts, one column of codes."""

    term: str
    parts: tuple[Part, ...]

    @property
    def name(self) -> str:
        return ":".join(part.factor + (part.suffix or "") for part in self.parts)

    @property
    def categories(self) -> Term:
        return tuple(part.factor for part in self.parts if part.suffix is None)

    @property
    def slope(self) -> bool:
        """Whether it has a numeric part."""
        return any(part.suffix is not None for part in self.parts)


def expand(
    terms: tuple[Term, ...], suffixes: Mapping[str, Sequence[str]]
) -> tuple[list[Product], list[Product]]:
    """The dense and the coded products; ``suffixes`` has an entry for each numeric factor."""
    categorical = frozenset(f for term in terms for f in term if f not in suffixes)
    dense: list[Product] = []
    coded: list[Product] = []
    for term, scope in scopes(terms, categorical):
        choices = [
            [Part(f, None, reduced)] if f in categorical else [Part(f, s) for s in suffixes[f]]
            for f, reduced in scope
        ]
        for parts in itertools.product(*reversed(choices)):
            product = Product(":".join(term), parts[::-1])
            (coded if product.categories else dense).append(product)
    return dense, coded


def too_wide(term: str, columns: int) -> DataError:
    return DataError(
        f"{term!r} makes at least {columns:,} columns, and the limit for the whole model is "
        f"{MAX_COLUMNS:,}; if it is an identifier, leave it out or pass it as cluster=; if it is "
        "a number, convert it to one; otherwise merge its levels"
    )


@dataclass(frozen=True)
class Layout:
    """The columns of a design. Before `dummies`, ``codes`` holds each factor's level number.

    Attributes:
        dense: every dense column of the formula; ``order`` lists those in use.
        coded: the products with dummies.
        levels: for each categorical factor, all labels seen, in the order of their numbers.
        bases: the baselines that the formula asks for.
        empty: for each set of factors, the `cells` that have no rows in the fit.
        dropped: the names of the dummies left out as collinear.
        excluded: for a dense column, the value at which it predicts the outcome perfectly.
    """

    dense: list[Product]
    order: list[int]
    coded: list[Product] = field(default_factory=list)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    bases: dict[str, Any] = field(default_factory=dict)
    empty: dict[Term, list[int]] = field(default_factory=dict)
    dropped: frozenset[str] = frozenset()
    excluded: dict[int, float] = field(default_factory=dict)

    @property
    def effects(self) -> list[Term]:
        """The sets of factors whose every cell has a level of the index to itself."""
        sets = {frozenset(p.categories): p.categories for p in self.coded if not p.slope}
        return list(sets.values())

    @property
    def names(self) -> list[str]:
        dummies = [name for _, named in self._dummies for name in named.values()]
        return [self.dense[column].name for column in self.order] + dummies

    @property
    def spans(self) -> list[tuple[Product, range]]:
        """Each column of ``codes`` with the positions of its dummies in the design."""
        spans, start = [], len(self.order)
        for position, named in self._dummies:
            spans.append((self.coded[position], range(start, start + len(named))))
            start += len(named)
        return spans

    def widths(self) -> dict[str, int]:
        """The number of columns of each term, without building them."""
        widths = dict.fromkeys((product.term for product in self.dense + self.coded), 0)
        for product in [self.dense[column] for column in self.order] + self.coded:
            sizes = (len(self.present(p.factor)) - p.reduced for p in _categorical(product))
            widths[product.term] += math.prod(sizes)
        return widths

    def present(self, factor: str) -> list[int]:
        """The numbers of the levels that have rows."""
        absent = set(self.empty.get((factor,), ()))
        return [number for number in range(len(self.levels[factor])) if number not in absent]

    def baseline(self, factor: str) -> int:
        present, labels = self.present(factor), self.levels[factor]
        return next((n for n in present if labels[n] == self.bases.get(factor)), present[0])

    def size(self, factors: Term) -> int:
        return math.prod(len(self.levels[factor]) for factor in factors)

    def cells(self, codes: Tensor, factors: Term) -> Tensor:
        """A number for each row's combination of levels; the first factor runs fastest."""
        place = list(self.levels)
        cells = codes[:, place.index(factors[-1])]
        for factor in factors[-2::-1]:
            cells = torch.add(codes[:, place.index(factor)], cells, alpha=len(self.levels[factor]))
        return cells

    def cell_label(self, cell: int, factors: Term) -> str:
        labels = []
        for factor in factors:
            cell, number = divmod(cell, len(self.levels[factor]))
            labels.append(str(self.levels[factor][number]))
        return ":".join(labels)

    def dummies(self, x: Design) -> Design:
        """``x``, which holds level numbers and a value for each coded product, as a design."""
        if x.codes is None or not self._dummies:
            return Design(x.dense)
        codes = x.codes.new_empty(len(self._dummies), len(x))
        for out, (position, _), lookup in zip(codes, self._dummies, self._lookups, strict=True):
            cells = self.cells(x.codes, self.coded[position].categories)
            torch.index_select(lookup, 0, cells, out=out)
        live = [position for position, _ in self._dummies]
        values = _slopes(x.values, live, [self.coded[position] for position in live])
        return Design(x.dense, codes.T, values, sum(len(named) for _, named in self._dummies))

    def without(self, names: set[str]) -> tuple[Layout, Narrowing]:
        """The layout without some dummies, and what turns this one's designs into its."""
        narrow = replace(self, dropped=self.dropped | names)
        old, new = self.names[len(self.order) :], narrow.names[len(self.order) :]
        place = {name: position for position, name in enumerate(new)}
        lookup = torch.tensor([*(place.get(name, len(new)) for name in old), len(new)])
        products = [product for product, _ in narrow.spans]
        live = [i for i, (product, _) in enumerate(self.spans) if product in products]
        return narrow, Narrowing(lookup, live, products)

    @cached_property
    def _dummies(self) -> list[tuple[int, dict[int, str]]]:
        """For each coded product that has dummies, their names by cell."""
        found = []
        for position, product in enumerate(self.coded):
            choices, stride = [], 1
            for part in product.parts:
                if part.suffix is not None:
                    choices.append([(0, part.factor + part.suffix)])
                    continue
                labels, mark = self.levels[part.factor], "T." if part.reduced else ""
                skip = self.baseline(part.factor) if part.reduced else -1
                used = [number for number in self.present(part.factor) if number != skip]
                choices.append([(n * stride, f"{part.factor}[{mark}{labels[n]}]") for n in used])
                stride *= len(labels)
            named = {
                sum(cell for cell, _ in choice): name
                for choice in itertools.product(*reversed(choices))
                if (name := ":".join(text for _, text in reversed(choice))) not in self.dropped
            }
            if named:
                found.append((position, named))
        return found

    @cached_property
    def _lookups(self) -> list[Tensor]:
        total, start, lookups = sum(len(named) for _, named in self._dummies), 0, []
        for position, named in self._dummies:
            lookup = torch.full((self.size(self.coded[position].categories),), total)
            lookup[list(named)] = torch.arange(start, start + len(named))
            lookups.append(lookup)
            start += len(named)
        return lookups


@dataclass(frozen=True)
class Narrowing:
    """Takes dummies out of a design, and the columns of codes that are left with none."""

    lookup: Tensor
    live: list[int]
    products: list[Product]

    def __call__(self, x: Design) -> Design:
        if x.codes is None or not self.live:
            return Design(x.dense)
        codes = torch.stack([self.lookup.index_select(0, x.codes[:, i]) for i in self.live]).T
        values = _slopes(x.values, self.live, self.products)
        return Design(x.dense, codes, values, int(self.lookup[-1]))


def _categorical(product: Product) -> list[Part]:
    return [part for part in product.parts if part.suffix is None]


def _slopes(values: Tensor | None, live: list[int], products: list[Product]) -> Tensor | None:
    if values is None or not any(product.slope for product in products):
        return None
    return values if len(live) == values.shape[1] else values.T[live].T
