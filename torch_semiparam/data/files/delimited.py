"""CSV, TSV and other delimited text."""

from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from torch_semiparam.data.files.arrow import ArrowSource, clip, to_frame
from torch_semiparam.data.files.cells import ColumnType
from torch_semiparam.data.files.detection import TypeDetector
from torch_semiparam.data.files.dialect import detect_dialect
from torch_semiparam.data.files.extent import describe_matched
from torch_semiparam.data.files.options import ReadOptions
from torch_semiparam.data.files.source import ColumnUse
from torch_semiparam.data.files.splitting import split_cells
from torch_semiparam.data.files.text import UNREADABLE, open_text, unreadable_text

LARGE_BYTES = 200_000_000


class DelimitedSource(ArrowSource):
    """A text file. Streaming a column for the first time costs a pass to settle its type."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._options = options
        self._text = open_text(path, options.encoding, options.last_row)
        self._dialect = detect_dialect(self._text, options)
        self._types: dict[str, ColumnType] = {}
        self._spelled: dict[str, set[str]] = {}
        self._rows: int | None = None
        super().__init__(str(path), self._dialect.names, bulk=self._text.size / LARGE_BYTES)
        if options.encoding is None and self._text.encoding == "cp1252":
            self._note(
                f"{path} is not UTF-8 and was read as Windows-1252; set encoding if accented "
                "letters look wrong"
            )
        elif options.encoding is None and self._text.encoding != "utf-8":
            self._note(f"{path} was read as {self._text.encoding.upper()}")
        self._note(*self._dialect.notes)
        self.warnings += self._dialect.warnings

    def read_value(self, column: str, text: str) -> Any:
        self._with_gaps([column])
        return self._types[column].read_value(text)

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        wanted = self._wanted(columns)
        if self._range is not None or not wanted or self._types.keys() >= set(wanted):
            return super().read(wanted)
        # One pass serves both to settle the types and to convert.
        detectors = self._detectors(wanted)
        held: dict[str, list[tuple[pa.Array, pa.Array | None]]] = {name: [] for name in wanted}
        for block in self._cells(wanted):
            for name, cells in zip(wanted, block, strict=True):
                held[name].append((cells, detectors[name].add(cells)))
        self._settle(detectors)
        table = pa.table({name: _join(held.pop(name), self._types[name]) for name in wanted})
        return to_frame(table, self._with_gaps(wanted), 0)

    def _expect(self, column: str, use: ColumnUse) -> None:
        if use != self._uses.get(column):
            self._types.pop(column, None)
        super()._expect(column, use)

    def _spellings(self, columns: list[str]) -> dict[str, set[str]]:
        self._with_gaps(columns)
        return {name: self._spelled[name] for name in columns}

    def _count(self) -> int:
        if self._rows is None:
            self._rows = sum(len(cells) for (cells,) in self._cells([]))
        return self._rows

    def _with_gaps(self, columns: list[str]) -> set[str]:
        """Settle the columns' types, in a pass if need be; return those with missing cells."""
        if detectors := self._detectors([name for name in columns if name not in self._types]):
            for block in self._cells(list(detectors)):
                for detector, cells in zip(detectors.values(), block, strict=True):
                    detector.add(cells)
            self._settle(detectors)
        return {name for name in columns if self._types[name].gaps}

    def _pieces(self, columns: list[str], span: range) -> Iterator[pa.Table]:
        types = {name: self._types[name] for name in columns}
        yield pa.schema({name: found.kind for name, found in types.items()}).empty_table()
        for table in clip((pa.table(b, names=columns) for b in self._cells(columns)), 0, span):
            yield pa.table({name: found.convert(table[name]) for name, found in types.items()})

    def _cells(self, columns: list[str]) -> Iterator[list[pa.Array]]:
        """Yield these columns' text cells by block, with ``skip`` and ``missing`` applied."""
        rows, places = 0, {name: place for place, name in enumerate(self.columns)}
        positions, options, skipped = [places[name] for name in columns], self._options, 0
        read = list(range(len(self.columns))) if options.skip else positions
        for block in split_cells(self._text, self._dialect, read, self._note):
            if options.skip:
                found = (pc.match_substring_regex(c, options.skip_pattern) for c in block)
                kept = pc.invert(reduce(pc.or_, (own.fill_null(False) for own in found)))
                block = [block[j].filter(kept) for j in positions or [0]]
                skipped += kept.false_count
            if options.missing:
                marks = pa.array(options.missing)
                block = [
                    pc.if_else(pc.is_in(pc.utf8_trim_whitespace(c), marks), None, c) for c in block
                ]
            for name, cells in zip(columns if self._text.flawed else [], block, strict=False):
                if len(bad := cells.filter(pc.match_substring(cells, UNREADABLE))):
                    raise unreadable_text(name, self.name, bad[0].as_py())
            rows += len(block[0])
            yield block
        self._rows = rows
        self._note(*describe_matched(skipped, options, self.name))

    def _detectors(self, columns: list[str]) -> dict[str, TypeDetector]:
        around = self._dialect.context
        return {
            n: TypeDetector(n, self._options, self._uses.get(n, ColumnUse()), around)
            for n in columns
        }

    def _settle(self, detectors: dict[str, TypeDetector]) -> None:
        for name, detector in detectors.items():
            self._types[name], self._spelled[name] = detector.settle(), detector.spellings
            self._note(*self._types[name].notes)


def _join(blocks: list[tuple[pa.Array, pa.Array | None]], found: ColumnType) -> pa.ChunkedArray:
    """Convert (cells, numbers) pairs, reusing the numbers where they are already right."""
    arrays = [
        numbers
        if found.plain and numbers is not None and numbers.type == found.kind
        else found.convert(cells)
        for cells, numbers in blocks
    ]
    return pa.chunked_array(arrays, found.kind)
