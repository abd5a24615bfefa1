"""Numbering labels alike in every chunk and on every rank."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.group import Group
from torch_semiparam.data.columns.types import scalar
from torch_semiparam.errors import DataError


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
        labels = pd.Index(found.to_numpy() if order is None else list(found), tupleize_cols=False)
        if labels.hasnans:  # Arrow and nullable floats tell NaN from null.
            codes = np.where(np.append(labels.isna(), True)[codes], -1, codes)
        return cls(codes, labels, order)

    def has_digits(self) -> bool:
        return any(re.search(r"\d", str(label)) for label in self.labels)


class Codebook:
    """Gives each label a number when it is first seen."""

    def __init__(self) -> None:
        self.labels = pd.Index([])
        self.order: dict[Any, None] = {}

    def number(self, column: Coded) -> np.ndarray:
        """The numbers of a column's rows; those of its gaps mean nothing."""
        if column.order is not None and len(column.order) <= 100_000:
            self.order.update(dict.fromkeys(column.order))
        if not len(self.labels):
            self.labels = column.labels
            return column.codes
        return np.append(self._add(column.labels), 0)[column.codes]

    def _add(self, labels: pd.Index) -> np.ndarray:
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
        """The book of all ranks, and the number there of each label here."""
        if group.size == 1:
            return self, torch.arange(len(self.labels))
        pooled = Codebook()
        for book in group.gather(self):
            pooled._add(book.labels)
            pooled.order.update(book.order)
        return pooled, torch.from_numpy(pooled.labels.get_indexer(self.labels)).long()

    def sorted(self) -> list[Any]:
        """The labels in formulaic's order: that of their dtype, or else ascending."""
        labels = self.labels.dropna().tolist()
        position = {label: place for place, label in enumerate(self.order)}
        try:
            labels.sort(key=(lambda x: position.get(x, len(position))) if position else None)
        except TypeError:
            labels.sort(key=lambda label: (isinstance(label, str), str(label)))
        return list(dict.fromkeys(map(scalar, labels)))


def positions(labels: pd.Index, levels: list[Any]) -> np.ndarray:
    """The place of each label among ``levels``, or -1."""
    place = {level: position for position, level in enumerate(levels)}
    return np.array([place.get(scalar(label), -1) for label in labels], dtype=np.int64)
