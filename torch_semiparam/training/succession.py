"""Deciding how a table follows the rows of a one-pass checkpoint: as the same, or as new ones."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch_semiparam.core.group import Group
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.history import History, file_digests, new_files, only_files
from torch_semiparam.data.later import START_AGAIN, LaterTable, read_later
from torch_semiparam.data.reading import Spec
from torch_semiparam.data.report import Report
from torch_semiparam.data.widening import widening
from torch_semiparam.equation.widening import Widening
from torch_semiparam.errors import DataError, listing
from torch_semiparam.formats.record import Record, read_record
from torch_semiparam.training.loader import same_table

_WAITING = "an earlier run stopped in the middle of its files, so this one only finished those"
_UNRECORDED = (
    "the checkpoint is from a release that did not record which rows it had seen; if this table "
    "holds some of them, they have been counted twice"
)


class Succession:
    """The table of a one-pass run, beside the ``checkpoint`` that it may follow.

    Attributes:
        resumes: it is the checkpoint's last table, so the run goes on from its place in it.
        widening: how it adds to the checkpoint's columns, if it does.
        history: of all tables, this one included, but without this one's files.
        has_all_rows: the data holds the rows of all earlier tables too.
    """

    def __init__(self, spec: Spec, data: Any, sharded: bool) -> None:
        self.spec, self.data, self.sharded = spec, data, sharded
        self.checkpoint: dict[str, Any] | None = None
        self._reset()

    def _reset(self) -> None:
        self.history: History | None = None
        self.widening: Widening | None = None
        self.resumes, self.has_all_rows = False, True
        self.warnings: list[str] = []
        self._files: dict[str, str] = {}
        self._before: dict[str, Any] | None = None

    def follow(self, checkpoint: dict[str, Any]) -> None:
        """Note what is needed of a checkpoint, which resuming will edit."""
        record = checkpoint["state_dict"]["_extra_state"]
        finished = all(each["finished"] for each in checkpoint.get("positions") or ())
        self.checkpoint = {
            "record": record,
            "finished": finished,
            **(checkpoint.get("history") or {}),
        }

    @property
    def lacks_history(self) -> bool:
        """Whether the checkpoint lists no tables, as in format 2, and has only a fingerprint."""
        return self.checkpoint is not None and "after" not in self.checkpoint

    @property
    def may_be_first(self) -> bool:
        """Whether the table may be the one whose rows decide the encoding."""
        stored = self.checkpoint
        return stored is None or self.lacks_history or not (stored["finished"] or stored["before"])

    def unfinished_data(self) -> Any:
        """Return the data; or only the files that a run was reading when it stopped."""
        self._reset()
        stored, self._files = self.checkpoint, file_digests(self.data)
        if stored is None or stored["finished"] or self.lacks_history:
            return self.data
        known = set(stored["after"]["files"].values())
        wanted = {path: digest for path, digest in self._files.items() if digest in known}
        if not wanted or len(wanted) == len(self._files) or known - set(wanted.values()):
            return self.data
        others, self._files = [path for path in self._files if path not in wanted], wanted
        self.warnings = [f"{_WAITING}; run again to add {listing(others, 3)}"]
        return only_files(self.data, set(wanted))

    def accepts_first(self, record: Record) -> bool:
        """Whether a table that was read on its own, with this record, is the run's first."""
        if self.checkpoint is None:
            return True
        stored = read_record(self.checkpoint["record"])
        self.resumes = same_table(stored, record) and stored.names == record.names
        return self.resumes

    def read_later(self, data: Any, group: Group) -> tuple[LaterTable, Record]:
        """Read the rows that the checkpoint has not seen, and return them with the run's record."""
        stored = self.checkpoint
        assert stored is not None
        record = read_record(stored["record"])
        if record.encoding is None or record.encoding["formula"] is None:
            raise DataError(f"the checkpoint comes from arrays, not a formula; {START_AGAIN}")
        after = History.from_dict(stored["after"]) if "after" in stored else History()
        if not stored["finished"] and (before := stored.get("before")):
            later, again = self._read(data, group, before)
            if later.history.tables == after.tables:
                self.resumes, self.widening = True, None
                return later, again
            if later.rows is not None:
                later.rows.close()
        if not stored["finished"] and record.failure == Record.failure:
            raise DataError(
                "the checkpoint was written in the middle of another table, formula or weights, "
                "and one pass cannot take rows back; repeat that call to finish it, "
                "or start again in another folder"
            )
        later, record = self._read(
            data, group, {"history": after.to_dict(), "record": stored["record"]}
        )
        if self.lacks_history and later.report.nobs >= 2 * read_record(stored["record"]).nobs:
            record.data_warnings.append(_UNRECORDED)
        return later, record

    def _read(self, data: Any, group: Group, before: dict[str, Any]) -> tuple[LaterTable, Record]:
        """Read the rows that are new after ``before``: a ``history`` and its ``record``."""
        record, history = read_record(before["record"]), History.from_dict(before["history"])
        assert record.encoding is not None and record.report is not None
        # Only its layout and what its transforms learnt are used; the caller's formula is run.
        encoding = Encoding.from_dict(record.encoding, True, self.spec.context)
        report = Report.from_dict(record.report)
        new = new_files(self.data, self._files, history.files)
        rest = only_files(self.data, set(new)) if len(new) < len(self._files) else data
        # With no new file one is still read, so that another formula or other weights are refused.
        read = only_files(self.data, {next(iter(self._files))}) if rest is None else rest
        options = {"group": group, "sharded": self.sharded, "only_check": rest is None}
        later = read_later(self.spec, read, encoding, report, history, **options)  # type: ignore[arg-type]
        in_files = bool(history.files) and {*history.files.values()} <= {*self._files.values()}
        self.has_all_rows = in_files or 0 < later.seen == sum(own[0] for own in history.tables)
        self.history, self._before = later.history, before
        self.widening = widening(encoding.layout, later.encoding.layout, history.constants)
        if later.rows is None:
            return later, record
        dropped = set(report.warnings) | {w for w in record.data_warnings if w.startswith(_WAITING)}
        kept = [warning for warning in record.data_warnings if warning not in dropped]
        return later, replace(
            record,
            names=later.encoding.names,
            encoding=later.encoding.to_dict(),
            report=later.report.to_dict(),
            nobs=later.report.nobs,
            fingerprint=[],
            failure=Record.failure,
            notes=[n for n in record.notes if n not in report.notes or n in later.report.notes],
            data_warnings=later.report.warnings + kept + self.warnings,
        )

    def state(self, finished: bool) -> dict[str, Any] | None:
        """Return the ``history`` entry of a checkpoint; None if no formula's table was read."""
        if self.history is None:
            return None
        after = replace(self.history, files=self.history.files | self._files)
        return {"after": after.to_dict(), "before": None if finished else self._before}
