"""Several tables, one below the other."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import islice, pairwise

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
        self._all_parts = self._parts  # of a shard: every rank's, which must agree on orders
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
                dtype = _stacked([frame[name].dtype for frame in frames])
                if self._all_parts is not self._parts and frames[0][name].cat.ordered:
                    dtype = _stacked([self._categories(name), dtype])
                whole[name] = _recoded(whole[name], dtype)
        return whole

    def chunks(self, columns: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[pd.DataFrame]:
        self._agree_on_codes()
        wanted, start = self._wanted(columns), 0
        first: dict[str, tuple[str, str]] = {}
        stacked: dict[str, pd.CategoricalDtype] = {}
        for part in self._parts:
            for chunk in part.chunks(wanted, rows):
                for name in wanted:
                    _check_kind(name, chunk[name], part.name, first)
                chunk = chunk.set_axis(pd.RangeIndex(start, start + len(chunk)))
                for name in (n for n in wanted if getattr(chunk[n].dtype, "ordered", False)):
                    if name not in stacked:
                        stacked[name] = self._categories(name)
                    if chunk[name].cat.categories.isin(stacked[name].categories).all():
                        chunk[name] = _recoded(chunk[name], stacked[name])
                yield chunk
                start += len(chunk)

    def _categories(self, name: str) -> pd.CategoricalDtype:
        """Return a categorical column's type over all parts, from the first row of each."""
        heads = (head for part in self._all_parts for head in islice(part.chunks([name], 1), 1))
        dtypes = (head[name].dtype for head in heads if len(head))
        return _stacked([dtype for dtype in dtypes if isinstance(dtype, pd.CategoricalDtype)])

    def shard(self, rank: int, size: int) -> Source:
        check_rank(rank, size)
        self._agree_on_codes()
        if len(self._parts) < size:
            return super().shard(rank, size)
        shard = Concatenation(self._parts[rank::size])
        # Every rank must take the same path through a fit.
        shard.large, shard.columns = self.large, self.columns
        shard._all_parts = self._all_parts
        return shard

    def _length(self) -> int:
        return sum(part._length() for part in self._parts)

    def _between(self, start: int, stop: int) -> Source:
        parts = []
        for part in self._parts:
            parts.append(part._between(max(start, 0), max(stop, 0)))
            start, stop = start - part._length(), stop - part._length()
        between = Concatenation(parts)
        between._all_parts = self._all_parts
        return between


def _stacked(dtypes: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Return the type with all these categories: ordered, if just one order agrees with each."""
    lists = [dtype.categories for dtype in dtypes]
    levels = list(dict.fromkeys(level for own in lists for level in own))
    if not all(dtype.ordered for dtype in dtypes):
        return pd.CategoricalDtype(levels)
    if all(types.is_numeric_dtype(own) and own.is_monotonic_increasing for own in lists):
        return pd.CategoricalDtype(sorted(levels), ordered=True)
    steps = {step for own in lists for step in pairwise(own)}
    sorter = TopologicalSorter(dict.fromkeys(levels, ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    with suppress(CycleError):
        order = list(sorter.static_order())
        if steps.issuperset(pairwise(order)):  # or else two neighbours could change places
            return pd.CategoricalDtype(order, ordered=True)
    return pd.CategoricalDtype(levels)


def _recoded(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Categorical:
    # Not `astype`, to which unordered types are equal whatever the order of their categories.
    return pd.Categorical(column, categories=dtype.categories, ordered=dtype.ordered)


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
