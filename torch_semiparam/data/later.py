"""Reading a later table of a one-pass run in the encoding of the earlier ones."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.data.checks.normalize import find_normalized
from torch_semiparam.data.checks.separation import count_cells
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import counted
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.rowwise import not_rowwise
from torch_semiparam.data.history import (
    ClusterLabels,
    History,
    label_key,
    outcome_keys,
    pooled_entry,
    row_hashes,
    table_entry,
)
from torch_semiparam.data.prepare import hold, require_one_pass
from torch_semiparam.data.reading import Reading, Spec
from torch_semiparam.data.report import Findings, Report
from torch_semiparam.data.rows.editable import EditableRows, HeldRows
from torch_semiparam.data.rows.ranks import together
from torch_semiparam.data.widening import (
    cell_sets,
    with_aliases_moved,
    with_levels,
    with_observed,
)
from torch_semiparam.equation.reservoir import joined_with_clusters
from torch_semiparam.errors import DataError, listing

START_AGAIN = "delete it, or use another folder"
_ASIDE = "outcome predicted perfectly so far"
_ABOUT_ASIDE = re.compile(r"(dropped|set aside) [\d,]+ .*outcome|.* predicts the outcome perfectly")


@dataclass(frozen=True)
class LaterTable:
    """The rows to add, and what is known after them.

    Attributes:
        rows: the table's new rows, or None if it has none.
        returned: rows of earlier tables that had been set aside, and now count.
        report: on all tables so far.
        seen: the rows that were left out because earlier tables had them.
    """

    rows: EditableRows | None
    returned: Batch | None
    encoding: Encoding
    report: Report
    history: History
    cluster_labels: ClusterLabels
    seen: int


def require_same_roles(then: Report, now: Report | Roles) -> None:
    """Raise DataError, naming it, if the outcome, the weights, the exposure or a cluster differ."""
    for role in ("outcome", "weights", "exposure", "clusters"):
        old, new = (getattr(each, role) or [] for each in (then, now))
        old, new = ([own] if isinstance(own, str) else list(own) for own in (old, new))
        if old != new:
            raise DataError(
                f"the earlier rows were fitted with the {role} {listing(old) or 'unset'}, and "
                f"these have {listing(new) or 'none'}; one pass cannot change that. Pass the same, "
                "or start again in another checkpoint folder"
            )


def read_later(
    spec: Spec,
    data: Any,
    encoding: Encoding,
    report: Report,
    history: History,
    group: Group,
    sharded: bool,
    only_check: bool = False,
) -> LaterTable:
    """Read ``data`` with the stored transforms and baselines, and add its new levels.

    With ``only_check``, refuse another formula or other roles, and take no rows.
    """
    if only_check:
        _open(spec, data, encoding, report, history, group, sharded)
        return LaterTable(None, None, encoding, report, history, ClusterLabels(), 0)
    with ExitStack() as on_failure:
        with together(group):
            reading = _open(spec, data, encoding, report, history, group, sharded)
            rows = hold(reading, group, on_failure)
        roles, reader = reading.roles, reading.reader
        found, labels = roles.findings(group), ClusterLabels()
        rows.map(labels.relabelling(roles))
        fresh = reader.finish(spec.formula, rows, reading.uses.pooled(group), Findings())
        _require_same_columns(encoding.layout, fresh.layout)
        seen, entry = _rows_seen(rows, roles, history)
        outcomes = _code_outcome(rows, roles, report, history.outcomes)
        if not entry[0]:
            return LaterTable(None, None, encoding, report, history, labels, seen)
        if seen:
            _skip(rows, seen)
            found = Findings()  # those of the rows that were skipped cannot be told apart
        layout = with_levels(encoding.layout, fresh.layout.levels)
        rows.map_design(partial(_renumbered, fresh.layout, layout))
        tables = [rows]
        if history.aside is not None:
            tables.append(HeldRows(_in_new_clusters(history.aside, entry[1]), Group(), owned=False))
        layout = with_observed(layout, tables)
        for own in tables:
            own.map_design(layout.with_cells)
        layout = _with_varying(layout, tables, history.constants, report)
        layout = with_aliases_moved(encoding.layout, layout)

        # Rows without columns wait for a later table; earlier ones that now have them return.
        aside = [_set_aside(own, layout) for own in tables]
        left = joined_with_clusters([*group.gather(aside[0]), *aside[1:]])
        for own in tables:
            own.arrange(layout.order)
            own.map_design(layout.dummies)
        rows.fixed_effects = layout.absorbed_codes
        returned = tables[1].take_all() if len(tables) > 1 and len(tables[1]) else None
        report = _pooled_report(report, found, entry[0], history.aside, len(left), layout)
        history = replace(history, tables=[*history.tables, entry], outcomes=outcomes)
        history = replace(history, aside=left if len(left) else None)
        on_failure.pop_all()
    encoding = replace(encoding, layout=layout, values=fresh.values)
    return LaterTable(rows, returned, encoding, report, history, labels, seen)


def _open(
    spec: Spec,
    data: Any,
    encoding: Encoding,
    report: Report,
    history: History,
    group: Group,
    sharded: bool,
) -> Reading:
    """Open ``data`` so that its columns are read, and transformed, as the earlier ones were."""
    if (table := encoding.table(data, spec.read)).index is None:
        data = table.source
    reading = Reading(spec, data, group, sharded, encoding.kinds)
    reader, layout = reading.reader, encoding.layout
    require_one_pass(reading, group)
    require_same_roles(report, reading.roles)
    if "".join(spec.formula.split()) != "".join((encoding.formula or "").split()):
        raise DataError(
            f"the checkpoint comes from another formula, {encoding.formula!r}; {START_AGAIN}"
        )
    asked = spec.normalize and find_normalized(spec.normalize, layout, reader.factors)
    if spec.normalize and asked != layout.order[0]:
        raise DataError(f"the checkpoint normalises {encoding.names[0]!r}; {START_AGAIN}")
    other_value = set(history.outcomes) - _possible_keys(report.event)
    if spec.positive is not None and _possible_keys(spec.positive) & other_value:
        raise DataError(
            f"in the earlier rows the outcome's event is {report.event!r}, not "
            f"positive={spec.positive!r}; pass the same, or start again in another checkpoint "
            "folder"
        )
    if reader.outcome.stateful:
        raise DataError(f"{report.outcome!r} would be scaled anew in each table; compute a column")
    if list(reader.factors) != list(encoding.factors):
        raise _other_columns(set(reader.factors) ^ set(encoding.factors))
    for text, factor in encoding.factors.items():
        if not factor.rowwise or factor.units:
            raise not_rowwise(factor, "on rows that come later")
        reader.factors[text].state.update(factor.state)
    reader.resume(_earlier_values(encoding, history.constants))
    return reading


def _other_columns(names: set[str]) -> DataError:
    return DataError(
        f"{listing(sorted(names))}: the new rows do not give the columns that the earlier ones "
        "did; is a column missing, or numbers in one table and text in the other?"
    )


def _require_same_columns(old: Layout, new: Layout) -> None:
    before, after = ({*own.levels, *(p.name for p in own.dense)} for own in (old, new))
    if before != after or old.levels.keys() != new.levels.keys():
        raise _other_columns(before ^ after | old.levels.keys() ^ new.levels.keys())


def _rows_seen(rows: Rows, roles: Roles, history: History) -> tuple[int, list[int]]:
    """Return how many first rows earlier tables had, and a `History` entry for the rest."""
    hashes = (row_hashes(block, roles) for block in rows.blocks())
    if rows.group.size == 1:
        return history.rows_seen(hashes)
    entry = pooled_entry(rows.group.gather(table_entry(hashes)))
    return 0, [0, 0, 0] if entry in history.tables else entry


def _skip(rows: EditableRows, count: int) -> None:
    """Remove the first ``count`` rows."""

    def is_later(block: Batch) -> Tensor:
        nonlocal count
        count -= len(block)
        return torch.arange(-len(block), 0) >= count

    rows.keep(is_later)


def _code_outcome(
    rows: EditableRows, roles: Roles, report: Report, known: list[float]
) -> list[float]:
    """Code a binary outcome with the stored event, and return the keys of its two values."""
    if report.kind != "binary" or report.event is None:
        if roles.labelled:
            raise roles.mixed_outcome()
        return known
    label = label_key(report.event)
    event = label if roles.labelled else min(_possible_keys(report.event) - {label}, default=label)
    keys = torch.cat([outcome_keys(block.y, roles).unique() for block in rows.blocks()])
    values = sorted({event, *known, *rows.group.concatenate(keys).tolist()})
    if len(values) > 2:
        raise DataError(
            f"the outcome {report.outcome!r} was binary in the earlier rows, but has another value "
            "in these; correct it"
        )
    rows.map(lambda batch: replace(batch, y=(outcome_keys(batch.y, roles) == event).double()))
    return values


def _possible_keys(value: Any) -> set[float]:
    """Return the `outcome_keys` that a value of the outcome may have: as a label, as a number."""
    with suppress(ValueError, TypeError):
        return {label_key(value), float({"true": 1, "false": 0}.get(str(value).casefold(), value))}
    return {label_key(value)}


def _renumbered(fresh: Layout, layout: Layout, x: Design) -> Design:
    """Turn level numbers of the ``fresh`` layout into those of the pooled one."""
    if x.codes is None:
        return x
    lookups = (own.positions(fresh.levels[text].labels) for text, own in layout.levels.items())
    codes = [torch.from_numpy(lookup)[old] for lookup, old in zip(lookups, x.codes.T, strict=False)]
    return replace(x, codes=torch.stack(codes).T)


def _in_new_clusters(aside: Batch, salt: int) -> Batch:
    """Move set-aside rows to clusters of their own, since their old ones' sums are final."""
    return aside if aside.cluster is None else replace(aside, cluster=aside.cluster ^ salt >> 1)


