"""What ``fit`` reports: the result, and if asked for, a parametric fit and the effects."""

from __future__ import annotations

import json
import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

import torch_semiparam as tsp
from torch_semiparam.cli.request import Request
from torch_semiparam.results.estimates import Estimates
from torch_semiparam.results.hypotheses import HypothesisTest
from torch_semiparam.results.table import Table


@dataclass
class Study:
    """A fit and the additions that were asked for.

    Attributes:
        baseline: the parametric fit of ``--compare``, and ``test`` the test of its link.
        effects: those of the result, then those of the baseline.
    """

    result: tsp.Result
    baseline: tsp.Result | None = None
    test: HypothesisTest | None = None
    effects: tuple[Estimates, ...] = ()

    @classmethod
    def of(cls, result: tsp.Result, request: Request) -> Study:
        study = cls(result)
        if not result._fit.has_link:  # The summary says why.
            return study
        if request.compare:
            study._add_baseline(request)
        if request.effects is not None:
            fits = [result, study.baseline] if study.baseline else [result]
            study.effects = tuple(f.marginal_effects(None, request.effects or None) for f in fits)
        return study

    def _add_baseline(self, request: Request) -> None:
        family: Any = self.result._fit.rivals[0] if request.compare is True else request.compare
        changed = {"method": family, "efficient": False, "normalize": self.result._fit.normalize}
        options = {**request.options, **changed}
        self.baseline = tsp.fit(data=request.file, **options, read=request.read, progress=False)
        try:
            self.test = self.baseline.specification_test(family)
        except tsp.DataError as error:
            warnings.warn(f"the link was not tested: {error}", tsp.DataWarning, stacklevel=2)

    def tables(self) -> dict[str, Table | Estimates]:
        """Return the tables other than the summary, by the names of their files."""
        tables: dict[str, Table | Estimates] = {}
        if stage := self.result.first_stage:
            tables["first_stage"] = stage.summary()
        if self.baseline:
            table = tsp.compare([self.result, self.baseline])
            tested = [repr(self.test)] if self.test else []
            tables["comparison"] = replace(table, _notes=[*table._notes, *tested])
        if self.effects:
            tables["effects"] = tsp.compare(self.effects) if self.baseline else self.effects[0]
        return tables

    def as_text(self) -> str:
        tables = [self.result.summary(), *self.tables().values()]
        return "\n\n".join(table.as_text() for table in tables)

    def as_json(self) -> str:
        fields = _fields(self.result, self.effects[:1])
        if self.baseline:
            fields["comparison"] = {
                "method": self.baseline._fit.record.method,
                **_fields(self.baseline, self.effects[1:]),
                "specification_test": self.test and _test(self.test),
            }
        return json.dumps(fields, indent=2, allow_nan=False)


def added_tables(request: Request) -> list[str]:
    """Return the names that `Study.tables` will have, before the fit."""
    wanted = {
        "first_stage": request.options["formula"].count("~") > 1,
        "comparison": request.compare,
        "effects": request.effects is not None,
    }
    return [name for name, asked in wanted.items() if asked]


def _fields(result: tsp.Result, effects: tuple[Estimates, ...]) -> dict[str, Any]:
    record = result._fit.record
    fields: dict[str, Any] = {
        "params": _by_name(result.params),
        "std_errors": _by_name(result.std_errors),
        "pvalues": _by_name(result.pvalues),
        "nobs": result.nobs,
        "converged": result.converged,
        "event": (record.report or {}).get("event"),
        "notes": result._fit.notes,
        "warnings": result._fit.warnings,
    }
    if stage := result.first_stage:
        strengths = (stage.f, stage.robust_f, stage.conditional_f)
        fields["first_stage"] = {own.name: _by_name(own) for own in strengths}
        try:
            fields["first_stage"]["exogeneity"] = _test(stage.exogeneity)
        except tsp.DataError:  # The fit has no standard errors.
            fields["first_stage"]["exogeneity"] = None
    for table in effects:
        rows = table.drop(columns="change").iterrows()
        names = table.index if table.index.nlevels == 1 else [f"{v}: {k}" for v, k in table.index]
        fields["effects"] = {
            name: _by_name(row) for name, (_, row) in zip(names, rows, strict=True)
        }
    return fields


def _by_name(values: pd.Series) -> dict[Any, float | None]:
    return {name: value if math.isfinite(value) else None for name, value in values.items()}


def _test(test: HypothesisTest) -> dict[str, Any]:
    names = "statistic", "denominator_df", "pvalue"
    figures = _by_name(pd.Series({name: getattr(test, name) for name in names}))
    return {"null": test.null, "df": test.df, **figures}
