"""From a formula and a table, a file or a folder to checked rows."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch

from torch_semiparam.core.fused import MOST_DENSE
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.data.checks.normalize import find_normalized
from torch_semiparam.data.checks.pipeline import Checked, check
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.first_stage import add_residuals
from torch_semiparam.data.formula.rowwise import learn
from torch_semiparam.data.history import (
    ClusterLabels,
    History,
    outcome_keys,
    pooled_entry,
    row_hashes,
    table_entry,
)
from torch_semiparam.data.reading import Reading, Spec
from torch_semiparam.data.rows.disk import DiskRows
from torch_semiparam.data.rows.editable import EditableRows, HeldRows
from torch_semiparam.data.rows.ranks import together
from torch_semiparam.data.stream import Stream
from torch_semiparam.equation.reservoir import joined_with_clusters
from torch_semiparam.errors import DataError

__all__ = ["Spec", "prepare"]


def prepare(
    spec: Spec,
    data: Any,
    *,
    group: Group = ALONE,
    sharded: bool = False,
    stream: bool = False,
    outcome: str | None = None,
) -> Dataset:
    """Read and check ``data``. Each rank takes its share, unless ``sharded`` says that it has.

    With ``stream``, the rows are for one pass, and the dataset has a `History`. A large table is
    then not copied: the rows are a sample, and `Dataset.stream` reads the whole.
    For ``outcome``, see `code_ordered`.
    """
    with together(group):
        reading = Reading(spec, data, group, sharded)
    reader, roles = reading.reader, reading.roles
    labels = ClusterLabels()
    if stream:
        require_one_pass(reading, group)
    stateful = [factor for factor in reader.all_factors if factor.stateful]
    if reading.split and stateful:
        learn(stateful, reading.frames(name for f in stateful for name in f.columns), group)

    with ExitStack() as on_failure:
        with together(group):
            rest = Stream(reading, group, labels) if stream and reading.large else None
            rows = hold(reading, group, on_failure) if rest is None else rest.sample
        known = group.gather(reading.table.codes(reader.outcome.source or ""))
        roles.codes = known[0] if all(codes == known[0] for codes in known) else {}
        found = roles.findings(group)
        found.notes[:0] = dict.fromkeys(n for notes in group.gather(reading.notes) for n in notes)
        found.warnings[:0] = reading.warnings
        encoding = reader.finish(spec.formula, rows, reading.uses.pooled(group), found)
        history, ways = None, roles.clusters
        if stream:
            assert isinstance(rows, HeldRows)
            history, rows.dropped = _first_history(rows, roles), []
            rows.first_row = rows.batch.x.dense[0].clone()
            HeldRows.map(rows, labels.relabelling(roles))  # once: a stream labels its own chunks
            roles.clusters = {}  # which the checks would number from 0
        normalized = None
        if spec.normalize is not None:
            normalized = find_normalized(spec.normalize, encoding.layout, reader.factors)
        with torch_on_one_thread(len(encoding.layout.order) <= MOST_DENSE):
            checked = check(
                rows,
                encoding.layout,
                roles,
                found,
                positive=spec.positive,
                outcome=outcome,
                penalised=spec.penalised,
                normalized=normalized,
                whole=rest is None and spec.subset is None,
            )
        encoding, report = replace(encoding, layout=checked.layout), checked.report
        if history is not None:
            assert isinstance(rows, HeldRows)
            history, roles.clusters = _completed(history, rows, checked), ways
            report = replace(report, clusters=dict.fromkeys(ways, 0))  # the run counts them
        if endogenous := [":".join(term) for term in reading.parsed.endogenous]:
            encoding, report = add_residuals(rows, encoding, checked, endogenous)
        if rest is not None:
            rest.begin(report)
        on_failure.pop_all()
    return Dataset(rows, encoding, replace(checked, report=report), rest, history, labels)


def require_one_pass(reading: Reading, group: Group) -> None:
    """Raise DataError if the model has an option that one pass over the rows cannot serve."""
    roles = reading.roles
    refused = {
        "instruments": reading.parsed.endogenous,
        "two-way clusters": len(roles.clusters) > 1,
        "clusters on several processes": roles.clusters and group.size > 1,
        **{role: getattr(roles, role) for role in ("strata", "freq_weights", "trials")},
    }
    for name in (name for name, asked in refused.items() if asked):
        raise DataError(f"one pass (akmbgd) takes no {name}; use the default method")


def _first_history(rows: HeldRows, roles: Roles) -> History:
    """Return what must be noted of the rows before the checks recode them."""
    entry = table_entry(row_hashes(block, roles) for block in rows.blocks())
    keys = outcome_keys(torch.stack(rows.batch.y.aminmax()), roles)
    outcomes = rows.group.concatenate(keys).unique().tolist()
    return History(tables=[pooled_entry(rows.group.gather(entry))], outcomes=outcomes)


def _completed(history: History, rows: HeldRows, checked: Checked) -> History:
    """Return the history with the rows and the constant columns that the checks have dropped."""
    layout, reasons = checked.layout, checked.report.dropped_columns
    dropped = [part for own in rows.group.gather(rows.dropped or []) for part in own]
    aside, rows.dropped = joined_with_clusters(dropped) if dropped else None, None
    if aside is not None and aside.x.codes is not None:
        aside = replace(aside, x=replace(aside.x, codes=aside.x.codes[:, : len(layout.levels)]))
    kept = rows.group.gather(rows.first_row)[0]
    constants = {
        j: float(kept[j])
        for j, product in enumerate(layout.dense)
        if j in layout.excluded or reasons.get(product.name) == "constant"
    }
    outcomes = history.outcomes if checked.report.kind == "binary" else []
    return replace(history, aside=aside, constants=constants, outcomes=outcomes)


def hold(reading: Reading, group: Group, on_failure: ExitStack) -> EditableRows:
    """Read all rows, into memory or for a large table onto disk."""
    if not reading.large:
        held = list(reading.batches())
        reading.roles.require_rows()
        return HeldRows(held[0], group, owned=True)
    rows = DiskRows(group)
    on_failure.callback(rows.close)
    for batch in reading.batches():
        rows.append(batch)
    reading.roles.require_rows()
    return rows
