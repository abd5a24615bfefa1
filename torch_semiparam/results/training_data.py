"""What a fit was given, kept so that effects and tests can go back to the same rows.

Small things are copied. Large ones are shared with the caller, and a checksum shows whether they
have been written to since. pandas' copy-on-write shields a shared frame from edits through pandas.
"""

from __future__ import annotations

import copy
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.data.columns.roles import ROLES
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record
from torch_semiparam.nn.index import MonotoneIndex

_MOST_COPIED = 1 << 24  # bytes, which take a few milliseconds to copy
_RUN = 4096  # words in each partial sum of a checksum, so that it notices rows being moved
_ROWS = ("data", "y", *ROLES)

# Gives back what was kept, or raises DataError if that is no longer possible.
Kept = Callable[[], Any]


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The arguments of a fit. ``y`` is None for a formula, and ``data`` is x for arrays."""

    data: Any
    y: Any
    weights: Any = None
    cluster: Any = None
    positive: Any = None
    read: ReadOptions | None = None
    exposure: Any = None
    strata: Any = None
    freq_weights: Any = None
    trials: Any = None
    outcome: str | None = None
    is_resample: bool = False
    # Fits a formula, or None for arrays, to other rows as before, given the column to normalise.
    refit: Callable[[str | None, TrainingData, Any], tuple[MonotoneIndex, Record]] | None = None


class Snapshot:
    """Keeps `TrainingData` as it is now. Of a large frame it checks the columns in ``record``."""

    def __init__(self, given: TrainingData, record: Record) -> None:
        stored = record.encoding or {"formula": None, "factors": []}
        formula = stored["formula"]
        columns = {name for factor in stored["factors"] for name in factor["columns"]}
        report = record.report or {}
        columns |= {*map(report.get, ROLES), *report.get("clusters", ())}

        def used(label: Any) -> bool:
            return formula is None or str(label) in columns or str(label) in formula

        nothing: dict[str, Any] = dict.fromkeys(_ROWS)
        self._empty = replace(given, **nothing)
        self._kept = {name: _keep(getattr(given, name), name, used) for name in _ROWS}

    def restore(self) -> TrainingData:
        return replace(self._empty, **{name: kept() for name, kept in self._kept.items()})


def refittable(snapshot: Snapshot | None, method: str) -> TrainingData:
    """Return a fit's arguments, for a ``method`` that fits the model again."""
    given = None if snapshot is None else snapshot.restore()
    if given is None or given.refit is None:
        raise DataError(
            f"{method} fits the model again, so it needs a result straight from fit(), not one "
            "that was loaded, copied, or made by from_model, and takes no other data"
        )
    return given


def frozen_context(context: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Return the caller's variables, with copies of the small lookup tables among them."""
    if context is None:
        return None
    containers = (dict, list, set, np.ndarray, pd.Series)
    return {
        name: copy.copy(value)
        if isinstance(value, containers) and sys.getsizeof(value) <= _MOST_COPIED // 16
        else value
        for name, value in context.items()
    }


def changed(what: str) -> DataError:
    return DataError(
        f"{what} has changed since the fit, and was too large to keep a copy of; pass the rows "
        "that you mean as data=, or fit again"
    )


def _keep(value: Any, role: str, used: Callable[[Any], bool]) -> Kept:
    """Return a function that gives ``value`` back as it is now."""
    if role == "data" and isinstance(value, str | os.PathLike):
        return _File(Path(os.fsdecode(value)).expanduser().absolute())
    if isinstance(value, Mapping):
        by_name = {name: _keep(part, "column", used) for name, part in value.items()}
        return lambda: {name: kept() for name, kept in by_name.items()}
    if isinstance(value, list | tuple):
        if not value or (np.isscalar(value[0]) and not (role == "data" and type(value[0]) is str)):
            return _constant(list(value))
        parts = [_keep(part, role, used) for part in value]
        return lambda: [kept() for kept in parts]
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | torch.Tensor | pd.Categorical):
        return _keep_array(value, used)
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(value, polars.LazyFrame):
        return _constant(value.collect())
    if polars is not None and isinstance(value, polars.DataFrame | polars.Series):
        return _constant(value.clone())  # shares the buffers, which polars never writes to
    return _constant(value)


def _constant(value: Any) -> Kept:
    return lambda: value


def _keep_array(value: Any, used: Callable[[Any], bool]) -> Kept:
    """Copy a small array or frame; share a large one, and check it whenever it is asked for."""
    small = 8 * np.prod(value.shape, dtype=float) <= _MOST_COPIED
    held: Any
    if isinstance(value, torch.Tensor):
        held = value.detach().clone() if small else value.detach()
    elif isinstance(value, np.ndarray):
        held = value.copy("K") if small else value.view()
    else:
        held = value.copy() if small or isinstance(value, pd.Categorical) else value.copy(False)
    if small:
        return _constant(held)
    before = _checksum(held, used)

    def kept() -> Any:
        if _checksum(held, used) != before:
            raise changed("the data")
        return held

    return kept


def _checksum(value: Any, used: Callable[[Any], bool]) -> bytes:
    """Return sums of the values' bits in runs, at the speed of memory; labels are only sampled."""
    if isinstance(value, pd.DataFrame):
        return b"".join(_checksum(part, used) for label, part in value.items() if used(label))
    if isinstance(value, torch.Tensor):
        if not value.is_cpu or value.dtype == torch.bfloat16:
            return str(value._version).encode()  # torch counts the writes to a tensor
        value = value.numpy()
    step = max(1, len(value) // 256)
    if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biuf":
        return repr(np.asarray(getattr(value, "array", value)[::step]).tolist()).encode()
    values = np.asarray(value)
    words = values.view(f"u{values.itemsize}") if values.itemsize <= 8 else values
    if not (words.flags.c_contiguous or words.flags.f_contiguous):
        sums = np.add.reduceat(words, np.arange(0, len(words), _RUN))
    else:
        words = words.ravel("K")
        whole = len(words) // _RUN * _RUN
        runs = words[:whole].reshape(-1, _RUN).sum(1, dtype=words.dtype)
        sums = np.append(runs, words[whole:])
    return sums.tobytes() + values[::step].tobytes()


class _File:
    """A file or a folder. A small file's bytes are kept, in case it is overwritten or removed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._stamp = self._look()
        small = path.is_file() and path.stat().st_size <= _MOST_COPIED
        self._content = path.read_bytes() if small else None

    def _look(self) -> list[tuple[Path, int, int]]:
        files = sorted(self._path.rglob("*")) if self._path.is_dir() else [self._path]
        found = [(file, file.stat()) for file in files if file.is_file()]
        return [(file, status.st_size, status.st_mtime_ns) for file, status in found]

    def __call__(self) -> Path:
        if self._look() == self._stamp:
            return self._path
        if self._content is None:
            raise changed(str(self._path))
        self._folder = tempfile.TemporaryDirectory()
        self._path = Path(self._folder.name, self._path.name)
        self._path.write_bytes(self._content)
        self._stamp = self._look()
        return self._path
