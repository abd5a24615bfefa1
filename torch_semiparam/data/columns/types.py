"""Single columns: their types, their alignment with a table, and how messages name them."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from pandas.api import types
from torch import Tensor

from torch_semiparam.errors import DataError, listing

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def typed(column: pd.Series) -> pd.Series:
    """Give a column of Python objects that are all numbers, or all booleans, that dtype."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if column.dtype == object:
        inferred = types.infer_dtype(column, skipna=True)
        if inferred == "boolean":
            return column.astype("boolean")
        if inferred in _NUMBERS or column.isna().all():
            try:
                return column.astype("Int64" if inferred == "integer" else "Float64")
            except OverflowError:
                raise DataError(
                    f"{column.name!r} holds whole numbers beyond 64 bits; convert it with "
                    ".astype(float) if they are amounts, or .astype(str) if they are labels"
                ) from None
    return column


def is_number(column: pd.Series) -> bool:
    if isinstance(dtype := column.dtype, np.dtype):
        return dtype.kind in "biuf"
    if isinstance(dtype, pd.CategoricalDtype) or types.is_complex_dtype(dtype):
        return False
    return types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)


def is_text(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and (
        column.dtype == object or types.is_string_dtype(column.dtype)
    )


def numbers(column: pd.Series) -> np.ndarray:
    """Return a numeric column as a NumPy array, with NaN for missing; a view if possible."""
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.values)
    if column.hasnans or column.dtype.kind not in "biu":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return column.to_numpy(dtype=column.dtype.numpy_dtype)


def all_finite(values: np.ndarray) -> bool:
    if values.dtype.kind != "f":
        return True
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()) or np.isfinite(values).all())


def as_series(values: Any, what: str) -> pd.Series:
    """Convert a Series, a tensor, an array or a list to a Series of one value a row."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, pd.MultiIndex):
        raise DataError(f"{what} must hold one value a row, but is a MultiIndex; pass one level")
    if isinstance(values, np.ma.MaskedArray):
        values = unmasked(values)
    if not isinstance(values, pd.Series | pd.api.extensions.ExtensionArray | pd.Index | list):
        values = np.asarray(values)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise DataError(f"{what} must hold one value a row, but has shape {values.shape}")
    return typed(values if isinstance(values, pd.Series) else pd.Series(values, copy=False))


def unmasked(values: np.ma.MaskedArray) -> np.ndarray:
    """Replace a masked array's masked cells by missing values."""
    if not np.ma.is_masked(values):
        return values.data
    numeric = values.dtype.kind in "biuf"
    return np.where(values.mask, np.nan if numeric else None, values.data)  # type: ignore[arg-type]


def as_tensor(values: np.ndarray) -> Tensor:
    """Wrap an array as a tensor on the same memory, which the caller must not write to."""
    if not values.dtype.isnative or any(s < 0 or s % values.itemsize for s in values.strides):
        values = values.astype(values.dtype.newbyteorder("="), order="C")
    if not values.flags.writeable:
        # torch warns of a read-only array, and no warning can be silenced for one thread alone.
        interface = dict(values.__array_interface__, data=(values.ctypes.data, False))
        values = np.asarray(SimpleNamespace(__array_interface__=interface, owner=values))
    return torch.from_numpy(values)


def scalar(label: Any) -> Any:
    """Convert a label to what JSON holds; dates, intervals and the like become text."""
    if isinstance(label, np.generic):
        label = label.item()
    return label if isinstance(label, bool | int | float | str) else str(label)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def unknown_column(name: str, known: Sequence[Any], place: str = "the data") -> DataError:
    folded = {str(column).casefold(): str(column) for column in known}
    near = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    near = near or [column for column in folded if name.casefold() in column.split()]
    if not near:
        return DataError(f"{place} has no column {name!r}; its columns are {listing(known, 12)}")
    best = folded[near[0]]
    quoting = f" In a formula, write it as `{best}`." if " " in best or "-" in best else ""
    return DataError(f"{place} has no column {name!r}; did you mean {best!r}?{quoting}")


def align(values: pd.Series, index: pd.Index | None, name: str, warnings: list[str]) -> pd.Series:
    """Put ``values`` in the order of ``index``: by label if it has them all, else by position.

    ``index`` is None for rows without labels. Where both could be meant, ``warnings`` says which.
    """
    if index is None or values.index.equals(index):
        return values
    same_length = len(values) == len(index)
    if values.index.is_unique and values.index.nlevels == index.nlevels:
        place = values.index.get_indexer(index)
        if (place >= 0).all() and (index.is_unique or not same_length):
            if same_length:
                warnings.append(
                    f"{name!r} has the data's index in another order, so its rows were matched by "
                    "label; to match them by position, pass its .to_numpy()"
                )
            return values.iloc[place]
    if same_length and not (_is_positional(values.index) or _is_positional(index)):
        warnings.append(
            f"the index of {name!r} cannot be matched with the data's, so its rows were matched by "
            "position; if that is right, pass its .to_numpy()"
        )
    return values


def pandas_index(*values: Any) -> pd.Index | None:
    """Return the index of the first of ``values`` that has one."""
    return next((v.index for v in values if isinstance(v, pd.Series | pd.DataFrame)), None)


def _is_positional(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))
