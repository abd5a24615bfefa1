"""How a formula uses each column of a table, and so how the column is to be read."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from torch_semiparam.core.group import Group
from torch_semiparam.data.columns.kinds import ColumnKind, as_codes, labels_are_numbers
from torch_semiparam.data.columns.roles import LABELS, Side
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.table import Frame, Table


def group_columns(factors: Collection[Factor], categorical: Collection[str]) -> set[str]:
    """Find the columns that only name groups: as ``categorical`` factors, or a mean's units."""
    groups, others = set[str](), set[str]()
    for factor in factors:
        own = set(factor.units.values()) - factor.as_numbers
        if factor.source is not None and factor.text in categorical:
            own.add(factor.source)
        groups |= own
        others |= set(factor.columns) - own
    return groups - others


def expect_text(table: Table, factors: Iterable[Factor]) -> None:
    for factor in factors:
        for name in factor.as_text:
            table.expect_text(name)


class Uses:
    """Learns the `ColumnKind` of each column as it is first read, and gives chunks in that form.

    A column with no order or value labels of its own gets those of an ``earlier`` table.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        sides: Sequence[Side],
        normalize: str | None,
        earlier: Mapping[str, ColumnKind] | None = None,
    ) -> None:
        self._earlier = {name: kind for name, kind in (earlier or {}).items() if kind.ordered}
        self.kinds: dict[str, ColumnKind] = {}
        self.notes: list[str] = []
        self._factors, self._sides = factors, [side for side in sides if side.values is None]
        self._bare = {factor.text for factor in factors if factor.lookup}
        self._numbers = {name for factor in factors for name in factor.as_numbers}
        self._labels = {name for factor in factors for name in factor.as_labels}
        self._computed = {name for f in factors if f.source is None for name in f.columns}
        self._amounts = {side.name for side in self._sides if side.role not in LABELS}
        self._normalize = normalize.casefold() if isinstance(normalize, str) else None

    def declare_types(self, table: Table, apart: Collection[str] = ()) -> None:
        """Tell a file, before it is read, which columns are neither numbers nor dates."""
        declared = [factor.text for factor in self._factors if not factor.lookup]
        used = {name for factor in self._factors for name in factor.columns} | self._amounts
        clusters = {side.name for side in self._sides} - used
        for name in sorted(
            group_columns(self._factors, declared).union(clusters).difference(apart)
        ):
            table.expect_labels(name)
        expect_text(table, self._factors)

    def view(self, table: Table, frame: Frame) -> Frame:
        """Give each column with value labels the forms in which the formula needs it."""
        frame = dict(frame)
        for name, column in list(frame.items()):
            codes = table.codes(name)
            if codes and (name in self._bare or name in self._labels or name in self._numbers):
                if name not in self.kinds:
                    self.kinds[name] = self._labelled(name, codes)
                frame |= self.kinds[name].views(name, column, codes)
            elif codes and name in self._amounts:
                frame[name] = as_codes(name, column, codes)
            elif name in self._earlier and not getattr(column.dtype, "ordered", False):
                self.kinds[name] = self._earlier[name]
                frame |= self.kinds[name].views(name, column, {})
            elif name not in self.kinds and self._needs_kind(name, column):
                self.kinds[name] = ColumnKind.of(column)
        return frame

    def pooled(self, group: Group) -> dict[str, ColumnKind]:
        """Merge the ranks' kinds; where they differ, the lowest rank's wins."""
        return {k: v for kinds in reversed(group.gather(self.kinds)) for k, v in kinds.items()}

    def _needs_kind(self, name: str, column: pd.Series) -> bool:
        """Return whether a column holds dates, or categories that an expression computes with."""
        return column.dtype.kind == "M" or (column.dtype == "category" and name in self._computed)

    def _labelled(self, name: str, codes: dict[str, float]) -> ColumnKind:
        """Decide whether a column with value labels enters as labels, as codes or as both."""
        number = name not in self._labels
        if name in self._bare:
            number = name.casefold() == self._normalize or labels_are_numbers(codes)
            if number:
                self.notes.append(
                    f"{name!r} has value labels, and enters as the number behind them; for a "
                    f"dummy for each label, write C({name})."
                )
        labels = sorted(codes, key=codes.__getitem__)
        kind = ColumnKind(None, labels, True, [codes[label] for label in labels], number)
        return replace(kind, both=name in (self._labels if number else self._numbers))
