"""Turns the failures of outside readers into messages about the user's file."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from torch_semiparam.data.files.options import how_to_set
from torch_semiparam.errors import DataError


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report any failure inside the block as a file that cannot be read as `kind`."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except PermissionError as error:
        raise DataError(f"{path} cannot be opened: permission denied") from error
    except Exception as error:  # On damaged input the readers raise a dozen unrelated types.
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        if re.search("encoding|codec", cause):
            raise DataError(
                f"the text in {path} cannot be decoded ({cause}); name its encoding, as in "
                + how_to_set("encoding", "utf-8")
            ) from error
        raise DataError(
            f"{path} cannot be read as {kind} ({cause}); it may be damaged, cut short or of "
            "another format, so save or copy it again"
        ) from error


def optional_reader(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"reading {path} needs {module}, from the extra 'files': "
            "pip install 'torch_semiparam[files]'"
        ) from error
