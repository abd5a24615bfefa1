"""Sharing a loop over rows among threads that sleep when they have no work.

torch's own threads spin at a barrier after each operation. Beside a busy process each of a fit's
thousands of small operations would then wait for a thread that has lost its core.
"""

from __future__ import annotations

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from itertools import chain, islice
from queue import Empty, SimpleQueue
from typing import TypeVar

import torch
from torch import Tensor

MOST_PARTS = 16  # a loop is bound by memory long before it has this many threads
_MOST_AHEAD = 4  # threads that work on later blocks; the caller keeps up with no more
_LARGE_PRODUCT = 1 << 24  # multiplications, which take about a millisecond

T = TypeVar("T")
U = TypeVar("U")
# Under `torch_on_one_thread`, the number of threads that torch had before; otherwise None.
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

    threads = min(parts, _allowed.get() or torch.get_num_threads())
    others = [_submit(take_parts) for _ in range(threads - 1)]
    try:
        take_parts()
    finally:
        for other in others:
            if not other.cancel():
                other.result()


def ahead(work: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """Yield ``work(item)`` in order, while other threads work on the next few items.

    They do so only under `torch_on_one_thread`.
    """
    threads, items = min(_allowed.get() or 0, _MOST_AHEAD), iter(items)
    first = list(islice(items, 2))
    if not threads or len(first) < 2:
        yield from map(work, chain(first, items))
        return

    def alone(item: T) -> U:
        _allowed.set(1)  # the cores are taken, so its own loops are not shared further
        return work(item)

    running: deque[Future[U]] = deque()
    try:
        for item in chain(first, items):
            running.append(_submit(partial(alone, item)))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait([future for future in running if not future.cancel()])


def _submit(work: Callable[[], U]) -> Future[U]:
    """Start ``work`` on another thread, or do it now if the interpreter is shutting down.

    torch keeps its modes by thread. So the work is given the caller's inference mode, without which
    it could not write to the caller's tensors, and its limit on threads. It runs without autograd.
    """
    inference, limited = torch.is_inference_mode_enabled(), _allowed.get() is not None

    def as_caller() -> U:
        with torch.inference_mode(inference), torch.no_grad(), torch_on_one_thread(limited):
            return work()

    try:
        return _pool().submit(copy_context().run, as_caller)
    except RuntimeError:
        done: Future[U] = Future()
        done.set_result(copy_context().run(as_caller))
        return done


def product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply two matrices; a large product goes to `share` while torch keeps to one thread."""
    if _allowed.get() is None or left.numel() * right.shape[1] < _LARGE_PRODUCT:
        return left @ right
    left, right = left.detach(), right.detach()
    out = left.new_empty(len(left), right.shape[1])
    lefts, outs = left.chunk(4), out.chunk(4)

    def multiply(part: int) -> None:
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
