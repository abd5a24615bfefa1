"""Finds a table among the titles and notes around it. Rows are lists of trimmed cells."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, zip_longest
from statistics import median_high

from torch_semiparam.data.files.options import ReadOptions, how_to_set
from torch_semiparam.data.files.spellings import excerpt, excerpts, is_missing, is_number
from torch_semiparam.errors import DataError

Row = Sequence[str]

SAMPLE_ROWS = 200
# More columns than this would slow the search for the header, and add nothing to it.
SAMPLE_COLUMNS = 500
_HEADER_ROWS = 10
_DATE = re.compile(r"\d+([-/.])\d+\1\d+")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|totale|totaal|mean|average):?")
_SUBTOTAL = re.compile(
    r"(?i:(grand |sub[- ]?)?totals?|summe|(ins)?gesamt|totale|totaal):?"
    r"|(Total|TOTAL|Subtotal),?( \S+){1,3}|(\S+ ){1,3}(Total|TOTAL)"
)
_RULE = re.compile(r"[-=_*]{3,}")


def locate_table(rows: Sequence[Row], where: str, header_row: int | None) -> tuple[int, int]:
    """Find the header's first row and its last, which may give units or questions."""
    # Qualtrics writes the names, the questions, and then an identifier for each column.
    ids = next((i for i, row in enumerate(rows[:_HEADER_ROWS]) if _is_import_ids(row)), None)
    if header_row is None:
        header = _find_header(rows, where) if ids is None else max(ids - 2, 0)
    elif (header := header_row - 1) >= len(rows) or not any(rows[header]):
        raise DataError(f"header_row is {header_row}, but that row of {where} is empty")
    if ids is not None and ids >= header:
        return header, ids
    below = [i for i in range(header + 1, len(rows)) if any(rows[i])]
    return header, below[0] if _starts_with_units([rows[i] for i in below]) else header


