"""Adding new levels, and columns that have begun to vary, to a fitted layout."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.rows import Rows
from torch_semiparam.data.columns.levels import Levels
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.terms import Term
from torch_semiparam.equation.widening import Widening
from torch_semiparam.errors import DataError, listing


def with_levels(layout: Layout, found: Mapping[str, Levels]) -> Layout:
    """Return the layout with the ``found`` levels after its own, as yet without rows.

    Each factor keeps its baseline.
    """
    levels = {}
    for text, own in layout.levels.items():
        unknown = own.positions(found[text].labels) < 0
        levels[text] = Levels(
            [*own, *(x for x, new in zip(found[text], unknown, strict=True) if new)]
        )
    bases = {text: own[layout.baseline(text)] for text, own in layout.levels.items()}

    def keys(cells: np.ndarray | list[int], factors: Term) -> np.ndarray:
        shape = [len(levels[factor]) for factor in factors]
        return np.ravel_multi_index(layout.cell_levels(cells, factors), shape, order="F")

    def moved(cells: np.ndarray | list[int], factors: Term) -> np.ndarray:
        return np.asarray(cells, np.int64) if factors in layout.observed else keys(cells, factors)

    observed = {f: pd.Index(keys(np.arange(len(own)), f)) for f, own in layout.observed.items()}
    wider = replace(layout, levels=levels, bases=bases, observed=observed, groups={})
    empty = {
        factors: np.setdiff1d(
            np.arange(wider.size(factors)), moved(layout.present(*factors), factors)
        ).tolist()
        for factors in cell_sets(layout)
    }
    omitted = {
        p: moved(own, layout.coded[p].categories).tolist() for p, own in layout.omitted.items()
    }
    return replace(wider, empty=empty, omitted=omitted)


def cell_sets(layout: Layout) -> list[Term]:
    """Return the sets of factors for which the layout says which cells have rows."""
    return list(dict.fromkeys([*((factor,) for factor in layout.levels), *layout.effects]))


def with_observed(layout: Layout, tables: Sequence[Rows]) -> Layout:
    """Return the layout with the tables' new cells of the interactions that it codes by cell."""
    observed, empty = {}, dict(layout.empty)
    for factors, known in layout.observed.items():
        blocks = (block.x.codes for rows in tables for block in rows.blocks())
        keys = [layout.keys(codes, factors).unique() for codes in blocks if codes is not None]
        new = np.setdiff1d(tables[0].group.concatenate(torch.cat(keys)).numpy(), known)
        observed[factors] = known.append(pd.Index(new))
        empty[factors] = [*empty.get(factors, ()), *range(len(known), len(known) + len(new))]
    return replace(layout, observed=observed, empty=empty)


def with_aliases_moved(old: Layout, new: Layout) -> Layout:
    """Return ``new`` with the dummies of its aliases numbered among its own."""
    if not any(alias.dummies for alias in old.aliases):
        return new
    before, after = (replace(own, omitted={}).names[len(own.order) :] for own in (old, new))
    place = {name: j for j, name in enumerate(after)}
    aliases = [
        replace(alias, dummies={place[before[j]]: weight for j, weight in alias.dummies.items()})
        for alias in old.aliases
    ]
    return replace(new, aliases=aliases)


def widening(old: Layout, new: Layout, constants: Mapping[int, float]) -> Widening | None:
    """Return how rows in the ``old`` layout's columns become rows in the ``new`` one's."""
    if old.names == new.names:
        return None
    place, products = {name: j for j, name in enumerate(new.names)}, [p for p, _ in new.spans]
    if lost := [name for name in old.names if name not in place]:
        raise DataError(f"the new rows change the meaning of {listing(lost)}; fit all rows again")
    return Widening(
        columns=[place[name] for name in old.names],
        constants=[constants[j] for j in new.order[len(old.order) :]],
        terms=[products.index(product) for product, _ in old.spans],
        slopes=[product.slope for product in products],
        width=new.width,
    )
