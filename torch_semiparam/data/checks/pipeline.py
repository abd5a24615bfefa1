"""The checks that every table passes, wherever its rows are held, in their order."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from torch_semiparam.data.checks.aliases import find_aliases, is_one_basis
from torch_semiparam.data.checks.clusters import number_clusters
from torch_semiparam.data.checks.collinear import find_collinear
from torch_semiparam.data.checks.normalize import advise, require_continuous
from torch_semiparam.data.checks.ordered import code_ordered
from torch_semiparam.data.checks.outcome import code_outcome
from torch_semiparam.data.checks.profile import ColumnProfile, profile
from torch_semiparam.data.checks.scales import check_scales
from torch_semiparam.data.checks.separation import count_cells, drop_separated, with_empty_cells
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import counted
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.terms import MAX_COLUMNS, require_within_limit
from torch_semiparam.data.report import Findings, Report
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing


@dataclass(frozen=True)
class Checked:
    """The layout, the report and the columns' profile of a table that has passed the checks."""

    layout: Layout
    report: Report
    profile: ColumnProfile

    @property
    def distinct(self) -> dict[int, int]:
        """The number of values, capped, of each dense column that has over two, by position."""
        counts = [self.profile.distinct[column] for column in self.layout.order]
        return {position: count for position, count in enumerate(counts) if count > 2}


def check(
    rows: EditableRows,
    layout: Layout,
    roles: Roles,
    found: Findings,
    *,
    positive: Any,
    normalized: int | None,
    whole: bool = True,
    outcome: str | None = None,
    penalised: bool = False,
) -> Checked:
    """Turn ``rows``, whose codes are level numbers, into a design of full rank.

    ``normalized`` is the dense column that must be kept and come first. Unless the rows are the
    ``whole`` table, none is dropped for predicting the outcome perfectly. A ``penalised`` fit
    needs neither full rank nor a continuous column, and keeps every row and column. For
    ``outcome``, see `code_ordered`.
    """
    categories = code_ordered(rows, roles, outcome, positive)
    kind, event = ("ordered", None) if categories else code_outcome(rows, roles, positive, found)
    require_within_limit(layout.numeric_widths())
    cells = count_cells(rows, layout)
    layout = with_empty_cells(layout, cells)
    if not penalised:
        _require_repeats(rows.nobs, layout)
        _require_enough_rows(rows.nobs, layout, found)
    scale = None if penalised else normalized  # the column that must be able to fix the scale
    seen = profile(rows, scale)
    require_continuous(layout, seen, scale)
    layout = check_scales(rows, layout, seen, roles.outcome, found)
    before = rows.count
    if whole and not penalised:
        layout, seen = drop_separated(rows, layout, cells, seen, kind, found)

    order = sorted(set(layout.order) - set(layout.excluded), key=lambda j: (j != normalized, j))
    layout = _arrange(rows, layout, order)
    if rows.count < before:
        _require_enough_rows(rows.nobs, layout, found)
        require_continuous(layout, seen, normalized)
    _note_levels(layout, found)
    if layout.levels:
        rows.map_design(layout.dummies)
    if not penalised:
        layout = _drop_collinear(rows, layout, seen, normalized, found)
    require_continuous(layout, seen, scale)
    if not layout.width:
        lost = [f"{name!r} is {why}" for name, why in found.dropped_columns.items()]
        raise DataError(f"the model has no covariate left ({'; '.join(lost[:4])})")
    if scale is not None:
        found.warnings += advise(layout, seen, scale)
    clusters, strata = number_clusters(rows, roles, found)
    report = Report(
        outcome=roles.outcome,
        kind=kind,
        event=event,
        rows_read=sum(rows.group.gather(roles.rows_read)),
        nobs=rows.nobs,
        dropped_rows=dict(found.dropped_rows),
        dropped_levels=found.dropped_levels,
        dropped_columns=found.dropped_columns,
        weights=roles.weights,
        clusters=clusters,
        notes=found.notes,
        warnings=found.warnings,
        exposure=roles.exposure,
        strata=roles.strata,
        strata_count=strata,
        freq_weights=roles.freq_weights,
        trials=roles.trials,
        categories=asdict(categories) if categories else None,
    )
    return Checked(layout, report, seen)


