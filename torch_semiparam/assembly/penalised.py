"""Fits under a ridge, which run the start's Newton solver and no Trainer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch_semiparam.config import Config
from torch_semiparam.data.arrays import is_wide, prepare_arrays, prepare_wide
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.data.report import Report
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.penalised import Penalty, fit_penalised, require_penalty
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.training.datamodule import checked_seed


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
    for name, asked in refused.items():
        if asked:
            raise DataError(f"penalty= cannot be combined with {name}")


def run_penalised_formula(
    formula: str, data: Any, method: str, penalty: Penalty, seed: int, options: dict[str, Any]
) -> tuple[MonotoneIndex, Record]:
    """Fit a formula under a ridge. ``options`` are the other arguments of `fit`, by name."""
    fields = {name: value for name, value in options.items() if name != "outcome"}
    spec = Spec(formula, penalised=True, **fields)
    table = prepare(spec, data, outcome=_outcome(method))
    return _run_table(table, method, penalty, options["normalize"] is not None, seed)


def run_penalised_arrays(
    x: Any, y: Any, method: str, penalty: Penalty, seed: int, options: dict[str, Any]
) -> tuple[MonotoneIndex, Record]:
    """Fit arrays under a ridge. ``options`` are the other arguments of `fit_arrays`, by name."""
    options, normalised = options | {"outcome": _outcome(method)}, options["normalize"] is not None
    if not is_wide(x):
        table = prepare_arrays(x, y, penalised=True, **options)
        return _run_table(table, method, penalty, normalised, seed)
    batch, names, report = prepare_wide(x, y, **options)
    record = _record(names, report, method, normalised)
    return fit_penalised(batch, record, penalty, {}, False, checked_seed(seed))


def _outcome(method: str) -> str | None:
    """Return `prepare`'s ``outcome``: only a free link looks for an ordered categorical."""
    return None if method in FAMILIES else "auto"


def _run_table(
    table: Dataset, method: str, penalty: Penalty, normalised: bool, seed: int
) -> tuple[MonotoneIndex, Record]:
    with table:
        encoding, batch = table.encoding, table.rows.take_all()
    record = _record(encoding.names, table.report, method, normalised)
    effects: dict[str, list[range]] = {}
    for product, span in encoding.layout.spans:
        if product.term in encoding.layout.absorbed:
            effects.setdefault(product.term, []).append(span)
    record.encoding, standardise = encoding.to_dict(), encoding.formula is not None
    return fit_penalised(batch, record, penalty, effects, standardise, checked_seed(seed))


def _record(names: list[str], report: Report, method: str, normalised: bool) -> Record:
    if report.first_stage or report.categories:
        what = "instruments" if report.first_stage else "an ordered outcome"
        raise DataError(f"penalty= cannot be combined with {what}")
    return Record(
        names,
        method,
        normalised=normalised,
        report=report.to_dict(),
        nobs=report.nobs,
        notes=list(report.notes),
        data_warnings=list(report.warnings),
    )
