"""A large table that is read once, with no copy on disk.

A sample goes through the checks. Whatever they do to it is recorded, and then done to each chunk.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.files.arrow import ArrowSource
from torch_semiparam.data.files.parquet import ParquetSource
from torch_semiparam.data.history import ClusterLabels, pooled_entry, row_hashes, table_entry
from torch_semiparam.data.reading import Reading
from torch_semiparam.data.report import Report
from torch_semiparam.data.rows.editable import HeldRows
from torch_semiparam.data.table import Frame, Table, length
from torch_semiparam.equation.reservoir import joined_with_clusters
from torch_semiparam.errors import DataError

SAMPLE_ROWS = 131_072
_PLACES = 16  # that the sample comes from, so that a sorted file shows its range
# Enough rows of a rare level to tell its dummy and its slopes from the other columns.
_ROWS_A_LEVEL = 32
_SINGULAR = 1e-10  # an eigenvalue of the columns' scaled cross-products that stands for 0
_MIX = 6_364_136_223_846_793_005  # a large odd number, to fold level numbers into one key


class _Recorded(HeldRows):
    """Rows that keep a list of the recodings applied to them, to repeat on other chunks."""

    def __init__(self, batch: Batch, group: Group) -> None:
        super().__init__(batch, group, owned=False)
        self.changes: list[Callable[[Batch], Batch]] = []

    def map(self, change: Callable[[Batch], Batch]) -> None:
        self.changes.append(change)
        super().map(change)


class Stream:
    """This rank's rows in the order of the file.

    Attributes:
        sample: rows from several places, with some of every level.
        count: the table's rows over all ranks, or 0 where only a pass would tell.
        entry: for `History.tables`, of the rows that `batches` has read on this rank.
    """

    def __init__(self, reading: Reading, group: Group, labels: ClusterLabels) -> None:
        if any(side.values is not None for side in reading.sides):
            raise DataError(
                "in one pass, weights, exposure and clusters must be columns; pass their names"
            )
        self._reading, self._group, self.count = reading, group, 0
        self._source, self._labels, self.entry = reading.table.source, labels, [0, 0, 0]
        batches = self._read(self._spread(max(1, SAMPLE_ROWS // group.size)))
        reading.roles.require_rows()
        self._factors = reading.reader.categorical
        terms = (tuple(f for f in term if f in self._factors) for term in reading.parsed.terms)
        self._terms = [term for term in dict.fromkeys(terms) if term]
        batches += self._read(self._rows_of_rare_levels(joined_with_clusters(batches)))
        batches += self._rows_that_add_rank(joined_with_clusters(batches))
        self._raw = joined_with_clusters(batches)
        self.sample = _Recorded(self._raw, group)

    def begin(self, report: Report) -> None:
        """Record what the checked sample holds, and reset the counts. All ranks must call this."""
        self._report, self._known = report, self._cells_in(self._raw)
        self._outcomes = self._raw.y.unique() if report.kind == "binary" else None
        if self._outcomes is not None and not self._reading.roles.labelled:
            self._outcomes = self._group.concatenate(self._outcomes).unique()
        own = self._source._length() if isinstance(self._source, ArrowSource) else 0
        self.count = sum(self._group.gather(own))
        report.notes.append(
            f"The outcome's kind and collinear columns were judged on {report.nobs:,} rows."
        )
        self._reading.roles.restart()

    def batches(self, skip: int = 0) -> Iterator[Batch]:
        """Yield the rows in their final form; the first ``skip`` batches are only counted."""
        self._reading.roles.restart()
        roles, self.entry = self._reading.roles, [0, 0, 0]
        for number, batch in enumerate(self._reading.batches()):
            self.entry = pooled_entry([self.entry, table_entry([row_hashes(batch, roles)])])
            batch = self._labels.relabelling(roles)(batch)
            if number < skip:
                continue
            self._require_known(batch)
            for change in self.sample.changes:
                batch = change(batch)
            yield batch

    def report(self, group: Group = ALONE) -> Report:
        """Return the report on the rows read so far, on this rank or on all of ``group``."""
        roles = self._reading.roles
        read, kept = np.sum(group.gather((roles.rows_read, roles.rows_kept)), axis=0).tolist()
        found = roles.findings(group)
        notes = [note for note in self._report.notes if not note.startswith("Missing values")]
        warnings = [text for text in self._report.warnings if " is undefined in " not in text]
        return replace(
            self._report,
            rows_read=read,
            nobs=kept,
            dropped_rows=dict(found.dropped_rows),
            notes=notes + found.notes,
            warnings=warnings + found.warnings,
        )

    def _read(self, frames: Iterator[Frame]) -> list[Batch]:
        return [batch for frame in frames if (batch := self._reading.read(frame)) is not None]

    def _spread(self, rows: int) -> Iterator[Frame]:
        """Yield about so many usable rows: from several places in a file, or a list's first."""
        reading, source = self._reading, self._source
        places = _PLACES if isinstance(source, ArrowSource) else 1
        size = max(1, rows // places)
        if isinstance(source, ParquetSource):
            for place in range(places):
                yield from self._runs(reading.table.part(place, places), 1, size)
        else:  # Text cannot seek, so each part would be read from the file's start.
            yield from self._runs(reading.table, places, size)

    def _runs(self, table: Table, runs: int, size: int) -> Iterator[Frame]:
        """Yield evenly spaced runs of ``size`` usable rows, in one pass over ``table``.

        The caller reads each frame before it asks for the next, which counts the usable rows.
        """
        reading, roles = self._reading, self._reading.roles
        start, begun, wanted = 0, 1, roles.rows_kept + size
        for frame in table.chunks(reading.columns, size):
            if roles.rows_kept >= wanted and start * runs >= begun * table.source._length():
                begun, wanted = begun + 1, roles.rows_kept + size
            start += length(frame)
            if roles.rows_kept < wanted:
                yield reading.uses.view(table, frame)
            if roles.rows_kept >= wanted and begun == runs:
                return

    def _rows_of_rare_levels(self, sample: Batch) -> Iterator[Frame]:
        """Yield rows of the levels that ``sample`` lacks, found from the categorical columns."""
        reader, known = self._reading.reader, self._cells_in(sample)
        columns = [name for text in self._factors for name in reader.factors[text].columns]
        found, start = [np.empty(0, dtype=np.int64)], 0
        counts = [pd.Series(dtype=np.int64) for _ in known]
        for frame in self._reading.frames(columns) if columns else ():
            codes = reader.level_numbers(frame)
            complete = np.logical_and.reduce([own >= 0 for own in codes])
            for term, (keys, index) in enumerate(zip(self._cell_keys(codes), known, strict=True)):
                new = np.flatnonzero((index.get_indexer(keys) < 0) & complete)
                own = pd.Series(keys[new])
                before = own.groupby(own).cumcount() + own.map(counts[term]).fillna(0)
                found.append(start + new[before < _ROWS_A_LEVEL])
                counts[term] = counts[term].add(own.value_counts(), fill_value=0)
            start += length(frame)
        wanted, start = np.unique(np.concatenate(found)), 0
        for frame in self._reading.frames(self._reading.columns) if len(wanted) else ():
            here = wanted[(wanted >= start) & (wanted < start + length(frame))] - start
            yield {name: column.iloc[here] for name, column in frame.items()}
            if (start := start + length(frame)) > wanted[-1]:
                return

    def _rows_that_add_rank(self, sample: Batch) -> list[Batch]:
        """Return rows that vary where ``sample``'s dense columns are constant or collinear.

        So a rare dummy is not taken for a constant. The search ends once each has some.
        """
        first = sample.x.dense[0]
        gram = (shifted := sample.x.dense - first).T @ shifted
        scales = gram.diagonal().sqrt().where(gram.diagonal() > 0, 1.0)
        sizes, axes = torch.linalg.eigh(gram / scales / scales[:, None])
        null_space = axes[:, sizes < _SINGULAR] / scales[:, None]
        # Far above what the sample leaves in those directions, and above rounding.
        tolerance = 1e3 * (shifted @ null_space).abs().amax(0) + 1e-9 * (
            first.abs() @ null_space.abs()
        )
        found, wanted = [], torch.full_like(tolerance, _ROWS_A_LEVEL)
        for batch in self._reading.batches() if len(tolerance) else ():
            departs = ((batch.x.dense - first) @ null_space).abs() > tolerance
            departs &= departs.cumsum(0) <= wanted
            found.append(batch[departs.any(1)])
            if not (wanted := wanted - departs.sum(0)).any():
                break
        return found

    def _cell_keys(self, codes: Any) -> Iterator[np.ndarray]:
        """Yield, for each term, a key of each row's levels."""
        for term in self._terms:
            keys = codes[self._factors.index(term[0])]
            for factor in term[1:]:
                keys = keys * _MIX + codes[self._factors.index(factor)]
            yield keys

    def _cells_in(self, batch: Batch) -> list[pd.Index]:
        """Return, for each term, the distinct `_cell_keys` of a batch."""
        if batch.x.codes is None:
            return []
        return [pd.Index(pd.unique(keys)) for keys in self._cell_keys(batch.x.codes.numpy().T)]

    def _require_known(self, batch: Batch) -> None:
        """Raise `DataError` for an outcome or a level that the sample did not have."""
        if self._outcomes is not None and not (known := torch.isin(batch.y, self._outcomes)).all():
            roles, value = self._reading.roles, float(batch.y[~known][0])
            label = roles.labels.labels[int(value)] if roles.labelled else f"{value:g}"
            raise DataError(
                f"the outcome {roles.outcome!r} was binary in a sample of the rows, but is "
                f"{label!r} in a later one; correct it, or use a method that reads all rows first"
            )
        folded = () if batch.x.codes is None else self._cell_keys(batch.x.codes.numpy().T)
        for term, keys, index in zip(self._terms, folded, self._known, strict=True):
            if (new := index.get_indexer(keys) < 0).any():
                assert batch.x.codes is not None
                codes = dict(zip(self._factors, batch.x.codes[new.argmax()].tolist(), strict=True))
                label = ":".join(str(self._reading.reader.label(f, codes[f])) for f in term)
                raise DataError(
                    f"the level {label!r} of {':'.join(term)} has no complete row among its first "
                    f"{_ROWS_A_LEVEL}; merge it with another, or use a method that reads all rows "
                    "first"
                )
