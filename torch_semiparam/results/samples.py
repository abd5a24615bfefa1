"""Going back to rows: those of the fit, or others that the user gives."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.matrix import as_matrix
from torch_semiparam.data.columns.roles import side_columns
from torch_semiparam.data.columns.types import as_series, is_number, numbers, unknown_column
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import Source, open_source
from torch_semiparam.data.formula.assemble import mark_inputs, mark_result, typed_frame
from torch_semiparam.data.formula.encoding import Encoded
from torch_semiparam.data.formula.factor import Factor, Labels
from torch_semiparam.data.formula.parsing import parse
from torch_semiparam.data.formula.serialization import require_storable
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.inference.means import Block
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.training_data import Snapshot, TrainingData

_CHUNK = 1 << 17


def own_rows(snapshot: Snapshot | None, method: str) -> TrainingData:
    if snapshot is None:
        raise DataError(
            "this result does not hold its rows, as it was loaded, copied or made by from_model; "
            f"pass them as {method}(data=...)"
        )
    return snapshot.restore()


@dataclass(frozen=True)
class Part:
    """Some rows of a sample, both as the table has them and as the model sees them.

    Attributes:
        positions: in the whole table.
        settled: marks the rows of groups that the fit dropped because their outcome never varies.
            Their index is infinite, so no covariate moves their mean. None if there are none.
        outcome: the mean outcome of those rows.
    """

    fit: Fitted
    frame: pd.DataFrame
    rows: Block
    positions: Tensor
    exposure: Tensor | None = None
    settled: Tensor | None = None
    outcome: Tensor | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Tensor) -> Part:
        sides = (v if v is None else v[rows] for v in (self.exposure, self.settled, self.outcome))
        return Part(
            self.fit, self.frame.iloc[rows.numpy()], self.rows[rows], self.positions[rows], *sides
        )

    @property
    def block(self) -> Block:
        multiplier = self.exposure
        if self.settled is not None:
            multiplier = (~self.settled).double() * (1.0 if multiplier is None else multiplier)
        return replace(self.rows, multiplier=multiplier)

    def unsettled(self) -> Part:
        if self.settled is None:
            return self
        return replace(self[(~self.settled).nonzero()[:, 0]], settled=None, outcome=None)

    def encode(self, changes: Mapping[str, Any]) -> tuple[pd.DataFrame, Encoded, np.ndarray]:
        """The rows with some columns changed, and which of them lose their prediction by it."""
        frame = self.frame.copy(deep=False)
        for name, value in changes.items():
            frame[name] = _like(frame[name], value)
        encoded = self.fit.encoding.encode(frame, quiet=True)
        known = encoded.valid if self.settled is None else encoded.valid | self.settled
        return frame, encoded, ~known.numpy()

    def at(self, values: Mapping[str, Any]) -> Part | None:
        """These rows with some columns set; None if the model has no mean for one of them."""
        part, changes = self, dict(values)
        if (name := self.fit.exposure) in changes:
            part = replace(part, exposure=torch.full_like(self.rows.index, changes[name]))
            if name not in self.fit.encoding.columns:
                del changes[name]
        if not changes:
            return part
        frame, encoded, unknown = self.encode(changes)
        if unknown.any():
            return None
        x = encoded.x.to("cpu")
        rows = replace(self.rows, x=x, index=self.fit.head.index(x))
        settled = None if self.settled is None else ~encoded.valid
        return replace(part, frame=frame, rows=rows, settled=settled)


def _like(column: pd.Series, value: Any) -> Any:
    """One value for every row, in the column's own type if the formula may depend on that."""
    if np.ndim(value):
        return value
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories
        found = np.flatnonzero((labels == value) | (labels.astype(str) == str(value)))
        if len(found):
            return pd.Categorical.from_codes(np.full(len(column), found[0]), dtype=column.dtype)
    elif column.dtype.kind in "mM" or (column.dtype.kind == "b" and value in (0, 1)):
        try:
            return pd.Series(value, column.index).astype(column.dtype).array
        except (TypeError, ValueError):
            raise DataError(f"{column.name!r} holds {column.dtype}, unlike {value!r}") from None
    return value


