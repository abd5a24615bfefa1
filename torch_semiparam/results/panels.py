"""Two remedies for the bias that unit effects cause when each unit has few rows."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from torch_semiparam.data.columns.kinds import in_time_order
from torch_semiparam.data.columns.types import is_number, numbers, scalar
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.terms import Part
from torch_semiparam.errors import ConvergenceWarning, DataError, DataWarning, listing
from torch_semiparam.results import effects, summary
from torch_semiparam.results.cells import Cells
from torch_semiparam.results.coefficients import coefficient_table
from torch_semiparam.results.effects import Names, as_names
from torch_semiparam.results.estimates import Estimates, with_intervals
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.samples import Sample
from torch_semiparam.results.training_data import Snapshot, TrainingData, refittable

_LONG_ENOUGH = 16  # rows a unit, from which each half has the 8 that average effects need
_FEWEST_ROWS = 4  # a unit, since a half of one row says nothing
_LONG = 100  # rows a unit, at which a lagged outcome's bias is down to about 5%
_LOOKED_AT = 500  # leading rows, whose units are searched for a lagged outcome
_FEWEST_TURNS = 30  # changes of the outcome in those units, without which nothing can be told
_AGREEING = 0.9  # share of the changes that a lag must match, which leaves room for gaps in time
_SAME = 1e-9  # of a column's spread: less variation than this is rounding


def _panel_data(fit: Fitted, snapshot: Snapshot | None, method: str) -> TrainingData:
    """Return the fit's arguments, or raise DataError if ``method`` cannot use them."""
    given = refittable(snapshot, method)
    if given.y is not None:
        raise DataError(f"{method} needs a result straight from fit(), not from fit_arrays")
    if fit.report and fit.report.is_collapsed:
        raise DataError(f"{method} takes no freq_weights or trials; fit the rows one by one")
    return given


def unit_factor(fit: Fitted, unit: str | None) -> Factor:
    """Return the fixed effect of the column ``unit``; by default that with the most levels."""
    factors = [fit.encoding.factors[effect[0]] for effect in fit.layout.effects if len(effect) == 1]
    known = {factor.source: factor for factor in factors if factor.source}
    if not known:
        raise DataError("the model has no unit effects; write them as in 'y ~ x | person'")
    if unit is not None and unit not in known:
        raise DataError(f"{unit!r} has no fixed effects of its own; choose from {listing(known)}")
    return (
        known[unit] if unit else max(known.values(), key=lambda f: len(fit.layout.levels[f.text]))
    )


def lagged_outcome(fit: Fitted, data: Any) -> list[str]:
    """Return a warning if, in short units, a covariate is the previous row's outcome.

    With unit effects its coefficient is then biased, whatever the link (Nickell, 1981).
    """
    layout, outcome = fit.layout, fit.report.outcome if fit.report else None
    sizes = {effect[0]: layout.size(effect) for effect in layout.effects if len(effect) == 1}
    if not isinstance(data, pd.DataFrame) or not sizes or not data.columns.is_unique:
        return []
    text = max(sizes, key=sizes.__getitem__)
    unit, plain = text.removeprefix("C(").removesuffix(")").strip("`"), layout.own_dense
    names = [own.name for own in plain if own.name in data and is_number(data[own.name])]
    if fit.record.nobs > _LONG * sizes[text] or outcome not in data or not names:
        return []
    if unit not in data and unit not in data.index.names:
        return []
    units = pd.Series(data[unit] if unit in data else data.index.get_level_values(unit))
    chosen = np.flatnonzero(units.isin(units.iloc[:_LOOKED_AT]))[: _LONG * _LOOKED_AT]
    rows, y = data.iloc[chosen], data[outcome].iloc[chosen].reset_index(drop=True)
    if not is_number(y):
        return []
    y = y.astype(float)
    before = y.groupby(units.iloc[chosen].to_numpy()).shift().to_numpy()
    turns = np.flatnonzero(np.abs(before - y.to_numpy()) > 0)
    return [
        f"{name!r} is the lagged outcome, and with fixed effects for {unit} its coefficient and "
        "effect are far too small unless units are long; jackknife() removes most of that"
        for name in (names if len(turns) >= _FEWEST_TURNS else [])
        if (numbers(rows[name])[turns] == before[turns]).mean() > _AGREEING
    ]


