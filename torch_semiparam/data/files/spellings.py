"""How people write numbers, missing values and labels. The patterns suit `re` and Arrow."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

_GAP = "[ \xa0\u202f\u2009'’]"
Pair = tuple[str, str]

# What a word processor makes of quotes and dashes.
_TYPOGRAPHY = str.maketrans("‘’“”–—‐", "''\"\"---")


def _number(decimal: str, group: str) -> str:
    # Groups of two are the Indian style, as in 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:\d+|{grouped}|[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+)(?:{decimal}\d*)?|{decimal}\d+"
    signed = rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf|infinity))"
    # Accounts write a negative amount as 12- or (12).
    return rf"^(?:{signed}|(?:{digits})-|\((?:{digits})\))$"


# By decimal mark: the pattern of a number, and that of the marks between its groups of digits.
NUMBER = {".": _number(r"\.", ","), ",": _number(",", r"\.")}
GROUPING = {".": f",|{_GAP}", ",": rf"\.|{_GAP}"}

# A currency or a per cent sign, before or after its number.
UNIT = (
    r"%|(?:US|AU?|CA?|NZ|HK|MX|R|S)?\$|[€£¥￥₹₩₽₺₪₫₱₦฿]|kr\.?|zł|Kč|Rs\.?"
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|BRL|SEK|NOK|DKK|PLN"
)
_SPACE = "[ \xa0\u202f]*"
_FIGURE = rf"[-+−(]?[.,]?\d(?:(?:[\d.,]|{_GAP})*\d)?"
AMOUNT = (
    rf"^(?:[-+−(]?{_SPACE}(?:{UNIT}){_SPACE}(?:{_FIGURE}|-)|{_FIGURE}\)?{_SPACE}(?:{UNIT}))[-)]?$"
)
SPACED_UNIT = f"{_SPACE}(?:{UNIT}){_SPACE}"

# Missing in every column, when spelled exactly so: Nan is a province and Na an element.
MISSING = frozenset(
    {"", ".", "..", "...", "?", "NA", "N/A", "n/a", "N.A.", "n.a.", "NaN", "nan", "NaT", "<NA>"}
    | {"NULL", "null", "(null)", "\\N", "-", "--", "---", "–", "—", "#N/A", "#NA", "#NULL!"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NV"}
)
# Missing among numbers and yes/no answers, in any case; among other labels these may be real.
MAYBE_MISSING = frozenset(
    {word.lower() for word in MISSING}
    | {"none", "missing", "nil", "n.a", "-nan", "(blank)"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)

_ANY_NUMBER = re.compile(f"{NUMBER['.']}|{NUMBER[',']}")
_AMOUNT = re.compile(AMOUNT)
_EXCERPT = 60


def without_unit(cell: str) -> str:
    return re.sub(SPACED_UNIT, "", cell) if _AMOUNT.match(cell) else cell


def is_number(cell: str) -> bool:
    """Return whether a cell is a number or an amount, under either decimal mark."""
    return bool(_ANY_NUMBER.match(cell) or _ANY_NUMBER.match(without_unit(cell)))


def is_missing(cell: str) -> bool:
    return cell.lower() in MAYBE_MISSING


def excerpt(cell: object) -> str:
    """Quote a cell for a message, cutting it short if it is long."""
    if isinstance(cell, str):
        return repr(cell[:_EXCERPT]) + "..." * (len(cell) > _EXCERPT)
    text = repr(cell)
    return text[:_EXCERPT] + "..." * (len(text) > _EXCERPT)


def excerpts(cells: Iterable[object], most: int) -> str:
    """Return the first cells of a row, for a message."""
    return f"[{', '.join(map(excerpt, islice(cells, most)))}]"


def one_spelling(cells: pa.Array) -> pa.Array:
    """Normalise spaces and accents, so that labels that look the same are one level."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    labels = cells.unique().drop_null()
    same = [unicodedata.normalize("NFC", text).replace("\xa0", " ") for text in labels.to_pylist()]
    return pc.take(pa.array(same, pa.string()), pc.index_in(cells, labels))


def merging_codes(spellings: Collection[str], quoted: bool = False) -> Pair | None:
    """Find two codes that are one number, such as 10.1 and 10.10, or 01 and 001."""
    # Only padding with zeros, or an exponent as in 1E3, spells one number in two ways.
    if not any(code.startswith("0") or not code.isdigit() for code in spellings):
        return None
    if not quoted and all(re.fullmatch(r"-?\d+(\.0+)?", code) for code in spellings):
        # Programs write 1 as 1.0 where a column has gaps.
        spellings = {code.partition(".")[0] for code in spellings}
    return _first_clash((_value(code), code) for code in sorted(spellings) if not _is_minus_0(code))


def kept_apart(column: str, codes: Pair) -> str:
    return (
        f"{column!r} was read as labels, so that {excerpt(codes[0])} and {excerpt(codes[1])} stay "
        "apart; write them alike if they are one value"
    )


def lookalikes(labels: Iterable[str]) -> Pair | None:
    """Find two labels that differ only in letter case, spacing or style of punctuation."""
    # Short codes, such as genotypes, differ in case on purpose.
    return _first_clash(
        (" ".join(label.translate(_TYPOGRAPHY).casefold().split()), label)
        for label in sorted(set(labels))
        if len(label) > 2
    )


def _value(code: str) -> int | float | str:
    try:
        return int(code) if code.lstrip("-").isdigit() else float(code.replace(",", "."))
    except ValueError:
        return code


def _is_minus_0(code: str) -> bool:
    """Return whether this is the -0 that rounding leaves, which is no code."""
    return code.startswith("-") and _value(code) == 0


def _first_clash(keyed: Iterable[tuple[object, str]]) -> Pair | None:
    first: dict[object, str] = {}
    for key, label in keyed:
        if first.setdefault(key, label) != label:
            return first[key], label
    return None
