"""The folder of ``fit --out``. It belongs to one model and, except in one pass, one table."""

from __future__ import annotations

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from torch_semiparam.cli.console import say
from torch_semiparam.cli.tables import FORMATS, write_report
from torch_semiparam.config import Config, read_config
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError, listing

if TYPE_CHECKING:
    from torch_semiparam.results.result import Result

MODEL, CONFIG, LOGS, CHECKPOINTS = "model.tsp", "config.yaml", "logs", "checkpoints"
# Identifies the run. The config cannot, since users edit it and pass it back.
_CLAIM = "run.json"
_TABLES = [f"summary{ending}" for ending in FORMATS]
_PLOTS = {"link.png": "plot_link", "paths.png": "plot_paths", "calibration.png": "plot_calibration"}
_RESULTS = (MODEL, *_TABLES, *_PLOTS)
_EVERYTHING = (*_RESULTS, CONFIG, LOGS, CHECKPOINTS, _CLAIM)


class Folder:
    """The files of one run.

    Args:
        settings: those of a config file.
        data: the file that is fitted.
        added: the names of the tables that `add` will be given.
    """

    def __init__(self, path: Path, settings: dict[str, Any], data: Path, added: list[str]) -> None:
        self.path, self._settings, self._data, self._added = path, settings, data, added

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Refuse another run's folder. A first run that leaves nothing to resume is undone."""
        # The Trainer's arguments may change, so that a run can be given more steps or processes.
        claim = {key: value for key, value in self._settings.items() if key != "trainer"}
        # One pass adds new rows to its checkpoint, which remembers the files that it has seen.
        if not (claim.get("method") == "akmbgd" or claim["solver"]["online"]):
            claim["data"] = _digest(self._data)
        if (self.path / _CLAIM).exists():
            self._require_same(claim)
            yield
            return
        self._require_free()
        created = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / _CLAIM).open("x") as file:
            json.dump(claim, file, indent=2)
        try:
            self._write_config(self.path)
            yield
        except BaseException as error:
            if isinstance(error, DataError) or not any((self.path / CHECKPOINTS).glob("*.ckpt")):
                self._undo(created)
            raise

    def write(self, result: Result) -> None:
        """Replace the results, once all of the new ones are complete."""
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=self.path) as scratch:
            draft = Path(scratch)
            summary = result.summary()
            for name in _TABLES:
                write_report(summary, draft / name)
            with _optional(MODEL):
                result.save(draft / MODEL)
            for name, method in _PLOTS.items():
                with _optional(name):
                    getattr(result, method)().savefig(draft / name, dpi=150)
            # A run that added no step keeps the config which led to its numbers.
            if not ((self.path / CONFIG).exists() and _same(draft, self.path, "summary.csv")):
                self._write_config(draft)
                (draft / CONFIG).replace(self.path / CONFIG)
            for name in _RESULTS:
                if (draft / name).exists():
                    (draft / name).replace(self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)

    def add(self, tables: Mapping[str, Any]) -> None:
        """Write the tables that only some runs have. Those of an earlier run stay."""
        for name, table in tables.items():
            for ending in FORMATS:
                write_report(table, self.path / f"{name}{ending}")

    def _write_config(self, folder: Path) -> None:
        text = yaml.safe_dump(self._settings, sort_keys=False, allow_unicode=True)
        (folder / CONFIG).write_text(text, encoding="utf-8")

    def _require_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise DataError(f"--out must be a folder, but {self.path} is a file")
        names = [*_EVERYTHING, *(stem + ending for stem in self._added for ending in FORMATS)]
        if taken := [name for name in names if (self.path / name).exists()]:
            raise DataError(
                f"{self.path} already holds {listing(taken)}, which a fit would overwrite; choose "
                "another --out"
            )

    def _require_same(self, claim: dict[str, Any]) -> None:
        remedy = "choose another --out, or delete that folder"
        try:
            earlier = dict(json.loads((self.path / _CLAIM).read_bytes()))
            # A setting that an older version did not know stood at its default.
            known = {own.name: earlier[own.name] for own in fields(Config) if own.name in earlier}
            earlier |= asdict(read_config(known))
            earlier["read"] = asdict(ReadOptions(**earlier.get("read", {})))
        except (ValueError, TypeError):
            raise DataError(f"{self.path / _CLAIM} is damaged; {remedy}") from None
        if changed := [key for key in claim if key != "format" and claim[key] != earlier.get(key)]:
            raise DataError(f"{self.path} holds a run that differs in {listing(changed)}; {remedy}")

    def _undo(self, created: list[Path]) -> None:
        for path in (self.path / name for name in _EVERYTHING):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        with suppress(OSError):
            for path in created:
                path.rmdir()


@contextmanager
def _optional(name: str) -> Iterator[None]:
    """Warn of an output that this fit cannot have, and go on with the others."""
    try:
        yield
    except DataError as error:
        say(f"warning: {name} was not written: {error}")


def _same(new: Path, old: Path, name: str) -> bool:
    return (old / name).exists() and (old / name).read_bytes() == (new / name).read_bytes()


def _digest(data: Path) -> str:
    """Hash the contents, since a copy has another name and date, and an edit can keep the size."""
    whole = hashlib.sha256()
    for path in sorted(data.rglob("*")) if data.is_dir() else [data]:
        if path.is_file():
            # The subfolders of a Parquet table hold the values of columns.
            whole.update(bytes(path.relative_to(data)))
            with path.open("rb") as file:
                whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()
