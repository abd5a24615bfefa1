"""Dropping the groups and dummies that predict the outcome perfectly.

Their coefficients would be infinite, and their rows say nothing about the others.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, MemoryRows, Rows, outcome_range
from torch_semiparam.core.sparse import EntrySum, components
from torch_semiparam.data.checks.profile import SAMPLE_ROWS, ColumnProfile, profile
from torch_semiparam.data.columns.types import counted
from torch_semiparam.data.formula.layout import Groups, Layout
from torch_semiparam.data.formula.terms import Term
from torch_semiparam.data.report import Findings, OutcomeKind
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing

# For each set of factors, a `(2, cells)` tensor: each cell's rows and the sum of their outcomes.
Cells = dict[Term, Tensor]


def count_cells(rows: Rows, layout: Layout) -> Cells:
    """Count the rows, and sum the outcomes, in each level of each factor and effect."""
    sets = list(dict.fromkeys([*((factor,) for factor in layout.levels), *layout.effects]))
    if not sets:
        return {}

    def count(block: Batch) -> Tensor:
        assert block.x.codes is not None
        sums = []
        for factors in sets:
            cells, size = layout.cells(block.x.codes, factors), layout.size(factors)
            own = block.y.new_zeros(2, size)
            for total, values in zip(own, (torch.ones_like(block.y), block.y), strict=True):
                total.scatter_add_(0, cells, values)
            sums.append(own)
        return torch.cat(sums, dim=1)

    sums = rows.total(count).split([layout.size(factors) for factors in sets], dim=1)
    return dict(zip(sets, sums, strict=True))


def with_empty_cells(layout: Layout, cells: Cells) -> Layout:
    """Return the layout with a record of the cells that have no rows."""
    empty = {factors: (sums[0] == 0).nonzero()[:, 0].tolist() for factors, sums in cells.items()}
    return replace(layout, empty=empty)


def drop_separated(
    rows: EditableRows,
    layout: Layout,
    cells: Cells,
    seen: ColumnProfile,
    kind: OutcomeKind,
    found: Findings,
) -> tuple[Layout, ColumnProfile]:
    """Drop the rows that are predicted perfectly; return the layout and profile of those left.

    It goes on until nothing is left to drop, since each drop can leave another group constant.
    """
    least, most = (0.0, 1.0) if kind == "binary" else outcome_range(rows)
    if least < 0 or (least > 0 and most != 1):
        return layout, seen
    is_share = most == 1 and kind != "count"  # then a group of 1s separates, as one of 0s does
    lost: Counter[str] = Counter()
    by_pair: Counter[str] = Counter()
    settled: dict[tuple[Term, Term], int] = {}
    groups: Groups = {}
    stale, before = False, rows.count
    while True:
        if not (
            _drop_constant_levels(rows, layout, cells, is_share, found, lost)
            or _drop_separated_by_pair(rows, layout, cells, is_share, by_pair, settled, groups)
        ):
            seen, stale = profile(rows, seen.normalized) if stale else seen, False
            excluded = _drop_separating_dummy(rows, layout, seen, is_share, found)
            if not excluded:
                break
            layout = replace(layout, excluded=layout.excluded | excluded)
        if not all(rows.group.gather(len(rows))):
            raise DataError(
                "one process has no rows left after dropping those whose outcome is predicted "
                "perfectly; use fewer processes, or shuffle the rows"
            )
        cells, stale = count_cells(rows, layout), True
    if rows.count == before:
        return layout, seen
    what = "never varies" if kind == "binary" else "is always 0" + " or always 1" * is_share
    for term, labels in found.dropped_levels.items():
        found.dropped_rows[f"outcome {what} within {term}"] = lost[term]
        found.warnings.append(
            f"dropped {counted(len(labels), 'level')} of {term} ({counted(lost[term], 'row')}) "
            f"in which the outcome {what}: {listing(labels)}"
        )
    for terms, count in by_pair.items():
        found.dropped_rows[f"outcome predicted perfectly by {terms} together"] = count
        found.warnings.append(
            f"dropped {counted(count, 'row')} whose outcome {terms} together predict perfectly: "
            "they are the only links between groups of levels, and all point the same way"
        )
    return replace(with_empty_cells(layout, cells), groups=groups), seen


def _drop_constant_levels(
    rows: EditableRows,
    layout: Layout,
    cells: Cells,
    is_share: bool,
    found: Findings,
    lost: Counter[str],
) -> bool:
    """Drop the first effect's levels whose outcome never varies; return whether any were."""
    for factors in layout.effects:
        count, total = cells[factors]
        constant = (count > 0) & ((total == 0) | ((total == count) & is_share))
        if not constant.any():
            continue
        term, dropped = ":".join(factors), int(count[constant].sum())
        if dropped == rows.count:
            raise DataError(
                f"{term} predicts the outcome perfectly: it never varies within any of its "
                f"levels{_after(found)}, so no rows are left; remove {term} from the formula"
            )
        labels = layout.cell_labels(constant.nonzero()[:, 0].numpy(), factors)
        found.dropped_levels.setdefault(term, []).extend(labels)
        lost[term] += dropped
        rows.keep(partial(_in_cells, layout, factors, ~constant))
        return True
    return False


