"""Coding an ordered outcome: its categories, or a grid of thresholds for a count or an amount.

A row's outcome becomes its category's *score*: the share of the rows below the category plus half
of those in it, stretched to run from 0 to 1. Only the outcome's order enters, so y and its
logarithm give the same scores.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import scalar
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing
from torch_semiparam.inference.ordered import MOST_WITH_ERRORS

MOST_CATEGORIES = MOST_WITH_ERRORS  # numbers with more values are cut at a grid of thresholds
_MOST_THRESHOLDS = 56  # of a grid; the links' time grows with the cube of their number
_MOST_VALUES = 4096  # that stand for an amount's distribution


@dataclass(frozen=True)
class Categories:
    """The categories of an ordered outcome, as JSON can hold them.

    Attributes:
        labels: in order. On a grid of thresholds, each category's greatest value.
        shares: the share of the rows in each category or below it.
        values: for numbers, the distinct ones, or some that stand for them; ``below`` has their
            shares likewise, and ``means`` each category's mean. None for labels.
    """

    labels: list[Any]
    shares: list[float]
    values: list[float] | None = None
    below: list[float] | None = None
    means: list[float] | None = None

    @property
    def scores(self) -> np.ndarray:
        middles = np.convolve([0, *self.shares], [0.5, 0.5], "valid")
        return (middles - middles[0]) / (middles[-1] - middles[0])

    @property
    def is_grid(self) -> bool:
        """Whether a category holds a range of values."""
        return self.values is not None and len(self.values) > len(self.labels)

    def numbers(self, outcome: pd.Series) -> np.ndarray:
        """Return each row's category, counted from 0; −1 where it has none."""
        if self.values is None:
            return pd.Index(map(str, self.labels)).get_indexer(outcome.astype(str))
        numbers = pd.to_numeric(outcome.astype(object), errors="coerce")
        values = numbers.to_numpy(float, na_value=np.nan)
        return np.where(np.isnan(values), -1, np.searchsorted(self.labels[:-1], values))


def code_ordered(
    rows: EditableRows, roles: Roles, wanted: str | None, positive: Any
) -> Categories | None:
    """Replace the outcome by its scores if it is ordered, and return its categories.

    Args:
        wanted: ``"ordered"``; ``"auto"``, which takes an ordered categorical of over two values,
            unless it has a file's value labels; or None.
    """
    declared = roles.order is not None and not roles.codes
    plain = positive is None and not (roles.exposure or roles.trials)
    if wanted != "ordered" and not (wanted == "auto" and declared and plain):
        return None
    if not plain:
        raise DataError(
            "an ordered outcome cannot be combined with positive=, exposure= or trials="
        )
    book = roles.labels.labels
    if roles.labelled:
        order = _order_of_labels(roles)
        ranks = torch.from_numpy(order.get_indexer(book)).double()
    elif declared and not (order := pd.Index(pd.to_numeric(roles.order))).is_monotonic_increasing:
        raise DataError(
            f"the categories of {roles.outcome!r} are numbers, but not in their own order; give "
            "them names, or recode them"
        )

    def ranked(y: torch.Tensor) -> torch.Tensor:
        return ranks.to(y)[y.long()] if roles.labelled else y

    values, weights = _distribution(rows, ranked)
    if len(values) <= 2 and wanted == "auto":
        return None
    if len(values) < 2:
        raise DataError(
            f"the outcome {roles.outcome!r} is constant, so there is nothing to explain"
        )
    below, last = weights.cumsum() / weights.sum(), np.arange(len(values))
    if roles.labelled:
        if len(values) > _MOST_THRESHOLDS + 1:
            raise DataError(
                f"{roles.outcome!r} has {len(values):,} categories; merge some, or number them"
            )
        found = Categories([_plain(order[int(rank)]) for rank in values], below.tolist())
    else:
        if len(values) > MOST_CATEGORIES:
            count = int(np.clip(1.5 * rows.nobs ** (1 / 3), 4, _MOST_THRESHOLDS))
            wanted_shares = np.arange(1, count + 1) / (count + 1) - 1e-12
            last = np.unique([*below.searchsorted(wanted_shares), len(values) - 1])
            last = last if len(last) > 1 else np.array([len(values) - 2, len(values) - 1])
        starts = np.r_[0, last[:-1] + 1]
        means = np.add.reduceat(values * weights, starts) / np.add.reduceat(weights, starts)
        labels = [int(value) if value.is_integer() else value for value in values[last].tolist()]
        found = Categories(
            labels, below[last].tolist(), values.tolist(), below.tolist(), means.tolist()
        )
    scores, cuts = torch.from_numpy(found.scores), torch.from_numpy(values[last[:-1]])

    def scored(y: torch.Tensor) -> torch.Tensor:
        return scores.to(y.device)[torch.bucketize(ranked(y).double(), cuts.to(y.device))]

    rows.map(lambda batch: replace(batch, y=scored(batch.y)))
    rows.categories = scores
    return found


def _plain(label: Any) -> Any:
    label = scalar(label)
    return label if isinstance(label, str | int | float) else str(label)


def _order_of_labels(roles: Roles) -> pd.Index:
    seen = roles.labels.labels
    order = (
        pd.Index(sorted(roles.codes, key=roles.codes.__getitem__)) if roles.codes else roles.order
    )
    if order is None or not seen.isin(order).all():
        raise DataError(
            f"the labels of {roles.outcome!r} ({listing(seen)}) have no order; give them one, from "
            f"the lowest up, as in C({roles.outcome}, levels={seen.tolist()[:6]}) on the formula's "
            "left, or with pd.Categorical(..., ordered=True)"
        )
    return order


def _distribution(rows: EditableRows, ranked: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcome's values in order, and the weight of each, over all processes."""
    parts = [
        _tallied(ranked(b.y).cpu().numpy(), b.row_weights().cpu().numpy()) for b in rows.blocks()
    ]
    everywhere = [part for own in rows.group.gather(parts) for part in own]
    return _tallied(*map(np.concatenate, zip(*everywhere, strict=True)))


def _tallied(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the weights by value. Past `_MOST_VALUES`, merge runs of them into their greatest."""
    codes, distinct = pd.factorize(values, sort=True)
    weights = np.bincount(codes, weights)
    if len(distinct) <= _MOST_VALUES:
        return distinct, weights
    below = weights.cumsum()
    ends = below.searchsorted(np.linspace(0, below[-1], _MOST_VALUES // 2)).clip(max=len(below) - 1)
    # The value before each end is kept too, so that a common value takes no weight from below.
    last = np.unique(np.r_[ends, (ends - 1).clip(0), len(below) - 1])
    return distinct[last], np.diff(below[last], prepend=0)
