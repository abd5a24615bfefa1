"""Rows in a temporary file, for tables beyond memory."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.rows import Batch, block_rows
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError


class DiskRows(EditableRows):
    """One row-major float64 file, read rather than mapped: mapped pages count as memory.

    The file has no name in the temporary folder, so not even a killed process leaves it behind.
    Recoding is applied to rows as they are read, which saves rewriting the file.
    """

    def __init__(self, group: Group = ALONE) -> None:
        self.group = group
        with _disk_errors():
            self._file = tempfile.TemporaryFile(prefix="torch_semiparam-", buffering=0)  # noqa: SIM115
        self._finalizer = weakref.finalize(self, self._file.close)
        self._rows = 0
        self._widths: list[int] = []
        self._changes: list[Callable[[Batch], Batch]] = []

    def __len__(self) -> int:
        return self._rows

    def __reduce__(self) -> Any:
        raise TypeError("rows on disk cannot be sent to another process; prepare them there")

    def close(self) -> None:
        self._finalizer()

    def append(self, batch: Batch) -> None:
        x = batch.x
        sides = batch.weight, batch.frequency, batch.position
        weight, frequency, position = (v if v is None else v[:, None] for v in sides)
        parts = [x.dense, x.codes, x.values, batch.y[:, None], weight, batch.cluster]
        parts += [batch.instruments, frequency, position]
        self._widths = [0 if part is None else part.shape[1] for part in parts]
        buffer = self._buffer()
        for start in range(0, len(batch), len(buffer)):
            block = buffer[: len(batch) - start]
            for target, part in zip(block.split(self._widths, dim=1), parts, strict=True):
                if part is not None:
                    target.copy_(part[start : start + len(block)])
            self._write(block, self._rows)
            self._rows += len(block)

    def blocks(self) -> Iterator[Batch]:
        return (self._batch(block) for block in self._stored())

    def take(self, positions: Tensor) -> Batch:
        block = torch.empty(len(positions), sum(self._widths), dtype=torch.float64)
        if len(positions):
            if positions.min() < 0 or positions.max() >= self._rows:
                raise IndexError(f"positions must lie in [0, {self._rows})")
            size, view = 8 * block.shape[1], _bytes(block)
            seek, read = self._file.seek, self._file.readinto
            for start, position in zip(range(0, len(view), size), positions.tolist(), strict=True):
                seek(position * size)
                read(view[start : start + size])
        return self._batch(block)

    def map(self, change: Callable[[Batch], Batch]) -> None:
        self._changes.append(change)
        self._forget("probe")

    def keep(self, wanted: Callable[[Batch], Tensor]) -> None:
        written = 0
        for block in self._stored():
            kept = block[wanted(self._batch(block))]
            self._write(kept, written)
            written += len(kept)
        self._rows = written
        self._file.truncate(written * 8 * sum(self._widths))
        self._forget("count", "probe")

    def _buffer(self) -> Tensor:
        rows = block_rows(self._widths[0])
        return torch.empty(rows, sum(self._widths), dtype=torch.float64)

    def _stored(self) -> Iterator[Tensor]:
        buffer = self._buffer()
        for start in range(0, max(self._rows, 1), len(buffer)):
            block = buffer[: self._rows - start]
            view = _bytes(block)
            self._file.seek(start * 8 * block.shape[1])
            while len(view):
                if not (count := self._file.readinto(view)):
                    raise DataError("the temporary file of rows was cut short; run the fit again")
                view = view[count:]
            yield block

    def _write(self, block: Tensor, row: int) -> None:
        view = _bytes(block)
        with _disk_errors():
            self._file.seek(row * 8 * block.shape[1])
            while len(view):
                view = view[self._file.write(view) :]

    def _batch(self, block: Tensor) -> Batch:
        parts = block.split(self._widths, dim=1)
        dense, codes, values, y, weight, cluster, instruments, frequency, position = parts
        batch = Batch(
            Design(dense, _integers(codes), values if values.shape[1] else None),
            y[:, 0].contiguous(),
            weight[:, 0].contiguous() if weight.shape[1] else None,
            _integers(cluster),
            instruments if instruments.shape[1] else None,
            frequency[:, 0].contiguous() if frequency.shape[1] else None,
            position[:, 0].long() if position.shape[1] else None,
        )
        for change in self._changes:
            batch = change(batch)
        return batch


def _bytes(block: Tensor) -> memoryview:
    return block.numpy().reshape(-1).view(np.uint8).data


def _integers(columns: Tensor) -> Tensor | None:
    if not columns.shape[1]:
        return None
    return torch.empty(columns.shape[::-1], dtype=torch.int64).copy_(columns.T).T


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"the rows cannot be written to the temporary folder {tempfile.gettempdir()!r}: "
            f"{error.strerror or error}. They take 8 bytes for each cell in use; free some space, "
            "or set TMPDIR to a folder on a larger disk"
        ) from error