class Sample:
    """The rows to average over: without ``data``, all complete rows that the fit was given.

    Args:
        method: the public name to mention if there are no rows to go back to.
        extra: columns to read beside the model's.

    Attributes:
        length: after a pass, the table's rows; ``count`` of them were used, ``settled`` included.
    """

    def __init__(
        self,
        fit: Fitted,
        snapshot: Snapshot | None,
        data: Any,
        method: str,
        extra: Sequence[str] = (),
    ) -> None:
        self.fit, self._own = fit, data is None
        self.length = self.count = self.settled = 0
        given = own_rows(snapshot, method) if data is None else _stand_in(fit, data, None)
        self._columns = list(dict.fromkeys([*fit.encoding.columns, *extra]))
        weights, clusters = side_columns(given.weights, given.cluster)
        exposure = side_columns(given.exposure, None)[0]
        sides = [*weights.values(), *exposure.values(), *clusters.values()]
        self._source, sides, self._outcome = self._open(given, sides)
        self._weight = amounts("weights", next(iter(weights)), sides.pop(0)) if weights else None
        self._exposure = amounts("exposure", fit.exposure, sides.pop(0)) if exposure else None
        codes = [Coded.of(way).codes.astype(np.int64) for way in sides]
        gaps = [way < 0 for way in codes]
        gaps += [~(side > 0) for side in (self._weight, self._exposure) if side is not None]
        if self._own and self._outcome is not None:
            gaps.append(self._outcome.isna().to_numpy())
        if len(codes) == 2:
            codes.append(pd.factorize(codes[0] * (codes[1].max() + 2) + codes[1])[0])
        self._clusters = [(torch.tensor(way), int(way.max(initial=0)) + 1) for way in codes]
        self._usable = ~np.logical_or.reduce(gaps) if gaps else None

    def _open(
        self, given: TrainingData, sides: list[Any]
    ) -> tuple[Source, list[pd.Series], pd.Series | None]:
        """The table, the ``sides`` as columns, and the outcome if it is there and is needed."""
        encoding = self.fit.encoding
        data, self._matrix = given.data, None
        if encoding.formula is None and (self._own or _is_matrix(encoding.columns, data)):
            self._matrix = _matrix(encoding.columns, data)
            data = pd.DataFrame(self._matrix.numpy(), columns=encoding.columns, copy=False)
        source = open_source(data, given.read)
        outcome = _outcome_factor(self.fit, source) if self._own or self.fit.separated else None
        named = [side for side in sides if isinstance(side, str)]
        named += outcome.columns if outcome else []
        for name in (wanted := [*self._columns, *named]):
            if name not in source.columns:
                raise unknown_column(name, source.columns)
        source = source if source.large else open_source(source.read(wanted))
        frame = typed_frame(source.read(named), named) if named else {}
        sides = [frame[side] if isinstance(side, str) else side for side in sides]
        if outcome is not None:
            return source, sides, _evaluated(outcome, frame)
        return source, sides, None if given.y is None else as_series(given.y, "y")

    def dates(self) -> list[str]:
        """The columns that hold dates or durations."""
        first = next(self._source.chunks(self._columns, 1), pd.DataFrame())
        return [name for name, dtype in first.dtypes.items() if dtype.kind in "mM"]

    def parts(self) -> Iterator[Part]:
        fit, stop = self.fit, 0
        self.count = self.settled = 0
        for frame in self._source.chunks(self._columns, _CHUNK):
            start, stop = stop, stop + len(frame)
            rows: Any = slice(start, stop)
            self.length = stop
            if self._usable is not None and not (usable := self._usable[rows]).all():
                rows, frame = start + np.flatnonzero(usable), frame[usable]
            given = frame if self._matrix is None else self._matrix[rows]
            encoded = fit.encoding.encode(given, quiet=self._own or fit.separated)
            x, settled = encoded.x.to("cpu"), encoded.lost & fit.separated
            if not (kept := encoded.valid | settled).all():
                x, settled = x[kept], settled[kept]
                rows, frame = np.r_[rows][kept.numpy()], frame[kept.numpy()]
            if not len(x):
                continue
            weight, exposure = (
                side if side is None else torch.from_numpy(side[rows])
                for side in (self._weight, self._exposure)
            )
            clusters = [(way[rows], size) for way, size in self._clusters]
            block = Block(x, fit.head.index(x), weight, clusters)
            part = Part(fit, frame, block, torch.from_numpy(np.r_[rows]), exposure)
            self.count, self.settled = self.count + len(x), self.settled + int(settled.sum())
            if settled.any():
                part = replace(part, settled=settled, outcome=self._means(rows, settled))
            yield part
        if self._own and self.count - self.settled != fit.record.nobs:
            raise _changed(fit, self.count - self.settled)
        if self.count == self.settled:
            raise DataError(
                "the data has no row to average over: each has missing values, or is in a group "
                "that the fit dropped"
            )

    def _means(self, rows: Any, settled: Tensor) -> Tensor:
        """The mean outcome of the ``settled`` rows, as the fit coded it; NaN if it is unknown."""
        assert self.fit.report is not None
        means, event = torch.zeros(len(settled), dtype=torch.float64), self.fit.report.event
        if self.fit.outcome_bounds[1] > 1:  # Only a group of zeros is dropped.
            return means
        if self._outcome is None:
            return means.fill_(torch.nan)
        coded = Coded.of(self._outcome.iloc[rows][settled.numpy()])
        values = [label if event is None else _same(label, event) for label in coded.labels]
        means[settled] = torch.from_numpy(np.array([*values, np.nan], dtype=float)[coded.codes])
        return means


