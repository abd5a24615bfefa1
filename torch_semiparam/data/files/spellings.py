"""How people write numbers and missing values. The patterns suit both `re` and Arrow."""

import re
from collections.abc import Iterable
from itertools import islice

_GAP = "[ \xa0\u202f\u2009'’]"


def _number(decimal: str, group: str) -> str:
    # Groups of two are the Indian style, as in 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:\d+|{grouped}|[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+)(?:{decimal}\d*)?|{decimal}\d+"
    signed = rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf|infinity))"
    # Accounts write a negative amount as 12- or (12).
    return rf"^(?:{signed}|(?:{digits})-|\((?:{digits})\))$"


# Both by decimal mark.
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
    """Whether a cell is a number or an amount, under either decimal mark."""
    return bool(_ANY_NUMBER.match(cell) or _ANY_NUMBER.match(without_unit(cell)))


def is_missing(cell: str) -> bool:
    return cell.lower() in MAYBE_MISSING


def excerpt(cell: object) -> str:
    """A cell in quotes for a message; only its start, if it is long."""
    if isinstance(cell, str):
        return repr(cell[:_EXCERPT]) + "..." * (len(cell) > _EXCERPT)
    text = repr(cell)
    return text[:_EXCERPT] + "..." * (len(text) > _EXCERPT)


def excerpts(cells: Iterable[object], most: int) -> str:
    """The first cells of a row, for a message."""
    return f"[{', '.join(map(excerpt, islice(cells, most)))}]"
