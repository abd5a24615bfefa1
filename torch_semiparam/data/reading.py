"""What to take from a table, and one rank's rows of it as the formula reads them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.columns.kinds import ColumnKind
from torch_semiparam.data.columns.roles import Roles, Side, declare, require_length, roles_of
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.formula.parsing import Parsed, parse
from torch_semiparam.data.formula.reader import Reader
from torch_semiparam.data.formula.serialization import require_storable
from torch_semiparam.data.formula.uses import Uses
from torch_semiparam.data.rows.ranks import share
from torch_semiparam.data.table import Frame, Table, length
from torch_semiparam.errors import DataError, listing

CHUNK_CELLS = 3_000_000  # of a large table that are read at once: 24 MB as float64


@dataclass(frozen=True, eq=False)
class Spec:
    """What to take from a table.

    Attributes:
        formula: as in ``"y ~ x + np.log(z) + C(g)"``.
        normalize: the column whose coefficient is fixed, or a variable that is in just one.
        weights: sampling weights: a column's name, a Series, or an array by position.
        cluster: the same for clusters, or a list of one or two of them.
        positive: the value of a binary outcome that is the event.
        read: how to read a file.
        context: the caller's variables and functions; columns of the same name win.
        exposure: as ``weights``, for ``E[y | x] = exposure · G(z)``.
        strata: as ``weights``, and so are ``freq_weights`` and ``trials``; see `fit`.
        trusted: whether the formula may run any code; not if it came from a file.
        numbered: give each row its `Batch.position`.
        subset: marks the rows to read. No level is then dropped for predicting the outcome.
        penalised: the rows are for a fit under a ridge, which needs no full rank.
    """

    formula: str
    normalize: str | None = None
    weights: Any = None
    cluster: Any = None
    positive: Any = None
    read: ReadOptions | None = None
    context: Mapping[str, Any] | None = None
    exposure: Any = None
    strata: Any = None
    freq_weights: Any = None
    trials: Any = None
    trusted: bool = True
    numbered: bool = False
    subset: np.ndarray | None = None
    penalised: bool = False


class Reading:
    """The ``table`` that is this rank's share, and the ``reader`` that makes rows of its chunks.

    Args:
        sharded: ``data`` is this rank's share already.
        earlier: the kinds that columns had in the earlier tables of a one-pass run.
    """

    def __init__(
        self,
        spec: Spec,
        data: Any,
        group: Group,
        sharded: bool,
        earlier: Mapping[str, ColumnKind] | None = None,
    ) -> None:
        self.table = table = Table(data, spec.read)
        self._spec, self._notes = spec, list[str]()
        self.warnings = list(table.source.warnings)
        sides = declare(roles_of(spec), table.index, self.warnings, table.headers)
        self.sides = [_renamed_if_unlike_column(side, table) for side in sides]
        named = [side.name for side in self.sides if side.values is None]
        self.parsed = self._parse(spec, named)
        self.large = table.source.large
        self.split = self.large or group.size > 1
        self.roles = Roles(self.parsed.outcome, self.sides)
        self.reader = Reader(self.parsed, table.headers, spec.context or {}, self.roles, self.split)
        factors = self.reader.all_factors
        for factor in [] if spec.trusted else factors:
            require_storable(factor)
        used = list(dict.fromkeys(name for factor in factors for name in factor.columns))
        table.headers.require_one_spelling(used)
        self.columns = list(dict.fromkeys([*used, *named]))
        self.uses = Uses(factors, self.sides, spec.normalize, earlier)
        self.uses.declare_types(table)
        self._open(ALONE if sharded else group)

    @property
    def notes(self) -> list[str]:
        return self.table.notes + self._notes + self.uses.notes

    def frames(self, columns: Iterable[str]) -> Iterator[Frame]:
        """Yield the table's chunks, with these columns."""
        if self._frame is not None:
            yield self._frame
            return
        table, rows = self.table, max(1, CHUNK_CELLS // len(self.columns))
        for frame in table.chunks(dict.fromkeys(columns), rows):
            yield self.uses.view(table, frame)

    def batches(self) -> Iterator[Batch]:
        """Yield the usable rows of each chunk, and check that arrays are as long as the table."""
        frames, stop = self.frames(self.columns), 0
        for frame in frames:
            start, stop = stop, stop + length(frame)
            if any(side.values is not None and len(side.values) < stop for side in self.sides):
                require_length(self.sides, stop + sum(map(length, frames)))
            if (batch := self.read(frame, start)) is not None:
                yield batch
        require_length(self.sides, stop)

    def read(self, frame: Frame, start: int = 0) -> Batch | None:
        """Return the usable rows, if any, of a chunk that starts at row ``start``."""
        rows = slice(start, start + length(frame))
        sides = [side.column(frame, rows) for side in self.sides]
        positions = np.arange(rows.start, rows.stop) if self._spec.numbered else None
        if self._spec.subset is not None:
            kept = np.flatnonzero(self._spec.subset[rows])
            frame = dict(pd.DataFrame(frame, copy=False).take(kept).items())
            sides, positions = [column.take(kept) for column in sides], kept + start
        return self.reader.read(frame, sides, positions)

    def _parse(self, spec: Spec, named: list[str]) -> Parsed:
        table = self.table

        def spare(mentioned: set[str]) -> list[str]:
            labels = table.source.row_labels()
            if unasked := [name for name in labels if name not in mentioned]:
                self._notes[:] = [f"'.' leaves out {listing(unasked)}, which only labels the rows."]
            return [*unasked, *map(table.headers.require, named)]

        return parse(spec.formula, table.headers, spec.context, spare=spare)

    def _open(self, group: Group) -> None:
        """Narrow the table to this rank's share, and load it unless it is large."""
        arrays = any(side.values is not None for side in self.sides)
        if group.size > 1 and arrays and self.large:
            raise DataError(
                "with a large table and several processes, weights, exposure and clusters must be "
                "columns of the table; pass their names"
            )
        shared = group.size > 1 and not arrays
        self.table = self.table.part(group.rank, group.size) if shared else self.table
        self._frame = None
        if not self.large:
            self._frame = frame = self.uses.view(self.table, self.table.read(self.columns))
            if arrays and group.size > 1:
                require_length(self.sides, length(frame))
                own = share(length(frame), group)
                self._frame = {name: column.iloc[own] for name, column in frame.items()}
                self.sides = [
                    side if side.values is None else replace(side, values=side.values.iloc[own])
                    for side in self.sides
                ]


def _renamed_if_unlike_column(side: Side, table: Table) -> Side:
    """Rename a Series that has a column's name but other values, as ``data.days / 365`` has.

    Otherwise predictions would look for it in that column.
    """
    if side.values is None:
        return side
    if side.name not in table.headers:
        side = side.unverified()
        if side.name not in table.headers:
            return side
    with suppress(DataError):
        if not table.source.large and side.holds(table.read([side.name])[side.name]):
            return side
    return replace(side, name=f"{side.name} (as passed)")
