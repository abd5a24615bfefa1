"""From a formula and a table, a file or a folder to checked rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.checks.normalize import find_normalized
from torch_semiparam.data.checks.pipeline import check
from torch_semiparam.data.columns.roles import Roles, require_length, side_columns
from torch_semiparam.data.columns.types import unknown_column
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import ReadOptions, Source, open_source
from torch_semiparam.data.formula.assemble import typed_frame
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.parsing import parse
from torch_semiparam.data.formula.reader import Reader
from torch_semiparam.data.formula.rowwise import learn
from torch_semiparam.data.rows.disk import DiskRows
from torch_semiparam.data.rows.editable import EditableRows, HeldRows
from torch_semiparam.data.rows.ranks import share, together
from torch_semiparam.errors import DataError

CHUNK_CELLS = 3_000_000


@dataclass(frozen=True, eq=False)
class Spec:
    """What to take from a table.

    Attributes:
        formula: as in ``"y ~ x + np.log(z) + C(g)"``.
        normalize: the column whose coefficient is fixed, or a variable that is in just one.
        weights: sampling weights: a column's name, or an array by position.
        cluster: a column's name, an array by position, or a list of one or two of them.
        positive: the value of a binary outcome that is the event.
        read: how to read a file.
        context: the caller's variables and functions; columns of the same name win.
    """

    formula: str
    normalize: str | None = None
    weights: Any = None
    cluster: Any = None
    positive: Any = None
    read: ReadOptions | None = None
    context: Mapping[str, Any] | None = None


def prepare(spec: Spec, data: Any, *, group: Group = ALONE, sharded: bool = False) -> Dataset:
    """Read and check ``data``. Each rank takes its share, unless ``sharded`` says that it has."""
    with together(group):
        source = open_source(data, spec.read)
        weights, clusters = side_columns(spec.weights, spec.cluster)
        named = [side for side in (*weights.values(), *clusters.values()) if isinstance(side, str)]
        for name in named:
            if name not in source.columns:
                raise unknown_column(name, source.columns)
        parsed = parse(spec.formula, [c for c in source.columns if c not in named])
        roles = Roles(parsed.outcome, next(iter(weights), None), list(clusters))
        split = source.large or group.size > 1
        reader = Reader(parsed, source.columns, spec.context or {}, roles, split=split)
        columns = [name for factor in reader.all_factors for name in factor.columns] + named
        feed = _Feed(source, columns, weights, clusters, ALONE if sharded else group)
    stateful = [factor for factor in reader.all_factors if factor.stateful]
    if split and stateful:
        learn(stateful, feed.chunks(name for f in stateful for name in f.columns), group)

    with ExitStack() as on_failure:
        with together(group):
            rows = _hold(feed.batches(reader), source.large, group, roles, on_failure)
        known = group.gather(source.codes(reader.outcome.source or ""))
        roles.codes = known[0] if all(codes == known[0] for codes in known) else {}
        found = roles.findings(group)
        found.notes[:0] = dict.fromkeys(n for notes in group.gather(feed.notes) for n in notes)
        layout, values = reader.finish(rows, found)
        normalized = None
        if spec.normalize is not None:
            normalized = find_normalized(spec.normalize, layout, reader.factors)
        checked = check(rows, layout, roles, found, positive=spec.positive, normalized=normalized)
        on_failure.pop_all()
    encoding = Encoding(spec.formula, reader.factors, checked.layout, values)
    return Dataset(rows, encoding, checked)


def _hold(
    batches: Iterator[Batch], large: bool, group: Group, roles: Roles, on_failure: ExitStack
) -> EditableRows:
    if not large:
        held = list(batches)
        roles.require_rows()
        return HeldRows(held[0], group, owned=True)
    rows = DiskRows(group)
    on_failure.callback(rows.close)
    for batch in batches:
        rows.append(batch)
    roles.require_rows()
    return rows


class _Feed:
    """One rank's rows, in chunks, with the weights and clusters that were given as arrays."""

    def __init__(
        self,
        source: Source,
        columns: list[str],
        weights: dict[str, Any],
        clusters: dict[str, Any],
        group: Group,
    ) -> None:
        self._columns = list(dict.fromkeys(columns))
        self._weighted = bool(weights)
        self._sides = [*weights.items(), *clusters.items()]
        arrays = any(not isinstance(side, str) for _, side in self._sides)
        if group.size > 1 and arrays and source.large:
            raise DataError(
                "with a large table and several processes, weights and clusters must be columns "
                "of the table; pass their names"
            )
        self._source = source if group.size == 1 or arrays else source.shard(group.rank, group.size)
        self._frame = None if source.large else self._source.read(self._columns)
        if self._frame is not None and arrays:
            self._require_lengths(len(self._frame))
            own = share(len(self._frame), group)
            self._frame = self._frame.iloc[own]
            self._sides = [(n, s if isinstance(s, str) else s.iloc[own]) for n, s in self._sides]

    @property
    def notes(self) -> list[str]:
        return list(self._source.notes)

    def chunks(self, columns: Iterable[str]) -> Iterator[pd.DataFrame]:
        wanted = list(dict.fromkeys(columns))
        if self._frame is None:
            yield from self._source.chunks(wanted, max(1, CHUNK_CELLS // len(self._columns)))
        else:
            yield self._frame if wanted == self._columns else self._frame[wanted]

    def batches(self, reader: Reader) -> Iterator[Batch]:
        chunks, stop = self.chunks(self._columns), 0
        for chunk in chunks:
            frame = typed_frame(self._source.numbered(chunk), self._columns)
            start, stop = stop, stop + len(chunk)
            sides = [frame[s] if isinstance(s, str) else s.iloc[start:stop] for _, s in self._sides]
            if any(len(side) != len(chunk) for side in sides):
                self._require_lengths(stop + sum(map(len, chunks)))
            weights = sides.pop(0) if self._weighted else None
            if (batch := reader.read(frame, weights, sides)) is not None:
                yield batch
        self._require_lengths(stop)

    def _require_lengths(self, rows: int) -> None:
        for name, side in self._sides:
            if not isinstance(side, str):
                require_length(name, side, rows)
