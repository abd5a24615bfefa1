"""What a one-pass run remembers of its tables, so that later ones add only their new rows."""

from __future__ import annotations

import hashlib
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.columns.levels import Codebook, Levels
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import scalar
from torch_semiparam.data.files.parquet import ParquetSource, files_below
from torch_semiparam.errors import DataError, listing

_GOLDEN = -0x61C8864680B583EB  # 2⁶⁴ over the golden ratio, as int64: Knuth's multiplicative hash
_HASHED_COLUMNS = 3  # with the outcome, enough to tell two tables apart
_FEWEST_ROWS = 32  # of a table, under which another may equal it by chance
_PIECE, _PIECES = 1 << 16, 16  # bytes that are hashed at each of so many places in a large file


@dataclass(frozen=True)
class History:
    """The record of a run's tables. `to_dict` gives tensors and builtins, for a checkpoint.

    Attributes:
        files: the digest of each file that has been read, by its path.
        tables: an *entry* for each table: its usable rows and the two sums of their `row_hashes`.
        aside: rows that were dropped because a level or a dummy predicted their outcome
            perfectly. They have level numbers and every dense column, and count once it varies.
        constants: the value of each dense column that has not varied, by its position.
        outcomes: the `outcome_keys` of a binary outcome.
    """

    files: dict[str, str] = field(default_factory=dict)
    tables: list[list[int]] = field(default_factory=list)
    aside: Batch | None = None
    constants: dict[int, float] = field(default_factory=dict)
    outcomes: list[float] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        rows = self.aside
        if rows is None:
            return dict(vars(self))
        parts = [rows.x.dense, rows.x.codes, rows.x.values, rows.y, rows.weight, rows.cluster]
        return {**vars(self), "aside": parts}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> History:
        parts = stored["aside"]
        return cls(**{**stored, "aside": parts and Batch(Design(*parts[:3]), *parts[3:])})

    def rows_seen(self, hashes: Iterable[np.ndarray]) -> tuple[int, list[int]]:
        """Return how many of a table's first rows are earlier tables, and an entry for the rest.

        Those may be one table, the first few or the last few, each in any order of its rows.
        """
        runs = [*accumulate(self.tables, _plus), *accumulate(self.tables[::-1], _plus)]
        runs = [run for run in runs + self.tables if run[0] >= _FEWEST_ROWS] + self.tables[-1:]
        total, seen = [0, 0, 0], [0, 0, 0]
        for block in hashes:
            sums = block.cumsum(1)
            for run in sorted(runs):
                if 0 < (within := run[0] - total[0]) <= sums.shape[1]:
                    here = _plus(total, [within, *sums[:, within - 1].tolist()])
                    seen = here if here[1] == run[1] else seen
                    if here[1] == run[1] and here[2] != run[2]:
                        raise DataError(
                            "these rows have been fitted with other weights, and one pass cannot "
                            "change them; start again, in another checkpoint folder"
                        )
            total = _plus(total, [sums.shape[1], *sums[:, -1].tolist()])
        return seen[0], _plus(total, [-each for each in seen])


def table_entry(hashes: Iterable[np.ndarray]) -> list[int]:
    """Return the entry of `History.tables` for rows with these `row_hashes`."""
    return pooled_entry([own.shape[1], *own.sum(1).tolist()] for own in hashes)


def pooled_entry(entries: Iterable[list[int]]) -> list[int]:
    """Return the entry of a table from those of its parts."""
    return reduce(_plus, entries, [0, 0, 0])


def _plus(first: list[int], second: list[int]) -> list[int]:
    return [(a + b) % 2**64 for a, b in zip(first, second, strict=True)]


def outcome_keys(y: Tensor, roles: Roles) -> Tensor:
    """Return the outcomes as read, with a number for each label that is the same in any table."""
    if not roles.labelled:
        return y
    return y.new_tensor([label_key(label) for label in roles.labels.labels])[y.long()]


def label_key(label: Any) -> float:
    return float(zlib.crc32(str(label).strip().casefold().encode()))


