"""The result of a fit."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.formula.unseen import Unseen
from torch_semiparam.errors import DataError, DataWarning, announce
from torch_semiparam.formats.record import Record
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.results import effects, panels, predictions, storage
from torch_semiparam.results.bootstrap import (
    Bootstrap,
    Plan,
    Statistic,
    of_coefficients,
    of_statistic,
)
from torch_semiparam.results.cells import Cells
from torch_semiparam.results.coefficients import Standardized, coefficient_table, index_covariance
from torch_semiparam.results.effects import Names, as_names
from torch_semiparam.results.estimates import Estimates
from torch_semiparam.results.expressions import exponentials, hypothesis
from torch_semiparam.results.first_stage import FirstStage, first_stage
from torch_semiparam.results.fitted import PARTIAL, Fitted
from torch_semiparam.results.hypotheses import (
    HypothesisTest,
    index_test,
    specification_test,
    wald_test,
)
from torch_semiparam.results.labels import for_print
from torch_semiparam.results.maketables import MakeTables
from torch_semiparam.results.ordered import cutpoints
from torch_semiparam.results.samples import Sample, training_table
from torch_semiparam.results.summary import caption, summarise
from torch_semiparam.results.table import Table
from torch_semiparam.results.training_data import Snapshot, TrainingData, frozen_context, refittable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(MakeTables):
    """Estimates in the user's units, from `fit`, `fit_arrays`, `load` or `Result.from_model`.

    A result never changes: not when the data is edited, nor when the model is trained further.

    Attributes:
        nobs: the number of rows used.
        converged: whether the run was shown to end at the estimate.
    """

    def __init__(
        self,
        module: MonotoneIndex,
        record: Record,
        context: Mapping[str, Any] | None = None,
        training: TrainingData | None = None,
        update: Callable[..., Result] | None = None,
    ) -> None:
        self._update = update
        self._fit = Fitted(module.eval(), record, frozen_context(context))
        self._training = None if training is None else Snapshot(training, record)
        self.nobs, self.converged = record.nobs, record.failure is None
        if training is not None:
            for text in panels.lagged_outcome(self._fit, training.data):
                record.fit_warnings.append(text)
                warnings.warn(text, DataWarning, stacklevel=3)
            self._fit.warn_of_short_units()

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
        result = cls(copy.deepcopy(model.head), copy.deepcopy(model.record), known)
        result._fit.trusted = context is not None or table is not None
        return result

    def update(
        self, new: Any, *, weights: Any = None, exposure: Any = None, cluster: Any = None
    ) -> Result:
        """Return the one-pass fit to this result's rows and the ``new`` ones, leaving it as it is.

        The stored encoding is kept, and new levels are added. Files and whole tables that have
        been seen are left out.

        Args:
            new: a table, a file or a folder; for a fit to arrays, the pair ``(x, y)``.
            weights: as for `fit`, and so are ``exposure`` and ``cluster``. They are needed only
                where the fit's were arrays; columns' names are remembered.
        """
        if self._update is not None:
            return self._update(new, weights=weights, exposure=exposure, cluster=cluster)
        if self._fit.record.method != "akmbgd":
            raise DataError("only one pass can take more rows; fit with method='akmbgd'")
        raise DataError(
            "this result holds none of its rows, as a saved model never does, so it cannot take "
            "more; go on from a checkpoint, with checkpoint_dir= or the Trainer's ckpt_path"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_training": None, "_update": None}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @cached_property
    def module(self) -> MonotoneIndex:
        """The fitted `MonotoneIndex`, as a copy: moving or training it leaves the result alone."""
        return copy.deepcopy(self._fit.module)

    @property
    def params(self) -> pd.Series:
        """The coefficients, the normalised one first, at +1 or −1; or raw, ``Intercept`` first.

        Past 8,000 columns the fixed effects are left out; see `fixed_effects`.
        """
        return self._params.copy()

    @cached_property
    def _params(self) -> pd.Series:
        listed = self._fit.listed
        return pd.Series(self._fit.coefficients[listed], self._fit.names(listed), name="coef")

    @cached_property
    def _table(self) -> pd.DataFrame:
        """The table of coefficients at 95%, of which the user only ever gets copies."""
        return coefficient_table(self._fit, self._fit.listed, 0.05)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN for the normalised coefficient, and any not identified."""
        return self._table["std_error"].copy()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`."""
        self._fit.refuse_penalised("covariance")
        return self._cov.copy()

    @cached_property
    def _cov(self) -> pd.DataFrame:
        names = pd.Index(self._fit.names(self._fit.listed))
        matrix = self._fit.covariance(self._fit.listed)
        withheld = self._fit.degrees.is_withheld(self._fit.listed)
        matrix[withheld] = matrix[:, withheld] = float("nan")
        return pd.DataFrame(matrix, names, names, copy=False)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for each coefficient being 0."""
        return self._table["pvalue"].copy()

    @property
    def penalty(self) -> dict[str, float] | None:
        """The ridge's size for the ``"covariates"``, and for each set of fixed effects."""
        return copy.copy(self._fit.record.penalty)

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of a parametric fit with raw coefficients; otherwise NaN."""
        value = self._fit.record.log_likelihood
        return float("nan") if value is None else value

    def odds_ratios(self, alpha: float = 0.05) -> Estimates:
        """The exponentials of a logit's raw coefficients, with their tests and intervals."""
        return exponentials(self._fit, "logit", "Odds ratios", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> Estimates:
        """The exponentials of a Poisson fit's raw coefficients, with their tests and intervals."""
        return exponentials(self._fit, "poisson", "Rate ratios", alpha)

    @property
    def effective_clusters(self) -> pd.Series:
        """How many equal clusters would tell as much about each coefficient as the fit's do.

        NaN without clusters, for a survey design, and for fixed effects.
        """
        counts = self._fit.degrees.clusters(self._fit.listed)
        return pd.Series(counts, self._params.index, name="effective_clusters")

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t; infinite where the normal is used."""
        degrees = self._fit.degrees.of_columns(self._fit.listed)
        return pd.Series(degrees, self._params.index, name="degrees_of_freedom")

    @property
    def first_stage(self) -> FirstStage | None:
        """With instruments: their ``params``, ``f``, and tests of exogeneity and validity."""
        return first_stage(self._fit, self._training)

    def conf_int(
        self, alpha: float = 0.05, method: Literal["wald", "fieller"] = "wald", *, data: Any = None
    ) -> pd.DataFrame:
        """The ``lower`` and ``upper`` ends of each coefficient's ``1 − alpha`` interval.

        Args:
            method: ``"wald"`` is the estimate ± so many standard errors. ``"fieller"`` allows for
                each coefficient being a ratio, and holds even if the normalised covariate is weak;
                if that is not significant at ``alpha``, the ends are infinite.
            data: as in `standardized`.
        """
        if method == "fieller":
            return self._standardized(self._fit.listed, data, "conf_int").fieller(alpha)
        if method != "wald":
            raise DataError(f"method must be 'wald' or 'fieller', not {method!r}")
        return coefficient_table(self._fit, self._fit.listed, alpha)[["lower", "upper"]]

    def standardized(self, alpha: float = 0.05, *, data: Any = None) -> Estimates:
        """The coefficients rescaled so that the index has variance 1, with their tests.

        Unlike those of the summary, these tests of "no effect" do not depend on which covariate
        was normalised, and that covariate gets one too. Fixed effects are left out.

        Args:
            data: the training rows; needed only for a model that version 0.1 saved.

        Returns:
            The columns ``coef``, ``std_error``, ``z``, ``pvalue``, ``lower`` and ``upper``.
        """
        fit = self._fit
        table = self._standardized(fit.layout.covariates, data, "standardized").table(alpha)
        title = "Coefficients of the index scaled to variance 1"
        facts = [("Observations", f"{self.nobs:,}")]
        return Estimates.of(table.rename_axis("term"), caption(fit, title, alpha, facts, []))

    def _standardized(self, columns: Any, data: Any, method: str) -> Standardized:
        fit = self._fit
        fit.require_variance("test or interval")
        if not fit.record.normalised:
            raise DataError(f"{method} is for ratios; raw coefficients need no such correction")
        if fit.joint is not None and fit.joint.partial:
            raise DataError(f"{method} is not available here: {PARTIAL}")
        if (covariance := fit.index_covariance) is None:
            covariance = index_covariance(fit, Sample(fit, self._training, data, method).parts())
        return Standardized.of(fit, columns, covariance)

    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each set of fixed effects, what each of its levels adds to the index.

        They are in the units of `params`, and the link takes the place of a constant, so only
        differences within a set have a meaning. Levels whose outcome never varies are left out.
        """
        layout, coefficients = self._fit.layout, self._fit.module.coefficients
        pure = dict.fromkeys(product.term for product in layout.coded if not product.slope)
        terms = [term for term in pure if term in layout.absorbed] or list(pure)
        found = {for_print(term).replace(" × ", ":"): term for term in terms}
        values = {n: layout.level_values(coefficients, t).rename(n) for n, t in found.items()}
        return {
            name: own.rename_axis([for_print(factor) for factor in own.index.names])
            for name, own in values.items()
        }

    def summary(self, alpha: float = 0.05, *, max_levels: int | None = 12) -> Table:
        """The table of estimates, with the measures of fit and all that was dropped.

        Args:
            max_levels: a categorical term with more dummies than this takes one line.
        """
        return summarise(self._fit, alpha, max_levels)

    def predict(
        self,
        new: Any,
        *,
        alpha: float | None = None,
        read: ReadOptions | None = None,
        exposure: Any = None,
        kind: Literal["mean", "index", "probabilities", "quantile", "cdf"] | None = None,
        q: Any = None,
        at: Any = None,
        unseen: Unseen = "nan",
    ) -> Any:
        """``E[y | x]`` for each row of a table or a file, one row, or a matrix after `fit_arrays`.

        Args:
            exposure: for a model that has one: a column's name, a value for each row, or one
                number, such as 1 for rates. By default the column that the fit used.
            kind: ``"index"`` gives each row's ``x'β`` instead, in the units of `params`, with the
                intercept if there is one. No exposure enters it. An ordered outcome also has
                ``"probabilities"``, a column for each category, which is the default for labels;
                ``"quantile"`` with ``q``; and ``"cdf"``, the chance of at most ``at``.
            unseen: what a row gets if the fit has no effect for one of its levels. ``"nan"`` warns;
                ``"mean"`` takes the mean effect of the fit's levels, with no interval; and
                ``"error"`` raises DataError for a new level, or for an infinite value.

        Returns:
            A Series with the index of ``new``, or an array or a tensor if ``new`` is one; NaN where
            a row has missing values. With ``alpha``, a DataFrame of ``mean``, ``lower`` and
            ``upper``: a confidence interval for the mean, not a range of outcomes.
        """
        return predictions.predictions(self._fit, new, read, exposure, alpha, kind, q, at, unseen)

    def design_matrix(
        self, new: Any, *, read: ReadOptions | None = None, unseen: Unseen = "nan"
    ) -> pd.DataFrame:
        """Return the columns that `module` takes, in its order, with every dummy written out.

        The arguments are those of `predict`. A row that has no prediction is all NaN.
        """
        return predictions.design_matrix(self._fit, new, read, unseen)

    def predict_proba(self, new: Any) -> Any:
        """An array with a column for each category of a binary or an ordered outcome, in order."""
        return pd.DataFrame(self.predict(new, kind="probabilities")).to_numpy()

    @property
    def cutpoints(self) -> pd.Series:
        """An ordered logit's thresholds on the index, in the units of `params`."""
        return cutpoints(self._fit)

    def link(self, alpha: float = 0.05) -> pd.DataFrame:
        """G with its pointwise band over the central 99% of the rows: index, mean, lower, upper.

        The index is that of ``predict(kind="index")``.
        An ordered outcome has such rows for each ``threshold``, with the chance to lie above it.
        """
        return predictions.link_table(self._fit, alpha)

    def marginal_effects(
        self,
        data: Any = None,
        variables: Names = None,
        alpha: float = 0.05,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        method: Literal["dydx", "eyex", "eydx", "dyex"] = "dydx",
    ) -> Estimates:
        """Average effects on the mean outcome, by column of the data, through all its terms.

        Continuous variables get the average derivative; dummies and categories get the average
        change from the baseline to each other level. Standard errors allow for the coefficients,
        the link and the sampling of the rows.

        Args:
            data: the rows to average over; by default the complete rows given to the fit. The
                fit's weights, clusters and exposure are taken from its columns of the same names.
            variables: by default all.
            by: columns of the data; each group of rows is averaged on its own.
            at: a dict from column to a value or a list of them, given to every row in turn.
            method: as in Stata and statsmodels, an ``e`` puts the outcome (y) or the variable (x)
                in logs; ``"eyex"`` gives elasticities.

        Returns:
            The columns ``change``, ``effect``, ``std_error``, ``pvalue``, ``lower`` and ``upper``,
            indexed by variable, then ``by``, then ``at``.
        """
        sample, cells = self._cells(data, by, at, "marginal_effects")
        return effects.marginal_effects(sample, variables, cells, method, alpha)

    def average_predictions(
        self,
        data: Any = None,
        alpha: float = 0.05,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
    ) -> Estimates:
        """The mean outcome that the model gives the rows, with the arguments of `marginal_effects`.

        Returns:
            The columns ``mean``, ``std_error``, ``lower`` and ``upper``, indexed by ``by``, then
            ``at``.
        """
        return effects.average_predictions(*self._cells(data, by, at, "average_predictions"), alpha)

    def _cells(
        self, data: Any, by: Names, at: Mapping[str, Any] | None, method: str
    ) -> tuple[Sample, Cells]:
        """Return the rows to average over, and their groups and values, for the named method."""
        self._fit.require_link()
        if isinstance(data, str | list) and all(
            isinstance(name, str) and name in self._fit.encoding.columns
            for name in ([data] if isinstance(data, str) else data or [None])
        ):
            option = "variables" if method == "marginal_effects" else "by"
            raise DataError(f"the first argument is the data; write {method}({option}={data!r})")
        self._fit.warn_of_short_units()
        cells = Cells(self._fit, as_names(by, "by"), at)
        return Sample(self._fit, self._training, data, method, cells.by), cells

    def jackknife(self, unit: str | None = None, time: str | None = None) -> panels.Jackknife:
        """Correct the bias of a short panel, by fitting each half of every unit's rows again.

        Args:
            unit: the column with the unit effects; by default that with the most levels.
            time: the column that orders a unit's rows; by default they are taken as they come.

        Returns:
            An object with ``params``, ``std_errors``, ``summary()`` and ``marginal_effects()``.
        """
        self._fit.refuse_ordered("jackknife")
        self._fit.refuse_penalised("jackknife")
        return panels.Jackknife(self._fit, self._training, unit, time)

    def mundlak(self, unit: str | None = None) -> Result:
        """Fit again with each unit's means of the covariates in place of its fixed effect.

        This has no bias from short units, but assumes that the effects are linear in those means,
        apart from independent noise. It adds terms like ``unit_mean(x, unit)``. Unless the fit has
        clusters already, standard errors are clustered by ``unit``, which is as in `jackknife`.
        """
        self._fit.refuse_penalised("Mundlak fit")
        formula, given = panels.with_unit_means(self._fit, self._training, unit)
        assert given.refit is not None
        head, record = given.refit(formula, given, self._fit.normalize)
        announce(record.failure, record.warnings, stacklevel=3)
        return Result(head, record, self._fit.context, given)

    def wald_test(self, constraints: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
        """Test linear constraints on the coefficients, jointly.

        Each is a coefficient's name (it is 0), a term such as ``"C(g)"`` (all its coefficients are
        0), or an equation such as ``"x1 = 2*x2"`` or ``"x1 = x2 = 0"``. A dict gives each name
        its value.
        """
        return wald_test(self._fit, constraints)

    def hypothesis(self, expressions: str | Sequence[str], alpha: float = 0.05) -> Estimates:
        """Estimate smooth functions of the coefficients, such as ``"time / price"``.

        An expression may use names, numbers, ``+ - * / **``, and functions such as ``exp`` and
        ``log``. An equation ``a = b`` gives ``a − b``. The text is parsed, never run.

        Returns:
            The columns ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``.
        """
        return hypothesis(self._fit, expressions, alpha)

    def specification_test(
        self,
        against: Literal["logit", "probit", "poisson", "ols", "ologit"] | None = None,
        *,
        data: Any = None,
    ) -> HypothesisTest:
        """Test whether the link is that of a parametric model.

        A rejection is no support for this model, since a second index causes one too; `index_test`
        tells the two apart.

        Args:
            against: by default logit for an event or a share, Poisson for a count, and otherwise
                the model that the fit started from. For an ordered outcome it is ordered logit,
                whose proportional odds are tested.
            data: the training rows, for a result that does not hold them; ``(x, y)`` for arrays.
        """
        self._fit.refuse_penalised("test")
        return specification_test(self._fit, self._training, against, data)

    def index_test(self, *, data: Any = None) -> HypothesisTest:
        """Test whether the mean depends on the covariates through a single index, under any link.

        It has power against a second index, a missing square or interaction, and a latent error
        whose spread depends on the covariates. Any of those can bias ratios and effects.

        Args:
            data: the training rows, for a result that does not hold them; ``(x, y)`` for arrays.
        """
        self._fit.refuse_penalised("test")
        return index_test(self._fit, self._training, data)

    def bootstrap(
        self,
        draws: int = 200,
        *,
        statistic: Statistic | None = None,
        seed: int = 0,
        progress: bool = True,
        data: Any = None,
    ) -> Bootstrap:
        """Fit again to rows drawn with replacement; or to the fit's clusters, within its strata.

        Args:
            statistic: ``statistic(fit, rows)`` gives a number, a Series or a table of effects, from
                a draw's `Result` and its rows: a DataFrame, or ``(x, y)`` for arrays. By default
                the coefficients, whose draws are much quicker.
            data: the training rows, for a result that does not hold them; ``(x, y)`` for arrays.

        Returns:
            ``std_errors`` and ``conf_int(alpha)`` from the draws, and the ``draws``.
        """
        self._fit.refuse_penalised("bootstrap")
        plan = Plan(draws, seed, progress)
        if statistic is None and self._fit.record.method == "ologit":
            statistic = _coefficients
        if statistic is None:
            table = training_table(self._fit, self._training, data, "bootstrap")
            return of_coefficients(self._fit, self.params, table, plan)
        refittable(self._training if data is None else None, "bootstrap(statistic=)")
        sample = Sample(self._fit, self._training, None, "bootstrap")
        return of_statistic(self, sample, statistic, self._refitted, plan)

    def _refitted(self, given: TrainingData) -> Result:
        """Return the result of the same model and settings on other rows."""
        assert given.refit is not None
        fit = self._fit
        head, record = given.refit(fit.encoding.formula, given, fit.normalize)
        return Result(head, record, fit.context, given)

    def plot_link(self, alpha: float = 0.05) -> Figure:
        """The link with its band, against the parametric links that suit the outcome."""
        from torch_semiparam.results import plots

        return plots.plot_link(self._fit, alpha)

    def plot_effect(
        self, name: str, by: Names = None, *, data: Any = None, alpha: float = 0.05
    ) -> Figure:
        """The average prediction as the column ``name`` is set to each value, and its effect there.

        ``by`` gives each group its own curve; ``data`` is as in `marginal_effects`.
        """
        from torch_semiparam.results import plots

        sample, cells = self._cells(data, by, None, "plot_effect")
        return plots.plot_effect(sample, str(name), cells.by, alpha)

    def plot_paths(self) -> Figure:
        """The first twelve free coefficients and their running averages, step by step."""
        from torch_semiparam.results import plots

        return plots.plot_paths(self._fit)

    def plot_calibration(self) -> Figure:
        """Observed against predicted means, in groups of the training rows."""
        from torch_semiparam.results import plots

        self._fit.refuse_ordered("plot_calibration")
        return plots.plot_calibration(self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, for `load`. The file appears whole or not at all.

        Raises:
            DataError: the formula calls something that `load` would refuse to run.
        """
        storage.write(self._fit, path)


def _coefficients(result: Result, _: Any) -> pd.Series:
    return result.params
