"""From a formula and a table, a file or a folder to checked rows."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from torch_semiparam.core.fused import MOST_DENSE
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.data.checks.normalize import find_normalized
from torch_semiparam.data.checks.pipeline import check
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.first_stage import add_residuals
from torch_semiparam.data.formula.rowwise import learn
from torch_semiparam.data.reading import Reading, Spec
from torch_semiparam.data.rows.disk import DiskRows
from torch_semiparam.data.rows.editable import EditableRows, HeldRows
from torch_semiparam.data.rows.ranks import together
from torch_semiparam.data.stream import Stream

__all__ = ["Spec", "prepare"]


def prepare(
    spec: Spec, data: Any, *, group: Group = ALONE, sharded: bool = False, stream: bool = False
) -> Dataset:
    """Read and check ``data``. Each rank takes its share, unless ``sharded`` says that it has.

    With ``stream``, a large table is not copied: the rows are a sample, and `Dataset.stream` reads
    the whole.
    """
    with together(group):
        reading = Reading(spec, data, group, sharded)
    reader, roles = reading.reader, reading.roles
    stateful = [factor for factor in reader.all_factors if factor.stateful]
    if reading.split and stateful:
        learn(stateful, reading.frames(name for f in stateful for name in f.columns), group)

    with ExitStack() as on_failure:
        with together(group):
            rest = Stream(reading, group) if stream and reading.large else None
            rows = _hold(reading, group, on_failure) if rest is None else rest.sample
        known = group.gather(reading.table.codes(reader.outcome.source or ""))
        roles.codes = known[0] if all(codes == known[0] for codes in known) else {}
        found = roles.findings(group)
        found.notes[:0] = dict.fromkeys(n for notes in group.gather(reading.notes) for n in notes)
        found.warnings[:0] = reading.warnings
        encoding = reader.finish(spec.formula, rows, reading.uses.pooled(group), found)
        normalized = None
        if spec.normalize is not None:
            normalized = find_normalized(spec.normalize, encoding.layout, reader.factors)
        with torch_on_one_thread(encoding.layout.width <= MOST_DENSE):
            checked = check(
                rows,
                encoding.layout,
                roles,
                found,
                positive=spec.positive,
                normalized=normalized,
                whole=rest is None and spec.subset is None,
            )
        encoding, report = replace(encoding, layout=checked.layout), checked.report
        if endogenous := [":".join(term) for term in reading.parsed.endogenous]:
            encoding, report = add_residuals(rows, encoding, checked, endogenous)
        if rest is not None:
            rest.begin(report)
        on_failure.pop_all()
    return Dataset(rows, encoding, replace(checked, report=report), rest)


def _hold(reading: Reading, group: Group, on_failure: ExitStack) -> EditableRows:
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