def _drop_separated_by_pair(
    rows: EditableRows,
    layout: Layout,
    cells: Cells,
    is_share: bool,
    lost: Counter[str],
    settled: dict[tuple[Term, Term], int],
    groups: Groups,
) -> bool:
    """Drop the rows that two sets of effects predict perfectly, though neither does alone.

    Let an event lead from a row's first level to its second, and any other row back; a positive
    count leads both ways. The effects are finite just where levels can be reached from each other
    (Fischer, 1981, for the Rasch model). Few movers between firms often fail that.

    Args:
        settled: for each pair, the number of rows at which it was last known to have none to drop.
        groups: gains the groups of a pair that loses rows.
    """
    for pair in combinations(layout.effects, 2):
        if set(pair[0]) < set(pair[1]) or set(pair[1]) < set(pair[0]):
            continue
        is_settled = settled.get(pair) == rows.count
        if is_settled or _strongly_connected(rows, layout, cells, pair, is_share):
            continue
        labels = _strong_components(rows, layout, pair, is_share)
        inside = partial(_in_one_group, replace(layout, groups={pair: labels}), pair)
        held = [own[cells[factors][0].cpu() > 0] for own, factors in zip(labels, pair, strict=True)]
        staying = before = rows.count
        if (torch.cat(held) != held[0][0]).any():
            staying = int(rows.total(lambda block: inside(block).sum()))  # noqa: B023
        terms = " and ".join(":".join(factors) for factors in pair)
        if not staying:
            raise DataError(
                f"{terms} together predict the outcome perfectly, so no rows are left; remove one "
                "of them from the formula"
            )
        settled[pair] = staying
        if staying < before:
            lost[terms] += before - staying
            groups[pair] = labels
            rows.keep(inside)
            return True
    return False


def _strong_components(
    rows: Rows, layout: Layout, pair: tuple[Term, Term], is_share: bool
) -> tuple[Tensor, ...]:
    """Label the cells of both effects, so that those with one label can reach one another."""
    # Rows usually come in the order of the larger set, which is then the quicker to sort by.
    few, many = sorted(pair, key=layout.size)
    # One sort serves both directions: links forth are the real part, and links back the imaginary.
    both = EntrySum((layout.size(few), layout.size(many)))
    for block in rows.blocks():
        assert block.x.codes is not None
        first, second = (layout.cells(block.x.codes, factors) for factors in (few, many))
        both.add(first, second, torch.complex(block.y.sign(), 1 - block.y * is_share))
    sums = both.total(rows.group)
    links = [sums.real.copy(), sums.imag.copy()]
    for matrix in links:
        matrix.eliminate_zeros()
    labels = dict(zip((few, many), components(*links), strict=True))
    return tuple(torch.from_numpy(labels[factors]) for factors in pair)


def _strongly_connected(
    rows: Rows, layout: Layout, cells: Cells, pair: tuple[Term, Term], is_share: bool
) -> bool:
    """Return whether a dense table of counts shows that two small sets separate no row.

    That spares most models the sparse graph, and a sample often spares them a pass as well.
    """
    sizes = [layout.size(factors) for factors in pair]
    if sizes[0] * sizes[1] > max(rows.count, SAMPLE_ROWS):
        return False
    present = [(cells[factors][0] > 0).cpu().numpy() for factors in pair]

    def links(block: Batch) -> Tensor:
        assert block.x.codes is not None
        first, second = (layout.cells(block.x.codes, factors) for factors in pair)
        keys, size = torch.add(second, first, alpha=sizes[1]), sizes[0] * sizes[1]
        return torch.stack([keys.bincount(w, size) for w in (block.y, 1 - block.y * is_share)])

    for some in (MemoryRows(rows.probe, rows.group), rows):
        counts = some.total(links).cpu().numpy().reshape(2, *sizes)
        forth, back = counts[:, present[0]][:, :, present[1]] > 0
        if _reaches_all(forth, back) and _reaches_all(back, forth):
            return True
    return False


def _reaches_all(forth: np.ndarray, back: np.ndarray) -> bool:
    """Return whether links from rows to columns, and ``back``, lead from row 0 to all of both."""
    reached, count = np.arange(len(forth)) == 0, 0
    while reached.sum() > count:
        count, columns = reached.sum(), forth[reached].any(0)
        reached |= back[:, columns].any(1)
    return bool(reached.all() and columns.all())


def _in_one_group(layout: Layout, pair: tuple[Term, Term], block: Batch) -> Tensor:
    assert block.x.codes is not None
    return layout.in_one_group(block.x.codes, pair)


def _in_cells(layout: Layout, factors: Term, wanted: Tensor, block: Batch) -> Tensor:
    assert block.x.codes is not None
    return wanted[layout.cells(block.x.codes, factors)]


def _drop_separating_dummy(
    rows: EditableRows, layout: Layout, seen: ColumnProfile, is_share: bool, found: Findings
) -> dict[int, float]:
    """Drop the rows at one dummy's value that decides the outcome; return column and value."""
    for column, tally in seen.tallies.items():
        sides = [v for v, (n, y) in tally.items() if y == 0 or (y == n and is_share)]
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
    """Return the clause of a message that names the earlier drops, if there were any."""
    earlier = [*found.dropped_levels, *found.dropped_columns]
    return f" left after dropping those predicted by {listing(earlier)}" if earlier else ""
