"""What a fit remembers of a column, so that new rows are read alike in whatever type they come."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from torch_semiparam.data.columns.levels import Coded, Levels
from torch_semiparam.data.columns.types import is_number, is_text, numbers, scalar
from torch_semiparam.data.files.dates import ZONED, parse_dates
from torch_semiparam.errors import DataError, listing


def codes_of(name: str) -> str:
    """Return a frame's key for the numbers behind a column that is held as value labels."""
    return f"{name}\0codes"


def labels_of(name: str) -> str:
    """Return a frame's key for the value labels of a column that is held as numbers."""
    return f"{name}\0labels"


@dataclass(frozen=True)
class ColumnKind:
    """A column of dates, of pandas categories, or with value labels from Stata or SPSS.

    Attributes:
        date: the dtype of dates.
        labels: the categories, in their order; ``ordered`` says that they may be compared.
        codes: the number behind each of the labels.
        number: whether the labelled column, on its own, stands for these numbers.
        both: whether the formula also needs it the other way.
    """

    date: str | None = None
    labels: list[Any] = field(default_factory=list)
    ordered: bool = False
    codes: list[float] = field(default_factory=list)
    number: bool = False
    both: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> ColumnKind:
        if column.dtype.kind == "M":
            return cls(date=str(_numpy_dates(column).dtype))
        return cls(labels=_categories(column), ordered=bool(column.cat.ordered))

    def views(
        self, name: str, column: pd.Series, codes: Mapping[str, float]
    ) -> dict[str, pd.Series]:
        """Convert ``column`` to its forms in the fit, by key; ``codes`` are its own file's."""
        if self.date is not None:
            return {name: self._dates(name, column)}
        if not self.codes:
            return {name: self._categorical(name, column)}
        views = {}
        if self.number or self.both:
            known = dict(zip(self.labels, self.codes, strict=True)) | dict(codes)
            views[name if self.number else codes_of(name)] = as_codes(name, column, known)
        if self.both or not self.number:
            views[labels_of(name) if self.number else name] = self._labelled(name, column)
        return views

    def _dates(self, name: str, column: pd.Series) -> pd.Series:
        dates, dtype = as_dates(column), types.pandas_dtype(self.date)
        if dates is None:
            raise DataError(
                f"{name!r} held dates in fitting, but does not here; write them as 2020-12-31, or "
                "convert them with pd.to_datetime"
            )
        if (zone := getattr(dtype, "tz", None)) is None or dates.dt.tz is None:
            dates = dates.dt.tz_localize(zone)
        return dates.astype(dtype)

    def _labelled(self, name: str, column: pd.Series) -> pd.Series:
        if is_number(column):
            label = dict(zip(self.codes, self.labels, strict=True))
            coded = Coded.of(column)
            texts = np.array([*(label.get(code, str(code)) for code in coded.labels), None])
            column = pd.Series(texts[coded.codes], column.index, dtype=object)
        return self._categorical(name, column)

    def _categorical(self, name: str, column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype) and _categories(column) == self.labels:
            return column.cat.as_ordered() if self.ordered else column
        coded = Coded.of(column)
        place = Levels(self.labels).positions(coded.labels)
        new = [scalar(label) for label in coded.labels[place < 0].dropna()]
        if new and self.ordered and not self.codes:
            raise DataError(
                f"{name!r} has {listing(new)}, with no place in the order that it had in fitting: "
                f"{listing(self.labels, 12)}; drop those rows, or set the cells to missing"
            )
        place[(place < 0) & coded.labels.notna()] = len(self.labels) + np.arange(len(new))
        codes = np.append(place, -1)[coded.codes]
        values = pd.Categorical.from_codes(codes, [*self.labels, *new], self.ordered)
        return pd.Series(values, column.index, name=column.name)


