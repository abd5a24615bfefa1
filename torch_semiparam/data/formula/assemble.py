"""Evaluating a formula's factors on one chunk, and writing their products into a design."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial, reduce

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.gaps import Gaps, stack
from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.types import all_finite, is_number, is_text, numbers, typed
from torch_semiparam.data.files import check_text_column
from torch_semiparam.data.formula.factor import Columns, Factor, Fields, Labels
from torch_semiparam.data.formula.terms import Product
from torch_semiparam.errors import DataError


def typed_frame(chunk: pd.DataFrame, columns: Iterable[str]) -> dict[str, pd.Series]:
    frame = {}
    for name in columns:
        column = chunk[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"the data has {column.shape[1]} columns named {name!r}; rename them")
        frame[name] = typed(column)
    return frame


def evaluate(factor: Factor, frame: Columns) -> Labels | Fields:
    """``factor`` on ``frame``, once no text column that it computes with is numbers gone astray."""
    if factor.source is None and not factor.expects_text:
        for name in factor.columns:
            if is_text(frame[name]):
                check_text_column(name, frame[name])
    return factor.evaluate(frame)


def mark_inputs(factors: Iterable[Factor], frame: Columns, gaps: Gaps) -> None:
    """Drop rows where an expression's input is missing: ``x > 0`` would hide it as False."""
    strict = (f for f in factors if f.source is None and not f.fills_gaps)
    for name in dict.fromkeys(name for factor in strict for name in factor.columns):
        column = frame[name]
        if not is_number(column):
            gaps.add(name, column.isna().to_numpy())
        elif not all_finite(values := numbers(column)):
            gaps.add(name, np.isnan(values))


def mark_result(factor: Factor, result: Coded | Fields, gaps: Gaps) -> None:
    for values in [result] if isinstance(result, Coded) else result.values():
        gaps.scan(factor.source or factor.text, values, derived=factor.source is None)


def assemble(
    dense: Sequence[Product],
    coded: Sequence[Product],
    fields: dict[str, Fields],
    codes: list[np.ndarray],
    rows: int,
    kept: np.ndarray | None,
) -> Design:
    """The kept rows as a design whose codes are still level numbers, one for each factor."""

    def multiply(products: Sequence[Product]) -> torch.Tensor:
        out = np.empty((len(products), rows if kept is None else len(kept)))
        for target, product in zip(out, products, strict=True):
            parts = [fields[p.factor][p.suffix] for p in product.parts if p.suffix is not None]
            with np.errstate(all="ignore"):
                values = reduce(partial(np.multiply, dtype=np.float64), parts)
            if kept is not None and values.dtype == out.dtype:
                values.take(kept, out=target, mode="clip")
            else:
                target[:] = values if kept is None else values.take(kept)
            # A missing value gives NaN, and is dealt with by the rows' mask.
            if len(parts) > 1 and not all_finite(target) and np.isinf(target).any():
                raise DataError(f"{product.name!r} overflows; rescale its columns")
        return torch.from_numpy(out.T)

    slopes = [product for product in coded if product.slope]
    return Design(
        multiply(dense),
        torch.from_numpy(stack(codes, kept, np.int64)) if codes else None,
        multiply(slopes) if slopes else None,
    )
