"""Failing together, so that one process's bad rows do not leave the others waiting."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch_semiparam.core.group import Group
from torch_semiparam.errors import DataError


@contextmanager
def together(group: Group) -> Iterator[None]:
    """Run work that uses no collective call; if it fails on any rank, raise on all."""
    try:
        yield
    except Exception as error:
        group.gather(str(error) or repr(error))
        raise
    for rank, message in enumerate(group.gather("")):
        if message:
            raise DataError(f"{message} (in the rows of process {rank})")


def share(rows: int, group: Group) -> slice:
    """This rank's part of a table that every rank holds whole."""
    return slice(rows * group.rank // group.size, rows * (group.rank + 1) // group.size)
