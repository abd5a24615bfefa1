"""Several tables, one below the other."""

from collections.abc import Iterator, Sequence

import pandas as pd
from pandas.api import types

from torch_semiparam.data.files.source import CHUNK_ROWS, ColumnUse, Source, check_rank
from torch_semiparam.data.files.spellings import kept_apart, merging_codes
from torch_semiparam.data.files.stray import check_text_column
from torch_semiparam.errors import DataError


class Concatenation(Source):
    """The rows of each part in turn, numbered from 0."""

    def __init__(self, parts: Sequence[Source]) -> None:
        names = dict.fromkeys(name for part in parts for name in part.columns)
        super().__init__("the list of tables", list(names), bulk=sum(part.bulk for part in parts))
        self._parts = list(parts)
        self.warnings = [warning for part in parts for warning in part.warnings]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*(n for p in self._parts for n in p.notes), *self._notes]))

    def codes(self, column: str) -> dict[str, float]:
        known = {pair for part in self._parts for pair in part.codes(column).items()}
        return dict(known) if len(dict(known)) == len(known) else {}

    def _expect(self, column: str, use: ColumnUse) -> None:
        super()._expect(column, use)
        for part in self._parts:
            part._expect(column, use)

    def _agree_on_codes(self) -> None:
        """Read a column's codes as text in every part, if any two of them are one number."""
        undecided = [name for name, use in self._uses.items() if use == ColumnUse(labels=True)]
        found = self._spellings(undecided)
        for name in undecided:
            del self._uses[name]
            if pair := merging_codes(found[name]):
                self.expect_text(name)
                self._note(kept_apart(name, pair))

    def _spellings(self, columns: list[str]) -> dict[str, set[str]]:
        found = [p._spellings([c for c in columns if c in p.columns]) for p in self._parts]
        return {name: set().union(*(part.get(name, ()) for part in found)) for name in columns}

    def row_labels(self) -> list[str]:
        return self._parts[0].row_labels()

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        self._agree_on_codes()
        frames = [part.read(self._wanted(columns)) for part in self._parts]
        frames = [frame for frame in frames if len(frame)] or frames[:1]
        whole = pd.concat(frames, ignore_index=True)
        for name in whole.columns:
            # pandas forgets the order of levels when the parts' levels differ.
            if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames):
                levels = dict.fromkeys(v for frame in frames for v in frame[name].cat.categories)
                whole[name] = pd.Categorical(whole[name], categories=list(levels))
        return whole

    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        self._agree_on_codes()
        wanted, start = self._wanted(columns), 0
        first: dict[str, tuple[str, str]] = {}
        for part in self._parts:
            for chunk in part.chunks(wanted, rows):
                for name in wanted:
                    _check_kind(name, chunk[name], part.name, first)
                yield chunk.set_axis(pd.RangeIndex(start, start + len(chunk)))
                start += len(chunk)

    def shard(self, rank: int, size: int) -> Source:
        check_rank(rank, size)
        self._agree_on_codes()
        if len(self._parts) < size:
            return super().shard(rank, size)
        shard = Concatenation(self._parts[rank::size])
        # Every rank must take the same path through a fit.
        shard.large, shard.columns = self.large, self.columns
        return shard

    def _length(self) -> int:
        return sum(part._length() for part in self._parts)

    def _between(self, start: int, stop: int) -> Source:
        parts = []
        for part in self._parts:
            parts.append(part._between(max(start, 0), max(stop, 0)))
            start, stop = start - part._length(), stop - part._length()
        return Concatenation(parts)


def _check_kind(
    name: str, values: pd.Series, where: str, first: dict[str, tuple[str, str]]
) -> None:
    """Raise `DataError` if a column is numbers in one table and labels in another."""
    kind = "numbers" if types.is_numeric_dtype(values) else "labels"
    if first.get(name, ("",))[0] == kind or values.isna().all():
        return
    expected, origin = first.setdefault(name, (kind, where))
    if kind != expected:
        check_text_column(name, values)
        raise DataError(
            f"{name!r} holds {expected} in {origin} but {kind} in {where}; "
            "give it one type in every table"
        )