def _with_varying(
    layout: Layout, tables: list[EditableRows], constants: dict[int, float], report: Report
) -> Layout:
    """Return the layout with the cells and the dense columns that these rows can identify.

    A new level is left out while it predicts the outcome perfectly, as in the first table.
    """
    binary = report.kind == "binary"

    def varies(count: Tensor, total: Tensor) -> Tensor:
        bounded = binary or report.kind == "count"
        return (count > 0) & ~(bounded & ((total == 0) | (binary & (total == count))))

    counts, empty = [count_cells(rows, layout) for rows in tables], {}
    for factors in cell_sets(layout):
        count, total = torch.stack([own[factors] for own in counts]).sum(0)
        usable = (varies(count, total) if factors in layout.effects else count > 0).tolist()
        empty[factors] = [cell for cell in layout.empty[factors] if not usable[cell]]
    layout = replace(layout, empty=empty)

    order, excluded = list(layout.order), dict(layout.excluded)
    for column in (j for j in constants if j not in layout.order):

        def departures(block: Batch, column: int = column) -> Tensor:
            other = (block.x.dense[:, column] != constants[column]).double()
            return torch.stack([other.sum(), other @ block.y])

        count, total = torch.stack([rows.total(departures) for rows in tables]).sum(0)
        if varies(count, total) if column in excluded else count > 0:
            order.append(column)
            excluded.pop(column, None)
    aliases = [alias for alias in layout.aliases if not {*alias.dense} & {*order} - {*layout.order}]
    return replace(layout, order=order, excluded=excluded, aliases=aliases)


