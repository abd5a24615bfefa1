"""What a user can say about a file that does not explain itself."""

from dataclasses import dataclass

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
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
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


def how_to_set(field: str, value: str | int) -> str:
    """The words that tell a user how to set one option, in Python and in a shell."""
    typed = str(value).lower() if isinstance(value, bool) else repr(value)
    return f"ReadOptions({field}={value!r}) or --read.{field} {typed}"
