"""What each stored file holds, version by version, and how older ones are brought up to date.

These schemas are written out by hand, and tests hold the code to them. So a field cannot be
renamed, nor a buffer added, without saying here what becomes of the files that users have.
"""

from collections.abc import Mapping
from typing import Any

from torch_semiparam.errors import DataError


def require_readable(version: int, newest: int, what: str) -> None:
    """Raise DataError if ``what`` was stored by a later release."""
    if version > newest:
        raise DataError(
            f"{what} has format {version}, and this torch_semiparam reads up to {newest}; "
            "upgrade the package"
        )


def plain(value: Any) -> Any:
    """Return ``value`` with builtins in place of NumPy's numbers, which no stored file may hold."""
    if isinstance(value, Mapping):
        return {key: plain(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value.tolist() if type(value).__module__ == "numpy" else value
