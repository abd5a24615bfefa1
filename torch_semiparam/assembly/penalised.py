"""Fits under a ridge, which run the start's Newton solver and no Trainer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch_semiparam.config import Config
from torch_semiparam.data.arrays import is_wide, prepare_arrays, prepare_wide
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.report import Report
from torch_semiparam.errors import DataError, announce
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.penalised import Penalty, fit_penalised, require_penalty
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.results.result import Result
from torch_semiparam.results.training_data import TrainingData


def require_penalisable(
    penalty: Any, method: str, config: Config, given: Mapping[str, Any]
) -> None:
    """Raise DataError, naming it, for an option that a penalised fit cannot follow."""
    require_penalty(penalty)
    others = "strata", "freq_weights", "trials", "outcome", "log_dir", "checkpoint_dir", "smoother"
    refused = {
        f"method={method!r}": method not in ("kmbgd", "kbgd", *FAMILIES),
        **{f"{name}=": given[name] is not None for name in others},
        "efficient=True": config.solver.efficient,
        "vcov=": config.covariance.vcov,
        "trainer=": config.trainer,
        "config=": replace(config, batch_size=Config().batch_size) != Config(),
    }
    for name in (name for name, asked in refused.items() if asked):
        raise DataError(f"penalty= cannot be combined with {name}")


def run_penalised(
    table: Dataset, method: str, penalty: Penalty, normalised: bool, seed: int
) -> tuple[MonotoneIndex, Record]:
    """Fit a table under a ridge, with its rows in memory."""
    with table:
        encoding, batch = table.encoding, table.rows.take_all()
    record = _penalised_record(encoding.names, table.report, method, normalised)
    effects: dict[str, list[range]] = {}
    for product, span in encoding.layout.spans:
        if product.term in encoding.layout.absorbed:
            effects.setdefault(product.term, []).append(span)
    record.encoding, standardise = encoding.to_dict(), encoding.formula is not None
    return fit_penalised(batch, record, penalty, effects, standardise, seed)


def _penalised_record(names: list[str], report: Report, method: str, normalised: bool) -> Record:
    if report.first_stage or report.categories:
        what = "instruments" if report.first_stage else "an ordered outcome"
        raise DataError(f"penalty= cannot be combined with {what}")
    said = {"notes": list(report.notes), "data_warnings": list(report.warnings)}
    rest: dict[str, Any] = {"report": report.to_dict(), "nobs": report.nobs, **said}
    return Record(names, method, normalised=normalised, **rest)


def run_penalised_arrays(
    x: Any,
    y: Any,
    names: Sequence[str] | None,
    normalize: int | str | None,
    method: str,
    penalty: Penalty,
    seed: int,
    sides: dict[str, Any],
) -> Result:
    normalize = None if normalize is False else normalize
    options: dict[str, Any] = {**sides, "names": names, "normalize": normalize}
    options["outcome"] = None if method in FAMILIES else "auto"
    if is_wide(x):
        batch, columns, report = prepare_wide(x, y, **options)
        given, record = None, _penalised_record(columns, report, method, normalize is not None)
        head, record = fit_penalised(batch, record, penalty, {}, False, seed)
    else:
        given, table = TrainingData(x, y, **sides), prepare_arrays(x, y, penalised=True, **options)
        head, record = run_penalised(table, method, penalty, normalize is not None, seed)
    announce(record.failure, record.warnings, stacklevel=4)
    return Result(head, record, None, given)
