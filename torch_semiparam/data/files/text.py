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
from pathlib import Path
from typing import Any

from torch_semiparam.data.files.failures import reading
from torch_semiparam.data.files.options import how_to_set
from torch_semiparam.errors import DataError

BLOCK_BYTES = 1 << 22
_END_BYTES = 1 << 20
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other scripts, and UTF-8 mixed into the file, look like when read as Windows-1252.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{4}|Ã[\xa0-\xbf]")


@dataclass(frozen=True)
class Text:
    """A decodable file. Its size and both of its ends are in the bytes that `blocks` yields."""

    path: Path
    encoding: str
    size: int
    head: bytes
    tail: bytes

    def blocks(self, start: int, stop: int) -> Iterator[bytes]:
        with reading(self.path, "text"):
            position = 0
            for block in _decode(self.path, self.encoding):
                yield block[max(start - position, 0) : max(stop - position, 0)]
                position += len(block)


def open_text(path: Path, encoding: str | None) -> Text:
    """Check in one pass that the whole file decodes, finding the encoding if none is given."""
    with _open_bytes(path) as file:
        start = file.read(4096)
    known = encoding or _evident_encoding(start)
    for candidate in [known] if known else ["utf-8", "cp1252"]:
        try:
            return _measure(path, candidate, guessed=not known and candidate != "utf-8")
        except UnicodeError as error:
            found = _around(error)
    tried = known or "UTF-8 or Western European"
    raise DataError(
        f"{path} is not {tried} text throughout{found}; save it as UTF-8, or name its encoding, "
        f"as in {how_to_set('encoding', 'cp1251')}"
    )


def _around(error: UnicodeError) -> str:
    if not isinstance(error, UnicodeDecodeError):
        return f" ({error})"
    return f" (near {bytes(error.object[max(error.start - 10, 0) : error.end + 10])!r})"


def _evident_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _measure(path: Path, encoding: str, guessed: bool) -> Text:
    size, head, tail = 0, b"", b""
    for block in _decode(path, encoding):
        if b"\0" in block:
            raise DataError(f"{path} holds zero bytes, so it is damaged or is not a text file")
        if guessed and not block.isascii() and (odd := _NOT_WESTERN.search(block.decode())):
            raise UnicodeError(f"it would read {odd[0]!r}")
        size += len(block)
        head += block[: _END_BYTES - len(head)]
        tail = (tail + block[-_END_BYTES:])[-_END_BYTES:]
    return Text(path, encoding, size, head, tail)


def _decode(path: Path, encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    first, after_return = True, False
    with _open_bytes(path) as file:
        while block := file.read(BLOCK_BYTES):
            if not (is_utf8 and block.isascii() and not decoder.getstate()[0]):
                block = decoder.decode(block).encode()
            while first and block.startswith(codecs.BOM_UTF8):
                block = block.removeprefix(codecs.BOM_UTF8)
            if after_return:
                block = block.removeprefix(b"\n")
            first, after_return = False, block.endswith(b"\r")
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            # Old DOS programs end a file with Ctrl-Z.
            yield block.removesuffix(b"\x1a")
        decoder.decode(b"", final=True)


@contextmanager
def _open_bytes(path: Path) -> Iterator[Any]:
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
