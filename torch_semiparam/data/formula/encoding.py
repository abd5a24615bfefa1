"""What turns new data into the design that a model was fitted to."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.kinds import ColumnKind, as_codes
from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.matrix import as_matrix, mark_matrix
from torch_semiparam.data.columns.types import counted, scalar
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.formula import legacy, serialization
from torch_semiparam.data.formula.assemble import as_columns, assemble, evaluate_all
from torch_semiparam.data.formula.factor import Columns, Factor
from torch_semiparam.data.formula.instruments import is_derived
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.rowwise import not_rowwise
from torch_semiparam.data.formula.terms import MAX_COLUMNS
from torch_semiparam.data.formula.transforms import known_units
from torch_semiparam.data.formula.unseen import MeanLevels, Unseen, average_out
from torch_semiparam.data.formula.uses import expect_text, group_columns
from torch_semiparam.data.formula.variables import Variable, describe
from torch_semiparam.data.table import Frame, Table, length
from torch_semiparam.errors import DataError, DataWarning, listing


@dataclass(frozen=True)
class Encoded:
    """One row for each row given; those that are not ``valid`` hold zeros and no dummies.

    ``lost`` marks the invalid rows that have no missing value, but are like rows that the fit had
    to drop. ``means`` stand in for the dummies of levels that the fit has no effect for.
    """

    x: Design
    valid: Tensor
    index: pd.Index | None
    lost: Tensor
    means: tuple[MeanLevels, ...] = ()


@dataclass(frozen=True, eq=False)
class Encoding:
    """The factors with their learnt state, and the columns made of them. It holds no rows.

    Attributes:
        formula: None for a fit to arrays.
        values: those of the discrete data columns, and of constant ones, which may yet vary.
        kinds: how the columns that have one are to be read.
        headers: the column labels of the frame, if any, in a fit to arrays.
        instruments: makes the matrix of excluded instruments.
        first_stage: for each residual, its coefficients on all of ``layout.dense``, the dummies,
            the instruments and a constant.
    """

    formula: str | None
    factors: dict[str, Factor]
    layout: Layout
    values: dict[str, list[Any]]
    kinds: dict[str, ColumnKind] = field(default_factory=dict)
    headers: list[str] = field(default_factory=list)
    instruments: Encoding | None = None
    first_stage: list[list[float]] = field(default_factory=list)

    @cached_property
    def names(self) -> list[str]:
        """The design's columns: the dense ones, then the dummies."""
        return self.layout.names

    @cached_property
    def columns(self) -> list[str]:
        """The data columns needed to predict."""
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.columns))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The data columns on which some column of the design depends."""
        return describe(self.factors, self.layout, self.values)

    @property
    def exogenous(self) -> list[int]:
        """The positions of the dense columns that a first stage regresses on."""
        layout = self.layout
        own = [[self.factors[part.factor] for part in p.parts] for p in layout.own_dense]
        endogenous = [own[column] for column in layout.residuals]
        return [
            position
            for position, column in enumerate(layout.order)
            if column < len(own) and not is_derived(own[column], endogenous)
        ]

    def encode(
        self,
        data: Any,
        options: ReadOptions | None = None,
        *,
        quiet: bool = False,
        residuals: bool = False,
        unseen: Unseen = "error",
    ) -> Encoded:
        """Build the design for a table, a path or one row, or a matrix if the fit was to one.

        Unless ``quiet``, rows that are `Encoded.lost` bring a warning. First-stage residuals are 0,
        unless ``residuals`` asks for them, which needs the instruments' columns. ``unseen`` is as
        in `Result.predict`.
        """
        if self._is_matrix(data):
            dense = self._matrix(data)
            gaps = Gaps(len(dense))
            mark_matrix(dense, self.columns, gaps)
            settle_infinite(gaps, unseen)
            return self._finish(Design(dense).to(), gaps, _index(data, len(dense)), quiet, {})
        table = self.table(data, options)
        stage = self.instruments if residuals else None
        frame = table.read(dict.fromkeys(self.columns + (stage.columns if stage else [])))
        gaps, own = Gaps(length(frame)), self._views(table, frame)
        if stage is not None:
            q = stage.layout.dummies(stage._design(stage._views(table, frame), gaps))
        x = self._design(own, gaps, unseen)
        unknown = self._unknown_levels(x) if unseen == "mean" else {}
        encoded = self._finish(x, gaps, table.index, quiet, unknown)
        if not quiet and (new := self.new_units(own)):
            warnings.warn(f"{new}; their means are those of the rows given", DataWarning, 3)
        if stage is not None:
            self._fill_residuals(encoded, as_columns(q))
        return encoded

    def not_estimable(self, before: pd.DataFrame, after: pd.DataFrame, changed: Set[str]) -> Tensor:
        """Mark the rows whose index, once columns are ``changed``, rests on a dropped column."""
        marks = torch.zeros(len(before), dtype=torch.bool)
        if aliases := [alias for alias in self.layout.aliases if changed & set(alias.variables)]:
            whole, designs = replace(self.layout, omitted={}), []
            for table in map(self.table, (before, after)):
                x = self._design(self._views(table, table.read(self.columns)), Gaps(len(before)))
                x = whole.with_cells(x)
                codes = None if x.codes is None else x.codes.clamp(min=0)
                designs.append(whole.dummies(replace(x, codes=codes)))
            for alias in aliases:
                marks |= alias.moved(*designs)
        return marks

    def holding_residuals(self, x: Design, of: Design) -> Design:
        """Give ``x`` the first-stage residuals of ``of``, the same rows before a change."""
        if not (count := len(self.layout.residuals)):
            return x
        return replace(x, dense=torch.cat([x.dense.T[:-count], of.dense.T[-count:]]).T)

    def matrix(self, data: Any) -> Tensor | None:
        """Return ``data`` on the CPU if it is a matrix of the fit's columns, or else None."""
        return self._matrix(data).cpu() if self._is_matrix(data) else None

    def table(self, data: Any, options: ReadOptions | None = None) -> Table:
        """Open ``data`` so that its columns are read as they were in the fit."""
        if (matrix := self.matrix(data)) is not None:
            matrix = matrix if matrix.dtype == torch.float64 else matrix.float()
            return Table(pd.DataFrame(matrix.numpy(), None, self.columns, copy=False))
        table = Table(data, options)
        for encoding in (self.instruments, self) if table.index is None else ():
            if encoding is not None and all(name in table.headers for name in encoding.columns):
                encoding._declare_types(table)
        return table

    def as_fitted(self, table: Table, frame: Frame) -> pd.DataFrame:
        """Convert a table's columns to the types that they had in the fit, for `encode`."""
        own = self._views(table, frame)
        if self.instruments is not None:
            theirs = self.instruments._views(table, frame)
            own |= {name: theirs[name] for name in self.instruments.kinds}
        columns = {name: own[name].array for name in frame}
        return pd.DataFrame(columns, own[self.columns[0]].index, copy=False)

    def new_units(self, frame: Columns) -> str | None:
        """Describe the units of a `unit_mean` that the fit did not see, if there are any."""
        for factor in self.factors.values():
            for call, name in factor.units.items():
                labels = Coded.of(frame[name]).labels.dropna()
                if new := labels[known_units(factor.state[call]).positions(labels) < 0].tolist():
                    return (
                        f"{name!r} has {counted(len(new), 'unit')} not in the fit ({listing(new)})"
                    )
        return None

    def _is_matrix(self, data: Any) -> bool:
        """Return whether ``data`` gives its columns by position, and not by name."""
        arrays = isinstance(data, np.ndarray | Tensor) and not getattr(data.dtype, "names", None)
        if self.formula is not None:
            if arrays:
                raise DataError(
                    "the model was fitted with a formula, so it needs a table with the columns "
                    + listing(self.columns, 12)
                )
            return False
        if isinstance(data, pd.DataFrame | pd.Series):
            labels = data.columns if isinstance(data, pd.DataFrame) else data.index
            if len(labels) <= 2 * MAX_COLUMNS and set(self.columns) <= set(map(str, labels)):
                return False
            unnamed = self.columns == [f"x{j}" for j in range(len(self.columns))]
            return unnamed or data.ndim == 1 or not any(isinstance(c, str) for c in labels)
        tables = str | PurePath | Mapping
        return arrays or (
            isinstance(data, list | tuple) and not any(isinstance(d, tables) for d in data)
        )

    def _matrix(self, data: Any) -> Tensor:
        """Convert ``data`` to the fit's columns, which a frame's labels may put in order."""
        if isinstance(data, pd.Series) and len(data) == len(self.columns) > 1:
            data = data.to_frame().T
        labels = list(map(str, data.columns)) if isinstance(data, pd.DataFrame) else []
        if labels != self.headers and sorted(set(labels)) == sorted(self.headers) != []:
            data = data.iloc[:, [labels.index(header) for header in self.headers]]
        dense = as_matrix(data)
        if dense.shape[1] != len(self.columns):
            raise DataError(
                f"x has {counted(dense.shape[1], 'column')}, but the model was fitted to "
                f"{len(self.columns)}; pass a matrix of shape (rows, {len(self.columns)})"
            )
        return dense

    def _declare_types(self, table: Table) -> None:
        """Tell a file, before it is read, which columns the fit read as labels or as text."""
        factors, levels = self.factors.values(), self.layout.levels
        known = {self.factors[text].source: labels for text, labels in levels.items()}
        known |= {n: known_units(f.state[call]) for f in factors for call, n in f.units.items()}
        for name in group_columns(factors, levels) - set(self.kinds):
            table.expect_labels(name, known[name])
        expect_text(table, factors)

    def _views(self, table: Table, frame: Frame) -> Frame:
        """Add to ``frame`` each column in the forms, labels or codes, that the fit used."""
        frame = dict(frame)
        for name in self.columns:
            codes = table.codes(name)
            if name in self.kinds:
                frame |= self.kinds[name].views(name, frame[name], codes)
            elif codes and not self._held_text(name):
                frame[name] = as_codes(name, frame[name], codes)
        return frame

    def _held_text(self, name: str) -> bool:
        """Return whether the fit knew this column by its labels, and not by their numbers."""
        known = [self.values.get(name, [])[:1]]
        known += [
            own[:1] for text, own in self.layout.levels.items() if self.factors[text].source == name
        ]
        return any(isinstance(label, str) for own in known for label in own)

    def _design(self, frame: Columns, gaps: Gaps, unseen: Unseen = "error") -> Design:
        """Build a design with level numbers, and with every dense column of the formula.

        Under ``unseen="mean"`` a new level has the number -1.
        """
        layout, rows = self.layout, gaps.rows
        for factor in self.factors.values():
            if not factor.rowwise:
                raise not_rowwise(factor, "on new rows")
        fields: dict[str, Any] = {}
        if rows:
            fields |= evaluate_all(self.factors.values(), frame, gaps, layout.levels)
            codes = [self._level_numbers(f, fields[f].coded, gaps, unseen) for f in layout.levels]
        else:
            for part in (part for p in layout.dense + layout.coded for part in p.parts):
                fields.setdefault(part.factor, {})[part.suffix or ""] = np.empty(0)
            codes = [np.empty(0) for _ in layout.levels]
        fields |= {layout.dense[j].name: {"": np.zeros(rows)} for j in layout.residuals.values()}
        settle_infinite(gaps, unseen)
        return assemble(layout.dense, layout.coded, fields, codes, rows, None)

    def _fill_residuals(self, encoded: Encoded, instruments: Tensor) -> None:
        """Compute the first-stage residuals, and write them into ``encoded``."""
        layout, x = self.layout, encoded.x
        sizes = [len(layout.dense), x.levels, instruments.shape[1], 1]
        for column, own in zip(layout.residual_columns.values(), self._first_stage, strict=True):
            dense, dummies, slopes, constant = own.split(sizes)
            values = x.matvec(torch.cat([dense[layout.order], dummies])) + instruments @ slopes
            x.dense[:, column] = torch.where(encoded.valid, values + constant, 0.0)

    @cached_property
    def _first_stage(self) -> Tensor:
        return torch.tensor(self.first_stage, dtype=torch.float64)

    def _level_numbers(self, text: str, coded: Coded, gaps: Gaps, unseen: Unseen) -> np.ndarray:
        """Number each row's level as in the fit, and treat new levels as ``unseen`` says."""
        levels = self.layout.levels[text]
        numbers = np.append(levels.positions(coded.labels), 0)[coded.codes]
        if unseen == "mean":
            return numbers
        new = gaps.among_kept(numbers < 0)
        if new.any():
            labels = [scalar(label) for label in coded.labels[np.unique(coded.codes[new])]]
            found = (
                f"{self.factors[text].source or text!r} has {counted(len(labels), 'level')} not "
                f"seen in fitting: {listing(labels)}; the model knows {listing(levels)}"
            )
            if unseen == "error":
                raise DataError(f"{found}. Drop those rows, or set the cells to missing")
            gaps.drop(new)
            warnings.warn(
                f"no prediction for {counted(int(new.sum()), 'row')}, as {found}. unseen='mean' "
                "gives them the mean effect of those",
                DataWarning,
                stacklevel=6,
            )
        return numbers.clip(0)

    def _unknown_levels(self, x: Design) -> dict[str, np.ndarray]:
        """Mark by factor the rows whose level is new or was dropped, and put the baseline there."""
        unknown = {}
        for place, factor in enumerate(self.layout.levels):
            assert x.codes is not None
            numbers = x.codes[:, place]
            if (marks := ~self.layout.has_rows((factor,))[numbers]).any():
                numbers[marks], unknown[factor] = self.layout.baseline(factor), marks.numpy()
        return unknown

    def _finish(
        self,
        x: Design,
        gaps: Gaps,
        index: pd.Index | None,
        quiet: bool,
        unknown: Mapping[str, np.ndarray],
    ) -> Encoded:
        """Narrow a design to the fit's columns, and blank the rows that it cannot predict."""

        def known(*factors: str) -> Tensor:
            marks = [unknown[factor] for factor in factors if factor in unknown]
            return valid & ~torch.from_numpy(np.any(marks, 0)) if marks else valid

        layout, device = self.layout, x.dense.device
        mask = np.zeros(len(x), dtype=bool) if gaps.mask is None else gaps.mask
        valid = complete = torch.from_numpy(~mask).to(device)
        x = layout.with_cells(x)
        for factors in dict.fromkeys([*layout.empty, *layout.observed]):
            if x.codes is not None and (layout.empty.get(factors) or factors in layout.observed):
                cells = layout.cells(x.codes, factors)
                lost = known(*factors) & ~layout.has_rows(factors)[cells]
                valid = valid & ~lost
                if not quiet and lost.any():
                    labels = listing(layout.labels(x.codes[lost], factors))
                    _warn_lost(lost, f"{':'.join(factors)} is {labels}")
                cells.clamp_(min=0)
        for pair in layout.groups:
            assert x.codes is not None
            lost = known(*pair[0], *pair[1]) & ~layout.in_one_group(x.codes, pair)
            valid = valid & ~lost
            if not quiet and lost.any():
                _warn_lost(lost, " is not linked with ".join(map(":".join, pair)))
        for column, value in layout.excluded.items():
            lost = valid & (x.dense[:, column] == value)
            valid = valid & ~lost
            if not quiet and lost.any():
                _warn_lost(lost, f"{layout.dense[column].name} is {value:g}")
        if layout.order != list(range(len(layout.dense))):
            x = replace(x, dense=x.dense.T[layout.order].T)
        numbers, x = x.codes, layout.dummies(x)
        means = () if numbers is None else tuple(average_out(layout, numbers, x, unknown))
        if not valid.all():
            invalid = ~valid[:, None]
            x = Design(
                torch.where(invalid, 0.0, x.dense),
                None if x.codes is None else x.codes.masked_fill_(invalid, x.levels),
                None if x.values is None else x.values.masked_fill_(invalid, 0.0),
                x.levels,
            )
        return Encoded(x, valid, index, complete & ~valid, means)

    def check_storable(self) -> None:
        """Raise `DataError` unless `from_dict` can rebuild this without being ``trusted``."""
        for factor in self.factors.values():
            serialization.require_storable(factor)
        if self.instruments is not None:
            self.instruments.check_storable()

    def to_dict(self) -> dict[str, Any]:
        """Convert to plain JSON, without the caller's functions; `from_dict` takes those."""
        return {
            "formula": self.formula,
            "factors": [serialization.dump_factor(factor) for factor in self.factors.values()],
            "layout": serialization.dump_layout(self.layout),
            "values": self.values,
            "kinds": {name: serialization.dump_kind(kind) for name, kind in self.kinds.items()},
            "headers": self.headers,
            "instruments": self.instruments and self.instruments.to_dict(),
            "first_stage": self.first_stage,
        }

    @classmethod
    def from_dict(
        cls,
        saved: Mapping[str, Any],
        trusted: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> Encoding:
        """Rebuild an encoding. Unless ``trusted``, only the listed transforms may appear in it."""
        try:
            saved = legacy.upgraded(saved)
            factors = [
                serialization.load_factor(entry, trusted, context) for entry in saved["factors"]
            ]
            layout = serialization.load_layout(saved["layout"])
            by_text = {factor.text: factor for factor in factors}
            instruments = saved.get("instruments")
            encoding = cls(
                saved["formula"],
                by_text,
                layout,
                dict(saved["values"]),
                {name: serialization.load_kind(k) for name, k in saved.get("kinds", {}).items()},
                list(saved.get("headers", ())),
                instruments and cls.from_dict(instruments, trusted, context),
                list(saved.get("first_stage", ())),
            )
            _ = encoding.variables
        except DataError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise DataError(f"the stored formula is damaged: {error!r}") from None
        return encoding


def _index(data: Any, rows: int) -> pd.Index | None:
    return data.index if isinstance(data, pd.Series | pd.DataFrame) and len(data) == rows else None


def settle_infinite(gaps: Gaps, unseen: Unseen) -> None:
    """Refuse infinite values under ``unseen="error"``, and otherwise give up their rows."""
    if unseen == "error":
        gaps.kept()
    for name, count in gaps.drop_infinite().items():
        message = f"no prediction for {counted(count, 'row')} where {name!r} is infinite"
        warnings.warn(message, DataWarning, stacklevel=6)


def _warn_lost(lost: Tensor, where: str) -> None:
    warnings.warn(
        f"no prediction for {counted(int(lost.sum()), 'row')} where {where}: such rows were "
        "dropped in fitting, or there were none",
        DataWarning,
        stacklevel=5,
    )
