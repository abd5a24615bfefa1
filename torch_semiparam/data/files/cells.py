"""Turns a column of text cells into numbers, dates, booleans or labels, once its type is known."""

import re
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torch_semiparam.data.files import spellings
from torch_semiparam.data.files.dates import parse_dates
from torch_semiparam.data.files.spellings import one_spelling

# A failing cast or match does not stop early, so each is first tried on this many cells.
PROBE = 64
CATEGORY = pa.dictionary(pa.int32(), pa.string())


@dataclass(frozen=True)
class ColumnType:
    """How one column's text cells are to be converted.

    Attributes:
        kind: The type of its values.
        missing: The cells that are gaps.
        decimal: The decimal mark.
        unit: The currency or per cent sign on its numbers, if any.
        day_first: The order of day and month in its dates.
        levels: All its labels, if it is a `CATEGORY`.
        plain: Whether its cells are numbers that need no cleaning.
        gaps: Whether any cell is missing.
        notes: What a user should know of these decisions.
    """

    kind: pa.DataType
    missing: frozenset[str] = frozenset()
    decimal: str = "."
    unit: str = ""
    day_first: bool = True
    levels: tuple[str, ...] = ()
    plain: bool = False
    gaps: bool = False
    notes: tuple[str, ...] = ()

    def read_value(self, text: str) -> Any:
        """Convert one cell that a user types; None unless it is written as the column's are."""
        bare = spellings.without_unit(text)
        if pa.types.is_timestamp(self.kind):
            stamp = parse_dates(pa.array([text]), self.day_first)[0].as_py()
            return stamp and pa.scalar(stamp).cast(self.kind).as_py()
        unit = self.unit if self.unit in text else ""
        if self.kind not in (pa.int64(), pa.float64()) or (bare != text and not unit):
            return None
        own = ColumnType(pa.float64(), decimal=self.decimal, unit=unit)
        fits = re.match(spellings.NUMBER[self.decimal], bare)
        return own.convert(pa.array([text]))[0].as_py() if fits else None

    def convert(self, cells: pa.Array | pa.ChunkedArray) -> pa.Array:
        """Convert text cells to this type, with nulls where they are missing."""
        if self.plain:
            return cells.cast(self.kind)
        if isinstance(cells, pa.ChunkedArray):
            cells = cells.combine_chunks()
        cells = pc.utf8_trim_whitespace(cells)
        if self.missing:
            cells = pc.if_else(pc.is_in(cells, pa.array(sorted(self.missing))), None, cells)
        if self.kind == pa.string():
            return one_spelling(cells)
        if self.kind == CATEGORY:
            levels = pa.array(self.levels)
            return pa.DictionaryArray.from_arrays(pc.index_in(cells, levels), levels)
        if self.kind == pa.bool_():
            return pc.equal(pc.utf8_lower(cells), "true")
        if pa.types.is_timestamp(self.kind):
            return parse_dates(cells, self.day_first).cast(self.kind)
        cells = narrow_digits(cells)
        if self.unit:
            cells = strip_units(cells)
        if self.unit == "%":
            # Dividing by 100 does not always give the nearest float.
            digits = standardise(cells, self.decimal)
            return pc.binary_join_element_wise(digits, "e-2", "").cast(self.kind)
        if self.decimal == "." and (numbers := try_cast(cells, self.kind)) is not None:
            return numbers
        return standardise(cells, self.decimal).cast(self.kind)


def narrow_digits(cells: pa.Array) -> pa.Array:
    """Turn the full-width digits and signs of an East Asian keyboard into ASCII."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    wide = pc.match_substring_regex(cells, "[\uff10-\uff19]")
    return pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)


def strip_units(cells: pa.Array) -> pa.Array:
    bare = pc.replace_substring_regex(cells, spellings.SPACED_UNIT, "", max_replacements=1)
    # Accounts write nothing as "$ -".
    return pc.if_else(pc.equal(bare, "-"), "0", bare)


def standardise(cells: pa.Array, decimal: str) -> pa.Array:
    """Rewrite numbers without grouping, with a leading minus and a decimal point."""
    cells = pc.replace_substring_regex(cells, rf"^\+|{spellings.GROUPING[decimal]}", "")
    cells = pc.replace_substring_regex(cells, r"^(?:−(.*)|(.*)-|\((.*)\))$", r"-\1\2\3")
    return pc.replace_substring(cells, ",", ".")


def try_cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        cells[:PROBE].cast(kind)
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None
