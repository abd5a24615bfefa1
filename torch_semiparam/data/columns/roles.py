"""The columns beside the covariates (outcome, weights, clusters and so on), and the rows lost."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.columns.gaps import Gaps, pick, stack
from torch_semiparam.data.columns.headers import Headers
from torch_semiparam.data.columns.levels import Codebook, Coded
from torch_semiparam.data.columns.types import (
    align,
    as_series,
    as_tensor,
    counted,
    is_number,
    is_text,
    numbers,
)
from torch_semiparam.data.files import check_text_column
from torch_semiparam.data.report import Findings
from torch_semiparam.errors import DataError, listing

# The options of `fit` that give a column a role. Those of LABELS hold labels, the others numbers.
ROLES = ("weights", "exposure", "freq_weights", "trials", "cluster", "strata")
LABELS = ("cluster", "strata")
_MOST_NAMES = 5  # in a list or a tuple; a longer one holds a value for each row
_CONFLICTS = [
    ("trials", "exposure", "a count of successes has its trials in place of an exposure"),
    ("strata", "freq_weights", "a survey's rows are single observations, with weights="),
    ("strata", "trials", "a survey's rows are single observations, with weights="),
]


class Sides(NamedTuple):
    """The fields of a `Batch` that come from the columns with a role."""

    y: Tensor
    weight: Tensor | None
    cluster: Tensor | None
    frequency: Tensor | None

    def batch(self, x: Design, instruments: Tensor | None = None) -> Batch:
        return Batch(x, self.y, self.weight, self.cluster, instruments, self.frequency)


@dataclass(frozen=True)
class Side:
    """A column with a role: the table's own of that ``name``, or ``values`` in the rows' order."""

    role: str
    name: str
    values: pd.Series | None = None

    def column(self, frame: Mapping[str, pd.Series], rows: slice) -> pd.Series:
        """Return its values for a chunk, which is these ``rows`` of the table."""
        return frame[self.name] if self.values is None else self.values.iloc[rows]

    def holds(self, column: pd.Series) -> bool:
        """Return whether its ``values`` are those of a table's column."""
        assert self.values is not None
        if is_number(column) and is_number(self.values):
            return np.array_equal(numbers(column), numbers(self.values), equal_nan=True)
        return pd.Index(column, dtype=object).equals(pd.Index(self.values, dtype=object))

    def unverified(self) -> Side:
        """Drop an exposure's name, which no column confirms, so that predictions ask for it."""
        return replace(self, name=self.role) if self.role == "exposure" else self


@dataclass(frozen=True)
class SideValues:
    """The checked values of the sides, for every row of a chunk.

    Attributes:
        clusters: each way of clustering, and last the strata if there are any.
    """

    weight: np.ndarray | None
    exposure: np.ndarray | None
    frequency: np.ndarray | None
    trials: np.ndarray | None
    clusters: list[Coded]


