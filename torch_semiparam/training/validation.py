"""Held-out tables for ``Trainer.validate`` and ``Trainer.test``, encoded as the training rows."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from torch_semiparam.core.rows import Batch
from torch_semiparam.data.columns.roles import LABELS
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.serialization import load_layout
from torch_semiparam.data.reading import Spec
from torch_semiparam.data.report import Report
from torch_semiparam.data.revisit import Revisit
from torch_semiparam.errors import DataError, DataWarning
from torch_semiparam.formats.record import Record
from torch_semiparam.training.loader import TableBatch


class HeldOut:
    """A loader of the rows of ``data`` that the model of ``record`` can predict, held in memory.

    Args:
        name: of the argument that gave ``data``, for messages.
        data: a table; for a model of arrays, ``(x, y)`` or ``(x, y, weights)``.
    """

    def __init__(
        self, name: str, data: Any, record: Record, spec: Spec, device: torch.device
    ) -> None:
        assert record.encoding is not None and record.report is not None
        self.encoding, report = record.encoding, Report.from_dict(record.report)
        encoding = Encoding.from_dict(record.encoding, True, spec.context)
        unused: dict[str, Any] = dict.fromkeys(LABELS)
        spec, y = replace(spec, **unused), None
        if encoding.formula is None:
            if not isinstance(data, tuple) or len(data) not in (2, 3):
                raise DataError(f"{name}= must be (x, y) or (x, y, weights)")
            data, y, weights = (*data, None)[:3]
            spec = replace(spec, weights=weights)
        for role in ("exposure", "trials", *(("weights", "freq_weights") if y is None else ())):
            if getattr(report, role) and not isinstance(getattr(spec, role), str):
                raise DataError(f"with {name}=, {role}= must name a column of both tables")
        visit = Revisit(encoding, spec, data, y, own=False)
        if visit.outcome is None:
            raise DataError(f"the {name} table has no outcome {report.outcome!r}")
        self.batches = []
        for rows in visit.chunks(unseen="nan"):
            outcome = visit.coded_outcome(rows.positions, report)
            batch = Batch(rows.encoded.x, outcome, rows.weight)
            if rows.exposure is not None:
                batch = Batch(batch.x, outcome / rows.exposure, batch.weighted(rows.exposure))
            if (usable := rows.encoded.valid & batch.y.isfinite()).any():
                self.batches.append(batch[usable].to(device))
        if not (count := sum(map(len, self.batches))):
            raise DataError(f"no row of the {name} table has both an outcome and a prediction")
        if count < visit.length:
            message = f"{visit.length - count:,} of the {visit.length:,} {name} rows are left out, "
            warnings.warn(message + "having no outcome or no prediction", DataWarning, stacklevel=2)

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[TableBatch]:
        return map(TableBatch, self.batches)


def require_same_encoding(record: Record, loaders: Any) -> None:
    """Raise DataError if a table's loader makes other columns than the model was trained on."""

    def columns(encoding: dict[str, Any]) -> list[Any]:
        layout = load_layout(encoding["layout"])
        return [layout.names, layout.centring, [factor["state"] for factor in encoding["factors"]]]

    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    for loader in loaders if isinstance(loaders, list | tuple) else [loaders]:
        theirs = getattr(loader, "encoding", None)
        if not isinstance(theirs, dict) or record.encoding is None or theirs is record.encoding:
            continue
        if columns(theirs) != columns(record.encoding):
            raise DataError(
                "this loader's table was encoded on its own, with other levels, scales or columns "
                "than the model's; give it to the training TabularDataModule as val= or test="
            )
