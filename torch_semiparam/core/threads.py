"""Sharing a loop over rows among threads that sleep when they have no work.

torch's own threads spin at a barrier after each operation. Beside a busy process each of a fit's
thousands of small operations would then wait for a thread that has lost its core.
"""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from queue import Empty, SimpleQueue

import torch
from torch import Tensor

MOST_PARTS = 16  # a loop is bound by memory long before it has this many threads
_LARGE_PRODUCT = 1 << 24  # multiplications, which take about a millisecond

_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


def share(work: Callable[[int], None], parts: int) -> None:
    """Call ``work`` on each of ``range(parts)``, on as many threads as torch may use."""
    if parts == 1:
        return work(0)
    waiting: SimpleQueue[int] = SimpleQueue()
    for part in range(parts):
        waiting.put(part)

    def take_parts() -> None:
        with suppress(Empty):
            while True:
                work(waiting.get_nowait())

    others: list[Future[None]] = []
    with suppress(RuntimeError):  # no thread can start while the interpreter shuts down
        for _ in range(min(parts, _allowed.get() or torch.get_num_threads()) - 1):
            others.append(_pool().submit(take_parts))
    try:
        take_parts()
    finally:
        for other in others:
            if not other.cancel():
                other.result()


def product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply two matrices; a large product goes to `share` while torch keeps to one thread."""
    if _allowed.get() is None or left.numel() * right.shape[1] < _LARGE_PRODUCT:
        return left @ right
    left, right = left.detach(), right.detach()
    out = left.new_empty(len(left), right.shape[1])
    lefts, outs = left.chunk(4), out.chunk(4)

    def multiply(part: int) -> None:
        with torch_on_one_thread():
            outs[part].numpy()[:] = (lefts[part] @ right).numpy()

    share(multiply, len(lefts))
    return out


@contextmanager
def torch_on_one_thread(wanted: bool = True) -> Iterator[None]:
    """Keep torch's operations on the calling thread, and leave the other cores to `share`."""
    limit, before = _openmp_limit(), torch.get_num_threads()
    if not wanted or limit is None or before == 1:
        yield
        return
    token = _allowed.set(before)
    limit(1)
    try:
        yield
    finally:
        limit(before)
        _allowed.reset(token)


@cache
def _openmp_limit() -> Callable[[int], object] | None:
    """Return OpenMP's per-thread setter; ``torch.set_num_threads`` reaches new threads too."""
    try:
        return ctypes.CDLL(torch._C.__file__).omp_set_num_threads
    except (AttributeError, OSError):
        return None


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MOST_PARTS - 1, "torch_semiparam")


def _after_fork() -> None:
    """Keep a forked process from waiting for its parent's threads, none of which it has.

    OpenMP does not notice a fork, and its first parallel operation would never return. So torch
    keeps to one thread there, as it does in a DataLoader's workers.
    """
    _pool.cache_clear()
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
