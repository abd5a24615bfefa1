"""Going back to rows: those of the fit, or others that the user gives."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.matrix import as_matrix
from torch_semiparam.data.columns.roles import side_columns
from torch_semiparam.data.columns.types import as_series, is_number, numbers, unknown_column
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import Source, open_source
from torch_semiparam.data.formula.assemble import mark_inputs, mark_result, typed_frame
from torch_semiparam.data.formula.encoding import Encoded, Encoding
from torch_semiparam.data.formula.factor import Factor, Labels
from torch_semiparam.data.formula.parsing import parse
from torch_semiparam.data.formula.serialization import require_storable
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.inference.means import Block
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.training_data import TrainingData

_CHUNK = 1 << 17


def no_rows(method: str) -> DataError:
    return DataError(
        "this result does not hold its rows, as it was loaded, copied or made by from_model; "
        f"pass them as {method}(data=...)"
    )


def encode_quietly(encoding: Encoding, data: Any) -> Encoded:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return encoding.encode(data)


class Sample:
    """The rows to average over: without ``data``, exactly those that the fit used."""

    def __init__(self, fit: Fitted, training: TrainingData | None, data: Any) -> None:
        self._fit, self._own = fit, data is None
        self._source: Source | None = None
        if data is not None:
            training = _stand_in(fit, data, None)
        elif training is None:
            raise no_rows("marginal_effects")
        self._data = training.data
        weights, clusters = side_columns(training.weights, training.cluster)
        sides = [*weights.values(), *clusters.values()]
        gaps: list[Any] = []
        if fit.encoding.formula is not None:
            sides, gaps = self._open(training, sides)
        elif self._own:
            self._data, gaps = as_matrix(training.data), [as_series(training.y, "y").isna()]
        self._weight = _weights(next(iter(weights)), sides.pop(0)) if weights else None
        codes = [Coded.of(way).codes.astype(np.int64) for way in sides]
        gaps += [way < 0 for way in codes] + ([] if self._weight is None else [~(self._weight > 0)])
        if len(codes) == 2:
            codes.append(pd.factorize(codes[0] * (codes[1].max() + 2) + codes[1])[0])
        self._clusters = [(torch.tensor(way), int(way.max(initial=0)) + 1) for way in codes]
        self._usable = ~np.logical_or.reduce(gaps) if gaps else None

    def _open(self, training: TrainingData, sides: list[Any]) -> tuple[list[Any], list[Any]]:
        """The weights and clusters as columns, and where the fit's own outcome is missing."""
        encoding = self._fit.encoding
        source = open_source(training.data, training.read)
        outcome, named = [], [side for side in sides if isinstance(side, str)]
        if self._own:
            parsed = parse(encoding.formula or "", source.columns)
            lookup = parsed.outcome in parsed.lookups
            outcome = [Factor(parsed.outcome, lookup, source.columns, self._fit.context or {})]
        named += [name for factor in outcome for name in factor.columns]
        for name in (wanted := [*encoding.columns, *named]):
            if name not in source.columns:
                raise unknown_column(name, source.columns)
        self._source = source if source.large else open_source(source.read(wanted))
        frame = typed_frame(self._source.read(named), named) if named else {}
        gaps = [mask for factor in outcome if (mask := _missing(factor, frame)) is not None]
        return [frame[side] if isinstance(side, str) else side for side in sides], gaps

    def _chunks(self) -> Iterator[Any]:
        if self._source is not None:
            return self._source.chunks(self._fit.encoding.columns, _CHUNK)
        return iter(self._data.split(_CHUNK) if self._own else [self._data])

    def blocks(self) -> Iterator[tuple[Block, Any]]:
        """Blocks of usable rows, each with the part of the table that it was made from."""
        encoding, head = self._fit.encoding, self._fit.head
        stop = count = 0
        for chunk in self._chunks():
            start, stop = stop, stop + (len(chunk) if hasattr(chunk, "__len__") else 0)
            rows: Any = slice(start, stop)
            if self._usable is not None and not (usable := self._usable[rows]).all():
                rows, chunk = start + np.flatnonzero(usable), _take(chunk, usable)
            encoded = encode_quietly(encoding, chunk) if self._own else encoding.encode(chunk)
            x = encoded.x.to("cpu")
            if not (valid := encoded.valid.cpu()).all():
                x = x[valid]
                if self._source is not None or self._own:
                    rows, chunk = np.r_[rows][valid.numpy()], _take(chunk, valid.numpy())
            if len(x):
                weight = None if self._weight is None else torch.from_numpy(self._weight[rows])
                clusters = [(way[rows], size) for way, size in self._clusters]
                block = Block(x, head.index(x), weight, clusters)
                count += len(x)
                yield block, chunk
        if self._own and count != self._fit.record.nobs:
            raise _changed(self._fit, count)
        if not count:
            raise DataError("the data has no row without missing values to average over")


def training_table(fit: Fitted, training: TrainingData | None, data: Any) -> Dataset:
    """The checked rows, outcome included, as a fit would see them."""
    formula, own = fit.encoding.formula, data is None
    if not own and formula is None:
        if not isinstance(data, tuple) or len(data) != 2:
            raise DataError("the model was fitted to arrays, so data must be the pair (x, y)")
        training = _stand_in(fit, *data)
    elif not own:
        training = _stand_in(fit, data, None)
    if training is None:
        raise no_rows("specification_test")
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
    return TrainingData(data, y, weights, clusters or None, report.event)


def _missing(outcome: Factor, frame: dict[str, pd.Series]) -> np.ndarray | None:
    gaps = Gaps(len(frame[outcome.columns[0]]))
    mark_inputs([outcome], frame, gaps)
    result = outcome.evaluate(frame)
    mark_result(outcome, Coded.of(result.values) if isinstance(result, Labels) else result, gaps)
    return gaps.mask


def _weights(name: str, column: pd.Series) -> np.ndarray:
    weights = np.array(numbers(column), dtype=np.float64) if is_number(column) else None
    if weights is None or (weights < 0).any() or np.isinf(weights).any():
        raise DataError(f"the weights {name!r} must be finite numbers, 0 or more")
    return weights


def _take(chunk: Any, mask: np.ndarray) -> Any:
    return chunk[mask] if isinstance(chunk, pd.DataFrame) else chunk[torch.from_numpy(mask)]


def _changed(fit: Fitted, count: int) -> DataError:
    return DataError(
        f"the data has changed since the fit: {count:,} rows are usable now, and "
        f"{fit.record.nobs:,} were then; pass the rows as data=, or fit again"
    )
