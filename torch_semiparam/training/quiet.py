"""Silencing warnings and logs in one thread, though their filters belong to the whole process."""

from __future__ import annotations

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch_semiparam.errors import ConvergenceWarning, DataWarning

_QUIET = ContextVar("quiet", default=False)
_LOCK = threading.Lock()
_users = 0


class _WhileQuiet(type):
    """A category of warnings that holds those in ``covers``, but only for a quiet thread."""

    covers: tuple[type, ...]

    def __subclasscheck__(cls, category: type) -> bool:
        return _QUIET.get() and issubclass(category, cls.covers)


def _ignoring(covers: tuple[type, ...], module: str | None) -> Any:
    """Return an entry of ``warnings.filters`` that ignores these categories while quiet."""
    category = _WhileQuiet("WhileQuiet", (Warning,), {"covers": covers})
    return "ignore", None, category, module and re.compile(module), 0


_FILTERS = [_ignoring((Warning,), "lightning"), _ignoring((ConvergenceWarning, DataWarning), None)]


def _audible(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR or not _QUIET.get()


def _loggers() -> list[logging.Logger]:
    known = list(logging.root.manager.loggerDict.items())
    return [v for k, v in known if k.startswith("lightning") and isinstance(v, logging.Logger)]


@contextmanager
def quiet() -> Iterator[None]:
    """Silence Lightning, and our own warnings, which the caller repeats from the record.

    The filters that do it match nothing in other threads, and go when the last user leaves.
    """
    global _users
    filters: Any = warnings.filters
    with _LOCK:
        _users += 1
        if filters[: len(_FILTERS)] != _FILTERS:
            filters[:0] = _FILTERS
        for logger in _loggers():
            logger.addFilter(_audible)
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)
        with _LOCK:
            _users -= 1
            if not _users:
                for held in (filters, warnings.filters):
                    held[:] = [entry for entry in held if entry not in _FILTERS]  # type: ignore[index]
                for logger in _loggers():
                    logger.removeFilter(_audible)
