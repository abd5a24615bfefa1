"""The interface that every table offers, and the tables that are loaded whole into pandas."""

import copy
import difflib
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import pandas as pd

from torch_semiparam.data.files.spellings import excerpts
from torch_semiparam.errors import DataError

CHUNK_ROWS = 262_144
DATA_ROW = "data row"
# What pandas, R and Arrow call row labels that were saved without a name.
_UNNAMED = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.1|row[._]?names?|__index_level_\d+__")
# Names that programs give to row numbers, but that a covariate could have too.
_COUNTER = re.compile(r"(?i)index|level_0|_c0|_n|row[._ ]?(id|n[or]|num|number)?|#")
# Such names, and those of identifiers, that are suspect only at the start of a table.
_FIRST = re.compile(r"(?i:x(\.1)?|v1|obs|(s[lr]?\.? ?)?n[or]\.?|(.*[._ ])?id)|.*[a-z]I[dD]")


@dataclass(frozen=True)
class ColumnUse:
    """What a model wants of a column whose file does not record its type.

    Attributes:
        labels: Its values only name groups.
        known: The groups that a fitted model knows.
        text: It is wanted as written, whatever it looks like.
    """

    labels: bool = False
    known: frozenset[Any] = frozenset()
    text: bool = False


class Source(ABC):
    """A table whose columns can be loaded whole or streamed.

    Attributes:
        name: What messages call the table.
        columns: The column names.
        large: Whether the table should be streamed rather than loaded.
        bulk: Its size as a share of its format's limit for loading; 0 if never streamed.
        notes: What the reader decided that a user should see. Notes about a column are added
            when it is first read.
        warnings: What may make the rows other than the user expects.
        has_index: Whether the rows' labels are the user's own, rather than positions from 0.
        elsewhere: What to add to the message about a column that it lacks.
    """

    has_index = False
    elsewhere = ""

    def __init__(
        self, name: str, columns: Sequence[str], *, bulk: float = 0, notes: Sequence[str] = ()
    ) -> None:
        self.name = name
        self.columns = list(columns)
        self.bulk = bulk
        self.large = bulk > 1
        self.warnings: list[str] = []
        self._notes = list(notes)
        self._uses: dict[str, ColumnUse] = {}

    @property
    def notes(self) -> list[str]:
        return self._notes

    def codes(self, column: str) -> dict[str, float]:
        """Return the number behind each value label of a column that has been read."""
        return {}

    def read_value(self, column: str, text: str) -> Any:
        """Read ``text`` as this column's cells are read; None if it is not written as they are."""
        return None

    def expect_labels(self, column: str, known: Iterable[Any] = ()) -> None:
        """Say, before reading it, that a column only names groups; a model's are ``known``.

        Codes such as 10.1 and 10.10 then stay apart, and cells are read as they were in fitting.
        """
        self._expect(column, ColumnUse(labels=True, known=frozenset(known)))

    def expect_text(self, column: str) -> None:
        """Say, before reading it, that text is not to be turned into numbers or dates."""
        self._expect(column, ColumnUse(text=True))

    def _expect(self, column: str, use: ColumnUse) -> None:
        self._uses[column] = use

    def _spellings(self, columns: list[str]) -> dict[str, set[str]]:
        """Return how the numbers are written, in those of these columns that hold no words."""
        return {}

    def row_labels(self) -> list[str]:
        """Find the columns that only number or name the rows, as pandas and R add them."""
        found = list(takewhile(re.compile(r"column_\d+").fullmatch, self.columns))
        if len(found) > 2 or found == self.columns:  # A table with no header, as polars names it.
            found = []
        found += filter(_UNNAMED.fullmatch, self.columns)
        first = filter(_FIRST.fullmatch, self.columns[: len(found) + 1])
        for name in [*first, *filter(_COUNTER.fullmatch, self.columns)]:
            if self.columns.count(name) == 1:
                chunk = next(self.chunks([name]), None)
                if chunk is not None and _counts_rows(chunk[name]):
                    found.append(name)
        return found

    @abstractmethod
    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        """Load all rows of these columns."""

    @abstractmethod
    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        """Yield these columns from the first row on, at most `rows` rows at a time."""

    def series(self, columns: Sequence[str]) -> dict[str, pd.Series]:
        """Load these columns as separate Series, with `numbered` rows."""
        return dict(self.numbered(self.read(columns)).items())

    def numbered(self, chunk: pd.DataFrame) -> pd.DataFrame:
        """Give `chunk` the row labels that messages use: in a file, they count from 1."""
        if self.has_index:
            return chunk
        return chunk.set_axis((chunk.index + 1).rename(DATA_ROW))

    def shard(self, rank: int, size: int) -> "Source":
        """Return part `rank` of `size` disjoint parts that together are the table."""
        check_rank(rank, size)
        total = self._length()
        return self._between(total * rank // size, total * (rank + 1) // size)

    @abstractmethod
    def _length(self) -> int:
        """Return the number of rows, which for a text file costs a pass over it."""

    @abstractmethod
    def _between(self, start: int, stop: int) -> "Source":
        """Return the rows from `start` up to `stop`, as far as they exist."""

    def _note(self, *notes: str) -> None:
        self._notes.extend(note for note in notes if note not in self._notes)

    def _wanted(self, columns: Sequence[str]) -> list[str]:
        """Check that each name means exactly one column, and return them without repeats."""
        wanted, counts = list(dict.fromkeys(columns)), Counter(self.columns)
        for name in wanted:
            count = counts[name]
            if count > 1:
                raise DataError(f"{self.name} has {count} columns named {name!r}; rename them")
            if count == 0:
                near = difflib.get_close_matches(name, self.columns, n=1)
                hint = (
                    f"did you mean {near[0]!r}?" if near else f"it has {excerpts(self.columns, 12)}"
                )
                raise DataError(f"{self.name} has no column {name!r}; {hint}")
        return wanted


class RangeSource(Source):
    """A table that can yield any range of its rows."""

    _range: range | None = None

    @abstractmethod
    def _count(self) -> int:
        """Return the number of rows in the whole table."""

    def _span(self) -> range:
        return range(self._count()) if self._range is None else self._range

    def _length(self) -> int:
        return len(self._span())

    def _between(self, start: int, stop: int) -> Source:
        part = copy.copy(self)
        part._range = self._span()[start:stop]
        return part


def _counts_rows(values: pd.Series) -> bool:
    """Return whether these are distinct whole numbers, dense enough to number some rows."""
    if values.dtype.kind not in "iuf" or len(values) < 3 or values.hasnans or not values.is_unique:
        return False
    # Whole measurements this close together would have repeated.
    return bool((values % 1 == 0).all() and values.min() >= 0 and values.max() <= 20 * len(values))


def check_rank(rank: int, size: int) -> None:
    if not 0 <= rank < size:
        raise ValueError(f"rank must be at least 0 and below size, but they are {rank} and {size}")


class LoadedSource(RangeSource):
    """A table that is never streamed: chunks and shards are slices of the loaded columns."""

    @abstractmethod
    def _load(self, columns: list[str]) -> pd.DataFrame:
        """Load these columns of the whole table."""

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        frame = self._load(self._wanted(columns))
        return frame if self._range is None else frame.iloc[self._range.start : self._range.stop]

    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        frame = self.read(columns)
        for start in range(0, len(frame), rows):
            yield frame.iloc[start : start + rows]


class FrameSource(LoadedSource):
    """A data frame, whose values are shared and whose index is kept."""

    has_index = True

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the table", list(map(str, frame.columns.tolist())))
        # Without its `attrs`, which pandas would copy for every column.
        self._frame = pd.DataFrame(frame, copy=False)

    def _count(self) -> int:
        return len(self._frame)

    def series(self, columns: Sequence[str]) -> dict[str, pd.Series]:
        return (
            self._shared(self._wanted(columns)) if self._range is None else super().series(columns)
        )

    def _load(self, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(self._shared(columns), index=self._frame.index, copy=False)

    def _shared(self, columns: list[str]) -> dict[str, pd.Series]:
        # Selecting several columns at once would copy them out of their block.
        frame, places = self._frame, {name: place for place, name in enumerate(self.columns)}
        if frame.columns.inferred_type == "string" and frame.columns.is_unique:
            return {name: frame[name] for name in columns}
        return {name: frame.iloc[:, places[name]].rename(name) for name in columns}
