"""A matrix of covariates given as an array, a tensor or a frame of numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.data.columns.gaps import LARGEST, Gaps, stack
from torch_semiparam.data.columns.types import (
    as_tensor,
    is_number,
    is_text,
    numbers,
    typed,
    unmasked,
)
from torch_semiparam.data.files import check_text_column
from torch_semiparam.errors import DataError


def as_matrix(x: Any) -> Tensor:
    """Convert ``x`` to an ``(n, d)`` tensor of floats, without a copy where possible."""
    if isinstance(x, pd.Series):
        x = x.to_frame()
    if isinstance(x, pd.DataFrame):
        x = _from_frame(x)
    if not isinstance(x, Tensor):
        try:
            x = unmasked(x) if isinstance(x, np.ma.MaskedArray) else np.asarray(x)
            if x.dtype.kind == "c":
                raise TypeError("it holds complex numbers")
            x = as_tensor(x if x.dtype in (np.float32, np.float64) else x.astype(np.float64))
        except (TypeError, ValueError) as error:
            raise DataError(f"x must be a dense matrix of numbers: {error}") from None
    x = x.detach()
    if x.dim() == 1:
        x = x[:, None]
    if x.dim() != 2 or not x.shape[1] or x.is_complex() or x.layout != torch.strided:
        raise DataError(
            f"x must be a dense real matrix of shape (rows, columns), but has shape {(*x.shape,)}"
        )
    return x if x.is_floating_point() else x.double()


def mark_matrix(x: Tensor, names: Sequence[str], gaps: Gaps) -> None:
    """Add a matrix's missing, infinite and huge cells to ``gaps``; one read shows if it has any."""
    if not abs(float(x.sum())) < LARGEST:
        for column in (~(x.sum(0).cpu().double().abs() < LARGEST)).nonzero()[:, 0].tolist():
            gaps.scan(names[column], x[:, column].double().cpu().numpy())


def _from_frame(frame: pd.DataFrame) -> np.ndarray:
    if not frame.shape[1] or set(frame.dtypes) in ({np.dtype("float64")}, {np.dtype("float32")}):
        return frame.to_numpy()
    columns = []
    for name, column in frame.items():
        if not is_number(column := typed(column)):
            if is_text(column):
                check_text_column(str(name), column)
            raise DataError(
                f"the column {name!r} of x holds {column.dtype} values, not numbers; for "
                "categories, fit with a formula"
            )
        columns.append(numbers(column))
    return stack(columns, None, np.float64)
