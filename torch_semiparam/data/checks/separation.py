"""Dropping the groups and dummies that predict the outcome perfectly.

Their coefficients would be infinite, and their rows say nothing about the others.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.data.checks.profile import ColumnProfile, profile
from torch_semiparam.data.columns.types import counted
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.parsing import Term
from torch_semiparam.data.report import Findings, Kind
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing

# For each set of factors, a `(2, cells)` tensor: each cell's rows and the sum of their outcomes.
Cells = dict[Term, Tensor]


def count_cells(rows: Rows, layout: Layout) -> Cells:
    sets = list(dict.fromkeys([*((factor,) for factor in layout.levels), *layout.effects]))
    if not sets:
        return {}

    def count(block: Batch) -> Tensor:
        assert block.x.codes is not None
        sums = []
        for factors in sets:
            cells, size = layout.cells(block.x.codes, factors), layout.size(factors)
            outcomes = block.y.new_zeros(size).scatter_add_(0, cells, block.y)
            sums.append(torch.stack([torch.bincount(cells, minlength=size).double(), outcomes]))
        return torch.cat(sums, dim=1)

    sums = rows.total(count).split([layout.size(factors) for factors in sets], dim=1)
    return dict(zip(sets, sums, strict=True))


def with_empty_cells(layout: Layout, cells: Cells) -> Layout:
    empty = {factors: (sums[0] == 0).nonzero()[:, 0].tolist() for factors, sums in cells.items()}
    return replace(layout, empty=empty)


def drop_separated(
    rows: EditableRows,
    layout: Layout,
    cells: Cells,
    seen: ColumnProfile,
    kind: Kind,
    found: Findings,
) -> tuple[Layout, ColumnProfile]:
    """Drop until nothing is left to drop, since each drop can leave another group constant."""
    if kind == "continuous":
        return layout, seen
    lost: Counter[str] = Counter()
    stale = False
    while True:
        if not _drop_groups(rows, layout, cells, kind, found, lost):
            seen, stale = profile(rows, seen.normalized) if stale else seen, False
            excluded = _drop_dummy(rows, layout, seen, kind, found)
            if not excluded:
                break
            layout = replace(layout, excluded=layout.excluded | excluded)
        if not all(rows.group.gather(len(rows))):
            raise DataError(
                "one process has no rows left after dropping those whose outcome is predicted "
                "perfectly; use fewer processes, or shuffle the rows"
            )
        cells, stale = count_cells(rows, layout), True
    what = "never varies" if kind == "binary" else "is always 0"
    for term, labels in found.dropped_levels.items():
        found.dropped_rows[f"outcome {what} within {term}"] = lost[term]
        found.warnings.append(
            f"dropped {counted(len(labels), 'level')} of {term} ({counted(lost[term], 'row')}) "
            f"in which the outcome {what}: {listing(labels)}"
        )
    return with_empty_cells(layout, cells), seen


def _drop_groups(
    rows: EditableRows,
    layout: Layout,
    cells: Cells,
    kind: Kind,
    found: Findings,
    lost: Counter[str],
) -> bool:
    for factors in layout.effects:
        count, total = cells[factors]
        constant = (count > 0) & ((total == 0) | ((total == count) & (kind == "binary")))
        if not constant.any():
            continue
        term, dropped = ":".join(factors), int(count[constant].sum())
        if dropped == rows.count:
            raise DataError(
                f"{term} predicts the outcome perfectly: it never varies within any of its "
                f"levels{_after(found)}, so no rows are left; remove {term} from the formula"
            )
        labels = [layout.cell_label(cell, factors) for cell in constant.nonzero()[:, 0].tolist()]
        found.dropped_levels.setdefault(term, []).extend(labels)
        lost[term] += dropped
        rows.keep(partial(_in_cells, layout, factors, ~constant))
        return True
    return False


def _in_cells(layout: Layout, factors: Term, wanted: Tensor, block: Batch) -> Tensor:
    assert block.x.codes is not None
    return wanted[layout.cells(block.x.codes, factors)]


def _drop_dummy(
    rows: EditableRows, layout: Layout, seen: ColumnProfile, kind: Kind, found: Findings
) -> dict[int, float]:
    for column, tally in seen.tallies.items():
        sides = [v for v, (n, y) in tally.items() if y == 0 or (y == n and kind == "binary")]
        if len(tally) < 2 or not sides:
            continue
        name, value = layout.dense[column].name, sides[0]
        if len(sides) == 2:
            raise DataError(
                f"{name!r} predicts the outcome perfectly in every row{_after(found)} (complete "
                "separation), so no coefficient can be estimated; remove it from the model"
            )
        count, total = tally[value]
        why = f"predicts the outcome perfectly: it is always {int(total > 0)} where {name} is"
        found.dropped_columns[name] = f"{why} {value:g}"
        found.dropped_rows[f"outcome predicted perfectly by {name}"] = count
        found.warnings.append(
            f"{name!r} {why} {value:g}; dropped the column and {counted(count, 'such row')}"
        )
        rows.keep(partial(_differs, column, value))
        return {column: value}
    return {}


def _differs(column: int, value: float, block: Batch) -> Tensor:
    return block.x.dense[:, column] != value


def _after(found: Findings) -> str:
    earlier = [*found.dropped_levels, *found.dropped_columns]
    return f" left after dropping those predicted by {listing(earlier)}" if earlier else ""
