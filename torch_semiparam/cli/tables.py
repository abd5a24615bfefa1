"""Writing a command's table."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from torch_semiparam.cli.console import writing
from torch_semiparam.errors import DataError

OUT_HELP = "a .csv, .csv.gz or .parquet file; by default, CSV goes to standard output"


def check_target(out: str | None) -> None:
    if out is None:
        return
    if not out.lower().endswith((".csv", ".csv.gz", ".parquet")):
        raise DataError(f"--out must end in .csv, .csv.gz or .parquet, but is {out!r}")
    if not Path(out).parent.is_dir():
        raise DataError(f"the folder {Path(out).parent} does not exist; create it first")


def write_table(table: pd.DataFrame, out: str | None) -> None:
    """To standard output, or to a file that appears whole or not at all."""
    if out is None:
        with writing(sys.stdout) as stream:
            table.to_csv(stream, index=False, lineterminator="\n")
        return
    target = Path(out)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=target.parent) as folder:
        draft = Path(folder, target.name)
        write = table.to_parquet if target.suffix.lower() == ".parquet" else table.to_csv
        write(draft, index=False)
        draft.replace(target)
