"""Cuts a delimited file into tables of text cells, one block of lines at a time."""

import csv
import re
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.csv

from torch_semiparam.data.files.dialect import Dialect, split_rows
from torch_semiparam.data.files.options import how_to_set
from torch_semiparam.data.files.text import Text
from torch_semiparam.errors import DataError

_LONGEST_CELL_LINES = 1000


def split_cells(text: Text, dialect: Dialect, positions: list[int]) -> Iterator[list[pa.Array]]:
    """The cells of the columns at `positions`, with empty ones null and blank rows left out."""
    line = dialect.first_line
    for block in _whole_rows(text.blocks(dialect.start, dialect.stop)):
        lines = block.count(b"\n")
        columns = _split_regular(block, lines, dialect, positions)
        yield columns or _split_irregular(block, line, str(text.path), dialect, positions)
        line += lines


def _whole_rows(blocks: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        block = rest + block
        end = _last_row_end(block)
        if end:
            yield block[:end]
        rest = block[end:]
    if rest:
        yield rest.removesuffix(b"\n") + b"\n"


def _last_row_end(block: bytes) -> int:
    """The end of the last line that is not inside quotes."""
    last = end = block.rfind(b"\n") + 1
    quotes = block.count(b'"', 0, end) if b'"' in block else 0
    for _ in range(_LONGEST_CELL_LINES):
        if quotes % 2 == 0:
            return end
        earlier = block.rfind(b"\n", 0, end - 1) + 1
        quotes -= block.count(b'"', earlier, end)
        end = earlier
    # The odd quote is a character in a cell, as in 5" disk.
    return last


def _split_regular(
    block: bytes, lines: int, dialect: Dialect, positions: list[int]
) -> list[pa.Array] | None:
    """Split with Arrow, or return None unless every line is one full row."""
    delimiter = dialect.delimiter.encode()
    quoted = b'"' in block
    if delimiter == b" " or (quoted and (delimiter + b' "' in block or b'\n "' in block)):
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


def _split_irregular(
    block: bytes, first: int, where: str, dialect: Dialect, positions: list[int]
) -> list[pa.Array]:
    width, line = len(dialect.names), first
    columns: list[list[str | None]] = [[] for _ in positions]
    try:
        for end, row in split_rows(block.decode().split("\n")[:-1], dialect.delimiter):
            if first + end - 1 > line and _swallows_rows(row, dialect):
                raise csv.Error("a cell runs on over the rows below")
            if any(row):
                if len(row) < width or any(row[width:]):
                    raise DataError(_ragged(row, line, where, dialect))
                for column, position in zip(columns, positions, strict=True):
                    column.append(row[position] or None)
            line = first + end
    except csv.Error as error:
        raise DataError(
            f"line {line} of {where} opens a quote that it does not close ({error}); "
            "close or remove the quote"
        ) from None
    return [pa.array(column, pa.string()) for column in columns]


def _swallows_rows(row: list[str], dialect: Dialect) -> bool:
    """Whether every further line of some cell looks like a row of the table."""
    gaps = len(dialect.names) - 1
    return any(
        all(line.count(dialect.delimiter) >= gaps for line in cell.split("\n")[1:] if line)
        for cell in row
        if "\n" in cell
    )


def _ragged(row: list[str], line: int, where: str, dialect: Dialect) -> str:
    width = len(dialect.names)
    remedy = (
        f"put quotes around cells that contain {dialect.delimiter!r}"
        if len(row) > width
        else "complete or delete the line"
    )
    return (
        f"line {line} of {where} has {len(row)} cells where the header has {width} "
        f"({dialect.delimiter.join(row)[:60]!r}); {remedy}. If {dialect.names[:3]} is not the "
        f"start of the header, set delimiter or header_row, as in {how_to_set('header_row', 2)}"
    )
