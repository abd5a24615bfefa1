"""The columns beside the covariates (outcome, weights, clusters) and the count of rows lost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.group import Group
from torch_semiparam.data.columns.gaps import Gaps, pick, stack
from torch_semiparam.data.columns.levels import Codebook, Coded
from torch_semiparam.data.columns.types import (
    as_series,
    as_tensor,
    counted,
    is_number,
    is_text,
    numbers,
)
from torch_semiparam.data.files import check_text_column
from torch_semiparam.data.report import Findings
from torch_semiparam.errors import DataError

Sides = tuple[Tensor, Tensor | None, Tensor | None]


class Roles:
    """Takes in chunks. Labels of the outcome and of clusters are numbered as they come."""

    def __init__(self, outcome: str, weights: str | None, clusters: Sequence[str]) -> None:
        self.outcome, self.weights = outcome, weights
        self.clusters = {name: Codebook() for name in clusters}
        self.labels = Codebook()
        self.labelled: bool | None = None
        self.boolean = False
        # The numbers that a Stata or SPSS file keeps behind the outcome's labels.
        self.codes: dict[str, float] = {}
        self.rows_read = self.rows_kept = 0
        self._dropped: Counter[str] = Counter()
        self._missing: Counter[str] = Counter()
        self._undefined: Counter[str] = Counter()

    def add(
        self, gaps: Gaps, outcome: pd.Series, weights: pd.Series | None, ways: list[pd.Series]
    ) -> tuple[np.ndarray | None, Sides]:
        """The positions of the rows to keep, and their outcome, weights and clusters."""
        y = self._outcome(outcome)
        gaps.scan(self.outcome, y)
        clusters = [Coded.of(way) for way in ways]
        for name, way in zip(self.clusters, clusters, strict=True):
            gaps.scan(name, way)
        weight = None if weights is None else self._weights(weights, gaps)
        self._dropped["missing values"] += (missing := gaps.count)
        if weight is not None and not weight.all():
            gaps.drop(weight == 0)
            self._dropped["zero weight"] += gaps.count - missing
        kept = gaps.kept()
        self.rows_read += gaps.rows
        self.rows_kept += gaps.rows - gaps.count
        self._missing += gaps.counts
        self._undefined += gaps.undefined
        if gaps.count < gaps.rows:
            if self.labelled not in (None, isinstance(y, Coded)):
                raise self.mixed_outcome()
            self.labelled = isinstance(y, Coded)
            self.boolean = outcome.dtype.kind == "b"
        values = self.labels.number(y) if isinstance(y, Coded) else y
        codes = [b.number(way) for b, way in zip(self.clusters.values(), clusters, strict=True)]
        return kept, (
            _floats(values, kept),
            None if weight is None else _floats(weight, kept),
            torch.from_numpy(stack(codes, kept, np.int64)) if codes else None,
        )

    def mixed_outcome(self) -> DataError:
        return DataError(
            f"the outcome {self.outcome!r} is numbers in some parts of the data and text in "
            "others; write it one way throughout"
        )

    def require_rows(self) -> None:
        if not self.rows_read:
            raise DataError("the data has no rows")
        if not self.rows_kept:
            causes = [f"{name!r} is missing in {n:,}" for name, n in self._missing.most_common(4)]
            causes += [f"{name!r} is undefined in {n:,}" for name, n in self._undefined.items()]
            causes += [f"the weight is 0 in {n:,}" for n in [self._dropped["zero weight"]] if n]
            raise DataError(
                f"no rows are left of {self.rows_read:,}: {', '.join(causes)}; leave out the "
                "columns that are mostly missing"
            )

    def findings(self, group: Group) -> Findings:
        found = Findings()
        missing: Counter[str] = Counter()
        undefined: Counter[str] = Counter()
        for counts in group.gather((self._dropped, self._missing, self._undefined)):
            found.dropped_rows += counts[0]
            missing += counts[1]
            undefined += counts[2]
        if missing:
            columns = ", ".join(f"{name} ({n:,})" for name, n in sorted(missing.items()))
            found.notes.append(f"Missing values: {columns}.")
        for name, count in undefined.items():
            found.warnings.append(
                f"{name!r} is undefined in {counted(count, 'row')} with complete data, as the log "
                "of a negative number is; those rows were dropped as missing"
            )
        return found

    def _outcome(self, column: pd.Series) -> np.ndarray | Coded:
        if is_number(column):
            return numbers(column)
        coded = Coded.of(column)
        if coded.labels.dtype.kind in "mM":
            raise DataError(f"the outcome {self.outcome!r} holds times; convert them to numbers")
        values = pd.to_numeric(coded.labels, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if not np.isnan(values).any():
            return np.append(values, np.nan)[coded.codes]
        if is_text(column) and coded.has_digits():
            check_text_column(self.outcome, column)
        return coded

    def _weights(self, column: pd.Series, gaps: Gaps) -> np.ndarray:
        name = str(self.weights)
        if not is_number(column):
            if is_text(column):
                check_text_column(name, column)
            raise DataError(f"the weights {name!r} must be numbers, but are {column.dtype}")
        values = numbers(column)
        gaps.scan(name, values)
        if len(negative := np.flatnonzero(values < 0)):
            raise DataError(
                f"the weights {name!r} have {counted(len(negative), 'negative value')} (first at "
                f"row {gaps.offset + negative[0]}, counting from 0); weights must be 0 or more"
            )
        return values


def side_columns(weights: Any, cluster: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ``weights`` and ``cluster`` options by name, each a column's name or a Series."""
    if isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif getattr(cluster, "ndim", 1) == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and (len(cluster) <= 5 or np.ndim(cluster[0])):
        # A longer list of scalars is the labels themselves.
        ways = list(cluster)
    else:
        ways = [] if cluster is None else [cluster]
    if len(ways) > 2:
        raise DataError(f"cluster takes one or two columns, but was given {len(ways)}")
    defaults = ["cluster"] if len(ways) == 1 else ["cluster 1", "cluster 2"]
    clusters: dict[str, Any] = {}
    for way, default in zip(ways, defaults, strict=False):
        name, column = _named(way, default)
        clusters[default if name in clusters and not isinstance(way, str) else name] = column
    return {} if weights is None else dict([_named(weights, "weights")]), clusters


def require_length(name: str, column: pd.Series, rows: int) -> None:
    if len(column) != rows:
        raise DataError(
            f"{name!r} has {counted(len(column), 'value')} but the data has "
            f"{counted(rows, 'row')}; give one for each row, or the name of a column"
        )


def _named(option: Any, default: str) -> tuple[str, Any]:
    if isinstance(option, str):
        return option, option
    column = as_series(option, default)
    return column.name if isinstance(column.name, str) else default, column


def _floats(values: np.ndarray, kept: np.ndarray | None) -> Tensor:
    return as_tensor(np.ascontiguousarray(pick(values, kept), dtype=np.float64))
