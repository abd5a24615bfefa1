"""What turns new data into the design that a model was fitted to."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.matrix import as_matrix, mark_matrix
from torch_semiparam.data.columns.types import counted, is_text, scalar, unknown_column
from torch_semiparam.data.files import ReadOptions, check_text_column, open_source
from torch_semiparam.data.formula import serialization
from torch_semiparam.data.formula.assemble import (
    assemble,
    evaluate,
    mark_inputs,
    mark_result,
    typed_frame,
)
from torch_semiparam.data.formula.factor import Columns, Factor, Fields, Labels
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.rowwise import not_rowwise
from torch_semiparam.data.formula.variables import Variable, describe
from torch_semiparam.errors import DataError, DataWarning, listing


@dataclass(frozen=True)
class Encoded:
    """One row for each row given; those that are not ``valid`` hold zeros and no dummies.

    ``lost`` marks the complete rows among them: those like the rows that the fit had to drop.
    """

    x: Design
    valid: Tensor
    index: pd.Index | None
    lost: Tensor


@dataclass(frozen=True, eq=False)
class Encoding:
    """The factors with their learnt state, and the columns made of them. It holds no rows.

    ``formula`` is None for a fit to arrays. ``values`` has those of the discrete data columns.
    """

    formula: str | None
    factors: dict[str, Factor]
    layout: Layout
    values: dict[str, list[Any]]

    @cached_property
    def names(self) -> list[str]:
        """The design's columns: the dense ones, then the dummies."""
        return self.layout.names

    @cached_property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each categorical term's columns."""
        terms: dict[str, list[int]] = {}
        for product, span in self.layout.spans:
            terms.setdefault(product.term, []).extend(span)
        return terms

    @cached_property
    def columns(self) -> list[str]:
        """The data columns needed to predict."""
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.columns))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The data columns on which some column of the design depends."""
        return describe(self.factors, self.layout, self.values)

    def encode(
        self, data: Any, options: ReadOptions | None = None, *, quiet: bool = False
    ) -> Encoded:
        """The design for ``data``: a table or a path, or a matrix if the fit was to one.

        Unless ``quiet``, rows that are `Encoded.lost` bring a warning.
        """
        is_matrix = isinstance(data, np.ndarray | Tensor | pd.Series) or (
            isinstance(data, list | tuple) and not any(isinstance(d, str | PurePath) for d in data)
        )
        if self.formula is None:
            unnamed = self.columns == [f"x{j}" for j in range(len(self.columns))]
            if isinstance(data, pd.DataFrame) and not set(self.columns) <= set(data.columns):
                is_matrix = unnamed or not any(isinstance(c, str) for c in data.columns)
            if is_matrix:
                return self._encode_matrix(data, quiet)
        elif isinstance(data, np.ndarray | Tensor):
            raise DataError(
                "the model was fitted with a formula, so it needs a table with the columns "
                + listing(self.columns, 12)
            )
        source = open_source(data, options)
        for name in self.columns:
            if name not in source.columns:
                raise unknown_column(name, source.columns)
        table = source.numbered(source.read(self.columns))
        x, gaps = self._encode_frame(typed_frame(table, self.columns), len(table))
        return self._finish(x, gaps, data.index if isinstance(data, pd.DataFrame) else None, quiet)

    def _encode_matrix(self, data: Any, quiet: bool) -> Encoded:
        dense = as_matrix(data)
        if dense.shape[1] != len(self.columns):
            raise DataError(
                f"x has {counted(dense.shape[1], 'column')}, but the model was fitted to "
                f"{len(self.columns)}; pass a matrix of shape (rows, {len(self.columns)})"
            )
        gaps = Gaps(len(dense))
        mark_matrix(dense, self.columns, gaps)
        gaps.kept()
        index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        return self._finish(Design(dense).to(), gaps, index, quiet)

    def _encode_frame(self, frame: Columns, rows: int) -> tuple[Design, Gaps]:
        layout, gaps = self.layout, Gaps(rows)
        mark_inputs(self.factors.values(), frame, gaps)
        fields: dict[str, Fields] = {}
        coded: dict[str, Coded] = {}
        for text, factor in self.factors.items():
            if not factor.rowwise:
                raise not_rowwise(factor, "on new rows")
            if not rows:
                continue
            result = evaluate(factor, frame)
            if text in layout.levels:
                labels = result.values if isinstance(result, Labels) else pd.Series(result[""])
                coded[text] = Coded.of(labels)
            elif isinstance(result, Labels):
                fields[text] = {"": _parse_numbers(text, result.values)}
            else:
                fields[text] = result
            mark_result(factor, coded[text] if text in coded else fields[text], gaps)
        if not rows:
            empty = np.empty(0)
            for part in (part for p in layout.dense + layout.coded for part in p.parts):
                fields.setdefault(part.factor, {})[part.suffix or ""] = empty
            codes = [empty for _ in layout.levels]
        else:
            codes = [self._level_numbers(text, coded[text], gaps) for text in layout.levels]
        gaps.kept()
        return assemble(layout.dense, layout.coded, fields, codes, rows, None), gaps

    def _level_numbers(self, text: str, coded: Coded, gaps: Gaps) -> np.ndarray:
        levels = self.layout.levels[text]
        numbers = np.append(levels.positions(coded.labels), 0)[coded.codes]
        unseen = numbers < 0 if gaps.mask is None else (numbers < 0) & ~gaps.mask
        if unseen.any():
            labels = [scalar(label) for label in coded.labels[np.unique(coded.codes[unseen])]]
            raise DataError(
                f"{self.factors[text].source or text!r} has {counted(len(labels), 'level')} not "
                f"seen in fitting: {listing(labels)}; the model knows {listing(levels)}. Drop "
                "those rows, or set the cells to missing"
            )
        return numbers.clip(0)

    def _finish(self, x: Design, gaps: Gaps, index: pd.Index | None, quiet: bool) -> Encoded:
        layout, device = self.layout, x.dense.device
        mask = np.zeros(len(x), dtype=bool) if gaps.mask is None else gaps.mask
        valid = complete = torch.from_numpy(~mask).to(device)
        x = layout.with_cells(x)
        for factors in dict.fromkeys([*layout.empty, *layout.observed]):
            if x.codes is not None and (layout.empty.get(factors) or factors in layout.observed):
                cells = layout.cells(x.codes, factors)
                lost = valid & ~layout.has_rows(factors)[cells]
                valid = valid & ~lost
                if not quiet and lost.any():
                    labels = listing(layout.labels(x.codes[lost], factors))
                    _warn_lost(lost, f"{':'.join(factors)} is {labels}")
                cells.clamp_(min=0)
        for column, value in layout.excluded.items():
            lost = valid & (x.dense[:, column] == value)
            valid = valid & ~lost
            if not quiet and lost.any():
                _warn_lost(lost, f"{layout.dense[column].name} is {value:g}")
        if layout.order != list(range(len(layout.dense))):
            x = replace(x, dense=x.dense.T[layout.order].T)
        x = layout.dummies(x)
        if not valid.all():
            invalid = ~valid[:, None]
            x = Design(
                torch.where(invalid, 0.0, x.dense),
                None if x.codes is None else x.codes.masked_fill_(invalid, x.levels),
                None if x.values is None else x.values.masked_fill_(invalid, 0.0),
                x.levels,
            )
        return Encoded(x, valid, index, complete & ~valid)

    def check_storable(self) -> None:
        """Raise `DataError` unless `from_dict` can rebuild this without being ``trusted``."""
        for factor in self.factors.values():
            serialization.require_storable(factor)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON. The caller's functions are left out; `from_dict` takes them again."""
        return {
            "formula": self.formula,
            "factors": [serialization.dump_factor(factor) for factor in self.factors.values()],
            "layout": serialization.dump_layout(self.layout),
            "values": self.values,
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
            factors = [
                serialization.load_factor(entry, trusted, context) for entry in saved["factors"]
            ]
            layout = serialization.load_layout(saved["layout"])
            by_text = {factor.text: factor for factor in factors}
            encoding = cls(saved["formula"], by_text, layout, dict(saved["values"]))
            _ = encoding.variables
        except DataError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise DataError(f"the stored formula is damaged: {error!r}") from None
        return encoding


def _parse_numbers(name: str, column: pd.Series) -> np.ndarray:
    if is_text(column):
        check_text_column(name, column)
    try:
        return pd.to_numeric(column.astype(object)).to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name!r} was numeric in fitting, but holds text here: {error}") from None


def _warn_lost(lost: Tensor, where: str) -> None:
    warnings.warn(
        f"no prediction for {counted(int(lost.sum()), 'row')} where {where}: such rows were "
        "dropped in fitting, or there were none",
        DataWarning,
        stacklevel=5,
    )
