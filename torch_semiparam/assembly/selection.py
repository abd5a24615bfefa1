"""The two steps of a selection model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_semiparam.assembly.runs import refit_rows, run_fit
from torch_semiparam.assembly.settings import config_for_rows
from torch_semiparam.config import Config
from torch_semiparam.data.columns.roles import roles_of
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.prepare import Spec, prepare
from torch_semiparam.errors import DataError
from torch_semiparam.inference.selection import Selected, second_step
from torch_semiparam.results.result import Result
from torch_semiparam.results.selection import SelectionResult, excluded_covariates, outcome_equation
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.training.datamodule import TabularDataModule


def fit_two_steps(
    selection: str,
    outcome: str,
    method: str,
    config: Config,
    seed: int,
    context: Mapping[str, Any],
    normalize: Any,
    progress: bool,
    given: TrainingData,
) -> SelectionResult:
    """Fit both steps, matching their rows by their positions in the table."""
    config = config_for_rows(config, given)
    shared: dict[str, Any] = {"read": given.read, "context": context, "numbered": True}
    spec = Spec(selection, normalize or None, positive=given.positive, **roles_of(given), **shared)
    with prepare(spec, given.data) as table:
        if table.report.kind != "binary":
            raise DataError(
                f"the selection formula needs a binary outcome, not {table.report.outcome!r}"
            )
        _refuse_instruments(table)
        module = TabularDataModule._borrowing(table, normalize, config.batch_size, seed)
        head, record, _ = run_fit(module, method, config, None, progress, None, None)
        refit = partial(refit_rows, method, config, None, seed, {"context": context})
        first = Result(head, record, context, replace(given, refit=refit))
        first._fit.require_variance("second step")
        with torch.no_grad():
            selected = Selected.of(head, table.rows)
        subset = np.zeros(table.report.rows_read, bool)
        subset[selected.position.numpy()] = True
        weights = {"weights": given.weights, "freq_weights": given.freq_weights}
        with prepare(Spec(outcome, subset=subset, **weights, **shared), given.data) as second:
            _refuse_instruments(second)
            excluded, weak = excluded_covariates(first._fit, second)
            wanted = torch.from_numpy(second.encoding.layout.covariates).long()
            step = second_step(
                head,
                first._fit.influence,
                table.rows,
                selected,
                second.rows,
                wanted,
                config.covariance,
            )
            head, record = outcome_equation(first._fit, second, selected, step, excluded)
    record.fit_warnings += weak
    return SelectionResult(first, Result(head, record, context))


def _refuse_instruments(table: Dataset) -> None:
    if table.report.first_stage:
        raise DataError("fit_selection takes no instruments, in either formula")
