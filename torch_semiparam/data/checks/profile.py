"""What the dense columns look like, from a sample wherever a sample settles it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from torch_semiparam.core.rows import Rows

SAMPLE_ROWS = 4096
DISTINCT_CAP = 1000
# The search for squares compares every pair of these columns.
_SEARCHED_COLUMNS, _SEARCHED_ROWS = 200, 256

# For each value of a column, its number of rows and the sum of their outcomes.
Tally = dict[float, tuple[int, float]]


@dataclass(frozen=True)
class ColumnProfile:
    """For each dense column: its ``distinct`` values (capped), ``centre`` and robust ``scale``.

    ``tallies`` has the columns of one or two values. A tally is of all rows unless the outcome
    varies at both values in the sample and the column need not fix the scale. ``squares``
    maps a column that is a multiple of another's square to that other.
    """

    distinct: list[int]
    centre: np.ndarray
    scale: np.ndarray
    tallies: dict[int, Tally]
    normalized: int | None
    squares: dict[int, int] = field(default_factory=dict)


def profile(rows: Rows, normalized: int | None) -> ColumnProfile:
    own = [
        (block.x.dense.cpu().numpy().T.copy(), block.y.cpu().numpy().copy())
        for block in rows.sample(SAMPLE_ROWS).blocks()
    ]
    parts = [part for gathered in rows.group.gather(own) for part in gathered]
    x = np.concatenate([dense for dense, _ in parts], axis=1)
    y = np.concatenate([outcome for _, outcome in parts])
    ordered = np.sort(x, axis=1)
    distinct = np.minimum(1 + (ordered[:, 1:] != ordered[:, :-1]).sum(1), DISTINCT_CAP).tolist()
    centre = ordered[:, len(y) // 2]
    # The median of the deviations that are not zero also gives a dummy a scale.
    deviations = np.sort(np.abs(ordered - centre[:, None]), axis=1)
    middle = np.minimum(((deviations == 0).sum(1) + len(y)) // 2, len(y) - 1)
    scale = deviations[np.arange(len(x)), middle]
    tallies = {j: _tally(x[j], y) for j, count in enumerate(distinct) if count <= 2}
    # A model is refused for normalising a dummy, so there a rare third value must not be missed.
    decisive = set(tallies) if len(tallies) == len(x) else {normalized}
    unsure = [
        j
        for j, tally in tallies.items()
        if j in decisive
        or len(tally) < 2
        or any(total in (0, count) for count, total in tally.values())
    ]
    if unsure and len(y) < rows.count:
        tallies |= _tally_all(rows, unsure)
    for j, tally in tallies.items():
        distinct[j] = min(len(tally), DISTINCT_CAP)
    few = {j: tally for j, tally in tallies.items() if len(tally) <= 2}
    scale = np.where(scale > 0, scale, np.inf)
    return ColumnProfile(distinct, centre, scale, few, normalized, _squares(x, distinct))


def _squares(x: np.ndarray, distinct: list[int]) -> dict[int, int]:
    columns = np.flatnonzero(np.array(distinct) > 2)[:_SEARCHED_COLUMNS]
    with np.errstate(all="ignore"):
        own = x[columns, :: max(1, x.shape[1] // _SEARCHED_ROWS)]
        own, squared = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (own, own * own))
        # The cosine of a square that was rounded to seven digits is within 1e-14 of 1.
        pairs = np.argwhere(np.abs(own @ squared.T) > 1 - 1e-12)
    return {int(columns[j]): int(columns[i]) for j, i in pairs if i != j}


def _tally(x: np.ndarray, y: np.ndarray) -> Tally:
    """Exact for a column of one or two values; one with more gets three entries."""
    tally: Tally = {}
    rest = np.ones(len(x), dtype=bool)
    while len(tally) < 3 and rest.any():
        value = x[rest.argmax()]
        here = x == value
        tally[float(value)] = (int(np.count_nonzero(here)), float((y * here).sum()))
        rest &= ~here
    return tally


def _tally_all(rows: Rows, columns: list[int]) -> dict[int, Tally]:
    own = []
    for block in rows.blocks():
        x, y = block.x.dense.cpu().numpy(), block.y.cpu().numpy()
        own.append({j: _tally(np.ascontiguousarray(x[:, j]), y) for j in columns})
    tallies: dict[int, Tally] = {j: {} for j in columns}
    for part in (part for gathered in rows.group.gather(own) for part in gathered):
        for j, tally in part.items():
            for value, (count, total) in tally.items():
                before = tallies[j].get(value, (0, 0.0))
                tallies[j][value] = (before[0] + count, before[1] + total)
    return tallies
