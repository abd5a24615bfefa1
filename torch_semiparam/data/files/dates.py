"""Dates and times as people and programs write them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], str(number), f"{number:02}")
} | {"sept": 9}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)"
_MONTH = r"(?P<month>\d\d?)"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>[12]\d{3}|9999)"
_ANY_YEAR = r"(?P<year>[12]\d{3}|9999|\d\d)"
_TIME = (
    r"(?:[t ,:]+(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r"[ \x{202f}]?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<zone>[-+]\d\d):?(?P<rest>\d\d)?)?)?"
)
_PLAIN = [
    rf"{_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}[.日]?",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    rf"{_DAY}(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/, ]*{_ANY_YEAR}",
    rf"{_NAME}[-/ ]{_DAY}(?:st|nd|rd|th)?[-/, ]+{_ANY_YEAR}",
    rf"{_DAY}\. ?{_MONTH}\. ?{_YEAR}",
]
# By whether the day comes first. A short year needs slashes, since 10.11.12 may be a code.
_ORDERED = {
    True: [rf"{_DAY}/{_MONTH}/{_ANY_YEAR}", rf"{_DAY}-{_MONTH}-{_YEAR}"],
    False: [rf"{_MONTH}/{_DAY}/{_ANY_YEAR}", rf"{_MONTH}-{_DAY}-{_YEAR}"],
}

TIMESTAMP = pa.timestamp("us")
OPEN_ORDER = r"\b\d\d?(?:/\d\d?/\d\d|-\d\d?-\d{4})"
SHORT_YEAR = r"^\d\d?(?:/\d\d?/|[-/. ]*[A-Za-z]+[-/, ]*)\d\d(?:$|[ :])"
ZONED = r"(?i):\d\d[.\d]* ?(?:[ap]m ?)?(?:z|utc|gmt|[-+]\d\d:?(?:\d\d)?)+$"
# As in POSIX strptime.
FIRST_SHORT_YEAR = 1969


def parse_dates(cells: pa.Array, day_first: bool) -> pa.Array:
    """Parse cells as timestamps, in UTC where they give a zone, and null if they are none."""
    if pc.all(pc.match_substring_regex(cells, rf"^{_YEAR}-\d\d-\d\d(?:$|.\d\d:)")).as_py():
        try:
            return cells.cast(TIMESTAMP)
        except pa.ArrowInvalid:
            pass
    distinct = cells.unique().drop_null()
    texts = pc.utf8_lower(distinct)
    stamps = np.full(len(texts), np.datetime64("NaT", "us"))
    for shape in _ORDERED[day_first] + _PLAIN:
        left = np.flatnonzero(np.isnat(stamps))
        parts = pc.extract_regex(texts.take(left), f"^{_WEEKDAY}{shape}{_TIME}$")
        if parts.null_count < len(parts):
            matched = parts.is_valid().to_numpy(zero_copy_only=False)
            stamps[left[matched]] = _compose(parts.drop_null())
    return pa.array(stamps, TIMESTAMP, from_pandas=True).take(pc.index_in(cells, distinct))


def _compose(parts: pa.StructArray) -> np.ndarray:
    """Build timestamps from their fields, with NaT for a date such as 31 April."""

    def number(field: str) -> np.ndarray:
        text = parts.field(field)
        return pc.if_else(pc.equal(text, ""), "0", text).cast(pa.float64()).to_numpy()

    year, day, hour = (number(field).astype(np.int64) for field in ("year", "day", "hour"))
    year = np.where(year < 100, FIRST_SHORT_YEAR + (year - FIRST_SHORT_YEAR) % 100, year)
    spelling = pc.index_in(parts.field("month"), pa.array(list(_MONTH_NUMBERS))).fill_null(-1)
    month = np.array([*_MONTH_NUMBERS.values(), 0])[spelling.to_numpy()]
    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    date = first.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid = (month > 0) & (date.astype("datetime64[M]") == first) & (hour < 24)

    half = parts.field("half").to_numpy(zero_copy_only=False)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    offset = 60 * number("zone") + np.copysign(number("rest"), number("zone"))
    seconds = 60 * (60 * hour + number("minute") - offset) + number("second")
    stamps = date + np.round(1e6 * seconds).astype("timedelta64[us]")
    return np.where(valid, stamps, np.datetime64("NaT", "us"))