def _set_aside(rows: EditableRows, layout: Layout) -> Batch:
    """Take out the rows that the layout has no columns for, and return them."""

    def fits(block: Batch) -> Tensor:
        wanted = torch.ones(len(block), dtype=torch.bool)
        for factors in cell_sets(layout):
            assert block.x.codes is not None
            wanted &= layout.has_rows(factors)[layout.cells(block.x.codes, factors)]
        for column, value in layout.excluded.items():
            wanted &= block.x.dense[:, column] != value
        return wanted

    aside = joined_with_clusters([block[~fits(block)] for block in rows.blocks()])
    rows.keep(fits)
    if aside.x.codes is None:
        return aside
    return replace(aside, x=replace(aside.x, codes=aside.x.codes[:, : len(layout.levels)]))


def _earlier_values(encoding: Encoding, constants: dict[int, float]) -> dict[str, list[Any]]:
    """Return the values so far of the data columns that are discrete, or have been constant."""
    layout, values = encoding.layout, dict(encoding.values)
    for column, value in constants.items():  # older checkpoints have constants only here
        factor = encoding.factors.get(layout.dense[column].name)
        if column not in layout.order and factor is not None and factor.lookup:
            values.setdefault(factor.text, [int(value) if value.is_integer() else value])
    return values


def _pooled_report(
    report: Report, found: Findings, rows: int, earlier: Batch | None, aside: int, layout: Layout
) -> Report:
    """Return the report on the earlier tables and one more, which has so many usable ``rows``."""
    dropped, before = Counter(report.dropped_rows), 0 if earlier is None else len(earlier)
    if before:
        dropped = Counter({why: n for why, n in dropped.items() if not why.startswith("outcome ")})
    dropped += found.dropped_rows + Counter({_ASIDE: aside})
    names, terms = set(layout.names), {product.term for product, _ in layout.spans}
    back = [name for name in report.dropped_columns if name in names or name in terms]
    stale = tuple(f"dropped {text}," for name in back for text in (name, repr(name)))
    warnings = [w for w in report.warnings if not (_ABOUT_ASIDE.match(w) or w.startswith(stale))]
    if aside:
        warnings.append(
            f"set aside {counted(aside, 'row')} whose level or dummy has predicted the outcome "
            "perfectly so far; they will count once it does not"
        )
    nobs = report.nobs + rows + before - aside
    return replace(
        report,
        nobs=nobs,
        rows_read=nobs + dropped.total(),
        dropped_rows=dict(dropped),
        dropped_levels={},
        dropped_columns={k: why for k, why in report.dropped_columns.items() if k not in back},
        notes=[note for note in report.notes if not note.startswith("Missing values")],
        warnings=list(dict.fromkeys(warnings + found.warnings)),
    )
