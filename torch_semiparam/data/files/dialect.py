"""Works out a delimited file's delimiter, header and extent from its two ends."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from torch_semiparam.data.files import extent
from torch_semiparam.data.files.detection import FileContext, decimal_marks
from torch_semiparam.data.files.options import ReadOptions, how_to_set
from torch_semiparam.data.files.quoting import quoting, split_rows
from torch_semiparam.data.files.spellings import excerpts, is_number
from torch_semiparam.data.files.text import UNREADABLE, TextFile
from torch_semiparam.errors import DataError

_DECLARATION = re.compile(r'(?i)"?sep=([^\w\s]|\t)"?[,;\t ]*')
_QUOTED_ROWS = 20


@dataclass(frozen=True)
class Dialect:
    """Where a file's rows lie (`start` and `stop` in bytes) and how they are written."""

    delimiter: str
    names: list[str]
    width: int
    start: int
    stop: int
    first_line: int
    context: FileContext
    notes: list[str]
    warnings: list[str]


def detect_dialect(text: TextFile, options: ReadOptions) -> Dialect:
    """Find the delimiter, the header, and where the table's rows begin and end."""
    where = str(text.path)
    lines = text.head.decode(errors="ignore").split("\n")
    if text.size > len(text.head):
        lines = lines[:-1]
    if not lines:
        raise DataError(
            f"line 1 of {where} is longer than 1 MB, too long for a header; the file may have lost "
            "its line breaks, or may not be a table"
        )
    declared = _DECLARATION.fullmatch(lines[0])
    shown = ["", *lines[1:]] if declared else lines
    delimiter = options.delimiter or (declared[1] if declared else _guess_delimiter(shown))
    # Mending keeps the number of lines, but not their length.
    mended = quoting(delimiter).mend("\n".join([*shown, ""]).encode())[0].decode().split("\n")[:-1]
    limit = extent.SAMPLE_ROWS + (options.header_row or 0)
    sample = list(islice(split_rows(mended, delimiter), limit))
    rows = [row for _, row in sample]
    marked = extent.without_marks(rows, options)
    header, last = extent.locate_table(marked, where, options.header_row)
    body = [row for row in marked[last + 1 :] if any(row)]
    above = rows[:header] + rows[header + 1 : last + 1]
    titles = _fit_header(rows[header], body, delimiter)
    width = len(titles)
    # A delimiter at the end of every line makes no column.
    titles = titles[: max(map(_filled_length, [titles, *body]))]
    names = [
        f"column_{i + 1} (unreadable name; set encoding)" if UNREADABLE in name else name
        for i, name in enumerate(extent.column_names(titles))
    ]
    last_line = sample[last][0]
    start = sum(len(line.encode()) + 1 for line in lines[:last_line])
    footer, length = _footer(text, start, delimiter, body, width)
    if start >= text.size - length:
        raise DataError(
            f"{where} has no rows below its header {excerpts(names, 5)}; if that is not the "
            f"header, set header_row or delimiter, as in {how_to_set('header_row', 1)}"
        )
    notes = extent.describe_skipped(above, "above", where)
    notes += extent.describe_skipped(footer, "below", where)
    marks = decimal_marks(row for row in body if row not in footer)
    quoted, bare = _quoted_columns(text.head[start:], delimiter, names)
    # Programs that write decimal commas separate cells with semicolons or tabs.
    around = FileContext(where, marks, delimiter not in ";\t", quoted, quotes_numbers=not bare)
    stop = text.size - length
    totals = extent.warn_of_totals(_possible_totals(text, start, stop, delimiter), options, where)
    return Dialect(delimiter, names, width, start, stop, last_line + 1, around, notes, totals)


def _possible_totals(text: TextFile, start: int, stop: int, delimiter: str) -> list[list[str]]:
    """Return some rows from each end of the table, around the first that may be a total."""
    rows, offset = [], text.size - len(text.tail)
    ends = [text.head[start:stop], text.tail[max(start - offset, 0) : max(stop - offset, 0)]]
    for end in ends[: 1 + (offset > 0)]:
        if found := re.search(rb"tota|summe\b|gesamt", end.lower()):
            lines = end.decode(errors="ignore").split("\n")
            first = max(end.count(b"\n", 0, found.start()) - extent.SAMPLE_ROWS, 0)
            around = lines[first : first + 2 * extent.SAMPLE_ROWS]
            rows += [row for _, row in split_rows(around, delimiter)]
    return rows


