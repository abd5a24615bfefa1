"""A matrix of covariates given as an array, a tensor or a frame of numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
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

MOST_EXPANDED = 1 << 28  # cells of a sparse matrix that are made dense at once, which take 2 GB


def as_sparse(x: Any) -> sparse.csr_array | None:
    """Convert a sparse matrix or tensor to compressed rows of float64; None if ``x`` is dense."""
    if not sparse.issparse(x) and (not isinstance(x, Tensor) or x.layout == torch.strided):
        return None
    is_tensor = isinstance(x, Tensor)
    if x.ndim != 2 or not x.shape[1] or (x.is_complex() if is_tensor else x.dtype.kind == "c"):
        raise _wrong_shape(x)
    if is_tensor:
        x = x.detach().cpu().to_sparse_coo().coalesce()
        if x.dense_dim():
            raise DataError("a sparse tensor must be sparse in both its dimensions")
        x = sparse.coo_array((x.values().double().numpy(), tuple(x.indices().numpy())), x.shape)
    matrix = sparse.csr_array(x, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # it may share the caller's arrays
        matrix.sum_duplicates()
    return matrix


def row_marks(x: sparse.csr_array | Tensor) -> np.ndarray:
    """Return a column that is NaN or infinite in the rows where ``x`` is, and otherwise 0."""
    if isinstance(x, Tensor):
        sums = x.sum(1, dtype=torch.float64).cpu().numpy()
    else:
        sums = x @ np.ones(x.shape[1])
    return np.where(np.isfinite(sums), 0.0, sums)


def _wrong_shape(x: Any) -> DataError:
    return DataError(
        f"x must be a real matrix of shape (rows, columns), but has shape {(*x.shape,)}"
    )


def as_matrix(x: Any) -> Tensor:
    """Convert ``x`` to a dense ``(n, d)`` tensor of floats, without a copy where possible."""
    if (matrix := as_sparse(x)) is not None:
        if math.prod(matrix.shape) > MOST_EXPANDED:
            raise DataError(
                "this needs the sparse x as a dense matrix, and its {:,} rows of {:,} columns are "
                "too many; pass fewer rows".format(*matrix.shape)
            )
        x = matrix.toarray()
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
            raise DataError(f"x must be a matrix of numbers: {error}") from None
    x = x.detach()
    if x.dim() == 1:
        x = x[:, None]
    if x.dim() != 2 or not x.shape[1] or x.is_complex():
        raise _wrong_shape(x)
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