def as_codes(name: str, column: pd.Series, codes: Mapping[str, float]) -> pd.Series:
    """Replace value labels by their numbers; a column of numbers is left as it is."""
    if is_number(column):
        return column
    coded = Coded.of(column)
    found = pd.Series([codes.get(label, label) for label in coded.labels], dtype=object)
    values = numbers(pd.to_numeric(found, errors="coerce")).astype(np.float64)
    if unknown := coded.labels[np.isnan(values)].dropna().tolist():
        raise DataError(
            f"{name!r} is used as a number, but the number behind {listing(unknown)} is not "
            "known; give the numbers in place of the labels"
        )
    values = np.append(values, np.nan)[coded.codes]
    whole = bool((values == values.round()).all())
    return pd.Series(values.astype(np.int64) if whole else values, column.index, name=column.name)


def labels_are_numbers(codes: Mapping[str, float]) -> bool:
    """Return whether most value labels just spell their number, as with a top-coded age."""
    spelt = pd.to_numeric(pd.Series(list(codes), dtype=object), errors="coerce")
    return 2 * int((spelt == list(codes.values())).sum()) > len(codes)


def as_dates(column: pd.Series) -> pd.Series | None:
    """Convert dates of any type, or ISO text, to datetime64; return None for anything else."""
    if column.dtype.kind == "M":
        return _numpy_dates(column)
    if column.isna().all():
        return pd.Series(pd.NaT, column.index, dtype="datetime64[us]")
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        try:
            return pd.to_datetime(column.astype(object), format="ISO8601")
        except (ValueError, TypeError):
            return None
    return None


def as_value_of(column: pd.Series, value: Any) -> Any:
    """Read one value that a user gives for a column of dates, durations or booleans."""
    kind = column.dtype.kind
    if kind == "b":
        value = (
            {"true": 1, "false": 0}.get(value.lower(), value) if isinstance(value, str) else value
        )
        return bool(value) if value in (0, 1) else value
    what, example = ("dates", "2020-12-31") if kind == "M" else ("durations", "30 days")
    refusal = f"{column.name!r} holds {what}, unlike {value!r}; write one such as {example!r}"
    if isinstance(value, int | float) or (kind == "m" and re.fullmatch(r"[-+\d.]+", str(value))):
        raise DataError(refusal)  # pandas would count nanoseconds.
    if kind == "M" and isinstance(value, str):
        cell = pa.array([value.strip()])
        readings = {parse_dates(cell, day_first)[0].as_py() for day_first in (True, False)} - {None}
        if len(readings) > 1:
            raise DataError(
                f"in {value!r} for {column.name!r}, the day or the month may come first; write "
                f"{' or '.join(repr(str(date.date())) for date in sorted(readings))}"
            )
        value = readings.pop() if readings and not re.search(ZONED, value) else value
    try:
        return (pd.Timestamp if kind == "M" else pd.Timedelta)(value)
    except (TypeError, ValueError):
        raise DataError(refusal) from None


def in_time_order(column: pd.Series) -> pd.Series:
    """Return values that sort as the periods in ``column`` follow each other.

    Text is read only if its labels differ in nothing but numbers whose order of significance is
    plain: one number, a year and what follows it, or a part of a year and then the year.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories
        if column.cat.ordered or not labels.is_monotonic_increasing:  # The user has set an order.
            return column.cat.codes
        column = column.astype(labels.dtype)
    if types.infer_dtype(column) != "string":
        return column
    if (numeric := pd.to_numeric(column, errors="coerce")).notna().all():
        return numeric
    if (dates := as_dates(column)) is not None:
        return dates
    coded = Coded.of(column)
    if len({re.sub(r"\d+", "0", label) for label in coded.labels}) == 1:
        parts = np.array([list(map(int, re.findall(r"\d+", label))) for label in coded.labels]).T
        years = [bool(part.min() >= 1000 and part.max() < 3000) for part in parts]
        if years == [False, True] or len(years) == 1 or any(years[:1]):
            order = np.lexsort(parts if years == [False, True] else parts[::-1])
            return pd.Series(order.argsort()[coded.codes], column.index)
    raise DataError(
        f"{column.name!r} holds text whose order in time is not plain, such as "
        f"{listing(coded.labels, 3)}; give it as numbers, dates or an ordered pd.Categorical"
    )


def _numpy_dates(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return pd.to_datetime(column.astype(object))
    return column


def _categories(column: pd.Series) -> list[Any]:
    return Levels.of(column.cat.categories)[:]
