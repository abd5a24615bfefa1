"""What each stored file holds, version by version, and how older ones are brought up to date.

These schemas are written out by hand, and tests hold the code to them. So a field cannot be
renamed, nor a buffer added, without saying here what becomes of the files that users have.
"""

from torch_semiparam.errors import DataError


def require_readable(version: int, newest: int, what: str) -> None:
    if version > newest:
        raise DataError(
            f"{what} has format {version}, and this torch_semiparam reads up to {newest}; "
            "upgrade the package"
        )
