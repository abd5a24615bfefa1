"""Going back to a table's rows with a fitted encoding, for effects and averages."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.data.checks.ordered import Categories
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.roles import Roles, SideValues, declare, require_length, roles_of
from torch_semiparam.data.columns.types import align, as_series, pandas_index
from torch_semiparam.data.formula.assemble import evaluate_all
from torch_semiparam.data.formula.encoding import Encoded, Encoding
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.parsing import parse_outcome
from torch_semiparam.data.formula.reader import outcome_of
from torch_semiparam.data.formula.unseen import Unseen
from torch_semiparam.data.formula.uses import Uses
from torch_semiparam.data.reading import Spec
from torch_semiparam.data.report import Report
from torch_semiparam.data.table import Frame, Table, length
from torch_semiparam.errors import DataError
from torch_semiparam.variance.sampling import Sampling

_CHUNK = 1 << 17  # rows


@dataclass(frozen=True)
class Visited:
    """A chunk's rows without missing values; each is ``encoded.valid`` or ``encoded.lost``.

    Attributes:
        positions: in the whole table.
        frame: the model's columns and the extra ones, typed as in the fit.
        weight: the sampling weight times the frequency.
    """

    positions: np.ndarray
    frame: pd.DataFrame
    encoded: Encoded
    weight: Tensor | None
    exposure: Tensor | None


class Revisit:
    """Reads ``data`` as a fit with ``spec`` uses it, first-stage residuals included.

    Args:
        y: the outcome of a fit to arrays, for which ``spec.formula`` is not read.
        own: these are the fit's own rows, so those without an outcome are left out.
        extra: columns to read beside the model's.

    Attributes:
        outcome: as it is written, for all rows; None if the table has none.
        cluster: the columns of `Batch.cluster`, for all rows.
        length: the number of rows, after a pass.
    """

    def __init__(
        self,
        encoding: Encoding,
        spec: Spec,
        data: Any,
        y: Any = None,
        *,
        own: bool,
        extra: Sequence[str] = (),
    ) -> None:
        self._encoding, self._own, self.length = encoding, own, 0
        self._matrix = encoding.matrix(data)
        self._table = table = encoding.table(
            data if self._matrix is None else self._matrix, spec.read
        )
        index = table.index if encoding.formula else pandas_index(data, y)
        sides = declare(roles_of(spec), index, [], table.headers)
        self.sides, self._data = sides, data
        instruments = [] if encoding.instruments is None else encoding.instruments.columns
        self._columns = list(dict.fromkeys([*encoding.columns, *instruments, *extra]))
        factor = _outcome_factor(encoding, spec, table)
        named = [side.name for side in sides if side.values is None]
        named += factor.columns if factor else []
        uses = Uses([factor] if factor else [], sides, None)
        uses.declare_types(table, apart=self._columns)
        self._loaded = None if table.source.large else table.read([*self._columns, *named])
        frame = table.read(named) if self._loaded is None and named else self._loaded or {}
        frame = uses.view(table, {name: frame[name] for name in named})
        if self._loaded is not None:
            require_length(sides, length(self._loaded))

        self.outcome = None if y is None else align(as_series(y, "y"), index, "y", [])
        columns = [side.column(frame, slice(None)) for side in sides]
        rows = max(map(len, [*columns, *frame.values(), *([] if y is None else [y])]), default=0)
        gaps = Gaps(rows)
        if factor is not None and rows:
            (result,) = evaluate_all([factor], frame, absent := Gaps(rows)).values()
            self.outcome = outcome_of(factor, frame, result)
            self.outcome = self.outcome if absent.mask is None else self.outcome.mask(absent.mask)
        if own and self.outcome is not None:
            gaps.drop(self.outcome.isna().to_numpy())
        self._side_values = Roles("", sides).mark(gaps, columns)
        self._usable = None if gaps.mask is None else ~gaps.mask
        self.cluster = _cluster_numbers(self._side_values, [side.role for side in sides])
        # For each row of the table: its frequency, and that times its sampling weight.
        self.frequency = _product(self._side_values.frequency, self._side_values.trials)
        self.weight = _product(self._side_values.weight, self.frequency)
        self.trials = self._side_values.trials

    @property
    def sampling(self) -> Sampling:
        if self.cluster is None:
            return Sampling()
        usable = self.cluster if self._usable is None else self.cluster[self._usable]
        return Sampling.of_numbers([usable]) if len(usable) else Sampling()

    def whole_table(self) -> pd.DataFrame:
        """Read every column into memory."""
        if isinstance(self._data, pd.DataFrame):
            return self._data
        columns = list(self._table.source.columns)
        return self._encoding.as_fitted(self._table, self._table.read(columns))

    def coded_outcome(self, rows: np.ndarray, report: Report | None) -> Tensor:
        """Return the outcome of some rows as the fit of ``report`` coded it; NaN if unknown."""
        written, trials = self.outcome, self.trials
        if written is None:
            return torch.full([len(rows)], torch.nan, dtype=torch.float64)
        written = written.iloc[rows]
        if report is not None and report.categories:
            categories = Categories(**report.categories)
            scores = np.append(categories.scores, np.nan)
            return torch.from_numpy(scores[categories.numbers(written)])
        if report is None or report.event is None or report.trials:
            values = pd.to_numeric(written, errors="coerce").to_numpy(np.float64, na_value=np.nan)
            return torch.tensor(values if trials is None else values / trials[rows])
        coded = Coded.of(written)
        events = np.array(
            [*(_is_event(label, report.event) for label in coded.labels), np.nan], float
        )
        return torch.from_numpy(events[coded.codes])

    def chunks(self, *, quiet: bool = True, unseen: Unseen = "error") -> Iterator[Visited]:
        """Yield the complete rows. Unless ``quiet``, any that are `Encoded.lost` warn."""
        self.length = 0
        for chunk in self._chunks():
            frame = self._encoding.as_fitted(self._table, chunk)
            positions = np.arange(self.length, self.length + len(frame))
            # A matrix is encoded where it lies; column by column it would be read many times.
            rows = frame if self._matrix is None else self._matrix[self.length :][: len(frame)]
            self.length += len(frame)
            if self._usable is not None and not (usable := self._usable[positions]).all():
                positions, frame = positions[usable], frame[usable]
                rows = frame if self._matrix is None else rows[torch.from_numpy(usable)]
            if not self._own and (new := self._encoding.new_units(dict(frame.items()))):
                raise DataError(
                    f"{new}, so their means cannot be held fixed; drop their rows, or fit with the "
                    "means as a column"
                )
            encoded = self._encoding.encode(rows, quiet=quiet, residuals=True, unseen=unseen)
            if not (complete := encoded.valid | encoded.lost).all():
                positions, frame = positions[complete.numpy()], frame[complete.numpy()]
                encoded = Encoded(
                    encoded.x[complete],
                    encoded.valid[complete],
                    frame.index,
                    encoded.lost[complete],
                )
            if len(frame):
                weight, exposure = (
                    None if side is None else torch.from_numpy(side[positions].astype(np.float64))
                    for side in (self.weight, self._side_values.exposure)
                )
                yield Visited(positions, frame, encoded, weight, exposure)

    def _chunks(self) -> Iterator[Frame]:
        if self._loaded is None:
            yield from self._table.chunks(self._columns, _CHUNK)
            return
        for start in range(0, length(self._loaded), _CHUNK):
            yield {name: self._loaded[name].iloc[start : start + _CHUNK] for name in self._columns}


def _is_event(label: Any, event: str) -> bool:
    try:
        return float(label) == float({"True": 1, "False": 0}.get(event, event))
    except (TypeError, ValueError):
        return str(label).strip().casefold() == event.casefold()


def _product(one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
    if one is None or other is None:
        return other if one is None else one
    return one.astype(np.float64) * other


def _cluster_numbers(values: SideValues, roles: list[str]) -> Tensor | None:
    """Return the columns of `Batch.cluster` for every row of the table."""
    codes = [way.codes.astype(np.int64) for way in values.clusters]
    if "strata" in roles and "cluster" not in roles:
        codes.insert(0, np.arange(len(codes[0])))
    if len(codes) == 2:
        pairs = pd.factorize(codes[0] * (codes[1].max(initial=0) + 2) + codes[1])[0]
        codes = [pairs, codes[1]] if "strata" in roles else [*codes, pairs]
    return torch.from_numpy(np.stack(codes, 1)) if codes else None


def _outcome_factor(encoding: Encoding, spec: Spec, table: Table) -> Factor | None:
    """Return the formula's outcome, if the table has its columns and it is safe to run."""
    if encoding.formula is None:
        return None
    try:
        text, lookup = parse_outcome(encoding.formula)
        factor = Factor(text, lookup, table.headers, spec.context or {})
    except DataError:
        return None
    return factor if spec.trusted or factor.unstorable is None else None
