"""A text file of any encoding, compression and line ending, as UTF-8 with plain newlines."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from torch_semiparam.data.files.options import how_to_set, reading
from torch_semiparam.data.files.spellings import excerpt
from torch_semiparam.errors import DataError

BLOCK_BYTES = 1 << 22
_END_BYTES = 1 << 20
# Room for a map's outline in a cell; splitting a line can take thirty times its size in memory.
LONGEST_LINE = 16_000_000
# Stands for a zero byte, or one that does not decode. Unicode reserves it for such private use.
UNREADABLE = "\ufdd0"
# Zeros pad some exports' cells, but whole sectors of them are what a failed write leaves.
_LOST_DATA = re.compile(rb"\n\0|\0{256}")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other scripts, and UTF-8 mixed into the file, look like when read as Windows-1252.
NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|Ã[\xa0-\xbf]")


@dataclass(frozen=True)
class TextFile:
    """A file of text. Its size and both of its ends are in the bytes that `blocks` yields.

    If it is ``flawed``, `UNREADABLE` stands somewhere in it.
    """

    path: Path
    encoding: str
    size: int
    head: bytes
    tail: bytes
    flawed: bool

    def blocks(self, start: int, stop: int) -> Iterator[bytes]:
        with reading(self.path, "text"):
            position = 0
            for block in _decode(self.path, self.encoding):
                block = _mark_zeros(block) if self.flawed else block
                yield block[max(start - position, 0) : max(stop - position, 0)]
                position += len(block)


def open_text(path: Path, encoding: str | None, lines: int | None = None) -> TextFile:
    """Measure the file, or its first ``lines``, in one pass; find the encoding if none is given."""
    with _open_bytes(path) as file:
        start = file.read(4096)
    known = encoding or _evident_encoding(start)
    try:
        text = _measure(path, known or "utf-8", lines)
    except UnicodeError as error:  # In such as UTF-16, nothing after a fault can be trusted.
        raise DataError(
            f"{path} is not {known} text throughout ({error}); save it as UTF-8, or name its "
            f"encoding, as in {how_to_set('encoding', 'cp1251')}"
        ) from None
    if known or not text.flawed or not _is_western(path):
        return text
    return _measure(path, "cp1252", lines)


def unreadable_text(column: str, where: str, cell: str) -> DataError:
    shown = excerpt(cell.replace(UNREADABLE, "\ufffd"))
    return DataError(
        f"{column!r} in {where} holds zero bytes or text in another encoding, as in {shown}; save "
        f"the file as UTF-8, or name its encoding, as in {how_to_set('encoding', 'cp1251')}"
    )


def _is_western(path: Path) -> bool:
    """Return whether the file has bytes beyond ASCII that make sense as Windows-1252."""
    found = False
    for block in _decode(path, "cp1252"):
        if not block.isascii():
            text = block.decode()
            if UNREADABLE in text or NOT_WESTERN.search(text):
                return False
            found = True
    return found and any(UNREADABLE.encode() in block for block in _decode(path, "utf-8"))


def _evident_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _measure(path: Path, encoding: str, lines: int | None) -> TextFile:
    """Read the text once, to find its size and ends and to refuse damage."""
    size, head, tail, flawed = 0, b"", b"", False
    unfinished = 0  # The length so far of the line that the last block ended in.
    for block in _decode(path, encoding):
        if lines == 0:
            break
        if lines is not None:
            block = b"".join(block.splitlines(keepends=True)[:lines])
            lines -= block.count(b"\n")
        if b"\0" in block:
            in_first_line = b"\n" not in head + block[: block.index(b"\0")]
            if in_first_line or _LOST_DATA.search(tail[-255:] + block):
                raise DataError(f"{path} holds zero bytes, so it is damaged or is not a text file")
            block = _mark_zeros(block)
        first, last = block.find(b"\n"), block.rfind(b"\n")
        if unfinished + (first if first >= 0 else len(block)) > LONGEST_LINE:
            raise _long_line(path, encoding, size - unfinished)
        unfinished = len(block) - last - 1 + (unfinished if last < 0 else 0)
        flawed = flawed or (not block.isascii() and UNREADABLE.encode() in block)
        size += len(block)
        head += block[: _END_BYTES - len(head)]
        tail = (tail + block[-_END_BYTES:])[-_END_BYTES:]
    return TextFile(path, encoding, size, head, tail, flawed)


def _long_line(path: Path, encoding: str, offset: int) -> DataError:
    before = TextFile(path, encoding, offset, b"", b"", flawed=True).blocks(0, offset)
    line = 1 + sum(block.count(b"\n") for block in takewhile(bool, before))
    return DataError(
        f"line {line:,} of {path} is longer than {LONGEST_LINE // 10**6} MB; the file may have "
        "lost its line breaks, or may not be a table"
    )


def _mark_zeros(block: bytes) -> bytes:
    return block.replace(b"\0", UNREADABLE.encode())


def _decode(path: Path, encoding: str) -> Iterator[bytes]:
    """Yield the file in blocks of UTF-8, with plain newlines and no byte-order mark."""
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    first, after_return = True, False
    with _open_bytes(path) as file:
        while block := file.read(BLOCK_BYTES):
            if not (is_utf8 and block.isascii() and not decoder.getstate()[0]):
                block = _encode(decoder.decode(block))
            while first and block.startswith(codecs.BOM_UTF8):
                block = block.removeprefix(codecs.BOM_UTF8)
            if after_return:
                block = block.removeprefix(b"\n")
            first, after_return = False, block.endswith(b"\r")
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            # Old DOS programs end a file with Ctrl-Z.
            yield block.removesuffix(b"\x1a")
        yield _encode(decoder.decode(b"", final=True))


def _encode(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        return re.sub("[\ud800-\udfff]", UNREADABLE, text).encode()


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
    """Open the file, through the decompressor that its first bytes call for."""
    with path.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        if start.startswith(b"\x1f\x8b"):
            yield gzip.GzipFile(fileobj=file)
        elif re.match(rb"BZh\d1A", start):
            yield bz2.BZ2File(file)
        elif start == b"\xfd7zXZ\0":
            with lzma.open(file) as inner:
                yield inner
        elif start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(file)
            names = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX" not in n]
            if len(names) != 1:
                raise DataError(
                    f"{path} is an archive of {len(names)} files; unpack it and name one, or "
                    "give it the ending .xlsx if it is a workbook"
                )
            yield archive.open(names[0])
        else:
            yield file