def _is_import_ids(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(bool(re.match(r"""\{ ?["']ImportId["']""", c)) for c in cells) > len(cells)


def _find_header(rows: Sequence[Row], where: str) -> int:
    """Find the header: the fullest row of words above the first rows of numbers."""
    filled = {i: count for i, row in enumerate(rows) if (count := _filled(row))}
    if not filled:
        raise DataError(f"{where} is empty")
    typical = median_high(filled.values())
    wide = [i for i, count in filled.items() if 2 * count > typical]
    numeric = _numeric_columns([rows[i] for i in wide[1:]])
    is_data = [_numbers(rows[i], numeric) > 0 for i in wide]
    # Three in a row, because a line such as "Year:, 2020" also holds a number.
    start = next((k for k in range(len(wide)) if all(is_data[k : k + 3])), 1)
    words = [wide[k] for k in range(start) if not is_data[k]]
    if not words:
        first = rows[wide[0]]
        if all(is_number(cell) or is_missing(cell) for cell in first):
            raise DataError(
                f"{where} has no column names: its first row is {excerpts(first, 5)}; add a "
                f"header, or set {how_to_set('header_row', wide[0] + 1)} if these are the names"
            )
        return wide[0]
    length = median_high(len(rows[i]) for i in wide)

    def merit(i: int) -> tuple[bool, int, bool, bool]:
        row = rows[i]
        names = sum(not is_missing(cell) for cell in set(row[: length + 1]))
        joined = i + 1 in filled
        return abs(len(row) - length) <= 1, names, not row[0].startswith("#"), joined

    return max(words, key=merit)


def _starts_with_units(body: Sequence[Row]) -> bool:
    """Return whether the first row below the header gives units, such as "kg"."""
    numeric = _numeric_columns(body[1:], _is_number_or_date)
    cells = [body[0][j] for j in numeric if j < len(body[0])]
    if any(map(_is_number_or_date, cells)):
        return False
    # A single word may be a stray in a real row, which must be reported instead.
    return sum(not is_missing(cell) or cell == "-" for cell in cells) > 1


def count_footer(tail: Sequence[Row], body: Sequence[Row], width: int) -> int:
    """Count the last rows that are blank, notes or totals, given the table's first rows."""
    numeric = _numeric_columns([row for row in body if 2 * _filled(row) > width] or body)
    # A sparse row that repeats the table's labels is a row with missing values.
    labels = {pair for row in (*body, *tail) if _numbers(row, numeric) for pair in enumerate(row)}
    count = 0
    for row in reversed(tail):
        familiar = any(cell and (j, cell) in labels for j, cell in enumerate(row))
        note = _is_note(row, numeric, width) and not (familiar and not _has_caption(row))
        if _filled(row) and not (note or _is_total(row, body, tail)):
            break
        count += 1
    return count


def column_names(header: Row) -> list[str]:
    """Tidy the names' spaces and accents, and name a blank one after its position."""
    names = (unicodedata.normalize("NFC", " ".join(cell.split())) for cell in header)
    return [name or f"column_{i + 1}" for i, name in enumerate(names)]


def describe_skipped(rows: Sequence[Row], side: str, where: str) -> list[str]:
    texts = [" ".join(cell for cell in row if cell) for row in rows if _filled(row)]
    if not texts:
        return []
    count = "1 row" if len(texts) == 1 else f"{len(texts)} rows"
    return [f"skipped {count} {side} the table in {where}, starting {excerpt(texts[0])}"]


def describe_matched(count: int, options: ReadOptions, where: str) -> list[str]:
    """Return the note on the ``count`` rows that the option ``skip`` left out, if it is set."""
    return [f"skipped {count:,} rows of {where} that hold {options.skip}"] if options.skip else []


def warn_of_totals(rows: Sequence[Row], options: ReadOptions, where: str) -> list[str]:
    """Return a warning if some of the table's ``rows`` are labelled as totals of others."""
    if options.skip is not None:
        return []
    cells = {cell for row in rows for cell in row[:SAMPLE_COLUMNS]}
    for label in sorted(filter(_SUBTOTAL.fullmatch, cells), key=lambda cell: (len(cell), cell)):
        # What most rows say, as "Total population" may, is no sum of the others.
        if 2 * sum(label in row for row in rows) <= len(rows):
            pattern = re.sub(r"^.+(?= (?:Total|TOTAL)$)", "*", label)
            return [
                f"{where} has rows marked {excerpt(label)}, which are used like any other; if they "
                f"add up other rows, set {how_to_set('skip', pattern)}; if not, set skip to []"
            ]
    return []


def without_marks(rows: Iterable[Row], options: ReadOptions) -> list[list[str]]:
    """Return the rows with the cells that the user calls missing written as ``NA``."""
    marks = set(options.missing or ())
    return [["NA" if cell in marks else cell for cell in row] for row in rows]


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _numeric_columns(rows: Sequence[Row], is_value: Callable[[str], bool] = is_number) -> list[int]:
    return [
        j
        for j, column in enumerate(islice(zip_longest(*rows, fillvalue=""), SAMPLE_COLUMNS))
        if (numbers := sum(map(is_value, column)))
        and 2 * numbers >= sum(not is_missing(cell) for cell in column)
    ]


def _is_number_or_date(cell: str) -> bool:
    return is_number(cell) or _DATE.match(cell) is not None


def _numbers(row: Row, numeric: Sequence[int]) -> int:
    return sum(is_number(row[j]) for j in numeric if j < len(row))


def _is_note(row: Row, numeric: Sequence[int], width: int) -> bool:
    """Return whether a row is a rule, a caption, or text that does not fit the columns."""
    if width > 1 and _filled(row) == 1 and _RULE.fullmatch(row[0]):
        return True
    if all(map(is_missing, row)) or width == 1:
        return False
    sparse = 2 * _filled(row) <= width
    if _has_caption(row) and (sparse or len(row) != width):
        return True
    if _numbers(row, numeric):
        return False
    # Without a numeric column, a sparse row cannot be told from a row with missing values.
    return len(row) != width or (sparse and bool(numeric))


def _has_caption(row: Row) -> bool:
    return next((cell for cell in row if cell), "").endswith(":")


def _is_total(row: Row, body: Sequence[Row], tail: Sequence[Row]) -> bool:
    j, label = next((j, cell) for j, cell in enumerate(row) if cell)
    if not _TOTAL.fullmatch(label):
        return False
    # A word that recurs in its column is a level, such as "average" among grades.
    return all(sum(label in other[j : j + 1] for other in rows) <= 1 for rows in (body, tail))
