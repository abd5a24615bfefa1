"""Evaluating a formula's factors on one chunk, and writing their products into a design."""

from __future__ import annotations

from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.gaps import Gaps, stack, write
from torch_semiparam.data.columns.types import all_finite, is_number, is_text, numbers
from torch_semiparam.data.files import check_text_column
from torch_semiparam.data.formula.factor import Columns, Factor, Fields
from torch_semiparam.data.formula.hints import shortened
from torch_semiparam.data.formula.terms import Product
from torch_semiparam.data.formula.transforms import Labels
from torch_semiparam.errors import DataError


def evaluate_all(
    factors: Collection[Factor],
    frame: Columns,
    gaps: Gaps,
    categorical: Container[str] | None = None,
) -> dict[str, Labels | Fields]:
    """Evaluate each factor, by its text, and add the rows that lack a value to ``gaps``.

    ``categorical`` has the factors that were so in fitting, for rows that are new.
    """
    mark_inputs(factors, frame, gaps)
    results = {}
    # Bare columns go first, so that an expression is not blamed for their gaps.
    for factor in sorted(factors, key=lambda factor: factor.source is None):
        result = evaluate(factor, frame)
        if categorical is not None and factor.text in categorical:
            result = result if isinstance(result, Labels) else Labels(pd.Series(result[""]))
        elif categorical is not None and isinstance(result, Labels):
            result = {"": _parse_numbers(factor.text, result.values)}
        for values in [result.coded] if isinstance(result, Labels) else result.values():
            gaps.scan(factor.source or factor.text, values, derived=factor.source is None)
        results[factor.text] = result
    return results


def _parse_numbers(name: str, column: pd.Series) -> np.ndarray:
    if is_text(column):
        check_text_column(name, column)
    try:
        return pd.to_numeric(column.astype(object)).to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        cause = shortened(str(error))
        raise DataError(f"{name!r} was numeric in fitting, but holds text here: {cause}") from None


def evaluate(factor: Factor, frame: Columns) -> Labels | Fields:
    """Evaluate a factor, after refusing any input that is numbers with a stray word."""
    if factor.source is None and not factor.expects_text:
        for name in factor.columns:
            if is_text(frame[name]) and name not in factor.units.values():
                check_text_column(name, frame[name])
    return factor.evaluate(frame)


def mark_inputs(factors: Iterable[Factor], frame: Columns, gaps: Gaps) -> None:
    """Drop rows where an expression's input is missing: ``x > 0`` would hide it as False."""
    computed = (factor for factor in factors if factor.source is None)
    for name in dict.fromkeys(n for f in computed for n in f.columns if n not in f.filled):
        column = frame[name]
        if not is_number(column):
            gaps.add(name, column.isna().to_numpy())
        elif not all_finite(values := numbers(column)):
            gaps.add(name, np.isnan(values))


def as_columns(x: Design) -> Tensor:
    """Write out a design of few columns, dummies included, as a matrix."""
    if x.codes is None:
        return x.dense
    values = torch.ones_like(x.codes, dtype=x.dense.dtype) if x.values is None else x.values
    dummies = x.dense.new_zeros(len(x), x.levels + 1).scatter_add_(1, x.codes, values)
    return torch.cat([x.dense, dummies[:, :-1]], dim=1)


def assemble(
    dense: Sequence[Product],
    coded: Sequence[Product],
    fields: Mapping[str, Any],
    codes: list[np.ndarray],
    rows: int,
    kept: np.ndarray | None,
) -> Design:
    """Build the kept rows' design, whose codes are still level numbers, one for each factor."""

    def multiply(products: Sequence[Product]) -> torch.Tensor:
        out = np.empty((len(products), rows if kept is None else len(kept)))
        for target, product in zip(out, products, strict=True):
            parts = [fields[p.factor][p.suffix] for p in product.parts if p.suffix is not None]
            with np.errstate(all="ignore"):
                values = reduce(partial(np.multiply, dtype=np.float64), parts)
            write(target, values, kept)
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
