"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.results import predictions, storage
from torch_semiparam.results.effects import marginal_effects
from torch_semiparam.results.fitted import Fitted, critical_value
from torch_semiparam.results.hypotheses import HypothesisTest, specification_test, wald_test
from torch_semiparam.results.samples import Sample, training_table
from torch_semiparam.results.summary import summarise
from torch_semiparam.results.table import Table
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.training.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """Estimates in the user's units, from `fit`, `fit_arrays`, `load` or `Result.from_model`.

    Attributes:
        params: the coefficients, the normalised one first, at +1 or −1.
        std_errors: NaN for the normalised one, and for any that is not identified.
        cov: their covariance.
        nobs: the number of rows used.
        converged: whether the run was shown to end at the estimate.
        module: the fitted `MonotoneIndex`.
    """

    def __init__(
        self,
        module: MonotoneIndex,
        record: Record,
        context: Mapping[str, Any] | None = None,
        training: TrainingData | None = None,
    ) -> None:
        self.module = module.eval()
        self._fit, self._training = Fitted(module, record, context), training
        names = pd.Index(record.names)
        coefficients = module.coefficients.detach().cpu().double().numpy()
        self.params = pd.Series(coefficients, names, name="coef")
        covariance = np.full((len(names), len(names)), np.nan)
        if module.covariance.numel():
            covariance[1:, 1:] = module.covariance.cpu().numpy()
        self.cov = pd.DataFrame(covariance, names, names, copy=False)
        self.std_errors = pd.Series(np.sqrt(covariance.diagonal()), names, name="std_error")
        self.nobs, self.converged = record.nobs, record.failure is None

    @classmethod
    def from_model(cls, model: Any, *, context: Mapping[str, Any] | None = None) -> Result:
        """The result of a `MonotoneIndexModel`, after ``Trainer.fit`` or from a checkpoint.

        Args:
            context: the functions that the formula calls. A checkpoint's formula may use only the
                transforms that `load` allows, unless you vouch for it by passing this, even empty.
        """
        if not model.record.names:
            raise DataError("the model has not been trained; call Trainer.fit first")
        table = getattr(model._trainer, "datamodule", None)
        known = getattr(table, "context", None) if context is None else context
        result = cls(model.head, model.record, known)
        result._fit.trusted = context is not None or table is not None
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_training": None}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for each coefficient being 0."""
        return (2 * special.ndtr(-(self.params / self.std_errors).abs())).rename("pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``lower`` and ``upper`` ends of each coefficient's ``1 − alpha`` interval."""
        half = critical_value(alpha) * self.std_errors
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def summary(self, alpha: float = 0.05, *, max_levels: int | None = 12) -> Table:
        """The table of estimates, with the measures of fit and all that was dropped.

        Args:
            max_levels: a categorical term with more dummies than this takes one line.
        """
        z = (self.params / self.std_errors).rename("z")
        columns = [self.params, self.std_errors, z, self.pvalues, self.conf_int(alpha)]
        return summarise(self._fit, pd.concat(columns, axis=1), alpha, max_levels)

    def predict(
        self, new: Any, *, alpha: float | None = None, read: ReadOptions | None = None
    ) -> Any:
        """``E[y | x]`` for each row of a table, a file or, after `fit_arrays`, a matrix.

        Returns:
            A Series with the index of ``new``, or an array or a tensor if ``new`` is one; NaN where
            a row has missing values. With ``alpha``, a DataFrame of ``mean``, ``lower`` and
            ``upper``: a confidence interval for the mean, not a range of outcomes.
        """
        return predictions.predictions(self._fit, new, self._fit.encoding.encode(new, read), alpha)

    def link(self, alpha: float = 0.05) -> pd.DataFrame:
        """G with its pointwise band over the central 99% of the rows: index, mean, lower, upper."""
        return predictions.link_table(self._fit, alpha)

    def marginal_effects(
        self, data: Any = None, variables: str | Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Average effects on the mean outcome, by column of the data, through all its terms.

        Continuous variables get the average derivative; dummies and categories get the average
        change from the baseline to each other level. Standard errors allow for the coefficients,
        the link and the sampling of the rows.

        Args:
            data: the rows to average over; by default those used in fitting. The fit's weights and
                clusters are taken from its columns of the same names.
            variables: by default all.

        Returns:
            The columns ``change``, ``effect``, ``std_error``, ``pvalue``, ``lower`` and ``upper``.
        """
        sample = Sample(self._fit, self._training, data)
        return marginal_effects(self._fit, sample, variables, alpha)

    def wald_test(self, constraints: str | Sequence[str]) -> HypothesisTest:
        """Test linear constraints on the coefficients, jointly.

        Each is a coefficient's name (it is 0), a term such as ``"C(g)"`` (all its coefficients are
        0), or an equation such as ``"x1 = 2*x2"``.
        """
        return wald_test(self._fit, self.params, self.cov, constraints)

    def specification_test(
        self, against: Literal["logit", "probit"] = "logit", *, data: Any = None
    ) -> HypothesisTest:
        """Test whether the link of a binary outcome is logit, or probit.

        Args:
            data: the training rows, for a result that does not hold them; ``(x, y)`` for arrays.
        """
        if against not in ("logit", "probit"):
            raise DataError(f"against must be 'logit' or 'probit', not {against!r}")
        return specification_test(training_table(self._fit, self._training, data), against)

    def plot_link(self, alpha: float = 0.05) -> Figure:
        """The link with its band; for a binary outcome, against logit and probit."""
        from torch_semiparam.results import plots

        return plots.plot_link(self._fit, alpha)

    def plot_paths(self) -> Figure:
        """The first twelve free coefficients and their running averages, step by step."""
        from torch_semiparam.results import plots

        return plots.plot_paths(self._fit)

    def plot_calibration(self) -> Figure:
        """Observed against predicted means, in groups of the training rows."""
        from torch_semiparam.results import plots

        return plots.plot_calibration(self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, for `load`. The file appears whole or not at all.

        Raises:
            DataError: the formula calls something that `load` would refuse to run.
        """
        storage.write(self._fit, path)


def load(path: str | os.PathLike[str]) -> Result:
    """Read what `Result.save` wrote. No code in the file is run.

    Raises:
        DataError: the file is missing, damaged, or from a newer version of the package.
    """
    fit = storage.read(path)
    result = Result(fit.module, fit.record)
    result._fit = fit
    return result
