"""The errors and warnings that the package raises on purpose."""

from collections.abc import Iterable
from typing import Any


class DataError(ValueError):
    """The data, the formula or a stored file cannot be used; the message names the cause."""


class DataWarning(UserWarning):
    """The fit went ahead, but something in the data limits what it can be trusted for."""


class ConvergenceWarning(UserWarning):
    """A run diverged or stopped short, so its numbers are not estimates."""


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Names or values for a message, cut short."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
