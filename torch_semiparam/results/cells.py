"""The groups and values over which averages are taken, and the pass that fills them."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.core.sparse import Sparse, sparse_rows
from torch_semiparam.data.columns.types import unknown_column
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.estimands.bands import central_knots
from torch_semiparam.estimands.means import Averages
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.samples import Part, Sample
from torch_semiparam.results.variables import Estimator
from torch_semiparam.variance.sampling import Meat
from torch_semiparam.variance.sandwich import Sandwich

Key = tuple[Any, ...]
_MOST_CELLS = 2_000  # groups times values; more come from a continuous column given by mistake
_MOST_GRADIENTS = 1 << 27  # averages times coefficients: a gigabyte
_MOST_TERMS = 1 << 24  # rows × averages whose terms are held at a time
_BEYOND = 0.05  # the share of rows past the ends of the link at which an average is in doubt


class Gathered(NamedTuple):
    """The result of `Cells.gather`.

    Attributes:
        cells: each cell's estimators; None where the model has no mean.
        clusters: the effective number in each cell's group.
        meat: with ``influence``, see `Effects.covariance`.
    """

    cells: dict[Key, list[Estimator] | None]
    clusters: dict[Key, float]
    meat: Meat
    influence: Sandwich | None


class _FitScores:
    """Computes the fit's scores on a sample, and checks whether its rows are the fit's own."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.influence = None if sample.visit.outcome is None else sample.fit.influence
        self._sums = torch.zeros(3, dtype=torch.float64)  # the observations, Σ w and Σ w y

    def of(self, part: Part) -> tuple[Batch, Sparse | None]:
        """Return the part as a batch without covariates, and its scores if they are needed."""
        batch = self._sample.batch(part, self.influence is not None)
        bare = replace(batch, x=Design(batch.x.dense[:, :0]))
        if self.influence is None or self.influence.scores is None:
            return bare, None
        weight = batch.row_weights()
        counts = (weight > 0) * (1.0 if batch.frequency is None else batch.frequency)
        self._sums += torch.stack([counts.double().sum(), weight.sum(), weight @ batch.y])
        return bare, sparse_rows(self.influence.scores(batch))

    @property
    def are_fit_rows(self) -> bool:
        """Whether the rows seen have the fit's number of observations and its mean outcome."""
        fit, (count, weight, outcome) = self._sample.fit, self._sums.tolist()
        observed = fit.head.link.observed
        gap = abs(outcome / max(weight, 1e-300) - float(observed.sum()))
        return count == fit.record.nobs and gap <= 1e-6 * float(observed.abs().sum())


def _in_pieces(parts: Iterator[Part], size: int) -> Iterator[Part]:
    for part in parts:
        pieces = torch.arange(len(part)).split(max(size, 1024))
        yield from (part[rows] for rows in pieces) if len(pieces) > 1 else [part]


