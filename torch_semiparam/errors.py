"""The errors and warnings that the package raises on purpose."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

_LONGEST = 80  # characters of one name or cell in a message


class DataError(ValueError):
    """The data, the formula or a stored file cannot be used; the message names the cause."""


class DataWarning(UserWarning):
    """The fit went ahead, but something in the data limits what it can be trusted for."""


class ConvergenceWarning(UserWarning):
    """A run diverged or stopped short, so its numbers are not estimates."""


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Return the first ``most`` names or values as text for a message, and count the others."""
    items = items if isinstance(items, Sequence) else list(items)
    texts = (repr(item) for item in items[:most])
    shown = [text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…" for text in texts]
    return ", ".join(shown) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def announce(failure: str | None, problems: list[str], stacklevel: int = 2) -> None:
    """Issue a `DataWarning` for each problem, and a `ConvergenceWarning` for a failure."""
    for problem in problems:
        warnings.warn(problem, DataWarning, stacklevel=stacklevel)
    if failure is not None:
        message = f"the run {failure}. Its numbers are not estimates"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
