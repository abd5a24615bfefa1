"""Chooses the reader for whatever a user passes as data."""

import difflib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather

from torch_semiparam.data.files import statistical
from torch_semiparam.data.files.arrow import PolarsSource, TableSource
from torch_semiparam.data.files.concatenation import Concatenation
from torch_semiparam.data.files.delimited import DelimitedSource
from torch_semiparam.data.files.options import ReadOptions, how_to_set, reading
from torch_semiparam.data.files.parquet import PARQUET_ENDINGS, ParquetSource, is_parquet
from torch_semiparam.data.files.source import FrameSource, Source
from torch_semiparam.data.files.statistical import StataSource
from torch_semiparam.data.files.workbook import WorkbookSource
from torch_semiparam.errors import DataError

_TEXT = ("", ".csv", ".tsv", ".txt", ".tab", ".psv", ".dat", ".data")
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")
_FEATHER = (".feather", ".arrow", ".ipc")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def open_source(data: Any, options: ReadOptions | None = None) -> Source:
    """Open a table without loading more of it than its format requires.

    Args:
        data: A pandas or polars frame, an Arrow table, a dict of columns, the path of a file or
            of a folder of Parquet files, or a list of these to be stacked.
        options: Settings for text files and workbooks that detection cannot settle.
    """
    if isinstance(data, Source):
        return data
    options = options or ReadOptions()
    if isinstance(data, list | tuple):
        if not data:
            raise DataError("data is an empty list; pass at least one table or path")
        return Concatenation([open_source(item, options) for item in data])
    if isinstance(data, str | os.PathLike):
        source = _open_path(Path(os.fsdecode(data)).expanduser(), options)
    else:
        source = _open_object(data)
    if not isinstance(source, DelimitedSource | WorkbookSource):
        options.refuse_edits(source.name)
    return source


def _open_object(data: Any) -> Source:
    """Choose the source for a table in memory."""
    if isinstance(data, pd.DataFrame):
        return FrameSource(data)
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
        return PolarsSource(data.lazy().collect())
    raise DataError(
        f"data of type {type(data).__name__} is not a table; pass a pandas or polars frame, "
        "an Arrow table, a dict of columns or a path"
    )


def _open_path(path: Path, options: ReadOptions) -> Source:
    """Choose the source for a file by its ending, or for a folder."""
    with reading(path, "a table"):
        if not path.exists():
            raise DataError(f"{path} does not exist{_similar_file(path)}")
        if path.is_dir():
            return ParquetSource(path)
        if not path.is_file():
            raise DataError(f"{path} is a pipe or a device; save the table to a file first")
        if path.stat().st_size == 0:
            raise DataError(f"{path} is empty")
        ending = path.suffix.lower()
        if ending in PARQUET_ENDINGS or is_parquet(path):
            return ParquetSource(path)
        if ending in _FEATHER:
            return TableSource(pyarrow.feather.read_table(path, memory_map=True), str(path))
        if ending == ".dta":
            return StataSource(path, options)
        if ending in statistical.FORMATS:
            return statistical.ReadStatSource(path, options)
        if ending in _WORKBOOKS:
            return WorkbookSource(path, options)
        if ending in _COMPRESSED:
            ending = Path(path.stem).suffix.lower()
        if ending in _TEXT or options.delimiter is not None:
            return DelimitedSource(path, options)
    raise DataError(
        f"{path} has the ending {''.join(path.suffixes[-2:])!r}, which is not a known format; use "
        "CSV, TSV, Parquet, Feather, Stata, SPSS, SAS or Excel (only text may be compressed). "
        f"If it is delimited text, set {how_to_set('delimiter', ',')}"
    )


def _similar_file(path: Path) -> str:
    names = [other.name for other in path.parent.glob("*")]
    near = difflib.get_close_matches(path.name, names, n=1)
    return f"; did you mean {near[0]!r}?" if near else ""