def row_hashes(batch: Batch, roles: Roles) -> np.ndarray:
    """Return ``(2, n)``: a hash of each row as it was read, and one that has its weight too."""
    hashes = np.zeros(len(batch), np.int64)
    for column in [outcome_keys(batch.y, roles), *batch.x.dense.T[:_HASHED_COLUMNS]]:
        _hash_in(hashes, column)
    weighted = hashes if batch.weight is None else _hash_in(hashes.copy(), batch.weight)
    return np.stack([hashes, weighted])


def _hash_in(hashes: np.ndarray, column: Tensor) -> np.ndarray:
    # As float32, so that a transform's last bits do not matter; adding 0 turns −0 into 0.
    hashes += (column.float().numpy() + np.float32(0)).view(np.int32)
    hashes *= _GOLDEN
    hashes ^= hashes >> 29
    return hashes


class ClusterLabels:
    """Gives clusters numbers that are the same in every table; names those of recent chunks."""

    def __init__(self) -> None:
        self._recent: deque[tuple[Tensor, pd.Index]] = deque(maxlen=3)

    def relabelling(self, roles: Roles) -> Callable[[Batch], Batch]:
        """Return a function that swaps a chunk's cluster numbers for lasting ones.

        The codebook in ``roles`` is emptied, so that it does not grow with the stream.
        """
        if not roles.clusters:
            return lambda batch: batch
        ((name, book),) = roles.clusters.items()
        labels, roles.clusters[name] = book.labels, Codebook()
        if labels.dtype.kind in "iuf" and (labels.dropna() % 1 == 0).all():
            numbers = labels.fillna(0).to_numpy().astype(np.int64)
        else:  # a day is the same as text, as a date and as a timestamp
            texts = [str(label).removesuffix(" 00:00:00") for label in Levels.of(labels)]
            numbers = pd.util.hash_array(np.array(texts, object)).view(np.int64)
        self._recent.append((lookup := torch.from_numpy(numbers), labels))
        return lambda batch: replace(batch, cluster=lookup[batch.cluster])

    def name(self, number: int) -> str:
        """Return a cluster's label for a message, or its number if it is no longer recent."""
        for numbers, labels in self._recent:
            if len(found := (numbers == number).nonzero()):
                return listing([scalar(labels[int(found[0])])])
        return str(number)


def file_digests(data: Any) -> dict[str, str]:
    """Return a digest of each file that ``data`` names, by its path."""
    if isinstance(data, list | tuple):
        return {path: digest for item in data for path, digest in file_digests(item).items()}
    if (path := _path_of(data)) is None or not path.exists():
        return {}
    files = files_below(path) if path.is_dir() else [path] * path.is_file()
    return {str(file): _digest(file) for file in files}


def _path_of(data: Any) -> Path | None:
    is_path = isinstance(data, str | os.PathLike)
    return Path(os.fsdecode(data)).expanduser().absolute() if is_path else None


def _digest(path: Path) -> str:
    """Hash a file's size and contents; of a large one, pieces from its start to its end."""
    size = path.stat().st_size
    whole = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for place in range(_PIECES):
            file.seek(max(0, size - _PIECE) * place // (_PIECES - 1))
            whole.update(file.read(_PIECE))
    return whole.hexdigest()[:32]


def only_files(data: Any, wanted: set[str]) -> Any:
    """Return ``data`` without the files that are not ``wanted``; None if nothing is left."""
    if isinstance(data, list | tuple) and file_digests(data):
        return [part for item in data if (part := only_files(item, wanted)) is not None] or None
    files = file_digests(data).keys()
    if files <= wanted:
        return data
    path = _path_of(data)
    return ParquetSource(path, only=wanted) if path and files & wanted else None


def new_files(data: Any, found: dict[str, str], seen: dict[str, str]) -> dict[str, str]:
    """Return those of the files ``found`` whose contents have not been ``seen``.

    A file that is passed alone may have been rewritten; one among others may not.
    """
    known = set(seen.values())
    new = {path: digest for path, digest in found.items() if digest not in known}
    if changed := [path for path in new if path in seen and Path(path) != _path_of(data)]:
        raise DataError(
            f"{changed[0]} has changed since its rows were fitted, and one pass cannot take rows "
            "back; restore it and put new rows in a new file, or start again in another folder"
        )
    return new
