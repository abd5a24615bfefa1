"""Works out a delimited file's delimiter, header and extent from its two ends."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from torch_semiparam.data.files import extent
from torch_semiparam.data.files.cells import decimal_marks
from torch_semiparam.data.files.options import ReadOptions, how_to_set
from torch_semiparam.data.files.spellings import is_number
from torch_semiparam.data.files.text import Text
from torch_semiparam.errors import DataError

_DECLARATION = re.compile(r'(?i)"?sep=([^\w\s]|\t)"?[,;\t ]*')


@dataclass(frozen=True)
class Dialect:
    """Where a file's rows lie (`start` and `stop` in bytes) and how they are written."""

    delimiter: str
    names: list[str]
    width: int
    start: int
    stop: int
    first_line: int
    decimal_marks: set[str]
    notes: list[str]


def detect_dialect(text: Text, options: ReadOptions) -> Dialect:
    where = str(text.path)
    lines = text.head.decode(errors="ignore").split("\n")
    if text.size > len(text.head):
        lines = lines[:-1] or lines
    declared = _DECLARATION.fullmatch(lines[0])
    shown = ["", *lines[1:]] if declared else lines
    delimiter = options.delimiter or (declared[1] if declared else _guess_delimiter(shown))
    limit = extent.SAMPLE_ROWS + (options.header_row or 0)
    sample = list(islice(split_rows(shown, delimiter), limit))
    rows = [row for _, row in sample]
    if options.header_row is None:
        header = extent.find_header(rows, where)
    elif (header := options.header_row - 1) >= len(rows) or not any(rows[header]):
        raise DataError(f"header_row is {options.header_row}, but that row of {where} is empty")

    body = [row for row in rows[header + 1 :] if any(row)]
    above, last = rows[:header], header
    if extent.starts_with_units(body):
        last = rows.index(body[0], header + 1)
        above.append(body.pop(0))
    titles = _fit_header(rows[header], body, delimiter)
    width = len(titles)
    # A delimiter at the end of every line makes no column.
    while not titles[-1] and not any(any(row[len(titles) - 1 :]) for row in body):
        titles = titles[:-1]
    names = extent.column_names(titles)
    last_line = sample[last][0]
    start = sum(len(line.encode()) + 1 for line in lines[:last_line])
    footer, length = _footer(text, start, delimiter, body, width)
    if start >= text.size - length:
        raise DataError(
            f"{where} has no rows below its header {names[:5]}; if that is not the header, set "
            f"header_row or delimiter, as in {how_to_set('header_row', 1)}"
        )
    notes = extent.describe_skipped(above, "above", where)
    notes += extent.describe_skipped(footer, "below", where)
    marks = decimal_marks(row for row in body if row not in footer)
    return Dialect(delimiter, names, width, start, text.size - length, last_line + 1, marks, notes)


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's trimmed cells, with the number of the line on which it ends."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def _guess_delimiter(lines: list[str]) -> str:
    """The candidate that gives the most even rows and leaves the most numbers whole."""
    lines = [line for line in lines if line.strip()][: extent.SAMPLE_ROWS]

    if len(lines) > 1 and "," not in lines[0] and all(map(_is_lone_number, lines[1:])):
        return ";"  # A single column, whose commas belong to its numbers.

    def merit(delimiter: str) -> float:
        try:
            rows = [row for _, row in split_rows(lines, delimiter)]
        except csv.Error:
            return 0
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


def _is_lone_number(line: str) -> bool:
    return " " not in line and is_number(line)


def _fit_header(header: list[str], body: list[list[str]], delimiter: str) -> list[str]:
    """The header, padded or cut where it differs from the rows in a way that explains itself."""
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
    if len(padding) == 1 and delimiter != "," and len({row[0] for row in rows}) == len(rows):
        return padding + header
    return header


def _footer(
    text: Text, start: int, delimiter: str, body: list[list[str]], width: int
) -> tuple[list[list[str]], int]:
    """The rows below the table, and their length in bytes."""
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
