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

from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.data.arrays import prepare_arrays
from torch_semiparam.data.columns.kinds import as_value_of
from torch_semiparam.data.columns.roles import roles_of
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.formula.encoding import Encoded
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.data.revisit import Revisit
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.estimands.means import Block
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.training_data import Snapshot, TrainingData


def own_rows(snapshot: Snapshot | None, method: str) -> TrainingData:
    if snapshot is None:
        raise DataError(
            "this result does not hold its rows, as it was loaded, copied, made by from_model or "
            f"fitted to a sparse matrix; pass them as {method}(data=...)"
        )
    return snapshot.restore()


@dataclass(frozen=True)
class Part:
    """Some rows of a sample, both as the table has them and as the model sees them.

    Attributes:
        positions: in the whole table.
        separated: marks the rows of groups that the fit dropped because their outcome never varies.
            Their index is infinite, so no covariate moves their mean. None if there are none.
        outcome: the mean outcome of those rows.
    """

    fit: Fitted
    frame: pd.DataFrame
    rows: Block
    positions: Tensor
    exposure: Tensor | None = None
    separated: Tensor | None = None
    outcome: Tensor | None = None

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, rows: Tensor) -> Part:
        sides = (v if v is None else v[rows] for v in (self.exposure, self.separated, self.outcome))
        return Part(
            self.fit, self.frame.iloc[rows.numpy()], self.rows[rows], self.positions[rows], *sides
        )

    @property
    def block(self) -> Block:
        """The rows with their multiplier: the exposure, or 0 where they are separated."""
        multiplier = self.exposure
        if self.separated is not None:
            multiplier = (~self.separated).double() * (1.0 if multiplier is None else multiplier)
        return replace(self.rows, multiplier=multiplier)

    def unseparated(self) -> Part:
        if self.separated is None:
            return self
        return replace(self[(~self.separated).nonzero()[:, 0]], separated=None, outcome=None)

    def encode(self, changes: Mapping[str, Any]) -> tuple[pd.DataFrame, Encoded, np.ndarray]:
        """Change some columns; return the frame, its design, and the rows with no prediction."""
        frame = self.frame.copy(deep=False)
        for name, value in changes.items():
            frame[name] = _like(frame[name], value)
        encoded = self.fit.encoding.encode(frame, quiet=True)
        encoded = replace(encoded, x=self.fit.encoding.holding_residuals(encoded.x, self.rows.x))
        known = encoded.valid & ~self.fit.encoding.not_estimable(self.frame, frame, changes.keys())
        known = known if self.separated is None else known | self.separated
        return frame, encoded, ~known.numpy()

    def at(self, values: Mapping[str, Any]) -> Part | None:
        """Return these rows with some columns set; None if one of them then has no mean."""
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
        rows = replace(self.rows, x=x, index=self.fit.head.index(x), observed=self.rows.x)
        separated = None if self.separated is None else ~encoded.valid
        return replace(part, frame=frame, rows=rows, separated=separated)


def _like(column: pd.Series, value: Any) -> Any:
    """Return ``value`` for every row, in the column's type if the formula may depend on that."""
    if np.ndim(value):
        return value
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories
        found = np.flatnonzero((labels == value) | (labels.astype(str) == str(value)))
        if len(found):
            return pd.Categorical.from_codes(np.full(len(column), found[0]), dtype=column.dtype)
    elif column.dtype.kind in "mMb":
        return pd.Series(as_value_of(column, value), column.index).array
    return value


