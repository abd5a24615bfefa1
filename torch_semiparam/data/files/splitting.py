"""Cuts a delimited file into tables of text cells, one block of lines at a time."""

import re
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
import pyarrow.csv

from torch_semiparam.data.files.dialect import Dialect
from torch_semiparam.data.files.options import how_to_set
from torch_semiparam.data.files.quoting import quoting, split_rows
from torch_semiparam.data.files.spellings import excerpt, excerpts, is_number
from torch_semiparam.data.files.text import LONGEST_LINE, TextFile
from torch_semiparam.errors import DataError


def split_cells(
    text: TextFile, dialect: Dialect, positions: list[int], note: Callable[[str], None]
) -> Iterator[list[pa.Array]]:
    """Yield the cells of the columns at `positions`: empty ones null, blank rows left out.

    With no positions, the first column is given, to count the rows by.
    """
    line, irregular = dialect.first_line, _IrregularSplitter(dialect, positions, note)
    for block in _whole_rows(text.blocks(dialect.start, dialect.stop), dialect):
        lines = block.count(b"\n")
        columns = _split_regular(block, lines, dialect, positions or [0])
        yield columns or irregular.split(block, line)
        line += lines


def _whole_rows(blocks: Iterable[bytes], dialect: Dialect) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        block = rest + block
        end = _last_row_end(block, dialect)
        if end:
            yield block[:end]
        rest = block[end:]
    if rest:
        yield rest.removesuffix(b"\n") + b"\n"


def _last_row_end(block: bytes, dialect: Dialect) -> int:
    """Return the end of the last line that is not inside quotes."""
    last = block.rfind(b"\n") + 1
    if b'"' not in block or (block.count(b'"', 0, last) % 2 == 0 and _ends_whole(block, dialect)):
        return last
    quotes, lines, end = quoting(dialect.delimiter), block[:last], 0
    while (end := quotes.closed_until(lines, end)) < last:
        if last - end <= LONGEST_LINE and quotes.is_open(lines, end):
            break
        end = lines.index(b"\n", quotes.leading_cells(lines, end)[1]) + 1
    return end


def _ends_whole(block: bytes, dialect: Dialect) -> bool:
    """Return whether the last complete line is a full row on its own."""
    last = block.rfind(b"\n")
    line = block[block.rfind(b"\n", 0, max(last, 0)) + 1 : last + 1]
    if line.count(dialect.delimiter.encode()) < dialect.width - 1:
        return False
    return quoting(dialect.delimiter).closed_until(line) == len(line)


def _split_regular(
    block: bytes, lines: int, dialect: Dialect, positions: list[int]
) -> list[pa.Array] | None:
    """Split with Arrow, or return None unless every line is one full row."""
    delimiter = dialect.delimiter.encode()
    quoted = b'"' in block
    if delimiter == b" " or (quoted and (delimiter + b' "' in block or b'\n "' in block)):
        return None
    if quoted and not _ends_whole(block, dialect):
        return None
    blank = b'[ \t"' + re.escape(delimiter) + b"]*\n"
    if re.match(blank, block) or re.search(b"\n" + blank, block):
        if quoted:
            return None
        block, dropped = re.subn(b"(?m)^" + blank, b"", block)
        lines -= dropped
    names = [str(i) for i in range(dialect.width)]
    wanted = [names[i] for i in positions]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(block) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != lines:
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]


class _IrregularSplitter:
    """Splits, row by row, the blocks that Arrow cannot."""

    def __init__(self, dialect: Dialect, positions: list[int], note: Callable[[str], None]) -> None:
        self._dialect, self._positions, self._note = dialect, positions, note
        self._where = dialect.context.where

    def split(self, block: bytes, first_line: int) -> list[pa.Array]:
        dialect, start = self._dialect, 0
        columns: dict[int, list[str | None]] = {place: [] for place in self._positions or [0]}
        lines = self._mend_quotes(block, first_line).decode().split("\n")[:-1]
        for end, row in split_rows(lines, dialect.delimiter):
            if any(row):
                row = self._checked(row, lines[start:end], first_line + start)
                for position, column in columns.items():
                    column.append(row[position] or None)
            start = end
        return [pa.array(column, pa.string()) for column in columns.values()]

    def _mend_quotes(self, block: bytes, first_line: int) -> bytes:
        """Refuse a quote that never closes, unless it is in a column that is not wanted."""
        if b'"' not in block:
            return block
        names = self._dialect.names
        block, places = quoting(self._dialect.delimiter).mend(block)
        for line, column in places:
            if column in self._positions or column >= len(names):
                raise DataError(
                    f"line {first_line + line} of {self._where} opens a quote that it does not "
                    "close; close or remove the quote"
                )
            self._note(f"{excerpt(names[column])} in {self._where} has quotes that do not close")
        return block

    def _checked(self, row: list[str], lines: list[str], line: int) -> list[str]:
        if not _fits(row, self._dialect):
            if not _fits(unescaped := _unescaped(lines, self._dialect), self._dialect):
                raise DataError(_ragged(row, line, self._where, self._dialect))
            row = unescaped
        if len(lines) > 1 and _look_like_rows(lines, self._dialect):
            self._note(
                f"a quoted cell in {self._where} holds lines that look like rows of the table; if "
                "they are rows, remove the quotes"
            )
        return row


def _look_like_rows(lines: list[str], dialect: Dialect) -> bool:
    """Return whether a row's first two lines could each be a row, as with ditto marks."""
    first, second = ([cell.strip() for cell in line.split(dialect.delimiter)] for line in lines[:2])
    if not len(first) == len(second) == dialect.width:
        return False
    return any(is_number(a) and is_number(b) for a, b in zip(first, second, strict=True))


def _fits(row: list[str], dialect: Dialect) -> bool:
    return len(row) >= len(dialect.names) and not any(row[len(dialect.names) :])


def _unescaped(lines: list[str], dialect: Dialect) -> list[str]:
    """Split a row whose quotes are escaped with a backslash, as Spark and MySQL do."""
    if not any('\\"' in line for line in lines):
        return []
    return next(split_rows((line.replace('\\"', '""') for line in lines), dialect.delimiter))[1]


def _ragged(row: list[str], line: int, where: str, dialect: Dialect) -> str:
    width = len(dialect.names)
    remedy = (
        f"put quotes around cells that contain {dialect.delimiter!r}"
        if len(row) > width
        else f"complete or delete the line, or end the table by {how_to_set('last_row', line - 1)}"
    )
    return (
        f"line {line} of {where} has {len(row)} cells where the header has {width} "
        f"({excerpt(dialect.delimiter.join(row))}); {remedy}. If {excerpts(dialect.names, 3)} is "
        "not the start of the header, set delimiter or header_row, as in "
        + how_to_set("header_row", 2)
    )
