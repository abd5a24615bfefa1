"""Giving a row with a new level the mean effect of the levels that the fit has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.formula.layout import Layout

Unseen = Literal["nan", "mean", "error"]


@dataclass(frozen=True)
class MeanLevels:
    """What some rows hold in place of one term's dummies: the matrix ``rows @ shares``.

    Attributes:
        rows: ``(n, groups)``, with one entry in each such row; a group is a combination of the
            term's other factors.
        shares: ``(groups, dummies)``, equal among the group's cells that the fit had.
    """

    rows: sparse.csr_array
    shares: sparse.csr_array


def average_out(
    layout: Layout, numbers: Tensor, x: Design, unknown: Mapping[str, np.ndarray]
) -> Iterator[MeanLevels]:
    """Clear the dummies of ``x`` that involve an unknown level, and yield what replaces them.

    Args:
        numbers: each row's level numbers, in the order of ``layout.levels``.
        unknown: for some factors, marks the rows whose level is unknown.
    """
    none, places = np.zeros(len(x), bool), list(layout.levels)
    for term, (product, _) in enumerate(layout.spans):
        factors = product.categories
        masks = np.stack([unknown.get(factor, none) for factor in factors], 1)
        if not masks.any():
            continue
        assert x.codes is not None
        cells = layout.present(*factors)
        levels = np.stack(layout.cell_levels(cells, factors), 1)
        had = [layout.has_rows((f,)).numpy()[own] for f, own in zip(factors, levels.T, strict=True)]
        levels, dummies = levels[np.all(had, 0)], layout.dummy_of(term, cells[np.all(had, 0)])
        for pattern in np.unique(masks[masks.any(1)], axis=0):
            rows = (masks == pattern).all(1).nonzero()[0]
            own = numbers.numpy()[rows][:, [places.index(factor) for factor in factors]]
            keys = np.concatenate([levels, own]) * ~pattern
            groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            of_cells, of_rows = np.split(groups, [len(levels)])
            count = groups.max() + 1
            values = np.ones(len(rows)) if x.values is None else x.values.numpy()[rows, term]
            share = 1 / np.bincount(of_cells)[of_cells]
            # The last column is the baseline's, which has no dummy.
            shares = sparse.csr_array((share, (of_cells, dummies)), (count, x.levels + 1))[:, :-1]
            yield MeanLevels(sparse.csr_array((values, (rows, of_rows)), (len(x), count)), shares)
            x.codes[rows, term] = x.levels
