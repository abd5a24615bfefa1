"""Finds the type of a column of text cells.

A `TypeDetector` sees every cell before it settles on a `ColumnType`, and keeps only facts that do
not depend on how the cells were cut into pieces, so that a streamed file equals a loaded one.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from torch_semiparam.data.files import dates, spellings
from torch_semiparam.data.files.cells import (
    CATEGORY,
    PROBE,
    ColumnType,
    narrow_digits,
    standardise,
    strip_units,
    try_cast,
)
from torch_semiparam.data.files.extent import SAMPLE_COLUMNS
from torch_semiparam.data.files.options import ReadOptions, how_to_set
from torch_semiparam.data.files.source import ColumnUse
from torch_semiparam.data.files.spellings import (
    excerpt,
    kept_apart,
    lookalikes,
    merging_codes,
    one_spelling,
)
from torch_semiparam.errors import DataError

_OTHER = {".": ",", ",": "."}
_MAYBE_MISSING = pa.array(sorted(spellings.MAYBE_MISSING))
_SHAPES = {
    "boolean": "(?i)^(true|false)$",
    "answer": "(?i)^(true|false|yes|no|y|n|t|f)$",
    "code": "^[A-Z]{2,5}$",
}
_ZERO = r"^[0.,]+$"
# Currencies whose users write a decimal point.
_POINT_UNITS = {"$", "US$", "USD", "£", "GBP", "¥", "￥", "JPY", "CNY", "₹", "INR", "₩"}
# A column with more distinct cells is a measurement or free text, unless it is used as labels.
_MOST_LABELS = 2000


@dataclass(frozen=True)
class FileContext:
    """What the rest of a file says about a column.

    Attributes:
        where: What messages call the file.
        decimal_marks: Those that its columns plainly use.
        point_by_default: Whether its format speaks against points as thousands.
        quoted: The columns that it marks as text.
        quotes_numbers: Whether it has no bare number, so that such a mark says little.
    """

    where: str
    decimal_marks: Collection[str]
    point_by_default: bool
    quoted: Collection[str]
    quotes_numbers: bool = False


class TypeDetector:
    """Narrows down a column's type as it is shown the column's cells."""

    def __init__(self, name: str, options: ReadOptions, use: ColumnUse, file: FileContext) -> None:
        self._name, self._use, self._file = name, use, file
        self._in_quotes = name in file.quoted
        self._quoted = self._in_quotes and not file.quotes_numbers
        self._numbers = _Numbers(options)
        self._dates = _Dates(options)
        self._shapes = set(_SHAPES)
        self._missing: set[str] = set()
        # None once there are too many to keep.
        self._distinct: set[str] | None = set()
        self._plain = "." in self._numbers.marks
        self._filled = self._gaps = self._two_letters = self._plus = False

    @property
    def spellings(self) -> set[str]:
        """The distinct cells of a column of labels, if all are numbers."""
        return (self._distinct or set()) if self._numbers.marks else set()

    def add(self, cells: pa.Array) -> pa.Array | None:
        """Take in more cells, and return them as numbers if they need no cleaning."""
        self._gaps |= cells.null_count > 0
        numbers = _as_numbers(cells) if "." in self._numbers.marks else None
        # Arrow reads "nan" as a float, which must not make a column of integers floats.
        if numbers is None or pc.any(pc.is_nan(numbers)).as_py():
            self._plain = False
            # Numbers seldom repeat, so finding the distinct ones would not pay.
            cells = cells if self._numbers.marks and self._filled else cells.unique()
            self._add_words(pc.utf8_trim_whitespace(cells.drop_null()))
        elif cells.null_count < len(cells):
            self._filled = True
            self._shapes.clear()
            self._dates.orders.clear()
            self._numbers.add_plain(cells, numbers)
            if self._use.labels or self._in_quotes:
                self._remember(cells.drop_null())
        return numbers

    def _add_words(self, cells: pa.Array) -> None:
        """Take in trimmed cells that Arrow could not read as plain numbers."""
        absent = pc.is_in(pc.ascii_lower(cells), _MAYBE_MISSING)
        self._missing.update(cells.filter(absent).unique().to_pylist())
        cells = cells.filter(pc.invert(absent))
        if not len(cells):
            return
        self._filled = True
        self._shapes = {shape for shape in self._shapes if _all(cells, _SHAPES[shape])}
        self._two_letters |= "code" in self._shapes and _first(cells, "^..$") is not None
        self._plus |= pc.any(pc.equal(cells, "+")).as_py()
        self._numbers.add(narrow_digits(cells) if self._numbers.marks else cells)
        self._dates.add(cells)
        self._remember(cells)

    def _remember(self, cells: pa.Array) -> None:
        if self._distinct is None:
            return
        cells = cells.unique()
        unlimited = self._use.labels and (self._numbers.marks or self._use.known)
        if unlimited or len(cells) <= _MOST_LABELS:
            self._distinct.update(cells.to_pylist())
        if not unlimited and max(len(cells), len(self._distinct)) > _MOST_LABELS:
            self._distinct = None

    def settle(self) -> ColumnType:
        found = self._type()
        is_text = found.kind == pa.string()
        missing = self._missing_labels() if is_text else self._missing
        notes = list(found.notes)
        if kept := sorted(self._missing - missing):
            notes.append(
                f"{_either(kept)} in {self._name!r} was kept as a label; empty those cells "
                "if it means missing"
            )
        # Nobody needs telling that NA among numbers is missing.
        if told := sorted(missing - ({""} if is_text else spellings.MISSING)):
            notes.append(f"{_either(told)} in {self._name!r} was read as missing")
        gaps = self._gaps or bool(self._missing)
        return replace(found, missing=frozenset(missing), gaps=gaps, notes=tuple(notes))

    def _type(self) -> ColumnType:
        if self._use.text or self._was_text():
            return ColumnType(pa.string())
        if not self._filled:
            return ColumnType(pa.float64(), plain=self._plain)
        if self._numbers.possible:
            return self._codes() or self._as_numbers()
        if "boolean" in self._shapes:
            return ColumnType(pa.bool_())
        # Groups are the same whichever of day and month comes first.
        if self._dates.orders and not (
            self._use == ColumnUse(labels=True) and self._dates.ambiguous
        ):
            return self._dates.settle(self._name, self._file.where)
        return ColumnType(pa.string(), notes=tuple(self._label_notes()))

    def _was_text(self) -> bool:
        """Return whether a fitted model knows these cells as they are written."""
        known = {label for label in self._use.known if isinstance(label, str)}
        cells = self._distinct or self._missing
        if not known or not cells:
            return False
        return cells <= known or (self._numbers.possible and any(map(spellings.is_number, known)))

    def _codes(self) -> ColumnType | None:
        """Return a type of labels, if these numbers name groups that would merge as numbers."""
        if self._use.known or not self._distinct or not (self._use.labels or self._quoted):
            return None
        if self._numbers.units:
            return ColumnType(pa.string()) if self._use.labels else None
        if (pair := merging_codes(self._distinct, self._quoted)) is None:
            return None
        note = kept_apart(self._name, pair)
        if self._use.labels:
            return ColumnType(pa.string(), notes=(note,))
        return ColumnType(CATEGORY, levels=tuple(sorted(self._distinct)), notes=(note,))

    def _as_numbers(self) -> ColumnType:
        found = self._numbers.settle(self._name, self._file, self._plain)
        doubtful = self._in_quotes and not self._use.labels and not self._numbers.units
        if doubtful and (pair := merging_codes(self._distinct or ())):
            note = (
                f"{excerpt(pair[0])} and {excerpt(pair[1])} in {self._name!r} were read as one "
                f"number; if they are codes, write C({self._name})"
            )
            return replace(found, notes=(*found.notes, note))
        return found

    def _label_notes(self) -> Iterable[str]:
        """Yield notes on signs that a column was not meant as labels, or has one too many."""
        if self._dates.stray is not None:
            yield (
                f"{self._name!r} holds dates but also {excerpt(self._dates.stray)}, so it was "
                "read as labels; correct or empty such cells"
            )
        labels = one_spelling(pa.array(self._distinct or (), pa.string())).to_pylist()
        if pair := lookalikes(labels):
            yield (
                f"{excerpt(pair[0])} and {excerpt(pair[1])} in {self._name!r} are different "
                "labels; spell them alike if they are one"
            )

    def _missing_labels(self) -> set[str]:
        """Return the words that mean a missing value in this column of labels."""
        if self._filled and ("answer" in self._shapes or self._numbers.possible):
            return self._missing - self._use.known
        missing = self._missing & spellings.MISSING
        if "code" in self._shapes and self._two_letters:
            missing.discard("NA")  # Namibia, or North America.
        if self._plus:
            missing -= {"-", "--", "---"}
        return missing - self._use.known


class _Numbers:
    """Tracks the decimal marks and units under which every cell so far is a number."""

    def __init__(self, options: ReadOptions) -> None:
        stated = options.decimal or _OTHER.get(options.thousands or "")
        # The decimal marks under which every cell is a number, and under which an integer.
        self.marks = {stated} if stated else {".", ","}
        self._integer = set(self.marks)
        self.units: set[str] = set()
        self._with_mark: str | None = None  # a cell with a point or a comma
        self._digits = True  # whether all cells are bare digits
        self._unitless = False  # whether a cell other than 0 has no unit

    @property
    def possible(self) -> bool:
        # Identifiers too long for an integer would run together as floats.
        if not self.marks or (self._digits and not self._integer):
            return False
        # Two currencies are not one scale, and beside 5% a bare 3 could be either 3% or 300%.
        return len(self.units) < 2 and not ("%" in self.units and self._unitless)

    def add_plain(self, cells: pa.Array, numbers: pa.Array) -> None:
        self._unitless = self._unitless or not _all(cells, _ZERO)
        if numbers.type != pa.int64():
            self._integer.discard(".")
            self._narrow(cells, self.marks - {"."})

    def add(self, cells: pa.Array) -> None:
        if not self.marks:
            return
        if "." in self.marks and (numbers := _as_numbers(cells)) is not None:
            self.add_plain(cells, numbers)
            return
        if not all(map(_may_be_number, cells[:PROBE].to_pylist())):
            self.marks.clear()
            return
        is_amount = pc.match_substring_regex(cells, spellings.AMOUNT)
        amounts, bare = cells.filter(is_amount), cells.filter(pc.invert(is_amount))
        units = pc.extract_regex(amounts, f"(?P<unit>{spellings.UNIT})").field("unit")
        self.units.update(units.unique().to_pylist())
        self._unitless = self._unitless or not _all(bare, _ZERO)
        self._narrow(pa.concat_arrays([bare, strip_units(amounts)]), set(self.marks))

    def _narrow(self, cells: pa.Array, marks: set[str]) -> None:
        """Rule out those of ``marks`` under which some cell is no number, or no integer."""
        self._digits = self._digits and _all(cells, r"^[-+]?\d+$")
        for mark in marks:
            if not _all(cells, spellings.NUMBER[mark]):
                self.marks.discard(mark)
            elif mark in self._integer and try_cast(standardise(cells, mark), pa.int64()) is None:
                self._integer.discard(mark)
        if len(self.marks) == 2 and self._with_mark is None:
            self._with_mark = _first(cells, "[.,]")

    def settle(self, name: str, file: FileContext, plain: bool) -> ColumnType:
        unit = next(iter(self.units), "")
        decimal, notes = self._decimal(name, file, unit), []
        if self._with_mark and len(self.marks) == 2 and decimal not in self._with_mark:
            notes.append(
                f"{excerpt(self._with_mark)} in {name!r} was read as thousands, since the file "
                f"seems to use the decimal mark {decimal!r}"
            )
        if unit == "%":
            notes.append(f"the percentages in {name!r} were read as fractions, so 5% is 0.05")
        elif unit:
            notes.append(f"{name!r} was read as amounts in {unit}")
        kind = pa.int64() if decimal in self._integer and unit != "%" else pa.float64()
        plain = plain and decimal == "."
        return ColumnType(kind, decimal=decimal, unit=unit, plain=plain, notes=tuple(notes))

    def _decimal(self, name: str, file: FileContext, unit: str) -> str:
        """Choose the decimal mark; if the column fits both, the rest of the file decides."""
        if len(self.marks) == 1 or self._with_mark is None:
            return "." if "." in self.marks else ","
        marks = set(file.decimal_marks)
        if (file.point_by_default and "." in self._with_mark) or unit in _POINT_UNITS:
            marks.add(".")
        if len(marks) == 1:
            return marks.pop()
        mark = "." if "." in self._with_mark else ","
        raise DataError(
            f"{name!r} in {file.where} holds {excerpt(self._with_mark)}, where {mark!r} may mark "
            f"decimals or thousands; set {how_to_set('decimal', mark)} for decimals, or "
            f"{how_to_set('thousands', mark)} for thousands"
        )


class _Dates:
    """Tracks the orders of day and month under which every cell so far is a date."""

    def __init__(self, options: ReadOptions) -> None:
        # The values of day_first under which every cell is a date, and the first of a month.
        self.orders = {True, False} if options.day_first is None else {options.day_first}
        self._monthly = set(self.orders)
        # A cell that is no date, among dates.
        self.stray: str | None = None
        # A cell that is a different date under each order.
        self._either_order: str | None = None
        self._seen = self._zoned = self._short_year = False
        self._months: set[int] = set()

    @property
    def ambiguous(self) -> bool:
        return len(self.orders) == 2 and self._either_order is not None and not self._is_monthly

    @property
    def _is_monthly(self) -> bool:
        """Whether one order gives the first of four or more months, not days of January."""
        return len(self._monthly) == 1 and len(self._months) >= 4

    def add(self, cells: pa.Array) -> None:
        """Rule out the orders of day and month that these cells do not fit."""
        if not self.orders:
            return
        probe = cells[:PROBE]
        if _first(probe, r"\d\D+\d") is None or all(
            2 * dates.parse_dates(probe, order).null_count > len(probe) + 1 for order in self.orders
        ):
            self.stray = cells[0].as_py() if self._seen else None
            self.orders.clear()
            return
        if _first(cells, dates.OPEN_ORDER) is None:
            parsed = dict.fromkeys(self.orders, dates.parse_dates(cells, True))
        else:
            parsed = {order: dates.parse_dates(cells, order) for order in self.orders}
        self.orders = {order for order, stamps in parsed.items() if not stamps.null_count}
        if not self.orders:
            best = min(parsed.values(), key=lambda stamps: stamps.null_count)
            if self._seen or best.null_count < len(best):
                self.stray = cells.filter(best.is_null())[0].as_py()
            return
        self._seen = True
        self._monthly &= {o for o in self.orders if pc.max(pc.day(parsed[o])).as_py() == 1}
        for order in self._monthly:
            self._months.update(pc.month(parsed[order]).unique().to_pylist())
        if len(self.orders) == 2 and self._either_order is None:
            self._either_order = _first(cells.filter(pc.not_equal(parsed[True], parsed[False])), "")
        self._zoned = self._zoned or _first(cells, dates.ZONED) is not None
        self._short_year = self._short_year or _first(cells, dates.SHORT_YEAR) is not None

    def settle(self, name: str, where: str) -> ColumnType:
        """Return the column's type, or raise `DataError` if both orders still fit."""
        if self.ambiguous:
            raise DataError(
                f"{name!r} in {where} holds dates such as {excerpt(self._either_order)}, where "
                f"the day or the month may come first; set {how_to_set('day_first', True)} for the "
                f"day, or {how_to_set('day_first', False)} for the month"
            )
        orders, notes = self.orders, []
        if len(orders) == 2 and self._either_order is not None:
            orders = self._monthly
            notes.append(
                f"dates such as {excerpt(self._either_order)} in {name!r} were read as the first "
                "of a month; set day_first if they are not"
            )
        if self._short_year:
            first = dates.FIRST_SHORT_YEAR
            notes.append(f"two-digit years in {name!r} were read as {first} to {first + 99}")
        kind = pa.timestamp(dates.TIMESTAMP.unit, "UTC" if self._zoned else None)
        return ColumnType(kind, day_first=max(orders), notes=tuple(notes))


