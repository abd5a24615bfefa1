"""Marking the rows of a chunk that cannot be used, and copying out the others."""

from __future__ import annotations

from collections import Counter

import numpy as np

from torch_semiparam.data.columns.levels import Coded
from torch_semiparam.data.columns.types import counted
from torch_semiparam.errors import DataError

LARGEST = 1e150  # A variance squares a column, and float64 ends at 1e±308.


class Gaps:
    """Collects the missing and infinite cells of a chunk that starts at row ``offset``."""

    def __init__(self, rows: int, offset: int = 0) -> None:
        self.rows, self.offset = rows, offset
        self.mask: np.ndarray | None = None
        self.counts: Counter[str] = Counter()
        # Rows with complete inputs that an expression turned into NaN.
        self.undefined: Counter[str] = Counter()
        self._infinite: dict[str, np.ndarray] = {}
        self._huge: dict[str, np.ndarray] = {}

    @property
    def count(self) -> int:
        return 0 if self.mask is None else int(np.count_nonzero(self.mask))

    def add(self, name: str, mask: np.ndarray, *, derived: bool = False) -> None:
        """Drop the rows of ``mask``; a ``derived`` column is blamed only for new ones."""
        mask = self.among_kept(mask) if derived else mask
        if count := int(np.count_nonzero(mask)):
            counts = self.undefined if derived else self.counts
            counts[name] = counts[name] + count if derived else count
            self.drop(mask)

    def among_kept(self, marks: np.ndarray) -> np.ndarray:
        """Clear the marks of rows that have been dropped."""
        return marks if self.mask is None else marks & ~self.mask

    def refuse(self, wrong: np.ndarray, what: str, rule: str) -> None:
        """Raise `DataError` if any row that is kept is ``wrong``."""
        if len(rows := np.flatnonzero(self.among_kept(wrong))):
            raise DataError(f"{what} in {counted(len(rows), 'row')} {self.first(rows)}; {rule}")

    def first(self, rows: np.ndarray) -> str:
        """Say, for a message, where the first of ``rows`` is in the table."""
        return f"(first at row {self.offset + rows[0]}, counting from 0)"

    def drop(self, mask: np.ndarray) -> None:
        self.mask = mask if self.mask is None else self.mask | mask

    def scan(self, name: str, values: np.ndarray | Coded, *, derived: bool = False) -> None:
        """Drop the rows where a column is missing, and note its infinite and huge cells."""
        if isinstance(values, Coded):
            self.add(name, values.codes < 0, derived=derived)
            return
        with np.errstate(all="ignore"):  # One sum shows that no cell is missing, infinite or huge.
            if values.dtype.kind != "f" or abs(float(values.sum())) < LARGEST:
                return
        self.add(name, np.isnan(values), derived=derived)
        if (infinite := np.isinf(values)).any():
            self._infinite[name] = infinite
        if (huge := np.abs(values) >= np.float64(LARGEST)).any():
            self._huge[name] = huge

    def refuse_huge(self) -> None:
        """Raise `DataError` if a row that is left has a cell whose square would overflow."""
        for name, huge in self._huge.items():
            if len(rows := np.flatnonzero(self.among_kept(huge))):
                raise DataError(
                    f"{name!r} has values above {LARGEST:.0e} {self.first(rows)}, too large for "
                    "their variance to be computed; rescale it, or set such cells to missing"
                )

    def drop_infinite(self) -> dict[str, int]:
        """Drop the complete rows that have an infinite value, and count them by column."""
        counts = {}
        for name, infinite in self._infinite.items():
            if count := int(self.among_kept(infinite).sum()):
                counts[name] = count
                self.drop(infinite)
        return counts

    def kept(self) -> np.ndarray | None:
        """Return the positions of the rows left, or None for all; refuse infinite values."""
        for name, infinite in self._infinite.items():
            if len(rows := np.flatnonzero(self.among_kept(infinite))):
                remedy = "use np.log1p" if "log(" in name else "set them to missing"
                raise DataError(
                    f"{name!r} has {counted(len(rows), 'infinite value')} {self.first(rows)}; "
                    f"drop those rows or {remedy}"
                )
        return None if self.mask is None else np.flatnonzero(~self.mask)


def pick(values: np.ndarray, kept: np.ndarray | None) -> np.ndarray:
    return values if kept is None else values.take(kept)


def stack(columns: list[np.ndarray], kept: np.ndarray | None, dtype: type) -> np.ndarray:
    """Copy the kept rows of ``columns`` to a column-major ``(n, len(columns))`` array."""
    out: np.ndarray = np.empty((len(columns), len(columns[0] if kept is None else kept)), dtype)
    for target, values in zip(out, columns, strict=True):
        write(target, values, kept)
    return out.T


def write(target: np.ndarray, values: np.ndarray, kept: np.ndarray | None) -> None:
    """Copy the kept ``values`` into ``target``."""
    if kept is not None and values.dtype == target.dtype:
        values.take(kept, out=target, mode="clip")
    else:
        target[:] = pick(values, kept)
