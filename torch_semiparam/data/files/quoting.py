"""Where the quoted cells of delimited text begin and end."""

import csv
import re
import threading
from collections.abc import Iterable, Iterator
from functools import cache

from torch_semiparam.data.files.text import LONGEST_LINE

_FIELD_LIMIT_LOCK = threading.Lock()


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of the line on which each row ends, and its trimmed cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    while True:
        # The limit on a cell's length belongs to the whole process, so it is put back.
        with _FIELD_LIMIT_LOCK:
            limit = csv.field_size_limit(4 * LONGEST_LINE)
            try:
                row = next(reader, None)
            finally:
                csv.field_size_limit(limit)
        if row is None:
            return
        yield reader.line_num, [cell.strip() for cell in row]


class Quoting:
    """Scans quotes, which open only at a cell's start and span lines only to a cell's end."""

    def __init__(self, delimiter: str) -> None:
        gap = re.escape(delimiter.encode()) + (rb"\t" if delimiter == " " else b"")
        pad = b"" if delimiter == " " else b" *+"
        self._bare = re.compile(rb"[^%s\n]*+" % gap)
        spanning = rb'"[^"]*+(?:""[^"]*+)*+"%s(?=[%s\n])' % (pad, gap)
        one_line = rb'(?:"[^"\n]*+(?:""[^"\n]*+)*+"|(?!"))' + self._bare.pattern
        cell = b"%s(?>%s|%s)" % (pad, spanning, one_line)
        self._cell = re.compile(rb"(%s)[%s\n]" % (cell, gap))
        self._rows = re.compile(rb"(?:(?:%s[%s])*+%s\n)*+" % (cell, gap, cell))

    def closed_until(self, block: bytes, start: int = 0) -> int:
        """Return the end of the rows from `start` on whose quotes all close."""
        return _end(self._rows, block, start)

    def leading_cells(self, block: bytes, start: int = 0) -> tuple[list[bytes], int]:
        """Return a row's raw cells, up to any whose quote stays open, and where they end."""
        cells = []
        while found := self._cell.match(block, start):
            cells.append(found[1].strip())
            start = found.end()
            if found[0].endswith(b"\n"):
                break
        return cells, start

    def is_open(self, block: bytes, start: int) -> bool:
        """Return whether more text could yet close the open quote of the row at `start`."""
        quote = self.leading_cells(block, start)[1]
        return re.compile(rb' *"[^"]*+(?:""[^"]*+)*+(?:" *)?\Z').match(block, quote) is not None

    def mend(self, block: bytes) -> tuple[bytes, list[tuple[int, int]]]:
        """Make a character of each quote that never closes; gives its line and column, from 0."""
        parts: list[bytes] = []
        places: list[tuple[int, int]] = []
        done = row = line = column = 0
        while True:
            if not column:
                row = self.closed_until(block, row)
                if row == len(block):
                    return b"".join([*parts, block[done:]]), places
            cells, quote = self.leading_cells(block, row)
            if cells and block[quote - 1 : quote] == b"\n":
                row, column = quote, 0
                continue
            end = _end(self._bare, block, quote)
            line += block.count(b"\n", done, quote)
            column += len(cells)
            places.append((line, column))
            parts += [block[done:quote], b'"%s"' % block[quote:end].replace(b'"', b'""')]
            done, row = end, end + 1
            column = 0 if block[end:row] == b"\n" else column + 1


@cache
def quoting(delimiter: str) -> Quoting:
    return Quoting(delimiter)


def _end(pattern: re.Pattern[bytes], block: bytes, start: int) -> int:
    found = pattern.match(block, start)
    assert found is not None  # The patterns match the empty text.
    return found.end()