def _quoted_columns(rows: bytes, delimiter: str, names: list[str]) -> tuple[set[str], bool]:
    """Find the columns that are quoted without need, and whether any number is unquoted."""
    quotes, start = quoting(delimiter), 0
    table: list[list[str]] = []
    while b'"' in rows and len(table) < _QUOTED_ROWS:
        cells, start = quotes.leading_cells(rows, start)
        if not cells:
            break
        table.append([cell.decode(errors="ignore") for cell in cells])
    quoted = {
        name
        for name, *column in zip(names, *(r for r in table if len(r) >= len(names)), strict=False)
        if any(cell.startswith('"') and delimiter not in cell for cell in column)
        and not any(map(is_number, column))
    }
    return quoted, any(is_number(cell) for row in table for cell in row)


def _guess_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that gives the most even rows and leaves the most numbers whole."""
    lines = [line for line in lines if line.strip()][: extent.SAMPLE_ROWS]

    if len(lines) > 1 and "," not in lines[0] and all(map(_is_lone_number, lines[1:])):
        return ";"  # A single column, whose commas belong to its numbers.

    def merit(delimiter: str) -> float:
        rows = [row for _, row in split_rows(lines, delimiter)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if 2 * widths.total() < len(rows) or not widths:
            return 0
        cells = [cell for row in rows for cell in row[:50] if cell]
        return max(widths.values()) / len(rows) + sum(map(is_number, cells)) / (len(cells) + 1)

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|,"}
    best = max(merits, key=merits.__getitem__)
    if merits[best]:
        return best
    # Spaces also occur inside cells, so they count only where they separate numbers.
    if merit(" ") > 1:
        return " "
    return next((d for d in "\t;|" if any(d in line for line in lines)), ",")


def _filled_length(row: list[str]) -> int:
    return next((j for j in range(len(row), 0, -1) if row[j - 1]), 0)


def _is_lone_number(line: str) -> bool:
    return " " not in line and is_number(line)


def _fit_header(header: list[str], body: list[list[str]], delimiter: str) -> list[str]:
    """Pad or cut the header, where it differs from the rows in a way that explains itself."""
    if not body:
        return header
    width = Counter(map(len, body)).most_common(1)[0][0]
    rows = [row for row in body if len(row) == width]
    if width <= len(header):
        return header if any(header[width:]) else header[:width]
    padding = [""] * (width - len(header))
    if not any(any(row[len(header) :]) for row in rows):
        return header + padding
    # R writes no name above row names. With commas, the extra cell may be half of a number.
    first = [row[0] for row in rows]
    counts = len(first) > 2 and first == [str(i + 1) for i in range(len(first))]
    if len(padding) == 1 and (delimiter != "," or counts) and len(set(first)) == len(first):
        return padding + header
    return header


def _footer(
    text: TextFile, start: int, delimiter: str, body: list[list[str]], width: int
) -> tuple[list[list[str]], int]:
    """Return the rows below the table, and their length in bytes."""
    offset = start - (text.size - len(text.tail))
    lines = text.tail[offset:].split(b"\n") if offset >= 0 else text.tail.split(b"\n")[1:]
    blank = f' \t"{delimiter}'.encode()
    rows: list[list[str]] = []
    filled = 0
    for line in reversed(lines):
        # An odd quote ends a cell that spans lines, which belongs to the table.
        if line.count(b'"') % 2 or filled == extent.SAMPLE_ROWS:
            break
        rows.append(next(split_rows([line.decode()], delimiter))[1])
        filled += bool(line.strip(blank))
    rows.reverse()
    count = extent.count_footer(rows, body, width)
    if not count:
        return [], 0
    return rows[-count:], len(b"\n".join(lines[-count:]))
