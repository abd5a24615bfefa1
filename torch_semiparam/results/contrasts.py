"""From the argument of `Estimates.contrast` to a labelled matrix."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.errors import DataError, listing
from torch_semiparam.results.labels import level_text, tidy

OUTCOME = "category"  # the level of a table's index that names an ordered outcome's categories
_MOST_CONTRASTS = 5_000  # their covariance then takes 200 MB


def contrast_matrix(index: pd.Index, weights: Any) -> tuple[pd.Index, np.ndarray]:
    """Return the contrasts' labels, and their weights on the rows of a table with this index."""
    if isinstance(weights, str):
        if weights not in ("pairwise", "reference"):
            raise DataError(f"contrast takes 'pairwise', 'reference' or weights, not {weights!r}")
        return _differences(index, weights == "pairwise")
    labels = None
    if isinstance(weights, pd.Series):
        weights = weights.to_frame("1" if weights.name is None else weights.name).T
    if isinstance(weights, pd.DataFrame):
        if weights.columns.isin(index).all():
            weights = weights.reindex(columns=index, fill_value=0)
        elif not isinstance(weights.columns, pd.RangeIndex):
            raise DataError(f"the weights must be labelled as the table's rows: {listing(index)}")
        labels = list(weights.index)
    elif isinstance(weights, Mapping):
        labels, weights = list(weights), list(weights.values())
    try:
        matrix = np.atleast_2d(np.asarray(weights, float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.ndim > 2 or matrix.shape[1] != len(index) or not np.isfinite(matrix).all():
        raise DataError(f"each contrast needs a number for each of the table's {len(index):,} rows")
    return pd.Index(map(str, labels or range(1, len(matrix) + 1)), name="contrast"), matrix


def _differences(index: pd.Index, pairwise: bool) -> tuple[pd.Index, np.ndarray]:
    """Return the labels and weights of each row less each earlier one, or less the first."""
    # Rows are compared within each variable and category, unless nothing else tells them apart.
    held = [name for name in index.names[:-1] if name in ("variable", "term", OUTCOME)]
    cells = index.droplevel(held)
    groups: dict[Any, list[int]] = {}
    for place, key in enumerate(zip(*map(index.get_level_values, held), index, strict=True)):
        groups.setdefault(key[:-1], []).append(place)
    sizes = [len(own) for own in groups.values()]
    count = sum(size * (size - 1) // 2 if pairwise else size - 1 for size in sizes)
    if not 0 < count <= _MOST_CONTRASTS:
        raise DataError(
            f"the table gives {count:,} contrasts, and 1 to {_MOST_CONTRASTS:,} are possible; make "
            "rows to compare with by= or at=, or select fewer"
        )
    pairs = [
        (variable, low, high)
        for variable, own in groups.items()
        for low, high in (combinations(own, 2) if pairwise else ((own[0], j) for j in own[1:]))
    ]
    matrix = np.zeros((count, len(index)))
    for row, (_, low, high) in zip(matrix, pairs, strict=True):
        row[low], row[high] = -1, 1
    texts = [_label(cells, key) for key in cells]
    labels = [f"{texts[high]} - {texts[low]}" for _, low, high in pairs]
    if held:
        keys = [(*key, label) for (key, _, _), label in zip(pairs, labels, strict=True)]
        return pd.MultiIndex.from_tuples(keys, names=[*held, "contrast"]), matrix
    return pd.Index(labels, name="contrast"), matrix


def _label(index: pd.Index, key: Any) -> str:
    if index.names[0] in ("variable", "term"):
        return tidy(str(key))
    if index.names[0] == "contrast":
        return f"({key})"
    pairs = zip(index.names, key if index.nlevels > 1 else [key], strict=True)
    return f"({', '.join(f'{name} = {level_text(value)}' for name, value in pairs)})"
