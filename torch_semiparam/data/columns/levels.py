"""Numbering labels alike in every chunk and on every rank."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.group import Group
from torch_semiparam.data.columns.types import is_text, scalar
from torch_semiparam.data.files import check_text_column
from torch_semiparam.errors import DataError

_MIDNIGHT = " 00:00:00"
_NO_LABELS = pd.Index([])
_FEW = 200  # labels, which Python sorts and looks up in less time than pandas takes to begin
_DIGIT = re.compile(r"\d")


@dataclass(frozen=True)
class Coded:
    """A column as positions in ``labels``, with -1 in its gaps."""

    codes: np.ndarray
    labels: pd.Index
    # The order that a categorical dtype gives its levels.
    order: pd.Index | None = None

    @classmethod
    def of(cls, column: pd.Series) -> Coded:
        try:
            codes, found = pd.factorize(column)
        except (TypeError, NotImplementedError):
            raise DataError(
                f"{column.name!r} holds lists or other nested values; use one label a cell"
            ) from None
        order = column.cat.categories if column.dtype == "category" else None
        plain = found.dtype in (np.int64, np.float64) or str(found.dtype) == "str"
        labels = found if plain else pd.Index(found.to_numpy(), tupleize_cols=False)
        if labels.dtype == object:
            labels = pd.Index(labels.tolist(), tupleize_cols=False)
        if labels.hasnans:  # Arrow and nullable floats tell NaN from null.
            codes = np.where(np.append(labels.isna(), True)[codes], -1, codes)
        return cls(codes, labels, order)

    def check_text(self, name: str, column: pd.Series) -> None:
        """Run `check_text_column` on the original column, unless no label has a digit."""
        if is_text(column) and any(map(_DIGIT.search, map(str, self.labels.tolist()))):
            check_text_column(name, column, (self.codes, self.labels))


class Codebook:
    """Gives each label a number when it is first seen."""

    def __init__(self) -> None:
        self.labels = self.order = _NO_LABELS

    def number(self, column: Coded) -> np.ndarray:
        """Return each row's label number, which means nothing where the row is missing."""
        if column.order is not None:
            self._extend_order(column.order)
        if not len(self.labels):
            self.labels = column.labels
            return column.codes
        return np.append(self._add(column.labels), 0)[column.codes]

    def _extend_order(self, order: pd.Index) -> None:
        if not len(self.order):
            self.order = order
        elif len(order) and not order.equals(self.order):
            self.order = self.order.append(order[self.order.get_indexer(order) < 0])

    def _add(self, labels: pd.Index) -> np.ndarray:
        """Append the labels that are new, and return the number of each of ``labels``."""
        known = self.labels.get_indexer(labels)
        new = known < 0
        known[new] = np.arange(new.sum()) + len(self.labels)
        if new.any():
            self.labels = self.labels.append(labels[new]) if len(self.labels) else labels
        if self.labels.dtype.kind in "iu" and labels.dtype.kind == "f":
            # Read whole, integers with gaps in some chunks would be floats throughout.
            self.labels = self.labels.astype(np.float64)
        return known

    def pooled(self, group: Group) -> tuple[Codebook, Tensor]:
        """Merge all ranks' books; return that, and the number there of each label here."""
        if group.size == 1:
            return self, torch.arange(len(self.labels))
        pooled = Codebook()
        for book in group.gather(self):
            pooled._add(book.labels)
            pooled._extend_order(book.order)
        return pooled, torch.from_numpy(pooled.labels.get_indexer(self.labels)).long()

    def sorted(self) -> Levels:
        """Sort the labels as formulaic does: in their dtype's order, or else ascending."""
        labels = self.labels.dropna() if self.labels.hasnans else self.labels
        if len(labels) <= _FEW and not len(self.order) and _json_type(labels):
            return Levels(sorted(labels.tolist()))
        if len(self.order):
            place = self.order.get_indexer(labels)
            labels = labels[np.where(place < 0, len(self.order), place).argsort(kind="stable")]
        else:
            try:
                labels = labels.sort_values()
            except TypeError:
                mixed = sorted(labels, key=lambda label: (isinstance(label, str), str(label)))
                labels = pd.Index(mixed, dtype=object, tupleize_cols=False)
        return Levels.of(labels) if _json_type(labels) else Levels(dict.fromkeys(Levels.of(labels)))


class Levels(list[Any]):
    """A factor's labels as JSON holds them, in the order of their numbers. Never edited."""

    @classmethod
    def of(cls, labels: pd.Index) -> Levels:
        levels = cls(labels.tolist() if _json_type(labels) else map(scalar, labels))
        if labels.dtype == np.int64:  # as `labels` would build it again, slowly
            levels.labels = labels.rename(None)
        return levels

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index(list(self), tupleize_cols=False)

    def positions(self, labels: pd.Index) -> np.ndarray:
        """Return the place of each of ``labels``, or -1."""
        if (
            len(self) + len(labels) > _FEW
            and _json_type(labels)
            and _json_type(labels) == _json_type(self.labels)
        ):
            places = self.labels.get_indexer(labels).astype(np.int64)
        else:
            places = np.array([self._places.get(scalar(x), -1) for x in labels.tolist()], np.int64)
        if (unknown := places < 0).any() and is_date(self[0] if self else None):
            # A day is the same level as text, as a date and as a timestamp.
            days = {str(label).removesuffix(_MIDNIGHT): place for place, label in enumerate(self)}
            places[unknown] = [
                days.get(str(x).removesuffix(_MIDNIGHT), -1) for x in labels[unknown]
            ]
        return places

    def texts(self, numbers: np.ndarray, before: str = "", after: str = "") -> np.ndarray:
        """Return the labels at ``numbers`` as an array of Python strings, each between two more."""
        distinct, places = np.unique(numbers, return_inverse=True)  # an interaction repeats them
        texts = [f"{before}{self[j]!s}{after}" for j in distinct.tolist()]
        return np.array(texts, dtype=object)[places]

    @cached_property
    def _places(self) -> dict[Any, int]:
        return dict(zip(self, range(len(self)), strict=True))


def is_date(level: Any) -> bool:
    return isinstance(level, str) and bool(re.match(r"\d{4}-\d\d-\d\d($|[ T]\d)", level))


def _json_type(labels: pd.Index) -> str | None:
    """Return the labels' type, if JSON holds it and pandas matches it as Python does."""
    kind = labels.inferred_type
    return kind if kind in ("integer", "floating", "string") and labels.dtype != "float32" else None