class Cells:
    """The groups of ``by``, crossed with the values of ``at``."""

    def __init__(self, fit: Fitted, by: list[str], at: Mapping[str, Any] | None) -> None:
        at = at.to_dict() if isinstance(at, pd.Series) else at
        if at is not None and not isinstance(at, Mapping):
            raise DataError("at takes a dict from column to values, such as {'age': [30, 50]}")
        self.fit, self.by = fit, by
        self.at = {str(name): self._values(str(name), v) for name, v in (at or {}).items()}
        self.names = [*by, *self.at]
        self._require_few(math.prod(map(len, self.at.values())))
        self._orders: dict[str, pd.Index] = {}
        self._beyond: dict[Key, float] = {}

    def _values(self, name: str, given: Any) -> list[Any]:
        """Check the values that ``at`` gives a column, and return the distinct ones."""
        known = [*self.fit.encoding.columns, *filter(None, [self.fit.exposure])]
        if name not in known:
            raise unknown_column(name, known, "the model")
        if name in self.by:
            raise DataError(f"{name!r} is in both by and at; group by it, or set it, but not both")
        if isinstance(given, np.ndarray | np.generic) and given.dtype.kind in "mM":
            given = pd.Series(np.ravel(given))  # NumPy's own list would hold nanoseconds.
        given = given.tolist() if hasattr(given, "tolist") else given
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or any(np.ndim(value) or pd.isna(value) for value in values):
            raise DataError(f"at needs one value for {name!r}, or a list of them, none missing")
        if name == self.fit.exposure and not all(np.isreal(v) and 0 < v < np.inf for v in values):
            raise DataError(f"the exposure {name!r} must be set to positive numbers")
        encoding = self.fit.encoding
        labels = encoding.values.get(name, [None])
        is_text = name not in encoding.kinds and all(isinstance(label, str) for label in labels)
        if is_text and any(isinstance(value, int | float) for value in values):
            raise DataError(f"{name!r} holds text, such as {listing(labels, 3)}; give it as text")
        return list(dict.fromkeys(values))

    def _require_few(self, count: float) -> None:
        if count > _MOST_CELLS:
            raise DataError(
                f"{listing(self.names)} make more than {_MOST_CELLS:,} groups and values; cut a "
                "continuous column into bands first, as with pd.qcut"
            )

    def gather(
        self, sample: Sample, parts: Iterator[Part], start: Callable[[], list[Estimator]], rows: int
    ) -> Gathered:
        """Run each cell's estimators over one pass.

        Args:
            rows: of the table, for each cell.
        """
        settings = list(itertools.product(*self.at.values()))
        cells: dict[Key, list[Estimator] | None] = {}
        count, averages, scores = 0, Averages(sample.visit.sampling), _FitScores(sample)
        for whole in _in_pieces(parts, _MOST_TERMS // (len(settings) * min(rows, 64))):
            groups, count = self._groups(whole), count + len(whole)
            self._require_few(len(groups) * len(settings))
            for setting in settings:
                part = whole.at(dict(zip(self.at, setting, strict=True)))
                self._count_beyond(setting, part)
                for group, members in groups.items():
                    if (key := (*group, *setting)) not in cells:
                        self._require_room((len(cells) + 1) * rows)
                        cells[key] = start()
                    terms = averages.terms(group)
                    if part is None:
                        cells[key] = None
                        continue
                    own = part if members is None else part[members]
                    for estimator in cells[key] or []:
                        estimator.add(replace(own, rows=replace(own.rows, terms=terms)))
            batch, matrix = scores.of(whole)
            if matrix is not None:
                averages.add_scores(batch, matrix)
            for group, members in groups.items():
                if members is None:
                    averages.terms(group).flush(batch, matrix)
                else:
                    own_scores = None if matrix is None else matrix[members.numpy()]
                    averages.terms(group).flush(batch[members], own_scores)
        if not cells:
            raise DataError(f"{listing(self.by)} is missing in every usable row")
        self._warn_beyond(count)
        ways, by = averages.sampling.ways, len(self.by)
        clusters = {key: averages.terms(key[:by]).clusters(ways) if by else np.inf for key in cells}
        ordered = {key: cells[key] for key in self._sorted(list(cells))}
        influence = scores.influence if scores.are_fit_rows else None
        return Gathered(ordered, clusters, averages.meat(influence is not None), influence)

    def _require_room(self, averages: int) -> None:
        if averages * (width := self.fit.module.n_features) > _MOST_GRADIENTS:
            raise DataError(
                f"{averages:,} averages are too many for a model with {width:,} coefficients; ask "
                "for fewer variables, groups or values at a time"
            )

    def _groups(self, part: Part) -> Mapping[Key, torch.Tensor | None]:
        """Return the positions of each group's rows in the part; None stands for all of them."""
        if not self.by:
            return {(): None}
        columns = [part.frame[name].reset_index(drop=True) for name in self.by]
        for column in columns:
            if isinstance(column.dtype, pd.CategoricalDtype):
                self._orders[str(column.name)] = column.cat.categories
        numbers = columns[0].groupby(columns, observed=True, sort=False).ngroup()
        numbers = torch.tensor(numbers.fillna(-1).to_numpy(np.int64)) + 1
        self._require_few(int(numbers.max()))
        _, *groups = numbers.argsort(stable=True).split(torch.bincount(numbers).tolist())
        return {tuple(column.iloc[int(rows[0])] for column in columns): rows for rows in groups}

    def _sorted(self, keys: list[Key]) -> list[Key]:
        """Sort groups by their labels or categories, and values in the order given."""
        orders = {name: pd.Index(v, dtype=object) for name, v in self.at.items()} | self._orders
        ranks = []
        for name, labels in zip(self.names, zip(*keys, strict=True), strict=True):
            own = pd.Index(labels, dtype=object)
            ranks.append(
                orders[name].get_indexer(own) if name in orders else own.factorize(True)[0]
            )
        return [keys[place] for place in np.lexsort(ranks[::-1])] if ranks else keys

    def _count_beyond(self, setting: Key, part: Part | None) -> None:
        """Count the rows that a setting of ``at`` takes outside the fit's range of the index."""
        if setting and part is not None and self.fit.head.link.family == "spline":
            points = self.fit.linearised.points[central_knots(self.fit.head.link, 0.0)]
            index = part.unseparated().rows.index
            beyond = int(((index < points[0]) | (index > points[-1])).sum())
            self._beyond[setting] = self._beyond.get(setting, 0) + beyond

    def _warn_beyond(self, count: int) -> None:
        if far := [key for key, beyond in self._beyond.items() if beyond > _BEYOND * count]:
            worst = max(far, key=self._beyond.__getitem__)
            warnings.warn(
                f"at {dict(zip(self.at, worst, strict=True))}, {self._beyond[worst] / count:.0%} "
                "of the rows have an index beyond any in the fit, where the link is not estimated; "
                "keep to values nearer the data",
                DataWarning,
                stacklevel=6,
            )
