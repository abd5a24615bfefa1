"""Writing a command's table: to standard output, or to a file that appears whole or not at all."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from torch_semiparam.cli.console import show, writing
from torch_semiparam.errors import DataError

FORMATS = {
    ".txt": "as_text",
    ".md": "as_markdown",
    ".tex": "as_latex",
    ".html": "as_html",
    ".csv": "as_csv",
}


def check_target(
    out: str | None,
    endings: tuple[str, ...] = (".csv", ".csv.gz", ".parquet"),
    flag: str = "--out",
    *,
    data: str | None = None,
) -> None:
    """Raise `DataError`, before any work, if ``out`` cannot be written or is the ``data``."""
    if out is None:
        return
    if data is not None and Path(out).resolve() == Path(data).expanduser().resolve():
        raise DataError(f"{flag} would overwrite the data in {data}; choose another name")
    if not Path(out).name.lower().lstrip(".").endswith(endings):
        choices = " or ".join(filter(None, [", ".join(endings[:-1]), endings[-1]]))
        raise DataError(f"{flag} must end in {choices}, but is {out!r}")
    if not Path(out).parent.is_dir():
        raise DataError(f"the folder {Path(out).parent} does not exist; create it first")


def write_table(table: pd.DataFrame, out: str | None) -> None:
    """Write rows of data as CSV or Parquet."""
    if out is None:
        with writing(sys.stdout) as stream:
            table.to_csv(stream, index=False, lineterminator="\n")
        return
    with _draft(Path(out)) as draft:
        write = table.to_parquet if draft.suffix.lower() == ".parquet" else table.to_csv
        write(draft, index=False)


def write_report(table: Any, out: str | Path | None) -> None:
    """Write a table of estimates, in the format that the file's ending names."""
    if out is None:
        show(table.as_text())
        return
    with _draft(Path(out)) as draft:
        text = getattr(table, FORMATS[draft.suffix.lower()])()
        draft.write_text(text.rstrip("\n") + "\n", encoding="utf-8", newline="")


@contextmanager
def _draft(target: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=target.parent) as folder:
        yield (draft := Path(folder, target.name))
        draft.replace(target)
