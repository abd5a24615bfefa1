"""How people write numbers and missing values. The patterns suit both `re` and Arrow."""

import re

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


def is_number(cell: str) -> bool:
    return _ANY_NUMBER.match(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in MAYBE_MISSING
