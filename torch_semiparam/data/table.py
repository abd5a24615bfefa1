"""A user's table as a formula sees it: by the formula's names, with typed columns."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.columns.types import typed
from torch_semiparam.data.files import ReadOptions, open_source

Frame = dict[str, pd.Series]


def as_table(data: Any) -> Any:
    """Turn one row or a list of records into a frame; return other data as it is."""
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=None if data.name is None else [data.name])
    if isinstance(data, np.ndarray | np.void) and data.dtype.names:
        return pd.DataFrame(np.atleast_1d(data))
    if _is_record(data):
        data = [data]
    if isinstance(data, list | tuple) and data and all(map(_is_record, data)):
        return pd.DataFrame([_record(row) for row in data])
    return data


def _is_record(row: Any) -> bool:
    if not isinstance(row, Mapping | pd.Series) and not hasattr(row, "_asdict"):
        return False
    return bool(values := _record(row).values()) and not any(map(types.is_list_like, values))


def _record(row: Any) -> dict[Any, Any]:
    return row._asdict() if hasattr(row, "_asdict") else dict(row)


class Table:
    """Reads columns by name from ``data``, which is anything `as_table` and `open_source` take.

    Attributes:
        index: the rows' labels, if the data is a pandas frame.
    """

    def __init__(self, data: Any, options: ReadOptions | None = None) -> None:
        data = as_table(data)
        self.source = open_source(data, options)
        self.index = data.index if isinstance(data, pd.DataFrame) else None
        names = [] if self.index is None else self.index.names
        self._levels = {str(name): place for place, name in enumerate(names) if name is not None}
        self.headers = Headers(self.source.columns, self._levels, self.source.elsewhere)
        self._recased: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        recased = [f"{name!r} is the column {header!r}." for name, header in self._recased.items()]
        return recased + list(self.source.notes)

    def codes(self, name: str) -> dict[str, float]:
        """Return the number behind each value label of a column that has been read."""
        return self.source.codes(self.headers.find(name) or "")

    def expect_labels(self, name: str, known: Iterable[Any] = ()) -> None:
        if (header := self.headers.require(name)) not in self.headers.levels:
            self.source.expect_labels(header, known)

    def expect_text(self, name: str) -> None:
        if (header := self.headers.require(name)) not in self.headers.levels:
            self.source.expect_text(header)

    def part(self, number: int, parts: int) -> Table:
        """Return one of ``parts`` disjoint parts that together are the table."""
        part = copy.copy(self)
        part.source = self.source.shard(number, parts)
        return part

    def read(self, names: Iterable[str]) -> Frame:
        headers, stored = self._find(names)
        if not set(headers.values()).isdisjoint(self.headers.levels):
            return self._frame(self.source.read(stored), headers)
        columns = self.source.series(stored)
        return {name: typed(columns[header]) for name, header in headers.items()}

    def chunks(self, names: Iterable[str], rows: int) -> Iterator[Frame]:
        headers, stored = self._find(names)
        return (self._frame(chunk, headers) for chunk in self.source.chunks(stored, rows))

    def _find(self, names: Iterable[str]) -> tuple[dict[str, str], list[str]]:
        headers = {name: self.headers.require(name) for name in names}
        self._recased.update(pair for pair in headers.items() if pair[0] != pair[1])
        return headers, [h for h in dict.fromkeys(headers.values()) if h not in self.headers.levels]

    def _frame(self, chunk: pd.DataFrame, headers: dict[str, str]) -> Frame:
        chunk = self.source.numbered(chunk)

        def column(header: str) -> pd.Series:
            if header not in self.headers.levels:
                return chunk[header]
            values = chunk.index.get_level_values(self._levels[header])
            return pd.Series(values, chunk.index, name=header)

        return {name: typed(column(header)) for name, header in headers.items()}


def length(frame: Mapping[str, pd.Series]) -> int:
    return len(next(iter(frame.values())))
