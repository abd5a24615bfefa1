"""What the dense columns look like, from a sample wherever a sample settles it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_semiparam.core.rows import MemoryRows, Rows

SAMPLE_ROWS = 4096
# Past every count of values that a check asks for, and seen in a few rows in a continuous column.
DISTINCT_CAP = 64
_FEW_ROWS = 256  # of the sample, in which a continuous column already reaches that cap
# The search for squares compares every pair of these columns.
_SEARCHED_COLUMNS = 200

# For each value of a column, its number of rows and the sum of their outcomes.
Tally = dict[float, tuple[int, float]]


@dataclass(frozen=True)
class ColumnProfile:
    """For each dense column: its ``distinct`` values (capped), ``centre`` and robust ``scale``.

    ``tallies`` has the columns of one or two values. A tally is of all rows unless the outcome
    varies at both values in the sample and the column need not fix the scale. ``squares``
    maps a column that is a multiple of another's square to that other. ``few_rows`` has the
    shape ``(columns, rows)``.
    """

    distinct: list[int]
    centre: np.ndarray
    scale: np.ndarray
    tallies: dict[int, Tally]
    normalized: int | None
    squares: dict[int, int]
    few_rows: np.ndarray


def small_sample(rows: Rows) -> Rows:
    """Return the probe, which is drawn just once, unless it is larger than `SAMPLE_ROWS`."""
    if rows.count <= SAMPLE_ROWS or len(rows.probe) == len(rows):
        return rows.sample(SAMPLE_ROWS)
    return MemoryRows(rows.probe, rows.group)


def profile(rows: Rows, normalized: int | None) -> ColumnProfile:
    """Profile the dense columns on a sample, and on all rows where a sample could mislead."""
    own = small_sample(rows).take_all()
    parts = rows.group.gather((own.x.dense.cpu().numpy(), own.y.cpu().numpy()))
    x, y = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    width = x.shape[1]
    few_rows = x[:: max(1, len(y) // max(_FEW_ROWS, 2 * width))].T.copy()
    counts, centre, scale = spread(few_rows)
    unsettled = np.flatnonzero(counts < DISTINCT_CAP)
    columns = x.T[unsettled]
    if len(unsettled) and few_rows.shape[1] < len(y):
        counts[unsettled], centre[unsettled], scale[unsettled] = spread(columns)
    distinct = counts.tolist()
    tallies = {
        j: _tally(column, y)
        for j, column in zip(unsettled.tolist(), columns, strict=True)
        if distinct[j] <= 2
    }
    # A model is refused for normalising a dummy, so there a rare third value must not be missed.
    decisive = set(tallies) if len(tallies) == width else {normalized}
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
    return ColumnProfile(
        distinct, centre, scale, few, normalized, _squares(few_rows, distinct), few_rows
    )


def spread(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's number of values, median, and median of the deviations above 0."""
    ordered, size = np.sort(columns, axis=1), columns.shape[1]
    distinct = np.minimum(1 + (ordered[:, 1:] != ordered[:, :-1]).sum(1), DISTINCT_CAP)
    centre = ordered[:, size // 2].copy()
    deviations = np.abs(ordered - centre[:, None])
    deviations.sort(axis=1)
    middle = np.minimum(((deviations == 0).sum(1) + size) // 2, size - 1)
    return distinct, centre, deviations[np.arange(len(columns)), middle]


def _squares(x: np.ndarray, distinct: list[int]) -> dict[int, int]:
    """Map each column that is a multiple of another's square to that other."""
    columns = np.flatnonzero(np.array(distinct) > 2)[:_SEARCHED_COLUMNS]
    with np.errstate(all="ignore"):
        own = x[columns]
        own, squared = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (own, own * own))
        # The cosine of a square that was rounded to seven digits is within 1e-14 of 1.
        pairs = np.argwhere(np.abs(own @ squared.T) > 1 - 1e-12)
    return {int(columns[j]): int(columns[i]) for j, i in pairs if i != j}


def _tally(x: np.ndarray, y: np.ndarray) -> Tally:
    """Count rows and sum outcomes at each value of a column, stopping after three values."""
    tally: Tally = {}
    rest = np.ones(len(x), dtype=bool)
    while len(tally) < 3 and rest.any():
        value = x[rest.argmax()]
        here = x == value
        tally[float(value)] = (int(np.count_nonzero(here)), float((y * here).sum()))
        rest &= ~here
    return tally


def _tally_all(rows: Rows, columns: list[int]) -> dict[int, Tally]:
    """Tally these columns over all rows of all processes."""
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