def _complete_rows(sample: Sample) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the complete rows, their positions in the table, and their weights."""
    parts = [(p.frame, p.positions.numpy(), p.rows.mass.numpy()) for p in sample.parts()]
    frames, positions, weights = zip(*parts, strict=True)
    return pd.concat(frames, ignore_index=True), np.concatenate(positions), np.concatenate(weights)


class Jackknife:
    """The split-panel jackknife: twice the estimate, less the mean of those from two half panels.

    A bias of ``b / T`` with T rows a unit is ``2b / T`` in each half, and so cancels (Dhaene and
    Jochmans, 2015). The halves keep each unit's order, so a lagged outcome is allowed.

    The variance is ``(v₁ + v₂) / 4``, from the halves' own, or the whole fit's if that is more. It
    is that of the corrected estimate if the halves are independent and the whole fit is efficient.
    """

    def __init__(
        self, fit: Fitted, snapshot: Snapshot | None, unit: str | None, time: str | None
    ) -> None:
        given, column = _panel_data(fit, snapshot, "jackknife"), unit_factor(fit, unit).columns[0]
        sample = Sample(fit, snapshot, None, "jackknife", as_names(time, "time"))
        frame, positions, weights = _complete_rows(sample)
        first = _first_half(frame, column, time)
        self._fits, self._unit = [(fit, snapshot)], column
        for half in (first, ~first):
            # Weights of 0 leave rows out, yet splines and the like keep the whole table's basis.
            own = np.zeros(sample.length)
            own[positions[half]] = weights[half]
            self._fits.append(_fit_half(fit, replace(given, weights=own)))
        self._alerts = [
            f"NOT CONVERGED, {which}: {summary.failure(own)}"
            for which, (own, _) in zip(
                ("whole", "first half", "second half"), self._fits, strict=True
            )
            if own.record.failure
        ]
        self.converged = not self._alerts
        for alert in self._alerts:
            warnings.warn(alert, ConvergenceWarning, stacklevel=3)
        if (rows := len(frame) / frame[column].nunique()) < _LONG_ENOUGH:
            harm = "leaves some bias"
            if rows < _LONG_ENOUGH / 2:
                harm = "can add more bias to the effects than it removes"
            short = f"with {rows:.1f} rows a unit the jackknife {harm}"
            short += ", and its intervals are too narrow"
            self._alerts.append(f"Warning: {short}")
            warnings.warn(short, DataWarning, stacklevel=3)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def params(self) -> pd.Series:
        """The corrected coefficients of the covariates; NaN for one that a half cannot estimate."""
        return self.summary()["coef"]

    @property
    def std_errors(self) -> pd.Series:
        return self.summary()["std_error"]

    def summary(self, alpha: float = 0.05) -> Estimates:
        """Tabulate ``coef``, ``std_error``, ``z``, ``pvalue``, ``lower`` and ``upper``."""
        whole = self._fits[0][0]
        units = whole.terms.get(unit_factor(whole, self._unit).text, np.empty(0, int))
        names = whole.names(np.setdiff1d(whole.layout.covariates, units))

        def coefficients(fit: Fitted, _: Any) -> pd.DataFrame:
            table = coefficient_table(fit, fit.layout.covariates, alpha).reindex(names)
            for factor in whole.other_bases(fit):  # A change from another base is another thing.
                table.loc[[f"{factor}[T." in name for name in names]] = np.nan
            return table.rename_axis("term")

        return self._corrected(coefficients, "coef", "Coefficients", alpha)

    def marginal_effects(
        self,
        variables: Names = None,
        alpha: float = 0.05,
        *,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        method: str = "dydx",
    ) -> Estimates:
        """Correct the table of `Result.marginal_effects`, whose arguments this takes."""
        whole = self._fits[0][0]
        known = whole.encoding.variables
        own = [name for name in known if name != self._unit and not known[name].absorbed]
        names = as_names(variables, "variables") or own

        def table(fit: Fitted, snapshot: Snapshot | None) -> pd.DataFrame:
            cells = Cells(fit, as_names(by, "by"), at)
            sample = Sample(fit, snapshot, None, "marginal_effects", cells.by)
            kept = [name for name in names if fit is whole or name in fit.encoding.variables]
            return effects.marginal_effects(sample, kept, cells, method, alpha)

        return self._corrected(table, "effect", effects.TITLES.get(method, ""), alpha)

    def _corrected(
        self, of: Callable[[Fitted, Any], pd.DataFrame], estimate: str, title: str, alpha: float
    ) -> Estimates:
        """Combine the table ``of`` the whole fit with those of its halves."""
        table, *halves = (pd.DataFrame(of(*own)) for own in self._fits)
        halves = [half.reindex(table.index) for half in halves]
        if "change" in table:
            halves = [half.where(half["change"] == table["change"]) for half in halves]
        table[estimate] = 2 * table[estimate] - (halves[0][estimate] + halves[1][estimate]) / 2
        errors = np.hypot(halves[0]["std_error"], halves[1]["std_error"]) / 2
        table["std_error"] = np.maximum(table["std_error"], errors)
        if "z" in table:
            table["z"] = table[estimate] / table["std_error"]
        facts = [("Corrected by", f"a split-panel jackknife within {self._unit}")]
        whole = summary.caption(self._fits[0][0], title, alpha, facts, [])
        caption = replace(whole, alerts=self._alerts, notes=())
        df = self._fits[0][0].degrees.of_clusters()
        return Estimates.of(with_intervals(table, estimate, alpha, df), caption)


def _first_half(frame: pd.DataFrame, unit: str, time: str | None) -> np.ndarray:
    """Flag each unit's earlier rows. An odd row goes to the two halves in turn."""
    if time is not None and frame[time].isna().any():
        raise DataError(f"{time!r} is missing in some rows, so they cannot be put in order")
    ordered = frame if time is None else frame.sort_values(time, kind="stable", key=in_time_order)
    units = ordered.groupby(unit, observed=True)[unit]
    sizes = units.transform("size")
    if sizes.median() < _FEWEST_ROWS:
        raise DataError(
            f"the jackknife needs {_FEWEST_ROWS} rows a unit, and most rows are in units of "
            f"{unit!r} with fewer; use mundlak()"
        )
    return (units.cumcount() < (sizes + units.ngroup() % 2) // 2).sort_index().to_numpy()


def _fit_half(whole: Fitted, given: TrainingData) -> tuple[Fitted, Snapshot]:
    assert given.refit is not None and whole.encoding.formula is not None
    try:
        head, record = given.refit(whole.encoding.formula, given, whole.normalize)
    except DataError as error:
        raise DataError(f"half of the panel cannot be fitted: {error}") from None
    half = Fitted(head.eval(), record, whole.context)
    if whole.normalize and half.coefficients[0] != whole.coefficients[0]:
        raise DataError(f"{record.names[0]!r} changes sign in half of the panel; normalise another")
    return half, Snapshot(given, record)


def with_unit_means(
    fit: Fitted, snapshot: Snapshot | None, unit: str | None
) -> tuple[str, TrainingData]:
    """Return the formula and rows of Mundlak's (1978) model, with means for unit effects."""
    given, own = _panel_data(fit, snapshot, "mundlak"), unit_factor(fit, unit)
    layout, factors, column = fit.layout, fit.encoding.factors, own.columns[0]
    if layout.residuals:
        raise DataError("mundlak does not rewrite instruments; add unit_mean(x, unit) by hand")
    products = [p for p in layout.dense + layout.coded if own.text not in p.categories]
    frame = _complete_rows(Sample(fit, snapshot, None, "mundlak"))[0]
    covariates = (part for p in products if p.term not in layout.absorbed for part in p.parts)
    means = [
        f"unit_mean({text}, {_quoted(column)})"
        for part in dict.fromkeys(covariates)
        for text, values in _averaged(factors[part.factor], part, frame)
        if _means_are_informative(values, frame[column])
    ]

    def spelt(text: str) -> str:
        called = re.fullmatch(r"[\w.]+\(.*\)", text)
        return _quoted(text) if factors[text].lookup else text if called else f"{{{text}}}"

    terms = {p.term: ":".join(spelt(part.factor) for part in p.parts) for p in products}
    main = [text for term, text in terms.items() if term not in layout.after_bar]
    effects = " + ".join(text for term, text in terms.items() if term in layout.after_bar)
    outcome = str(fit.encoding.formula).partition("~")[0].strip()
    formula = f"{outcome} ~ {' + '.join(dict.fromkeys(main + means))}"
    cluster = column if given.cluster is None else given.cluster
    return formula + f" | {effects}" * bool(effects), replace(given, cluster=cluster)


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def _averaged(factor: Factor, part: Part, frame: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """List the expressions to take unit means of, each with values that vary where it does.

    That is a numeric factor itself, the dummies of a category, and the columns inside a spline.
    """
    if part.suffix is None and factor.source:
        own = frame[factor.source]
        levels = sorted(own.unique().tolist(), key=str)[1:]
        return [(f"{_quoted(factor.source)} == {scalar(v)!r}", own == v) for v in levels]
    columns = [(_quoted(name), frame[name]) for name in factor.columns if is_number(frame[name])]
    if part.suffix == "" and not factor.lookup and not factor.units:
        return [(factor.text, values) for _, values in columns]
    return columns


def _means_are_informative(values: pd.Series, units: pd.Series) -> bool:
    """Return whether the units' means are neither all alike, nor the values themselves."""
    values = values.astype(float)
    means = values.groupby(units, observed=True).transform("mean")
    return min(means.std(), (values - means).std()) > _SAME * values.std()
