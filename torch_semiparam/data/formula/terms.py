"""Which products of factors a formula's terms become, and how many columns they may make."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pandas as pd

from torch_semiparam.errors import DataError

Term = tuple[str, ...]
# Terms in order, by their factors in any order.
Terms = dict[frozenset[str], Term]
# The factors of one product, each with whether its baseline is left out.
Scope = tuple[tuple[str, bool], ...]

# A covariance matrix of this size takes 0.5 GB.
MAX_COLUMNS = 8_000
# The labels and names of this many levels take about 3 GB.
MAX_LEVELS = 20_000_000
# Each takes 8 bytes a row.
MAX_EFFECTS = 100
MAX_INSTRUMENTS = 500
# A categorical term with more levels than anyone reads is a fixed effect, wherever it is written.
MANY_LEVELS = 100
# formulaic's search for a coding of full rank takes three times longer with each further category.
MAX_CATEGORIES = 7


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


def by_factors(terms: Iterable[Term]) -> Terms:
    """Key terms by their sets of factors, keeping the first of ``a:b`` and ``b:a``."""
    found: Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return found


@lru_cache(maxsize=32)
def _scopes(terms: tuple[Term, ...], categorical: frozenset[str]) -> list[tuple[Term, Scope]]:
    """Return the products that formulaic builds for ``terms``, each with its term."""
    if not any(len(term) > 1 and categorical.intersection(term) for term in terms):
        return [(term, tuple((f, f in categorical) for f in term)) for term in terms]
    from formulaic import model_matrix

    # Rank reduction depends only on which factors are categorical, so two made-up rows show it.
    alias = {f: f"f{i}" for i, f in enumerate(dict.fromkeys(f for term in terms for f in term))}
    factor = {name: f for f, name in alias.items()}
    rows = {alias[f]: pd.Categorical([0, 1]) if f in categorical else [0.0, 1.0] for f in alias}
    text = " + ".join(":".join(alias[f] for f in term) for term in terms)
    matrix: Any = model_matrix(text, pd.DataFrame(rows), output="numpy", context={})
    return [
        (
            tuple(factor[f.expr] for f in entry.term.factors),
            tuple((factor[f.factor.expr], f.reduced) for f in scoped.factors),
        )
        for entry in matrix.model_spec.structure
        for scoped in entry.scoped_terms
        if scoped.factors
    ]


def expand(
    terms: Iterable[Term], suffixes: Mapping[str, Sequence[str]]
) -> tuple[list[Product], list[Product]]:
    """Expand terms to dense and coded products; ``suffixes`` has each numeric factor's."""
    terms = tuple(terms)
    categorical = frozenset(f for term in terms for f in term if f not in suffixes)
    dense: list[Product] = []
    coded: list[Product] = []
    for term, scope in _scopes(terms, categorical):
        choices = [
            [Part(f, None, reduced)] if f in categorical else [Part(f, s) for s in suffixes[f]]
            for f, reduced in scope
        ]
        for parts in itertools.product(*reversed(choices)):
            product = Product(":".join(term), parts[::-1])
            (coded if product.categories else dense).append(product)
    return dense, coded


def require_expandable(
    terms: Sequence[Term], suffixes: Mapping[str, Sequence[str]], sizes: Mapping[str, int]
) -> None:
    """Raise `DataError` if terms must make too many columns, or cross too many categories.

    ``sizes`` has the number of levels seen so far of each categorical factor.
    """
    least = {
        ":".join(term): math.prod(len(suffixes[f]) if f in suffixes else sizes[f] - 1 for f in term)
        for term in terms
    }
    require_within_limit(least)
    for term in terms:
        if (count := sum(f not in suffixes for f in term)) > MAX_CATEGORIES:
            raise DataError(
                f"{':'.join(term)!r} crosses {count} categories, and the limit is "
                f"{MAX_CATEGORIES}, fixed effects apart; join them into one column"
            )


def expand_effects(
    terms: Sequence[Term], absorbed: Sequence[Term], sizes: Mapping[str, int], others: int
) -> tuple[list[Product], list[Term]]:
    """Expand purely categorical terms; return their products, and those coded by cell.

    While these and the model's ``others`` columns fit in `MAX_COLUMNS`, they have formulaic's
    coding. Beyond that, each ``absorbed`` interaction has a dummy for each cell with rows.
    """
    require_expandable([term for term in terms if term not in absorbed], {}, sizes)
    by_cell = [term for term in terms if len(term) > MAX_CATEGORIES]
    if not by_cell and others + _most_columns(terms, sizes) <= MAX_COLUMNS:
        return expand(terms, {})[1], []
    if len(absorbed) > MAX_EFFECTS:
        raise DataError(
            f"the model has {len(absorbed):,} fixed effects, up to {':'.join(absorbed[-1])!r}, and "
            f"the limit is {MAX_EFFECTS}; an interaction a:b already holds the effects of a and b"
        )
    by_cell = [term for term in terms if term in by_cell or (len(term) > 1 and term in absorbed)]
    nested = {term for term in absorbed if any(set(term) < set(outer) for outer in by_cell)}
    by_cell = [term for term in by_cell if term not in nested]
    apart = {*nested, *by_cell}
    products = expand((term for term in terms if term not in apart), {})[1]
    products += [Product(":".join(t), tuple(Part(f, None) for f in t)) for t in by_cell]
    return products, by_cell


def _most_columns(terms: Sequence[Term], sizes: Mapping[str, int]) -> int:
    """Count the dummies that formulaic's coding of categorical ``terms`` can take."""
    subsets = {
        frozenset(subset)
        for term in terms
        for order in range(len(term))
        for subset in itertools.combinations(term, order + 1)
    }
    return sum(math.prod(sizes[f] - 1 for f in subset) for subset in subsets)


def require_within_limit(widths: Mapping[str, int]) -> None:
    """Raise `DataError` if terms of these ``widths`` make too many columns."""
    if (total := sum(widths.values())) <= MAX_COLUMNS:
        return
    widest = max(widths, key=widths.__getitem__)
    limit = f"the limit for the whole model is {MAX_COLUMNS:,}, fixed effects apart"
    if widths[widest] == 1:
        raise DataError(f"the model has {total:,} columns, and {limit}")
    raise DataError(
        f"{widest!r} makes at least {widths[widest]:,} columns, and {limit}; if a category in it "
        "is really a number, convert it to one; otherwise merge its levels"
    )


def too_many_levels(term: str, levels: int) -> DataError:
    return DataError(
        f"{term!r} has at least {levels:,} levels, and the limit for all fixed effects together "
        f"is {MAX_LEVELS:,}; if it is an identifier, leave it out or pass it as cluster="
    )
