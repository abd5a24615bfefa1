"""Turns a column of text cells into numbers, booleans or labels.

A `CellTally` sees every cell before it settles on a `Reading`, and keeps only facts that do not
depend on how the cells were cut into pieces, so that a streamed file equals a loaded one.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from torch_semiparam.data.files import spellings
from torch_semiparam.data.files.options import ReadOptions, how_to_set
from torch_semiparam.errors import DataError

# A failing cast or match does not stop early, so each is first tried on this many cells.
_PROBE = 64
_OTHER = {".": ",", ",": "."}
_MAYBE_MISSING = pa.array(sorted(spellings.MAYBE_MISSING))
_SHAPES = {
    "boolean": "(?i)^(true|false)$",
    "answer": "(?i)^(true|false|yes|no|y|n|t|f)$",
    "code": "^[A-Z]{2,5}$",
}


@dataclass(frozen=True)
class Reading:
    """The settled way to read one column."""

    kind: pa.DataType
    missing: frozenset[str] = frozenset()
    decimal: str = "."
    plain: bool = False
    gaps: bool = False
    notes: tuple[str, ...] = ()

    def convert(self, cells: pa.Array) -> pa.Array:
        if self.plain:
            return cells.cast(self.kind)
        cells = pc.utf8_trim_whitespace(cells)
        if self.missing:
            cells = pc.if_else(pc.is_in(cells, pa.array(sorted(self.missing))), None, cells)
        if self.kind == pa.string():
            return _one_spelling(cells)
        if self.kind == pa.bool_():
            return pc.equal(pc.utf8_lower(cells), "true")
        if self.decimal == "." and (numbers := _cast(cells, self.kind)) is not None:
            return numbers
        return _standardise(cells, self.decimal).cast(self.kind)


def _one_spelling(cells: pa.Array) -> pa.Array:
    """Labels that look the same should be one level, however a space or an accent is stored."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    labels = cells.unique().drop_null()
    same = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in labels.to_pylist()]
    return pc.take(pa.array(same, pa.string()), pc.index_in(cells, labels))