def _same(label: Any, event: str) -> bool:
    try:
        return float(label) == float({"True": 1, "False": 0}.get(event, event))
    except (TypeError, ValueError):
        return str(label).strip().casefold() == event.casefold()


def _is_matrix(names: list[str], data: Any) -> bool:
    """Whether, after a fit to arrays, columns go by position, as in `Encoding.encode`."""
    if not isinstance(data, pd.DataFrame):
        return isinstance(data, np.ndarray | Tensor | pd.Series | list | tuple)
    unnamed = names == [f"x{j}" for j in range(len(names))]
    numbered = not any(isinstance(label, str) for label in data.columns)
    return not set(names) <= set(data.columns) and (unnamed or numbered)


def _matrix(names: list[str], data: Any) -> Tensor:
    matrix = as_matrix(data).cpu()
    if matrix.shape[1] != len(names):
        raise DataError(f"x has {matrix.shape[1]} columns, but the model has {len(names)}")
    return matrix if matrix.dtype in (torch.float32, torch.float64) else matrix.float()


def _outcome_factor(fit: Fitted, source: Source) -> Factor | None:
    """The formula's outcome, if the table has its columns and it is safe to evaluate."""
    if fit.encoding.formula is None:
        return None
    try:
        parsed = parse(fit.encoding.formula, source.columns)
        lookup = parsed.outcome in parsed.lookups
        factor = Factor(parsed.outcome, lookup, source.columns, fit.context or {})
    except DataError:
        return None
    return factor if fit.trusted or factor.objection is None else None


def _evaluated(outcome: Factor, frame: dict[str, pd.Series]) -> pd.Series:
    """With missing values where the fit saw them."""
    gaps = Gaps(len(frame[outcome.columns[0]]))
    mark_inputs([outcome], frame, gaps)
    result = outcome.evaluate(frame)
    mark_result(outcome, Coded.of(result.values) if isinstance(result, Labels) else result, gaps)
    values = result.values if isinstance(result, Labels) else pd.Series(result[""], copy=False)
    return values if gaps.mask is None else values.mask(gaps.mask)


def amounts(role: str, name: str | None, column: pd.Series) -> np.ndarray:
    values = np.array(numbers(column), dtype=np.float64) if is_number(column) else None
    if values is None or (values < 0).any() or np.isinf(values).any():
        raise DataError(f"the {role} {name!r} must be finite numbers, 0 or more")
    return values


def training_table(fit: Fitted, snapshot: Snapshot | None, data: Any, method: str) -> Dataset:
    """The checked rows, outcome included, as a fit would see them."""
    formula, own = fit.encoding.formula, data is None
    if not own and formula is None:
        if not isinstance(data, tuple) or len(data) != 2:
            raise DataError("the model was fitted to arrays, so data must be the pair (x, y)")
        training = _stand_in(fit, *data)
    elif not own:
        training = _stand_in(fit, data, None)
    else:
        training = own_rows(snapshot, method)
    sides = {name: getattr(training, name) for name in ("weights", "cluster", "positive")}
    if formula is None:
        table = prepare_arrays(training.data, training.y, **sides)
    else:
        if not fit.trusted:
            _require_harmless(fit, formula, open_source(training.data).columns)
        spec = Spec(formula, read=training.read, context=_names(fit), **sides)
        table = prepare(spec, training.data)
    if own and table.rows.count != fit.record.nobs:
        table.close()
        raise _changed(fit, table.report.nobs)
    return table


def _names(fit: Fitted) -> dict[str, Any]:
    stored = {k: v for factor in fit.encoding.factors.values() for k, v in factor.context.items()}
    return {**(fit.context or {}), **stored}


def _require_harmless(fit: Fitted, formula: str, columns: list[str]) -> None:
    """Loading vetted the stored factors, but not the formula's own text, nor its outcome."""
    parsed = parse(formula, columns)
    for text in (parsed.outcome, *parsed.factors):
        require_storable(Factor(text, text in parsed.lookups, columns, _names(fit)))


def _stand_in(fit: Fitted, data: Any, y: Any) -> TrainingData:
    """The user's rows, with the fit's weights and clusters if they have those columns."""
    report = fit.report
    if report is None:
        return TrainingData(data, y)
    named = [name for name in (report.weights, *report.clusters) if name is not None]
    columns = open_source(data).columns if named and fit.encoding.formula else []
    if absent := [name for name in named if name not in columns]:
        warnings.warn(
            f"the fit was weighted or clustered by {listing(absent)}, which this data does not "
            "have as columns, so its rows are taken without",
            DataWarning,
            stacklevel=4,
        )
    weights = report.weights if report.weights in columns else None
    clusters = [name for name in report.clusters if name in columns]
    return TrainingData(data, y, weights, clusters or None, report.event, None, fit.exposure)


def _changed(fit: Fitted, count: int) -> DataError:
    return DataError(
        f"the data has changed since the fit: {count:,} rows are usable now, and "
        f"{fit.record.nobs:,} were then; pass the rows as data=, or fit again"
    )
