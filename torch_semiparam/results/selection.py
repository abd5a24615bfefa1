"""The result of `fit_selection`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import pad

from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError, listing
from torch_semiparam.estimands.bands import link_points
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.baselines import store_parametric
from torch_semiparam.inference.selection import MillsTerm, SecondStep, Selected
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.results import storage, summary
from torch_semiparam.results.bootstrap import Bootstrap, Plan, Statistic, of_statistic
from torch_semiparam.results.estimates import Estimates
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.hypotheses import wald_test
from torch_semiparam.results.maketables import MakeTables
from torch_semiparam.results.result import Result
from torch_semiparam.results.samples import Sample
from torch_semiparam.results.table import Table, number
from torch_semiparam.results.training_data import TrainingData, refittable
from torch_semiparam.results.wald import HypothesisTest, joint_test
from torch_semiparam.smoothing.table import interpolate
from torch_semiparam.variance.clusters import cluster_warnings
from torch_semiparam.variance.joint import PartialCovariance
from torch_semiparam.variance.subsamples import Variance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS, _TAIL = 100, 0.005  # of the term's table, and the share of rows left beyond each end
_WEAK = 10.0  # the excluded covariates' χ² beyond its mean under no effect; as for one instrument


class SelectionResult(MakeTables):
    """The outcome equation of a selection model, from `fit_selection` or `load`.

    `params`, `std_errors`, `pvalues`, `cov`, `conf_int`, `wald_test`, `hypothesis` and
    `fixed_effects` are as for a `Result`. The errors allow for the first step. An unknown selection
    term absorbs the intercept, so only Heckman's estimator reports one.

    Attributes:
        selection: the first step's `Result`.
        nobs: the number of selected rows that were used.
    """

    def __init__(
        self,
        selection: Result,
        outcome: Result,
        refit: Callable[[TrainingData], SelectionResult] | None = None,
    ) -> None:
        self.selection, self._outcome, self._refit = selection, outcome, refit
        self._fit, self.nobs, self.converged = outcome._fit, outcome.nobs, outcome.converged

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_refit": None}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _term(self) -> dict[str, Any]:
        return self._fit.record.selection or {}

    @property
    def params(self) -> pd.Series:
        return self._outcome.params

    @property
    def std_errors(self) -> pd.Series:
        return self._outcome.std_errors

    @property
    def pvalues(self) -> pd.Series:
        return self._outcome.pvalues

    @property
    def cov(self) -> pd.DataFrame:
        return self._outcome.cov

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._outcome.conf_int(alpha)

    def wald_test(self, constraints: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
        return self._outcome.wald_test(constraints)

    def hypothesis(self, expressions: str | Sequence[str], alpha: float = 0.05) -> Estimates:
        return self._outcome.hypothesis(expressions, alpha)

    def fixed_effects(self) -> dict[str, pd.Series]:
        return self._outcome.fixed_effects()

    def summary(self, alpha: float = 0.05, *, max_levels: int | None = 12) -> Table:
        """The table of the outcome equation. That of the first step is ``selection.summary()``."""
        table, first = self._outcome.summary(alpha, max_levels=max_levels), self.selection._fit
        facts = [
            ("Selection", f"{summary.formula(first)}; {first.record.nobs:,} rows"),
            ("Excluded", ", ".join(self._term["excluded"])),
            ("No selection", self.selection_test()._figures()),
        ]
        if self._term["heckman"]:
            value, error = map(number, self._term["heckman"])
            facts.append(("Mills ratio", f"{value} (std. err. {error})"))
        own = [fact for fact in table._facts if fact[0] != "Converged"]
        title = f"Selection model, {summary.method_name(self._fit)}"
        return replace(table, _title=title, _facts=[*own, *facts])

    def selection_test(self) -> HypothesisTest:
        """Test that the selection term is constant, so that least squares would do."""
        degrees = self._fit.degrees.of_clusters()
        statistic, df = self._term["test"]
        return HypothesisTest("there is no selection", statistic, df, float(degrees))

    def selection_term(self, alpha: float = 0.05) -> pd.DataFrame:
        """The term with its band, over the central 99% of the rows: index, mean, lower, upper.

        An unknown term has the mean 0 over the selected rows.
        """
        index, mean, error = map(np.array, self._term["band"])
        half = self._fit.critical_value(alpha) * error
        return pd.DataFrame(
            {"index": index, "mean": mean, "lower": mean - half, "upper": mean + half}
        )

    def plot_selection(self, alpha: float = 0.05) -> Figure:
        """The selection term along the first step's index, with its band."""
        from torch_semiparam.results import plots

        return plots.plot_selection(self._fit, self.selection_term(alpha), alpha)

    def predict(self, new: Any, *, read: ReadOptions | None = None) -> pd.Series:
        """Each row's mean outcome if it is selected, ``v'γ + λ(z)``."""
        first = self.selection._fit
        index = self.selection.predict(new, read=read, kind="index").to_numpy()
        index = torch.tensor(index - first.intercept)
        table = index.new_tensor(self._term["table"])
        term = interpolate(table, first.head.link.standardise(index))
        return self._outcome.predict(new, read=read) + term.numpy()

    def bootstrap(
        self,
        draws: int = 200,
        *,
        statistic: Statistic | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Bootstrap:
        """Fit both steps again to resampled rows, as `Result.bootstrap` does."""
        plan, training = Plan(draws, seed, progress), self.selection._training
        refittable(training, "bootstrap")
        assert self._refit is not None
        sample = Sample(self.selection._fit, training, None, "bootstrap")
        return of_statistic(
            self, sample, statistic or (lambda fit, _: fit.params), self._refit, plan
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write both steps, without their rows, for `load`."""
        storage.write(self._fit, path, self.selection._fit)


def excluded_covariates(first: Fitted, table: Dataset) -> tuple[list[str], list[str]]:
    """Return the first step's variables that the outcome lacks, and a warning if they are weak."""
    variables = first.encoding.variables
    excluded = [name for name in variables if name not in table.encoding.variables]
    if not excluded:
        raise DataError(
            "every covariate of the selection formula is in the outcome's too, so the selection "
            "term cannot be told from their own effects, except by assuming its shape; add to "
            "the selection formula a covariate that moves selection but not the outcome"
        )
    columns = np.unique([j for name in excluded for j in variables[name].columns])
    if first.is_fixed(columns).any() or not np.isin(columns, first.covariates).all():
        return excluded, []  # The normalised covariate was judged in the first step.
    try:
        test = wald_test(first, first.names(columns))
    except DataError:
        return excluded, []
    weak = (
        f"selection hardly depends on the excluded {listing(excluded)} ({test._figures()}), so the "
        "outcome's coefficients rest on the shape of the selection term, and may be biased"
    )
    return excluded, [weak] * (test.statistic - test.df < _WEAK)


@torch.no_grad()
def outcome_equation(
    first: Fitted, table: Dataset, selected: Selected, step: SecondStep, excluded: list[str]
) -> tuple[MonotoneIndex, Record]:
    """Store the second step as a least-squares fit whose record describes the selection term."""
    layout, rows = table.encoding.layout, table.rows
    head = MonotoneIndex(layout.width, dtype=torch.float64)
    wanted = torch.from_numpy(layout.covariates).long()
    store_parametric(head, rows, step.fit, step.centre, normalised=False)
    count, padded = len(wanted), pad(step.covariance, (0, 1, 0, 1))
    order = torch.tensor([*range(count), -1, -2, -1])  # See `PartialCovariance`; −1 holds zeros.
    zeros = padded.new_zeros(layout.width)
    head.store_errors(
        PartialCovariance(padded[order[:, None], order], wanted, zeros.bool(), zeros, True)
    )

    of_term = step.covariance[count:-1, count:-1]
    sample = selected.index[:: 1 + len(selected.index) // 10_000]
    low, high = sample.quantile(sample.new_tensor([_TAIL, 1 - _TAIL])).tolist()
    index = torch.linspace(low, high, _POINTS, dtype=torch.float64)
    basis = step.term.columns(index)
    errors = (of_term @ basis * basis).sum(0).clamp(min=0).sqrt()
    band = index + first.intercept, step.coefficients @ basis, errors
    try:
        test = joint_test("", step.coefficients.numpy(), step.under_null.numpy(), np.inf)
    except DataError:  # too few clusters for so many functions
        test = HypothesisTest("", np.nan, len(of_term))
    term = {
        "first_step": summary.method_name(first),
        "excluded": excluded,
        "heckman": isinstance(step.term, MillsTerm)
        and [step.coefficients.item(), of_term.item() ** 0.5],
        "test": [test.statistic, test.df],
        "band": [part.tolist() for part in band],
        "table": (step.coefficients @ step.term.columns(link_points(first.head.link))).tolist(),
    }
    assert first.report is not None
    design = {name: getattr(first.report, name) for name in ("clusters", "strata", "strata_count")}
    report = replace(table.report, **design)
    left_out = "selected rows in groups that the first step dropped have no index, and are left out"
    return head, Record(
        names=table.encoding.names,
        method="ols",
        normalised=False,
        selection=term,
        encoding=table.encoding.to_dict(),
        report=report.to_dict(),
        nobs=report.nobs,
        failure=first.record.failure and f"had a first step that {first.record.failure}",
        variance="clustered" if report.clusters else Variance().described(rows),
        degrees=asdict(step.degrees),
        notes=[*report.notes, *[left_out] * first.separated, "the errors allow for the first step"],
        data_warnings=report.warnings,
        fit_warnings=cluster_warnings(step.degrees, table.encoding.names),
    )
