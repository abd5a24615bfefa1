"""Adding the purely categorical terms to a layout, once all their levels are known."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from torch_semiparam.core.rows import Rows
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.parsing import Parsed
from torch_semiparam.data.formula.terms import (
    MANY_LEVELS,
    MAX_LEVELS,
    Term,
    expand_effects,
    too_many_levels,
)
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError


def add_effects(rows: EditableRows, layout: Layout, parsed: Parsed) -> Layout:
    """``layout`` has the terms with a numeric factor; ``rows`` gain the numbers of their cells."""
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
    """The ascending keys of the cells that have rows on any rank."""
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
