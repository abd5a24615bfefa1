"""Chooses the reader for whatever a user passes as data."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from torch_semiparam.data.files.arrow import TableSource
from torch_semiparam.data.files.concatenation import Concatenation
from torch_semiparam.data.files.failures import reading
from torch_semiparam.data.files.frame import FrameSource
from torch_semiparam.data.files.options import ReadOptions
from torch_semiparam.data.files.parquet import ParquetSource, is_parquet
from torch_semiparam.data.files.source import Source
from torch_semiparam.errors import DataError


def open_source(data: Any, options: ReadOptions | None = None) -> Source:
    """Open a table without loading more of it than its format requires.

    Args:
        data: A pandas or polars frame, an Arrow table, a dict of columns, the path of a file or
            of a folder of Parquet files, or a list of these to be stacked.
        options: Settings for text files and workbooks that detection cannot settle.
    """
    if isinstance(data, Source):
        return data
    if isinstance(data, pd.DataFrame):
        return FrameSource(data)
    if isinstance(data, str | os.PathLike):
        return _open_path(Path(os.fsdecode(data)).expanduser(), options or ReadOptions())
    if isinstance(data, list | tuple):
        if not data:
            raise DataError("data is an empty list; pass at least one table or path")
        return Concatenation([open_source(item, options) for item in data])
    if isinstance(data, pa.Table | pa.RecordBatch):
        return TableSource(pa.table(data))
    if isinstance(data, Mapping):
        try:
            return FrameSource(pd.DataFrame(dict(data), copy=False))
        except (ValueError, TypeError) as error:
            raise DataError(
                f"the dict is not a table ({error}); give each name a column of the same length"
            ) from error
    # Whoever holds a polars frame has imported polars.
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.DataFrame | polars.LazyFrame):
        return TableSource(data.lazy().collect().to_arrow())
    raise DataError(
        f"data of type {type(data).__name__} is not a table; pass a pandas or polars frame, "
        "an Arrow table, a dict of columns or a path"
    )


def _open_path(path: Path, options: ReadOptions) -> Source:
    if not path.exists():
        raise DataError(f"{path} does not exist")
    with reading(path, "a table"):
        if path.is_dir() or is_parquet(path):
            return ParquetSource(path)
        if path.suffix == ".dta":
            return FrameSource(pd.read_stata(path), str(path))
        return FrameSource(pd.read_csv(path, sep=None, engine="python"), str(path))
