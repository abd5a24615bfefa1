"""Excel and OpenDocument workbooks."""

import datetime
import re
from itertools import compress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from torch_semiparam.data.files import extent
from torch_semiparam.data.files.arrow import to_frame
from torch_semiparam.data.files.detection import FileContext, TypeDetector, decimal_marks
from torch_semiparam.data.files.options import ReadOptions, how_to_set, optional_reader, reading
from torch_semiparam.data.files.source import ColumnUse, LoadedSource
from torch_semiparam.data.files.spellings import is_number, merging_codes
from torch_semiparam.errors import DataError

Grid = list[list[Any]]


class WorkbookSource(LoadedSource):
    """The table on one sheet."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        calamine = optional_reader("python_calamine", path)
        with reading(path, "a workbook"), calamine.CalamineWorkbook.from_path(str(path)) as book:
            sheet, grid, notes = _choose_sheet(book, path, options.sheet)
        where = f"sheet {sheet!r} of {path}"
        header, self._rows, skipped = _cut_table(grid[: options.last_row], where, options)
        names = extent.column_names(header)
        super().__init__(where, names, notes=notes + skipped)
        self.elsewhere = "".join(f" (it {note})" for note in notes)
        self._options = options
        words = [[cell.strip() for cell in row if isinstance(cell, str)] for row in self._rows]
        self.warnings += extent.warn_of_totals(words, options, where)
        self._around = _file_context(where, names, self._rows[: extent.SAMPLE_ROWS])

    def _count(self) -> int:
        return len(self._rows)

    def _load(self, columns: list[str]) -> pd.DataFrame:
        if not columns:
            return pd.DataFrame(index=range(self._count()))
        table = pa.table({name: self._column(name) for name in columns})
        return to_frame(table, [name for name in columns if table[name].null_count], 0)

    def _column(self, name: str) -> pa.Array:
        position = self.columns.index(name)
        cells = [row[position] for row in self._rows]
        typed, notes = self._parse(name, [c if isinstance(c, str) else "" for c in cells])
        if any(not isinstance(cell, str) for cell in cells):
            # Stored numbers are exact, so only text cells depend on the decimal mark.
            pairs = zip(cells, typed.to_pylist(), strict=True)
            merged = _as_one_type([new if isinstance(old, str) else old for old, new in pairs])
            if merged is None or self._may_be_codes(name, cells):
                merged, notes = self._parse(name, [_text(cell) for cell in cells])
            typed = merged
        self._note(*notes)
        return typed

    def _may_be_codes(self, name: str, cells: list[Any]) -> bool:
        """Return whether numbers are wanted as text: Excel stores 10.1 beside '10.10."""
        use = self._uses.get(name, ColumnUse())
        if not any(isinstance(cell, int | float) and not isinstance(cell, bool) for cell in cells):
            return False
        if use.text or use.known:
            return use.text or any(isinstance(k, str) and is_number(k) for k in use.known)
        return use.labels and merging_codes(self._spellings([name])[name]) is not None

    def _spellings(self, columns: list[str]) -> dict[str, set[str]]:
        found = {n: {_text(row[self.columns.index(n)]) for row in self._rows} for n in columns}
        return {name: set(filter(is_number, cells)) for name, cells in found.items()}

    def _parse(self, name: str, texts: list[str]) -> tuple[pa.Array, tuple[str, ...]]:
        cells = pa.array([text or None for text in texts], pa.string())
        detector = TypeDetector(
            name, self._options, self._uses.get(name, ColumnUse()), self._around
        )
        detector.add(cells)
        found = detector.settle()
        return found.convert(cells), found.notes


def _file_context(where: str, names: list[str], sample: Grid) -> FileContext:
    marks = decimal_marks([c.strip() if isinstance(c, str) else "" for c in row] for row in sample)
    is_text = [all(isinstance(c, str) for c in column) for column in zip(*sample, strict=True)]
    quoted = set() if all(is_text) else set(compress(names, is_text))
    return FileContext(where, marks, point_by_default=False, quoted=quoted)


def _choose_sheet(book: Any, path: Path, wish: str | int | None) -> tuple[str, Grid, list[str]]:
    """Load the sheet that was asked for, or else the first visible one with a table."""
    names = list(book.sheet_names)

    def load(name: str) -> Grid:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    if wish is not None:
        by_position = {str(i + 1): name for i, name in enumerate(names)}
        chosen = str(wish) if str(wish) in names else by_position.get(str(wish))
        if chosen is None:
            raise DataError(f"{path} has no sheet {wish!r}; its sheets are {names}")
        return chosen, load(chosen), []

    visible = [s.name for s in book.sheets_metadata if str(s.visible).endswith(".Visible")] or names
    # A cover sheet holds a few lines of text and no rows with numbers.
    chosen = next((name for name in visible if _holds_table(load(name))), visible[0])
    others = [name for name in names if name != chosen]
    if not others:
        return chosen, load(chosen), []
    note = (
        f"read sheet {chosen!r} of {path}, which also has {others}; choose another with "
        f"{how_to_set('sheet', others[0])}"
    )
    return chosen, load(chosen), [note]


def _holds_table(grid: Grid) -> bool:
    rows = [row for row in grid[: extent.SAMPLE_ROWS] if sum(cell != "" for cell in row) > 1]
    return sum(any(is_number(_text(cell)) for cell in row) for row in rows) >= 3


def _cut_table(grid: Grid, where: str, options: ReadOptions) -> tuple[list[str], Grid, list[str]]:
    """Split a sheet into its header, its rows, and notes on what was left out."""
    top = _texts(grid[: extent.SAMPLE_ROWS + (options.header_row or 0)])
    header, last = extent.locate_table(
        extent.without_marks(top, options), where, options.header_row
    )
    rows = [row for row in grid[last + 1 :] if any(map(_text, row))]
    above = top[:header] + top[header + 1 : last + 1]
    used = [j for j, name in enumerate(top[header]) if name or any(row[j] != "" for row in rows)]
    rows = [[row[j] for j in used] for row in rows]
    body, tail = _texts(rows[: extent.SAMPLE_ROWS]), _texts(rows[-extent.SAMPLE_ROWS :])
    count = extent.count_footer(tail, body, len(used))
    if count == len(rows):
        raise DataError(f"{where} has no rows below its header in row {header + 1}")
    notes = extent.describe_skipped(above, "above", where)
    notes += extent.describe_skipped(tail[len(tail) - count :], "below", where)
    rows = rows[: len(rows) - count]
    if options.skip:
        count, skipped = len(rows), re.compile(options.skip_pattern).match
        rows = [row for row in rows if not any(skipped(_text(cell)) for cell in row if cell != "")]
        notes += extent.describe_matched(count - len(rows), options, where)
    if options.missing:
        rows = [["" if _text(cell) in options.missing else cell for cell in row] for row in rows]
    return [top[header][j] for j in used], rows, notes


def _as_one_type(values: list[Any]) -> pa.Array | None:
    """Convert the values to booleans, numbers or dates, if they are all one of these."""
    present = [value for value in values if value is not None]
    if all(isinstance(value, bool) for value in present):
        return pa.array(values, pa.bool_())
    if all(isinstance(value, int | float) for value in present):
        # A workbook stores every number as a float.
        whole = all(abs(value) <= 2**53 and value == int(value) for value in present)
        kind = int if whole else float
        return pa.array([None if value is None else kind(value) for value in values])
    if all(isinstance(value, datetime.date) for value in present):
        return pa.array(pd.to_datetime(values))
    return None


def _texts(rows: Grid) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in rows]


def _text(cell: Any) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()