class Roles:
    """Checks each chunk's outcome and sides, numbers their labels, and counts the rows lost.

    ``E[y | x] = exposure · G(z)`` is fitted as ``E[y / exposure | x] = G(z)``, with each row's
    weight multiplied by its exposure, which gives the same score. A row of y successes in n trials
    becomes two rows, with the outcomes 1 and 0 and the frequencies y and ``n − y``.
    """

    def __init__(self, outcome: str, sides: Sequence[Side]) -> None:
        self.outcome, self._sides = outcome, sides
        names = {side.role: side.name for side in sides}
        self.weights, self.exposure = names.get("weights"), names.get("exposure")
        self.freq_weights, self.trials = names.get("freq_weights"), names.get("trials")
        self.strata, self.strata_book = names.get("strata"), Codebook()
        self.clusters = {side.name: Codebook() for side in sides if side.role == "cluster"}
        # Whether the outcome was whole numbers, before it was divided by the exposure.
        self.whole = True
        self.labels = Codebook()
        self.labelled: bool | None = None
        self.boolean = False
        self.order: pd.Index | None = None  # of an outcome that is an ordered categorical
        # The numbers that a Stata or SPSS file keeps behind the outcome's labels.
        self.codes: dict[str, float] = {}
        self.restart()

    def restart(self) -> None:
        """Count the rows afresh."""
        self.rows_read = self.rows_kept = 0
        self._dropped: Counter[str] = Counter()
        self._missing: Counter[str] = Counter()
        self._undefined: Counter[str] = Counter()

    def mark(self, gaps: Gaps, columns: Sequence[pd.Series]) -> SideValues:
        """Check a column for each side, and add the rows that they rule out to ``gaps``."""
        amounts, clusters = {}, []
        for side, column in zip(self._sides, columns, strict=True):
            if side.role in LABELS:
                clusters.append(Coded.of(column))
                gaps.scan(side.name, clusters[-1])
            else:
                amounts[side.role] = _amounts(side, column, gaps)
        self._dropped["missing values"] += (missing := gaps.count)
        exposure = amounts.pop("exposure", None)
        for role, values in amounts.items():
            if role != "weights":
                rule = "it counts observations; for sampling weights use weights="
                gaps.refuse(values % 1 > 0, f"{role} is no whole number", rule)
            if not values.all():
                gaps.drop(values == 0)
                self._dropped["zero weight"] += gaps.count - missing
                missing = gaps.count
        if exposure is not None:
            rule = "an exposure must be above 0, so drop those rows"
            gaps.refuse(exposure <= 0, f"the exposure {self.exposure!r} is 0 or less", rule)
        weight, frequency, trials = map(amounts.get, ("weights", "freq_weights", "trials"))
        return SideValues(weight, exposure, frequency, trials, clusters)

    def add(
        self, gaps: Gaps, outcome: pd.Series, columns: Sequence[pd.Series]
    ) -> tuple[np.ndarray | None, Sides]:
        """Take in a chunk; return the positions of the rows to keep, and their `Sides`."""
        y = self._outcome(outcome)
        gaps.scan(self.outcome, y)
        beside = self.mark(gaps, columns)
        weight, clusters = beside.weight, beside.clusters
        kept, first = gaps.kept(), self.rows_read
        gaps.refuse_huge()
        self.rows_read += gaps.rows
        self.rows_kept += gaps.rows - gaps.count
        self._missing += gaps.counts
        self._undefined += gaps.undefined
        if gaps.count < gaps.rows:
            if self.labelled not in (None, isinstance(y, Coded)):
                raise self.mixed_outcome()
            self.labelled = isinstance(y, Coded)
            self.boolean = outcome.dtype.kind == "b"
        if beside.exposure is not None:
            exposure = beside.exposure.astype(np.float64, copy=False)
            y = self._rate(y, exposure, gaps, kept)
            weight = exposure if weight is None else weight * exposure
        values = self.labels.number(y) if isinstance(y, Coded) else y
        books = [*self.clusters.values(), self.strata_book]
        codes = [book.number(way) for book, way in zip(books, clusters, strict=False)]
        if self.strata and not self.clusters:  # each row was drawn on its own
            codes.insert(0, np.arange(first, self.rows_read))
        if beside.trials is None:
            outcomes, frequency = _floats(values, kept), _optional(beside.frequency, kept)
        else:
            kept, outcomes, frequency = self._by_trial(y, beside, gaps, kept)
        weights = _optional(weight, kept)
        if frequency is not None:
            weights = frequency if weights is None else weights * frequency
        cluster = torch.from_numpy(stack(codes, kept, np.int64)) if codes else None
        return kept, Sides(outcomes, weights, cluster, frequency)

    def _by_trial(
        self, y: np.ndarray | Coded, beside: SideValues, gaps: Gaps, kept: np.ndarray | None
    ) -> tuple[np.ndarray, Tensor, Tensor]:
        """Split each row into its successes and its failures: positions, outcomes, frequencies."""
        rule = f"with trials= it counts the successes, from 0 to {self.trials!r}"
        if isinstance(y, Coded):
            raise DataError(f"the outcome {self.outcome!r} holds labels, but {rule}")
        y = y.astype(np.float64)
        wrong = (y < 0) | (y > beside.trials) | (y % 1 > 0)
        gaps.refuse(wrong, f"the outcome {self.outcome!r} is no such count", rule)
        kept = np.arange(len(y)) if kept is None else kept
        counts = np.stack([beside.trials - y, y], 1)[kept]
        counts *= 1 if beside.frequency is None else beside.frequency[kept, None]
        rows, outcomes = counts.nonzero()
        return kept[rows], _floats(outcomes, None), _floats(counts[rows, outcomes], None)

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
        """Report the rows that were lost on all ranks, by reason and by column."""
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
        """Return the outcome as numbers, or as labels unless all of them spell numbers."""
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            self.order = column.cat.categories
        if is_number(column):
            return numbers(column)
        coded = Coded.of(column)
        if coded.labels.dtype.kind in "mM":
            raise DataError(f"the outcome {self.outcome!r} holds times; convert them to numbers")
        values = pd.to_numeric(coded.labels, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if not np.isnan(values).any():
            return np.append(values, np.nan)[coded.codes]
        coded.check_text(self.outcome, column)
        return coded

    def _rate(
        self, y: np.ndarray | Coded, exposure: np.ndarray, gaps: Gaps, kept: np.ndarray | None
    ) -> np.ndarray:
        """Check the outcome of a fit with an exposure, and divide it by that."""
        rule = "with an exposure it must be a count or an amount, 0 or more"
        if isinstance(y, Coded):
            raise DataError(
                f"the outcome {self.outcome!r} holds labels, but {rule}; to count one of them, "
                f"write I({self.outcome} == {listing(y.labels[:1])})"
            )
        gaps.refuse(y < 0, f"the outcome {self.outcome!r} is negative", rule)
        self.whole = self.whole and (y.dtype.kind != "f" or not (pick(y, kept) % 1).any())
        with np.errstate(all="ignore"):
            return y / exposure


def roles_of(holder: Any) -> dict[str, Any]:
    """Collect the options in ROLES from the attributes of ``holder``."""
    return {role: getattr(holder, role) for role in ROLES}


def declare(
    options: Mapping[str, Any],
    index: pd.Index | None,
    warnings: list[str],
    headers: Headers | None = None,
) -> list[Side]:
    """Return the sides that ``options`` ask for, with any Series in the order of ``index``."""
    given = {role: options[role] for role in ROLES if options.get(role) is not None}
    for one, other, why in _CONFLICTS:
        if one in given and other in given:
            raise DataError(f"{one}= cannot be combined with {other}=: {why}")

    def side(role: str, option: Any, default: str) -> Side:
        if _is_label(option, headers):
            return Side(role, _column_name(role, str(option), headers))
        if np.isscalar(option) or isinstance(option, Mapping | Set):
            raise DataError(
                f"{role}= takes a column's name or one value for each row"
                f"{', or a list of two of these' * (role == 'cluster')}; not {listing([option])}"
            )
        column = as_series(option, default)
        name = column.name if isinstance(column.name, str) else default
        labelled = isinstance(option, pd.Series | pd.DataFrame)
        return Side(role, name, align(column, index, name, warnings) if labelled else column)

    sides = [side(role, option, role) for role, option in given.items() if role not in LABELS]
    cluster = given.get("cluster")
    ways = [cluster] if _is_label(cluster, headers) else _ways(cluster)
    defaults = ["cluster"] if len(ways) == 1 else ["cluster 1", "cluster 2"]
    clusters: dict[str, Side] = {}
    for way, default in zip(ways, defaults, strict=False):
        own = side("cluster", way, default)
        name = default if own.name in clusters and own.values is not None else own.name
        clusters[name] = Side("cluster", name, own.values)
    sides += clusters.values()
    if "strata" not in given:
        return sides
    if len(clusters) > 1:
        raise DataError("strata= takes one way of clustering: the units drawn in the first stage")
    return [*sides, side("strata", given["strata"], "strata")]


def require_length(sides: Sequence[Side], rows: int) -> None:
    for side in sides:
        if side.values is not None and len(side.values) != rows:
            raise wrong_length(side.name, len(side.values), rows)


def wrong_length(name: str, values: int, rows: int) -> DataError:
    return DataError(
        f"{name!r} has {counted(values, 'value')} but the data has {counted(rows, 'row')}; give "
        "one for each row, or the name of a column"
    )


def _is_label(option: Any, headers: Headers | None) -> bool:
    """Return whether an option names a column, whose label may be a number or a tuple too."""
    other = np.isscalar(option) or (isinstance(option, tuple) and len(option) <= _MOST_NAMES)
    return isinstance(option, str) or (other and headers is not None and str(option) in headers)


def _column_name(role: str, name: str, headers: Headers | None) -> str:
    """Return ``name`` if it is a column; if it looks like a formula, say what to write."""
    if headers is None or name in headers:
        return name
    parts = re.split(r"\s*[+,&^:]\s*|\s+", name.strip("~ "))
    if all(part in headers for part in parts):
        hint = f"write {role}={parts if len(parts) > 1 else parts[0]!r}"
        if len(parts) > 1 and (role != "cluster" or re.search("[:^]", name)):
            hint = "compute it as a column, and pass that"
        raise DataError(f"{role}={name!r} is not a column's name, and is no formula; {hint}")
    return headers.require(name)


def _ways(cluster: Any) -> list[Any]:
    """Split the option ``cluster`` into one item for each way of clustering."""
    if isinstance(cluster, pd.MultiIndex):
        ways: list[Any] = [cluster.get_level_values(level) for level in range(cluster.nlevels)]
    elif isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif getattr(cluster, "ndim", 1) == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and (len(cluster) <= _MOST_NAMES or np.ndim(cluster[0])):
        ways = list(cluster)
    else:
        ways = [] if cluster is None else [cluster]
    if len(ways) > 2:
        raise DataError(f"cluster takes one or two columns, but was given {len(ways)}")
    return ways


def _amounts(side: Side, column: pd.Series, gaps: Gaps) -> np.ndarray:
    if not is_number(column):
        if is_text(column):
            check_text_column(side.name, column)
        raise DataError(f"the {side.role} {side.name!r} must be numbers, not {column.dtype}")
    values = numbers(column)
    gaps.scan(side.name, values)
    if side.role != "exposure" and len(negative := np.flatnonzero(values < 0)):
        raise DataError(
            f"the {side.role} {side.name!r} have {counted(len(negative), 'negative value')} "
            f"{gaps.first(negative)}; {side.role} must be 0 or more"
        )
    return values


def _optional(values: np.ndarray | None, kept: np.ndarray | None) -> Tensor | None:
    return None if values is None else _floats(values, kept)


def _floats(values: np.ndarray, kept: np.ndarray | None) -> Tensor:
    return as_tensor(np.ascontiguousarray(pick(values, kept), dtype=np.float64))