def _require_repeats(count: int, layout: Layout) -> None:
    """Raise DataError if an effect has a level for each of the ``count`` rows."""
    for factors in sorted(layout.effects, key=len):
        if len(layout.present(*factors)) == count > 1:
            raise DataError(
                f"{':'.join(factors)!r} has {count:,} levels, one for each row, so it would "
                "explain the outcome by itself; if it is an identifier, leave it out; if it is a "
                "number, convert it to one; otherwise merge its levels"
            )


def _require_enough_rows(count: int, layout: Layout, found: Findings) -> None:
    widths = layout.widths()
    if (width := sum(widths.values())) >= count:
        widest = max(widths, key=widths.__getitem__)
        blame = f" ({widths[widest]:,} of them from {widest!r})" if widths[widest] > 1 else ""
        lost = "".join(f"; {n:,} dropped: {why}" for why, n in found.dropped_rows.items())
        raise DataError(
            f"the model has {counted(width, 'column')}{blame} but only "
            f"{counted(count, 'usable row')}{lost}; it needs more rows than columns, or a "
            "penalty"
        )


def _arrange(rows: EditableRows, layout: Layout, order: list[int]) -> Layout:
    if order == layout.order:
        return layout
    rows.arrange([layout.order.index(column) for column in order])
    return replace(layout, order=order)


def _note_levels(layout: Layout, found: Findings) -> None:
    """Warn of each factor that has lost its baseline, or has one level left."""
    for factor, labels in layout.levels.items():
        base = labels[layout.baseline(factor)]
        lost, base = layout.bases.get(factor, base) != base, listing([base])
        if lost:
            found.warnings.append(
                f"the baseline {layout.bases[factor]!r} of {factor} has no rows left, so {base} "
                "is the baseline"
            )
        if len(layout.present(factor)) == 1 and (factor,) in layout.effects:
            found.dropped_columns[factor] = f"constant: its only level is {base}"
            found.warnings.append(f"dropped {factor}, whose only level is {base}")


def _drop_collinear(
    rows: EditableRows, layout: Layout, seen: ColumnProfile, normalized: int | None, found: Findings
) -> Layout:
    """Drop the redundant columns from the rows and the layout, and report each with its cause."""
    dependent = find_collinear(rows, layout, seen)
    if not dependent:
        return layout
    dense, lost = len(layout.order), np.sort(np.fromiter(dependent, np.int64))
    terms = {layout.names_at([j])[0]: np.array([j]) for j in lost[lost < dense]}
    for product, span in layout.spans:
        if len(own := lost[(lost >= span.start) & (lost < span.stop)]):
            terms[product.term] = np.append(terms.get(product.term, own[:0]), own)

    def why(column: int) -> str:
        if partners := listing(layout.terms_at(dependent[column])):
            return f"collinear with {partners}"
        return "constant" if column < dense else "zero in every row"

    if normalized is not None and 0 in dependent:
        raise DataError(
            f"the normalised column {layout.names_at([0])[0]!r} is {why(0)}, so it has no effect "
            "of its own to fix the scale; normalise another continuous covariate"
        )
    for term, columns in terms.items():
        if term in layout.after_bar or (term in layout.absorbed and layout.width > MAX_COLUMNS):
            found.notes.append(
                f"{term}: {counted(len(columns), 'level')} set to 0, as other effects span them."
            )
            continue
        names = layout.names_at(columns)
        found.dropped_columns.update(zip(names, map(why, columns.tolist()), strict=True))
        first = found.dropped_columns[names[0]]
        if is_one_basis(layout, [columns[0], *dependent[columns[0]]]):
            continue
        found.warnings.append(
            f"dropped {names[0]!r}, which is {first}"
            if len(names) == 1
            else f"dropped {len(names):,} columns of {term} ({listing(names, 3)}); the first is "
            + first
        )
    layout = replace(layout, aliases=find_aliases(rows, layout, seen, dependent, terms))
    if lost[-1] >= dense:
        layout, narrow = layout.without(lost[lost >= dense])
        rows.map_design(narrow)
    return _arrange(rows, layout, [j for i, j in enumerate(layout.order) if i not in dependent])
