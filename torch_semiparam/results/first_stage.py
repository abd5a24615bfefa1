"""The first stage of a model with instruments, and the test of exogeneity."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.errors import DataError
from torch_semiparam.results.estimates import Caption, Estimates, with_intervals
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.hypotheses import HypothesisTest, overidentification_test, wald_test
from torch_semiparam.results.labels import tidy
from torch_semiparam.results.training_data import Snapshot


class FirstStage:
    """The least-squares regressions of the endogenous columns on the instruments and the rest.

    Attributes:
        f: by endogenous column, the classical F of its excluded instruments.
        robust_f: the same from the robust or clustered covariance; NaN with too few clusters.
        conditional_f: Sanderson and Windmeijer's, which allows for the other endogenous columns.
    """

    def __init__(self, fit: Fitted, snapshot: Snapshot | None = None) -> None:
        assert fit.report is not None
        self._snapshot = snapshot
        self._fit, self._stages = fit, fit.report.first_stage
        self.f, self.robust_f, self.conditional_f = (
            pd.Series({own["endogenous"]: own[key] for own in self._stages}, name=key, dtype=float)
            for key in ("f", "robust_f", "conditional_f")
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.Series:
        """The instruments' coefficients, by endogenous column and instrument."""
        return self.summary()["coef"]

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors of `params`: robust, or clustered if the fit was."""
        return self.summary()["std_error"]

    @property
    def exogeneity(self) -> HypothesisTest:
        """The Wald test that the first-stage residuals have no part in the index."""
        test = wald_test(self._fit, [own["residual"] for own in self._stages])
        verb = "is" if len(self._stages) == 1 else "are"
        return replace(test, null=f"{' and '.join(self.f.index)} {verb} exogenous")

    def overidentification_test(self, *, data: Any = None) -> HypothesisTest:
        """Test that the instruments agree, where they outnumber the endogenous columns.

        A rejection means that some instrument affects the outcome directly, or that the first
        stage is wrong. Instruments that are all invalid in the same way pass.

        Args:
            data: the training rows, for a result that does not hold them.
        """
        return overidentification_test(self._fit, self._snapshot, data)

    def summary(self, alpha: float = 0.05) -> Estimates:
        """The columns ``coef``, ``std_error``, ``z``, ``pvalue``, ``lower`` and ``upper``."""
        keys = [(own["endogenous"], name) for own in self._stages for name in own["instruments"]]
        values, errors = (
            np.concatenate([own[key] for own in self._stages])
            for key in ("coefficients", "std_errors")
        )
        index = pd.MultiIndex.from_tuples(keys, names=["term", "instrument"])
        table = pd.DataFrame({"coef": values, "std_error": errors, "z": values / errors}, index)
        caption = Caption("First stage, by least squares", alpha, (), self._facts())
        return Estimates.of(with_intervals(table, "coef", alpha), caption)

    def _facts(self) -> list[tuple[str, str]]:
        """Return the lines that a summary shows of the first stage."""
        instruments = self._stages[0]["instruments"]
        shown = ", ".join(map(tidy, instruments[:8]))
        more = f" and {len(instruments) - 8:,} more" * (len(instruments) > 8)
        facts = [("Instruments", f"{shown}{more}; for {', '.join(self.f.index)}")]
        facts += [("First-stage F", self._strength(own)) for own in self._stages]
        try:
            return [*facts, ("Exogeneity", self.exogeneity._figures())]
        except DataError:  # The fit has no standard errors.
            return facts

    def _strength(self, stage: dict[str, Any]) -> str:
        assert self._fit.report is not None
        parts, several = [f"{stage['f']:,.1f}"], len(self._stages) > 1
        if stage["robust_f"] is not None:
            kind = "clustered" if self._fit.report.clusters else "robust"
            parts.append(f"{kind} {stage['robust_f']:,.1f}")
        parts += [f"conditional {stage['conditional_f']:,.1f}"] * several
        return f"{stage['endogenous']}: " * several + ", ".join(parts)


def first_stage(fit: Fitted, snapshot: Snapshot | None = None) -> FirstStage | None:
    return FirstStage(fit, snapshot) if fit.report and fit.report.first_stage else None