class CellTally:
    """What the cells seen so far allow a column to be."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self._name = name
        stated = options.decimal or _OTHER.get(options.thousands or "")
        # The decimal marks under which every cell is a number, and under which an integer.
        self._marks = {stated} if stated else {".", ","}
        self._integer = set(self._marks)
        self._shapes = set(_SHAPES)
        self._missing: set[str] = set()
        self._marked: str | None = None
        self._plain = "." in self._marks
        self._digits = True
        self._filled = self._gaps = self._two_letters = self._plus = False

    def add(self, cells: pa.Array) -> pa.Array | None:
        """Take in more cells, and return them as numbers if they need no cleaning."""
        self._gaps |= cells.null_count > 0
        numbers = _as_numbers(cells) if "." in self._marks else None
        if numbers is None:
            self._plain = False
            self._add_trimmed(pc.utf8_trim_whitespace(cells if self._marks else cells.unique()))
        else:
            self._add_numbers(cells, numbers)
        return numbers

    def _add_numbers(self, cells: pa.Array, numbers: pa.Array) -> None:
        if cells.null_count == len(cells):
            return
        self._filled = True
        self._shapes.clear()
        if numbers.type != pa.int64():
            # Arrow reads "nan" as a float, which must not make a column of integers floats.
            if pc.any(pc.is_nan(numbers)).as_py():
                self._plain = False
                self._add_trimmed(cells)
            else:
                self._integer.discard(".")
                self._narrow(cells, self._marks - {"."})

    def _add_trimmed(self, cells: pa.Array) -> None:
        absent = pc.is_in(pc.ascii_lower(cells), _MAYBE_MISSING)
        self._missing.update(cells.filter(absent).unique().to_pylist())
        cells = cells.filter(pc.invert(absent)).drop_null()
        if not len(cells):
            return
        self._filled = True
        self._shapes = {shape for shape in self._shapes if _all(cells, _SHAPES[shape])}
        self._two_letters |= "code" in self._shapes and _any(cells, "^..$")
        self._plus |= pc.any(pc.equal(cells, "+")).as_py()
        if "." in self._marks and (numbers := _as_numbers(cells)) is not None:
            self._add_numbers(cells, numbers)
        else:
            self._narrow(cells, set(self._marks))

    def _narrow(self, cells: pa.Array, marks: set[str]) -> None:
        self._digits = self._digits and _all(cells, r"^[-+]?\d+$")
        for mark in marks:
            if not _all(cells, spellings.NUMBER[mark]):
                self._marks.discard(mark)
            elif mark in self._integer and _cast(_standardise(cells, mark), pa.int64()) is None:
                self._integer.discard(mark)
        if len(self._marks) == 2 and self._marked is None:
            marked = cells.filter(pc.match_substring_regex(cells, "[.,]"))
            self._marked = marked[0].as_py() if len(marked) else None

    def settle(self, where: str, marks_nearby: Collection[str], point_by_default: bool) -> Reading:
        """Decide, given the decimal marks that the file's other columns plainly use."""
        gaps = self._gaps or bool(self._missing)
        missing, decimal, notes = set(self._missing), ".", []
        if not self._filled:
            kind = pa.float64()
        # Identifiers too long for an integer would run together as floats.
        elif self._marks and not (self._digits and not self._integer):
            decimal = self._decimal(where, marks_nearby, point_by_default)
            kind = pa.int64() if decimal in self._integer else pa.float64()
            if self._marked and len(self._marks) == 2 and decimal not in self._marked:
                notes.append(
                    f"{self._marked!r} in {self._name!r} was read as thousands, since other "
                    f"columns use the decimal mark {decimal!r}"
                )
        elif "boolean" in self._shapes:
            kind = pa.bool_()
        else:
            kind = pa.string()
            missing = self._missing_labels()
            if kept := sorted(self._missing - missing):
                notes.append(
                    f"{_quote(kept)} in {self._name!r} was kept as a label; empty those cells "
                    "if it means missing"
                )
        # Nobody needs telling that NA among numbers is missing.
        usual = {""} if kind == pa.string() else spellings.MISSING
        if told := sorted(missing - usual):
            notes.append(f"{_quote(told)} in {self._name!r} was read as missing")
        plain = self._plain and decimal == "." and kind != pa.string()
        return Reading(kind, frozenset(missing), decimal, plain, gaps, tuple(notes))

    def _missing_labels(self) -> set[str]:
        if "answer" in self._shapes:
            return set(self._missing)
        missing = self._missing & spellings.MISSING
        if "code" in self._shapes and self._two_letters:
            missing.discard("NA")  # Namibia, or North America.
        if self._plus:
            missing -= {"-", "--", "---"}
        return missing

    def _decimal(self, where: str, marks_nearby: Collection[str], point_by_default: bool) -> str:
        if len(self._marks) == 1 or self._marked is None:
            return "." if "." in self._marks else ","
        marks = set(marks_nearby)
        if point_by_default and "." in self._marked:
            marks.add(".")
        if len(marks) == 1:
            return marks.pop()
        mark = "." if "." in self._marked else ","
        raise DataError(
            f"{self._name!r} in {where} holds {self._marked!r}, where {mark!r} may mark decimals "
            f"or thousands; set {how_to_set('decimal', mark)} for decimals, or "
            f"{how_to_set('thousands', mark)} for thousands"
        )


def decimal_marks(rows: Iterable[Sequence[str]]) -> set[str]:
    """The decimal marks that the numeric columns of these rows can only be read with."""
    found = set()
    for column in zip_longest(*rows, fillvalue=""):
        cells = [cell for cell in column if not spellings.is_missing(cell)]
        marks = [m for m, form in spellings.NUMBER.items() if all(re.match(form, c) for c in cells)]
        if len(marks) == 1:
            found.add(marks[0])
    return found


def _standardise(cells: pa.Array, decimal: str) -> pa.Array:
    cells = pc.replace_substring_regex(cells, rf"^\+|{spellings.GROUPING[decimal]}", "")
    cells = pc.replace_substring_regex(cells, r"^(?:−(.*)|(.*)-|\((.*)\))$", r"-\1\2\3")
    return pc.replace_substring(cells, ",", ".")


def _as_numbers(cells: pa.Array) -> pa.Array | None:
    integers = _cast(cells, pa.int64())
    return _cast(cells, pa.float64()) if integers is None else integers


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        cells[:_PROBE].cast(kind)
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _all(cells: pa.Array, pattern: str) -> bool:
    parts = (cells[:_PROBE], cells)
    return all(pc.all(pc.match_substring_regex(p, pattern), min_count=0).as_py() for p in parts)


def _any(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _quote(words: Sequence[str]) -> str:
    return " or ".join(map(repr, words))
