"""CSV, TSV and other delimited text."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from torch_semiparam.data.files.arrow import ArrowSource, clip, to_frame
from torch_semiparam.data.files.cells import CellTally, Reading
from torch_semiparam.data.files.dialect import detect_dialect
from torch_semiparam.data.files.options import ReadOptions
from torch_semiparam.data.files.splitting import split_cells
from torch_semiparam.data.files.text import open_text

LARGE_BYTES = 200_000_000


class DelimitedSource(ArrowSource):
    """A text file. Streaming a column for the first time costs a pass to settle its type."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._options = options
        self._text = open_text(path, options.encoding)
        self._dialect = detect_dialect(self._text, options)
        self._readings: dict[str, Reading] = {}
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

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        wanted = self._wanted(columns)
        if self._range is not None or not wanted or self._readings.keys() >= set(wanted):
            return super().read(wanted)
        # One pass serves both to settle the types and to convert.
        tallies = {name: CellTally(name, self._options) for name in wanted}
        held: dict[str, list[tuple[pa.Array, pa.Array | None]]] = {name: [] for name in wanted}
        for block in self._cells(wanted):
            for name, cells in zip(wanted, block, strict=True):
                held[name].append((cells, tallies[name].add(cells)))
        self._settle(tallies)
        table = pa.table({name: _join(held.pop(name), self._readings[name]) for name in wanted})
        return to_frame(table, self._with_gaps(wanted), 0)

    def _count(self) -> int:
        if self._rows is None:
            self._rows = sum(len(cells) for (cells,) in split_cells(self._text, self._dialect, [0]))
        return self._rows

    def _with_gaps(self, columns: list[str]) -> set[str]:
        tallies = {n: CellTally(n, self._options) for n in columns if n not in self._readings}
        if tallies:
            for block in self._cells(list(tallies)):
                for tally, cells in zip(tallies.values(), block, strict=True):
                    tally.add(cells)
            self._settle(tallies)
        return {name for name in columns if self._readings[name].gaps}

    def _pieces(self, columns: list[str], span: range) -> Iterator[pa.Table]:
        readings = {name: self._readings[name] for name in columns}
        yield pa.schema({name: reading.kind for name, reading in readings.items()}).empty_table()
        for table in clip((pa.table(b, names=columns) for b in self._cells(columns)), 0, span):
            yield pa.table({name: r.convert(table[name]) for name, r in readings.items()})

    def _cells(self, columns: list[str]) -> Iterator[list[pa.Array]]:
        rows = 0
        for block in split_cells(self._text, self._dialect, list(map(self.columns.index, columns))):
            rows += len(block[0])
            yield block
        self._rows = rows

    def _settle(self, tallies: dict[str, CellTally]) -> None:
        # Programs that write decimal commas separate cells with semicolons or tabs.
        point_by_default = self._dialect.delimiter not in ";\t"
        for name, tally in tallies.items():
            reading = tally.settle(self.name, self._dialect.decimal_marks, point_by_default)
            self._readings[name] = reading
            self._note(*reading.notes)


def _join(blocks: list[tuple[pa.Array, pa.Array | None]], reading: Reading) -> pa.ChunkedArray:
    """Convert (cells, numbers) pairs, reusing the numbers where they are already right."""
    arrays = [
        numbers
        if reading.plain and numbers is not None and numbers.type == reading.kind
        else reading.convert(cells)
        for cells, numbers in blocks
    ]
    return pa.chunked_array(arrays, reading.kind)
