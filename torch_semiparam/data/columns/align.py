"""Pairing a Series that comes beside a table with the table's rows."""

from __future__ import annotations

from typing import Any

import pandas as pd


def align(values: pd.Series, index: pd.Index | None, name: str, warnings: list[str]) -> pd.Series:
    """``values`` in the order of ``index``: by label where it has them all, else by position.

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
    if same_length and not (_counts(values.index) or _counts(index)):
        warnings.append(
            f"the index of {name!r} cannot be matched with the data's, so its rows were matched by "
            "position; if that is right, pass its .to_numpy()"
        )
    return values


def pandas_index(*values: Any) -> pd.Index | None:
    """The index of the first of ``values`` that has one."""
    return next((v.index for v in values if isinstance(v, pd.Series | pd.DataFrame)), None)


def _counts(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))
