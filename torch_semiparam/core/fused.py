"""When a loop over rows is compiled, and how it is run. Each loop has a twin in torch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from importlib import import_module
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core import compiler
from torch_semiparam.core.host import aligned, is_plain
from torch_semiparam.core.threads import MOST_PARTS, share

# Loading the compiler and its cache takes about half a second, once, so small tables do without.
# Once they are compiled, the choice rests on the rows alone, so a fit repeats to the last bit.
FEWEST_ROWS = 1 << 15
_FEWEST_CELLS = 2_000_000  # of a wide block, which has fewer rows
MOST_DENSE = 512  # columns, past which a tile leaves the cache and BLAS is faster
NARROW = 32  # columns, up to which a product costs little more than starting it
MOST_LEVELS = 1024  # in a matrix of levels × levels, of which each part of the rows has its own
_PART = 1 << 19  # cells of a light loop; fewer take less time than waking a thread


class Columns(Protocol):
    """The parts of a design matrix that a loop reads; `Design` documents them."""

    @property
    def dense(self) -> Tensor: ...
    @property
    def codes(self) -> Tensor | None: ...
    @property
    def values(self) -> Tensor | None: ...
    @property
    def width(self) -> int: ...


def loops_for(count: int, like: Tensor, module: str = "core.loops") -> Any:
    """Return a module of loops if they suit ``count`` rows held ``like`` this, or else None."""
    return _loops(module) if count >= FEWEST_ROWS and is_plain(like) else None


def loops_over(x: Columns, *others: Tensor, count: int | None = None) -> Any:
    """Return the module `loops` if it suits these rows and tensors, or else None.

    Args:
        count: the number of rows, if ``x`` is only a sample of them.
    """
    count, dense = count or x.dense.shape[0], x.dense.shape[1]
    if (count < FEWEST_ROWS and count * dense < _FEWEST_CELLS) or dense > MOST_DENSE:
        return None
    numbers = (x.dense, *others, *(() if x.values is None else (x.values,)))
    if not all(t.dtype == torch.float64 and is_plain(t) for t in numbers):
        return None
    return _loops() if x.codes is None or x.codes.dtype == torch.int64 else None


def needs_no_torch_threads(x: Columns, count: int) -> bool:
    """Return whether a pass over ``count`` rows like ``x`` is as fast with torch on one thread."""
    if not x.dense.is_cpu:
        return False
    # Past `MOST_DENSE` columns, the levels among them are absorbed and the products stay narrow.
    narrow = x.width <= MOST_DENSE or x.dense.shape[1] <= 2 * NARROW
    return x.width <= 2 * NARROW or (narrow and bool(loops_over(x, count=count)))


def _loops(module: str = "core.loops") -> Any:
    return import_module(f"torch_semiparam.{module}") if compiler.is_ready() else None


def over_rows(
    loop: Any,
    by_row: Sequence[np.ndarray],
    shared: Sequence[Any],
    *shapes: tuple[int, ...],
    effort: int = 1,
) -> list[Tensor]:
    """Run ``loop(*by_row, *shared, *sums)`` on parts of the rows, and add up the parts' sums.

    The parts do not depend on the number of threads, so neither does any bit of the result.

    Args:
        effort: the loop's time for a cell, as a multiple of that of ``X β``.
    """
    count, cells = len(by_row[0]), sum(map(math.prod, shapes))
    work = effort * count * max(10, math.prod(by_row[0].shape[1:]))
    # Each part clears and adds its own sums, which must stay a small share of the work.
    most = max(1, min(MOST_PARTS, work // _PART, max(2, work // max(200 * cells, 1))))
    parts = 1 << (most.bit_length() - 1)
    sums: list[list[np.ndarray]] = [[] for _ in range(parts)]

    def run(part: int) -> None:
        # With room after each, so that no two threads write to one line of the cache.
        sums[part] = [np.zeros(math.prod(shape) + 16)[:-16].reshape(shape) for shape in shapes]
        own = slice(count * part // parts, count * (part + 1) // parts)
        loop(*(array[own] for array in by_row), *shared, *sums[part])

    share(run, parts)
    for others in sums[1:]:
        for total, other in zip(sums[0], others, strict=True):
            total += other
    return [aligned(total) for total in sums[0]]


def arrays(x: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return NumPy views of the dense columns, codes and values; absent ones have no columns."""
    dense = x.dense.numpy()
    codes = np.empty((len(dense), 0), np.int64) if x.codes is None else x.codes.numpy()
    return dense, codes, dense[:, :0] if x.values is None else x.values.numpy()


def vector(values: Tensor | None) -> np.ndarray:
    """Return ``values`` as a contiguous array, which is empty for None."""
    return np.empty(0) if values is None else values.contiguous().numpy()
