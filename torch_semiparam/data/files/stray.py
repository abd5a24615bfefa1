"""Stops a numeric column with a stray word in it from becoming a category."""

import numpy as np
import pandas as pd
from pandas.api import types

from torch_semiparam.data.files.options import how_to_set
from torch_semiparam.data.files.source import DATA_ROW
from torch_semiparam.data.files.spellings import excerpt, is_missing, is_number
from torch_semiparam.errors import DataError

_MANY_NUMBERS = 20  # distinct ones, which are a measurement rather than codes


def check_text_column(
    name: str, values: pd.Series, factorized: tuple[np.ndarray, pd.Index] | None = None
) -> None:
    """Raise `DataError` if a text column is numbers, wholly or but for stray words.

    Columns of any other type, categoricals among them, pass. ``factorized`` is what
    ``pd.factorize`` gives for it, if that is at hand.
    """
    if isinstance(values.dtype, pd.CategoricalDtype) or not types.is_string_dtype(values.dtype):
        return
    try:
        positions, distinct = factorized or pd.factorize(values)
    except TypeError:
        raise DataError(f"{name!r} holds lists or other nested values; use one a cell") from None
    text = [str(value).strip() for value in distinct.tolist()]
    numeric = np.array([is_number(cell) and not cell.isalpha() for cell in text], dtype=bool)
    if not numeric.any():
        return
    counts = np.bincount(positions[positions >= 0], minlength=len(text))
    numbers, words = counts[numeric].sum(), counts[~numeric].sum()
    # A word can fill most rows ("refused") while the distinct values show a measurement.
    measured = numeric.sum() >= max(_MANY_NUMBERS, 4 * (~numeric).sum())
    if numbers < words and not measured:
        return
    term = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    if not words:
        if not any(isinstance(value, str) for value in distinct):
            return
        raise DataError(
            f"{name!r} holds numbers stored as text, such as {excerpt(text[0])} at "
            f"{_row(values, positions, 0)}; convert it to plain numbers, or write {term} if it is "
            "a category"
        )
    # A word such as "None" would be read as missing once the real stray is corrected.
    stray = int(min(np.flatnonzero(~numeric), key=lambda i: is_missing(text[i])))
    where = f"{excerpt(distinct[stray])} at {_row(values, positions, stray)}"
    end = "ReadOptions(last_row=...) or --read.last_row"
    if name in text:
        raise DataError(
            f"{name!r} holds its own name at {_row(values, positions, text.index(name))}, so "
            f"a second table or a repeated header starts there; in a file, end the table with {end}"
            f", or leave out such rows with {how_to_set('skip', name)}"
        )
    others = f" (and words in {words - 1:,} more rows)" if words > 1 else ""
    in_a_file = (
        f". If it marks a missing value, set {how_to_set('missing', text[stray][:60])}; if another "
        f"table starts there, end this one with {end}"
    )
    raise DataError(
        f"{name!r} is numeric but for {where}{others}; correct or empty the cell, or write {term} "
        f"if the column is a category{in_a_file * (values.index.name == DATA_ROW)}"
    )


def _row(values: pd.Series, positions: np.ndarray, position: int) -> str:
    """Name the row where a value first occurs, by its label, which holds in a chunk too."""
    label = values.index[int(np.argmax(positions == position))]
    return f"{DATA_ROW if values.index.name == DATA_ROW else 'row'} {label}"
