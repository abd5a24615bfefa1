"""Parquet files and folders of them, streamed a few pages at a time."""

from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from torch_semiparam.data.files.arrow import ArrowSource, clip
from torch_semiparam.data.files.cells import try_cast
from torch_semiparam.data.files.dates import TIMESTAMP
from torch_semiparam.data.files.options import reading
from torch_semiparam.data.files.source import ColumnUse
from torch_semiparam.data.files.spellings import merging_codes
from torch_semiparam.errors import DataError

LARGE_ROWS = 2_000_000
PARQUET_ENDINGS = (".parquet", ".pq", ".parq")
_BATCH_ROWS = 65_536
_BUFFER_BYTES = 1 << 20
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _File:
    """One file's metadata. ``partition`` has the ``key=value`` pairs of its folders."""

    path: Path
    types: dict[str, pa.DataType]
    group_rows: list[int]
    gaps: set[str]
    partition: dict[str, str | None]


class ParquetSource(ArrowSource):
    """One file, or every Parquet file below a folder; `key=value` folders become columns.

    ``only`` narrows a folder to the files with these paths. Files are read one by one, since
    pyarrow's dataset scanner reads whole row groups ahead.
    """

    def __init__(self, path: Path, only: Container[str] | None = None) -> None:
        paths = files_below(path) if path.is_dir() else [path]
        self._files = [_describe(file, path) for file in paths]
        self._files = [file for file in self._files if sum(file.group_rows)] or self._files
        names = dict.fromkeys(n for file in self._files for n in (*file.types, *file.partition))
        self._files = [file for file in self._files if only is None or str(file.path) in only]
        super().__init__(str(path), list(names), bulk=self._count() / LARGE_ROWS)

    def _count(self) -> int:
        return sum(sum(file.group_rows) for file in self._files)

    def _with_gaps(self, columns: list[str]) -> set[str]:
        return set(columns) & set().union(*(file.gaps for file in self._files))

    def _pieces(self, columns: list[str], span: range) -> Iterator[pa.Table]:
        schema = pa.schema([(name, self._common_type(name)) for name in columns])
        if not span:
            yield schema.empty_table()
        first = 0
        for file in self._files:
            rows = sum(file.group_rows)
            if first < span.stop and first + rows > span.start:
                yield from _stream(file, schema, first, span)
            first += rows

    def _common_type(self, name: str) -> pa.DataType:
        """Return a type that holds this column's values in every file."""
        for file in self._files:
            if name not in file.types and name not in file.partition:
                raise DataError(
                    f"{file.path} lacks the column {name!r}, which other files in {self.name} "
                    "have; move files of other tables out of the folder"
                )
        stored = {file.types[name]: file.path for file in self._files if name in file.types}
        if not stored:
            return self._partition_type(name)
        if len(stored) == 1:
            return next(iter(stored))
        plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in stored]
        try:
            schemas = [pa.schema([(name, kind)]) for kind in plain]
            return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pa.ArrowException:
            found = " and ".join(f"{kind} in {path}" for kind, path in stored.items())
            raise DataError(f"{name!r} is stored as {found}; write it with one type") from None

    def _partition_type(self, name: str) -> pa.DataType:
        """Infer the type of a column made of folders' names, as for a text file's cells."""
        labels = pa.array([file.partition[name] for file in self._files], pa.string())
        use, written = self._uses.get(name, ColumnUse()), set(labels.drop_null().to_pylist())
        if (
            use.text
            or written & use.known
            or (use == ColumnUse(labels=True) and merging_codes(written))
        ):
            return pa.string()
        kinds = (pa.int64(), pa.float64(), TIMESTAMP, pa.string())
        return next(kind for kind in kinds if try_cast(labels, kind) is not None)


def is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(5) == b"PAR1\x15"


def files_below(folder: Path) -> list[Path]:
    with reading(folder, "a folder of Parquet files"):
        found = [
            path
            for path in sorted(folder.rglob("*"))
            # Writers keep their markers and unfinished files under such names.
            if not any(p[0] in "._" and "=" not in p for p in path.relative_to(folder).parts)
            and path.is_file()
            and (path.suffix.lower() in PARQUET_ENDINGS or is_parquet(path))
        ]
    if not found:
        raise DataError(f"the folder {folder} holds no Parquet files; name a file in it instead")
    return found


def _describe(path: Path, root: Path) -> _File:
    with reading(path, "Parquet"), pq.ParquetFile(path) as file:
        types = {f.name: f.type for f in file.schema_arrow if not f.name.startswith("__index_lev")}
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        gaps = set()
        for group in groups:
            for column in map(group.column, range(group.num_columns)):
                counts = column.statistics
                if counts is None or not counts.has_null_count or counts.null_count:
                    gaps.add(column.path_in_schema)
    pairs = [part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part]
    partition = {
        unquote(key): None if value == _NULL_PARTITION else unquote(value) for key, value in pairs
    }
    gaps.update(key for key, value in partition.items() if value is None)
    return _File(path, types, [group.num_rows for group in groups], gaps, partition)


def _stream(file: _File, schema: pa.Schema, first: int, span: range) -> Iterator[pa.Table]:
    stored = [name for name in schema.names if name in file.types]
    # Without these two settings a row group is loaded whole, however large it is.
    with (
        reading(file.path, "Parquet"),
        pq.ParquetFile(file.path, pre_buffer=False, buffer_size=_BUFFER_BYTES) as reader,
    ):
        for group, rows in enumerate(file.group_rows):
            if first < span.stop and first + rows > span.start:
                batches = reader.iter_batches(_BATCH_ROWS, [group], stored, use_threads=False)
                yield from clip((_complete(b, file, schema) for b in batches), first, span)
            first += rows


def _complete(batch: pa.RecordBatch, file: _File, schema: pa.Schema) -> pa.Table:
    """Add the folder's columns to a batch, and cast all to the types that the files share."""
    columns = [
        batch[field.name].cast(field.type)
        if field.name in file.types
        else pa.repeat(
            pa.scalar(file.partition[field.name], pa.string()).cast(field.type), len(batch)
        )
        for field in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)
