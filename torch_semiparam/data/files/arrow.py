"""Tables that arrive as Arrow data, and their conversion to pandas."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from torch_semiparam.data.files.source import CHUNK_ROWS, RangeSource
from torch_semiparam.data.files.spellings import excerpts
from torch_semiparam.errors import DataError


class ArrowSource(RangeSource):
    """A table read in Arrow pieces. Rows are labelled by their position in the whole table."""

    @abstractmethod
    def _pieces(self, columns: list[str], span: range) -> Iterator[pa.Table]:
        """Yield the rows in `span` in at least one piece, all with the same schema."""

    @abstractmethod
    def _with_gaps(self, columns: list[str]) -> set[str]:
        """Return the columns that may hold a missing value anywhere in the whole table."""

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        wanted = self._wanted(columns)
        gaps, span = self._with_gaps(wanted), self._span()
        if not wanted:
            return pd.DataFrame(index=span)
        return to_frame(pa.concat_tables(self._pieces(wanted, span)), gaps, span.start)

    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        wanted = self._wanted(columns)
        gaps, span = self._with_gaps(wanted), self._span()
        if not wanted:
            yield from (pd.DataFrame(index=span[i : i + rows]) for i in range(0, len(span), rows))
            return
        start = span.start
        for table in _regroup(self._pieces(wanted, span), rows):
            yield to_frame(table, gaps, start)
            start += len(table)


class TableSource(ArrowSource):
    """An Arrow table in memory."""

    def __init__(self, table: pa.Table, name: str = "the table") -> None:
        super().__init__(name, table.column_names)
        self._table = table

    def _count(self) -> int:
        return len(self._table)

    def _with_gaps(self, columns: list[str]) -> set[str]:
        return {name for name in columns if self._table[name].null_count}

    def _pieces(self, columns: list[str], span: range) -> Iterator[pa.Table]:
        yield self._table.select(columns).slice(span.start, len(span))


class PolarsSource(ArrowSource):
    """A polars frame. Only wanted columns are converted, since Arrow lacks some of its types."""

    def __init__(self, frame: Any) -> None:
        super().__init__("the table", frame.columns)
        self._frame = frame

    def _count(self) -> int:
        return len(self._frame)

    def _with_gaps(self, columns: list[str]) -> set[str]:
        return {name for name in columns if self._frame[name].null_count()}

    def _pieces(self, columns: list[str], span: range) -> Iterator[pa.Table]:
        try:
            yield self._frame[columns].slice(span.start, len(span)).to_arrow()
        except pa.ArrowException as error:
            raise DataError(
                f"one of {excerpts(columns, 12)} has a polars type that cannot be used ({error}); "
                "cast it to Int64, Float64 or String"
            ) from None


def clip(tables: Iterable[pa.Table], first: int, span: range) -> Iterator[pa.Table]:
    """Yield the rows in `span`, from consecutive tables that begin at row `first`."""
    for table in tables:
        low, high = max(span.start - first, 0), min(span.stop - first, len(table))
        if low < high:
            yield table.slice(low, high - low)
        first += len(table)
        if first >= span.stop:
            return


def to_frame(table: pa.Table, gaps: Collection[str], start: int) -> pd.DataFrame:
    """Convert so that a column's dtype does not depend on which rows are in `table`."""
    values = {name: _to_series(table[name], name in gaps) for name in table.column_names}
    frame = pd.DataFrame(values, copy=False)
    frame.index = pd.RangeIndex(start, start + len(table))
    return frame


def _to_series(column: pa.ChunkedArray, gaps: bool) -> pd.Series:
    kind = column.type
    if pa.types.is_decimal(kind):
        # Through text, because the direct cast does not always give the nearest float.
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_null(kind):
        column = column.cast(pa.float64())
    elif pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        column = column.cast(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    elif gaps and pa.types.is_boolean(kind):
        return column.to_pandas(types_mapper=lambda _: pd.BooleanDtype())
    elif gaps and pa.types.is_integer(kind):
        # Floats would merge long identifiers and label the year 2000 as 2000.0.
        dtype = pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: dtype)
    return column.to_pandas(date_as_object=False)


def _regroup(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Cut and join consecutive tables into ones of so many ``rows``."""
    held: list[pa.Table] = []
    count = 0
    for table in tables:
        held.append(table)
        count += len(table)
        while count >= rows:
            whole = pa.concat_tables(held)
            yield whole.slice(0, rows)
            count -= rows
            held = [whole.slice(rows)] if count else []
    if count:
        yield pa.concat_tables(held)