class Sample:
    """The rows to average over: without ``data``, all complete rows that the fit was given.

    Args:
        method: the public name to mention if there are no rows to go back to.
        extra: columns to read beside the model's.

    Attributes:
        length: after a pass, the table's rows.
        count: the observations that were used, the ``n_separated`` ones included.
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
        self.length = self.count = self.n_separated = 0
        given = own_rows(snapshot, method) if data is None else _stand_in(fit, data, None)
        self.given, spec = given, _spec(fit, given)
        self.visit = Revisit(fit.encoding, spec, given.data, given.y, own=self._own, extra=extra)

    def parts(self) -> Iterator[Part]:
        """Yield the usable rows, a chunk at a time, and check that the fit's have not changed."""
        fit = self.fit
        self.count = self.n_separated = 0
        for rows in self.visit.chunks(quiet=self._own or fit.separated):
            x, lost = rows.encoded.x.to("cpu"), rows.encoded.lost
            block = Block(x, fit.head.index(x), rows.weight)
            part = Part(fit, rows.frame, block, torch.from_numpy(rows.positions), rows.exposure)
            if lost.any():
                part = replace(part, separated=lost)
                if fit.separated:
                    part = replace(part, outcome=self._means(rows.positions, lost))
                    self.n_separated += self._observations(part.positions[lost])
                elif not len(part := part.unseparated()):
                    continue
            self.count += self._observations(part.positions)
            yield part
        self.length = self.visit.length
        if self._own and self.count - self.n_separated != fit.record.nobs:
            raise _changed(fit, self.count - self.n_separated)
        if self.count == self.n_separated:
            raise DataError(
                "the data has no row to average over: each has missing values, or is in a group "
                "that the fit dropped"
            )

    def _observations(self, positions: Tensor) -> int:
        frequency = self.visit.frequency
        return len(positions) if frequency is None else round(frequency[positions.numpy()].sum())

    def _means(self, rows: np.ndarray, separated: Tensor) -> Tensor:
        """Return the outcome of the ``separated`` rows, and 0 for others; NaN if it is unknown."""
        means = torch.zeros(len(separated), dtype=torch.float64)
        if self.fit.outcome_bounds[1] <= 1:  # Otherwise only a group of zeros is dropped.
            means[separated] = self.visit.coded_outcome(rows[separated.numpy()], self.fit.report)
        return means

    def batch(self, part: Part, with_outcome: bool) -> Batch:
        """Return a part as the fit held it. Rows that were not in the fit have the weight 0."""
        rows, visit = part.positions.numpy(), self.visit
        cluster = None if visit.cluster is None else visit.cluster[rows]
        frequency = (
            None if visit.frequency is None else torch.tensor(visit.frequency[rows]).double()
        )
        y, weight = part.rows.index, part.rows.weight
        if with_outcome:
            y = visit.coded_outcome(rows, self.fit.report)
            exposure = 1.0 if part.exposure is None else part.exposure
            fitted = y.isfinite() if part.separated is None else y.isfinite() & ~part.separated
            y, weight = (y / exposure).where(fitted, 0.0), part.rows.mass * exposure * fitted
        return Batch(part.rows.x, y, weight, cluster, None, frequency)


def training_table(fit: Fitted, snapshot: Snapshot | None, data: Any, method: str) -> Dataset:
    """Prepare the training rows again, outcome included, as the fit saw them."""
    arrays = fit.encoding.formula is None
    if data is None:
        given = own_rows(snapshot, method)
    elif arrays and (not isinstance(data, tuple) or len(data) != 2):
        raise DataError("the model was fitted to arrays, so data must be the pair (x, y)")
    else:
        given = _stand_in(fit, *data) if arrays else _stand_in(fit, data, None)
    outcome = "ordered" if fit.categories else None
    if arrays:
        options = {"normalize": None, "positive": given.positive, **roles_of(given)}
        options["outcome"] = outcome
        x = given.data.cpu() if isinstance(given.data, Tensor) else given.data  # as `Fitted.head`
        table = prepare_arrays(x, given.y, **options)
    else:
        table = prepare(_spec(fit, given), given.data, outcome=outcome)
    if data is None and table.rows.nobs != fit.record.nobs:
        table.close()
        raise _changed(fit, table.report.nobs)
    return table


def as_fitted(fit: Fitted, table: Dataset) -> Rows:
    """Return the table's rows, with the fit's normalised column first."""
    # The layout numbers dense columns as the formula or the matrix has them.
    order, wanted = table.encoding.layout.order, fit.layout.order
    if wanted and wanted[0] in order:
        table.put_first(order.index(wanted[0]))
    if (
        table.encoding.layout.order[:1] != wanted[:1]
        or table.rows.probe.x.width != fit.module.n_features
    ):
        raise DataError("these rows give other columns than the fit's; pass the rows it was given")
    return table.rows


def _spec(fit: Fitted, given: TrainingData) -> Spec:
    return Spec(
        fit.encoding.formula or "",
        positive=given.positive,
        read=given.read,
        context=fit.formula_context,
        trusted=fit.trusted,
        **roles_of(given),
    )


def _stand_in(fit: Fitted, data: Any, y: Any) -> TrainingData:
    """Pair the user's rows with the fit's weights, clusters and exposure, by column name."""
    report = fit.report
    if report is None:
        return TrainingData(data, y)
    roles = {
        role: getattr(report, role) for role in ("weights", "strata", "freq_weights", "trials")
    }
    named = [name for name in (*roles.values(), *report.clusters) if name is not None]
    columns = fit.encoding.table(data).headers if named or fit.exposure else ()
    if fit.exposure and fit.exposure not in columns:
        raise DataError(
            f"the model has an exposure, so the data needs a column {fit.exposure!r}; set it to 1 "
            "for rates"
        )
    if absent := [name for name in named if name not in columns]:
        warnings.warn(
            f"the fit was weighted or clustered by {listing(absent)}, which this data does not "
            "have as columns, so its rows are taken without",
            DataWarning,
            stacklevel=5,
        )
    roles = {role: name for role, name in roles.items() if name and name in columns}
    roles["cluster"] = [name for name in report.clusters if name in columns] or None
    event = None if report.trials else report.event
    return TrainingData(data, y, positive=event, exposure=fit.exposure, **roles)


def _changed(fit: Fitted, count: int) -> DataError:
    return DataError(
        f"the data has changed since the fit: {count:,} rows are usable now, and "
        f"{fit.record.nobs:,} were then; pass the rows as data=, or fit again"
    )