def decimal_marks(rows: Iterable[Sequence[str]]) -> set[str]:
    """Return the decimal marks that some numeric column of these rows can only be read with."""
    found = set()
    forms = {mark: re.compile(form) for mark, form in spellings.NUMBER.items()}
    for column in islice(zip_longest(*rows, fillvalue=""), SAMPLE_COLUMNS):
        cells = [spellings.without_unit(c) for c in set(column) if not spellings.is_missing(c)]
        marks = [mark for mark, form in forms.items() if all(map(form.match, cells))]
        if len(marks) == 1:
            found.add(marks[0])
    return found


def _may_be_number(cell: str) -> bool:
    return spellings.is_number(cell) or spellings.without_unit(cell) == "-"


def _as_numbers(cells: pa.Array) -> pa.Array | None:
    integers = try_cast(cells, pa.int64())
    return try_cast(cells, pa.float64()) if integers is None else integers


def _all(cells: pa.Array, pattern: str) -> bool:
    parts = (cells[:PROBE], cells)
    return all(pc.all(pc.match_substring_regex(p, pattern), min_count=0).as_py() for p in parts)


def _first(cells: pa.Array, pattern: str) -> str | None:
    found = cells.filter(pc.match_substring_regex(cells, pattern))
    return found[0].as_py() if len(found) else None


def _either(words: Sequence[str]) -> str:
    return " or ".join(map(repr, words))
