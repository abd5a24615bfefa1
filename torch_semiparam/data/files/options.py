"""What a user can say about a file, and the errors that ask for it when a reader fails."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from torch_semiparam.errors import DataError


@dataclass(frozen=True)
class ReadOptions:
    """How to read a text file or a workbook. A field left at None is detected.

    Args:
        encoding: A Python codec name, such as cp1252 or shift_jis.
        delimiter: The character between cells.
        decimal: The decimal mark, a point or a comma.
        thousands: The character between groups of digits.
        sheet: The name of the workbook's sheet, or its position from 1.
        header_row: The row that holds the column names, counted from 1.
        day_first: Whether 01/02/2024 is in February.
        last_row: The row at which the table ends, counted as `header_row` is.
        missing: More cells that mean a missing value, in every column, as in ``[":", "-99"]``.
        skip: Leave out each row that has one of these cells, as in ``["Total"]``. A ``*`` stands
            for any text.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    day_first: bool | None = None
    last_row: int | None = None
    missing: list[str] | str | None = None
    skip: list[str] | str | None = None

    def __post_init__(self) -> None:
        for name in ("missing", "skip"):
            if (given := getattr(self, name)) is not None:
                cells = [given] if isinstance(given, str | int | float) else given
                object.__setattr__(self, name, [str(cell).strip() for cell in cells])
        # A tab is hard to type on a command line.
        if self.delimiter in ("\\t", "tab"):
            object.__setattr__(self, "delimiter", "\t")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise DataError(
                    f"encoding {self.encoding!r} is unknown; use a name such as utf-8 or cp1252"
                ) from None
        if self.delimiter is not None and (
            len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n\0'
        ):
            raise DataError(
                f"delimiter must be one ASCII character, such as ';', not {self.delimiter!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise DataError(
                f"thousands must be a point, comma, space or apostrophe, not {self.thousands!r}"
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise DataError(f"decimal and thousands are both {self.decimal!r}; they must differ")
        if self.header_row is not None and self.header_row < 1:
            raise DataError(f"header_row counts from 1, so it cannot be {self.header_row}")
        if self.last_row is not None and self.last_row <= (self.header_row or 1):
            raise DataError(f"last_row must lie below the header, so it cannot be {self.last_row}")

    @property
    def skip_pattern(self) -> str:
        """A regular expression, for `re` and for Arrow, that matches the cells of ``skip``."""
        cells = (re.sub(r"[][\\.^$+?(){}|]", r"\\\g<0>", cell) for cell in self.skip or ())
        return rf"^\s*(?:{'|'.join(cells).replace('*', '.*')})\s*$"

    def refuse_edits(self, table: str) -> None:
        """Raise `DataError` if an option asks to change rows that are not read as text."""
        for name in ("last_row", "missing", "skip"):
            if getattr(self, name):
                raise DataError(
                    f"the read option {name} is for text files and workbooks, and {table} is "
                    "neither; load it with pandas, and edit the frame"
                )


def how_to_set(field: str, value: str | int) -> str:
    """Return the words that tell a user how to set one option, in Python and in a shell."""
    typed = str(value).lower() if isinstance(value, bool) else repr(value)
    return f"ReadOptions({field}={value!r}) or --read.{field} {typed}"


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report any failure inside the block as a file that cannot be read as `kind`."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except PermissionError as error:
        raise DataError(f"{path} cannot be opened: permission denied") from error
    except Exception as error:  # On damaged input the readers raise a dozen unrelated types.
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        if re.search("encoding|codec", cause):
            raise DataError(
                f"the text in {path} cannot be decoded ({cause}); name its encoding, as in "
                + how_to_set("encoding", "utf-8")
            ) from error
        raise DataError(
            f"{path} cannot be read as {kind} ({cause}); it may be damaged, cut short or of "
            "another format, so save or copy it again"
        ) from error


def optional_reader(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"reading {path} needs {module}, from the extra 'files': "
            "pip install 'torch_semiparam[files]'"
        ) from error
