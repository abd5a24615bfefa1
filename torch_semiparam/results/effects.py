"""Average effects and predictions, by group and at values, as tables."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.data.columns.types import counted, unknown_column
from torch_semiparam.data.formula.variables import Variable
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.estimands.effects import Curve, Effects, LogCurve, RowWise
from torch_semiparam.results import summary
from torch_semiparam.results.cells import Cells, Gathered, Key
from torch_semiparam.results.contrasts import OUTCOME
from torch_semiparam.results.estimates import Estimates, Joint, submatrix, with_intervals
from torch_semiparam.results.fitted import NESTED, PARTIAL, Fitted
from torch_semiparam.results.samples import Part, Sample
from torch_semiparam.results.variables import UNSEEN, Estimator, Line, estimators
from torch_semiparam.results.wald import critical_value
from torch_semiparam.variance.clusters import FEWEST
from torch_semiparam.variance.joint import JointCovariance
from torch_semiparam.variance.sampling import Meat
from torch_semiparam.variance.sandwich import Sandwich

Names = str | Sequence[str] | None

TITLES = {
    "dydx": "Average marginal effects",
    "eyex": "Average elasticities",
    "eydx": "Average semi-elasticities (change in the log of the mean)",
    "dyex": "Average effects of proportional changes",
}
_AT_A_TIME = 256  # averages whose covariance is formed at once; for more, it waits until wanted
_MANY_COLUMNS = 100  # past which a fixed effect in interactions gets effects only on request
_NOT_POSITIVE = "the fitted mean is 0 or less in some rows, so it has no logarithm"


def as_names(names: Names, what: str) -> list[str]:
    if names is None:
        return []
    listed = [names] if np.isscalar(names) else names
    if not isinstance(listed, list | tuple | pd.Index | np.ndarray) or len(listed) > 10_000:
        raise DataError(f"{what} takes the name of a column of the data, or a list of names")
    return list(dict.fromkeys(map(str, listed)))


@torch.no_grad()
def marginal_effects(
    sample: Sample, wanted: Names, cells: Cells, method: str, alpha: float
) -> Estimates:
    """Build the table of `Result.marginal_effects`, in one pass over the sample."""
    if method not in TITLES:
        raise DataError(f"method must be one of {listing(TITLES)}, not {method!r}")
    critical_value(alpha)
    fit, logs = sample.fit, method.startswith("ey")
    curves = [(label, (LogCurve if logs else Curve)(model)) for label, model in fit.outcomes]
    variables = _choose(sample, wanted)

    def start() -> list[Estimator]:
        return [
            _Labelled(e, label)
            for label, c in curves
            for e in estimators(fit, c, variables, method)
        ]

    parts = sample.parts()
    if logs:  # Exposure cancels, and a mean of 0 has no logarithm.
        parts = (replace(p.unseparated(), exposure=None) for p in parts if len(p.unseparated()))
        if fit.exposure in cells.at:
            raise DataError(f"an elasticity does not depend on the exposure {fit.exposure!r}")
    rows = len(curves) * sum(max(len(variable.levels) - 1, 1) for variable in variables.values())
    found = _evaluate(fit, cells, cells.gather(sample, parts, start, rows), start)
    lines, keys, values = found.lines, found.keys, found.numbers
    place = {name: position for position, name in enumerate(variables)}
    levels = pd.Index([line.label for line in lines]).factorize()[0]
    order = np.lexsort([_outcome_numbers(lines), levels, [place[line.variable] for line in lines]])
    labels = [(line.label, *line.outcome, *key) for line, key in zip(lines, keys, strict=True)]
    first = "term" if "variable" in cells.names else "variable"
    table = pd.DataFrame(
        values, _index(labels, [first, *_outcome_level(fit), *cells.names]), ["effect", "std_error"]
    )
    table.insert(0, "change", [line.change for line in lines])
    notes = _explain(lines, values, "effect can be estimated for") + found.notes
    if sample.n_separated and logs:
        notes.append(f"{_separated_rows(sample)} are left out")
    elif sample.n_separated:
        notes.append(f"{_separated_rows(sample)} count with an effect of 0")
    caption = summary.caption(fit, TITLES[method], alpha, _over(sample, logs), notes)
    table = with_intervals(table, "effect", alpha, found.df)
    return Estimates.of(table.iloc[order], caption, found.joint(table.index))


def _outcome_level(fit: Fitted) -> list[str]:
    return [OUTCOME] * (fit.categories is not None)


def _outcome_numbers(lines: list[Line]) -> list[int]:
    """Number each line's category, in order of first appearance."""
    places = {own: place for place, own in enumerate(dict.fromkeys(line.outcome for line in lines))}
    return [places[line.outcome] for line in lines]


class _Labelled:
    """Wraps an estimator, so that its lines name their category of an ordered outcome."""

    def __init__(self, estimator: Estimator, outcome: tuple[Any, ...]) -> None:
        self._estimator, self._outcome, self.add = estimator, outcome, estimator.add
        self.lines = [replace(line, outcome=outcome) for line in estimator.lines]

    def finish(self) -> tuple[list[Line], list[Effects]]:
        lines, effects = self._estimator.finish()
        return [replace(line, outcome=self._outcome) for line in lines], effects


class _Prediction:
    """Estimates the mean outcome, or the chance of the category whose outcome is ``score``."""

    def __init__(self, curve: Curve, outcome: tuple[Any, ...], score: float | None) -> None:
        self.mean, self.lines = RowWise(curve), [Line("", "", "", [], outcome=outcome)]
        self._score = score

    def add(self, part: Part) -> None:
        known = None
        if part.separated is not None and part.outcome is not None:
            known = part.outcome if self._score is None else (part.outcome == self._score).double()
            known = known.where(part.separated, 0.0)
        self.mean.add_prediction(part.block, known)

    def finish(self) -> tuple[list[Line], list[Effects]]:
        return self.lines, [self.mean.finish()]


@torch.no_grad()
def average_predictions(sample: Sample, cells: Cells, alpha: float) -> Estimates:
    """Build the table of `Result.average_predictions`, in one pass over the sample."""
    critical_value(alpha)
    fit = sample.fit
    scores = fit.categories.scores.tolist() if fit.categories else [None]

    def start() -> list[Estimator]:
        pairs = zip(fit.outcomes, scores, strict=True)
        return [_Prediction(Curve(model), label, score) for (label, model), score in pairs]

    def parts() -> Iterator[Part]:
        for part in sample.parts():
            if part.outcome is not None and part.outcome.isnan().any():
                raise DataError(
                    "some rows are in groups that the fit dropped because their outcome never "
                    "varies; their mean is that outcome, so the data must hold it"
                )
            yield part

    found = _evaluate(fit, cells, cells.gather(sample, parts(), start, len(scores)), start)
    lines, values, names = found.lines, found.numbers, [*_outcome_level(fit), *cells.names]
    keys = [(*line.outcome, *key) for line, key in zip(lines, found.keys, strict=True)]
    index = _index(keys, names) if names else pd.Index(["all"])
    table = pd.DataFrame(values, index, ["mean", "std_error"])
    table = with_intervals(table, "mean", alpha, found.df).drop(columns="pvalue")
    low, high = fit.bounds
    table[["lower", "upper"]] = table[["lower", "upper"]].clip(low, None if fit.exposure else high)
    lines = [replace(n, label=str(key)) for n, key in zip(lines, index.tolist(), strict=True)]
    notes = _explain(lines, values, "mean can be estimated at") + found.notes
    if sample.n_separated:
        notes.append(f"{_separated_rows(sample)} count with that outcome")
    caption = summary.caption(fit, "Average predictions", alpha, _over(sample, False), notes)
    order = np.argsort(_outcome_numbers(lines), kind="stable")
    return Estimates.of(table.iloc[order], caption, found.joint(index))


@dataclass(frozen=True)
class _Evaluated:
    """The lines of all cells, with each one's cell, numbers and degrees of freedom; see `Joint`."""

    lines: list[Line]
    keys: list[Key]
    numbers: np.ndarray
    df: np.ndarray
    covariance: Callable[[np.ndarray], np.ndarray]
    notes: list[str]

    def joint(self, index: pd.Index) -> Joint:
        return Joint(index, self.numbers.copy(), self.df, self.covariance)


def _evaluate(
    fit: Fitted, cells: Cells, gathered: Gathered, start: Callable[[], list[Estimator]]
) -> _Evaluated:
    """Finish every cell's estimators, and work out their standard errors."""
    lines, keys, effects = list[Line](), list[Key](), list[Effects]()
    for key, found in gathered.cells.items():
        for estimator in found or start():
            own, estimates = estimator.finish() if found else (estimator.lines, [])
            lines += own if found else [replace(line, reason=UNSEEN) for line in own]
            keys += [key] * len(own)
            effects += estimates
    numbers, everything = np.full((len(lines), 2), np.nan), np.arange(len(lines))
    estimated = np.array([line.reason is None for line in lines], bool)
    joined = Effects.joined(effects) if effects else None
    places = np.where(estimated, estimated.cumsum() - 1, -1)
    covariance = partial(_covariance, joined, places, fit.joint, gathered.meat, gathered.influence)
    if len(lines) <= _AT_A_TIME:
        covariance = partial(submatrix, covariance(everything))
    if joined is not None:
        numbers[estimated, 0] = joined.value
        pieces = np.array_split(everything, -(-len(lines) // _AT_A_TIME))
        variances = np.concatenate([covariance(rows).diagonal() for rows in pieces])
        numbers[:, 1] = np.where(np.isnan(numbers[:, 0]), np.nan, np.sqrt(variances.clip(0)))
    unknown, df, notes = _reliability(fit, cells, lines, [gathered.clusters[key] for key in keys])
    numbers[unknown, 1] = np.nan
    moved = {line.label for line in lines if line.reason is None}
    numbers[[line.flat and line.label in moved for line in lines]] = 0.0
    if fit.report and fit.report.weights and fit.has_bands and fit.influence is None:
        notes.append(
            "Note: this saved model lacks its scores, so the errors take the weights not to depend "
            "on the outcome; if they do, fit again"
        )
    return _Evaluated(lines, keys, numbers, df, covariance, notes)


def _covariance(
    effects: Effects | None,
    places: np.ndarray,
    joint: JointCovariance | None,
    meat: Meat,
    influence: Sandwich | None,
    lines: np.ndarray,
) -> np.ndarray:
    """Return the covariance of some lines, given each line's place among the ``effects``, or −1."""
    matrix, known = np.zeros((len(lines), len(lines))), places[lines] >= 0
    if effects is None or joint is None:
        return matrix + np.nan
    rows = torch.from_numpy(places[lines][known])
    if len(rows):
        matrix[np.ix_(known, known)] = effects.covariance(rows, joint, meat, influence).numpy()
    return matrix


def _reliability(
    fit: Fitted, cells: Cells, lines: list[Line], clusters: list[float]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return which lines can have no standard error, their degrees of freedom, and notes.

    A line has the effective clusters of its variable's coefficients. Where levels lie within
    clusters, it has no more than the ``clusters`` among its own rows.
    """
    degrees, unknown = fit.degrees, np.zeros(len(lines), bool)
    columns = [np.array(line.columns, np.int64) for line in lines]
    if fit.joint is not None:
        unknown = np.array([fit.joint.unidentified.numpy()[own].any() for own in columns], bool)
        if fit.joint.partial:
            warnings.warn(f"there are no standard errors: {PARTIAL}", DataWarning, stacklevel=5)
    df = np.array(
        [degrees.of_columns(own).min() if len(own) else degrees.of_clusters() for own in columns]
    )
    if not degrees.nested:
        return unknown, df, []
    variables = fit.encoding.variables
    fixed = [j for name in cells.at if name in variables for j in variables[name].columns]
    within = np.array([len(own) > 0 and degrees.is_nested(own).all() for own in columns], bool)
    within |= degrees.is_nested(np.array(fixed)).any() | (np.array(clusters) < FEWEST)
    notes = [f"Note: some have no standard error: {NESTED}"] * bool(within.any())
    return unknown | within, np.minimum(df, degrees.of_clusters(np.array(clusters))), notes


def _explain(lines: list[Line], values: np.ndarray, what: str) -> list[str]:
    """Warn of each missing estimate, with its reason."""
    missing: dict[str, dict[str, None]] = {}
    for line, value in zip(lines, values[:, 0], strict=True):
        if np.isnan(value):
            missing.setdefault(line.reason or _NOT_POSITIVE, {})[line.label] = None
    notes = [f"no {what} {listing(labels)}: {why}" for why, labels in missing.items()]
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=5)
    return [f"Note: {note}" for note in notes]


def _index(keys: list[Key], names: list[str]) -> pd.Index:
    if len(names) == 1:
        return pd.Index([key[0] for key in keys], name=names[0])
    levels = [
        pd.Index(labels, tupleize_cols=False).factorize() for labels in zip(*keys, strict=True)
    ]
    return pd.MultiIndex(
        [level for _, level in levels], [codes for codes, _ in levels], names=names
    )


def _over(sample: Sample, logs: bool) -> list[tuple[str, str]]:
    return [("Averaged over", counted(sample.count - sample.n_separated * logs, "row"))]


def _separated_rows(sample: Sample) -> str:
    return f"The {counted(sample.n_separated, 'row')} of groups whose outcome never varies"


def variables_of(sample: Sample) -> dict[str, Variable]:
    """Return the model's variables, with the kinds of effect that each is to get."""
    variables = dict(sample.fit.encoding.variables)
    if sample.fit.record.encoding is None:  # nothing was noted about a user's own loader
        x = torch.cat([part.rows.x.dense for part in sample.parts()])
        dummies = ((x == 0) | (x == 1)).all(0).tolist()
        for name, dummy in zip(list(variables)[1:], dummies[1:], strict=True):
            if dummy:
                variables[name] = replace(variables[name], kind="binary", levels=[0, 1])
    encoding = sample.fit.encoding
    for name in variables.keys() - {factor.source for factor in encoding.factors.values()}:
        if name in encoding.kinds and encoding.kinds[name].date:  # Each day is no level.
            variables[name] = replace(variables[name], kind="continuous", levels=[])
    return variables


def _choose(sample: Sample, wanted: Names) -> dict[str, Variable]:
    """Return the ``wanted`` variables; by default all but the large sets of fixed effects."""
    fit, variables = sample.fit, variables_of(sample)
    if wanted is None:
        return {
            name: own
            for name, own in variables.items()
            if not own.absorbed
            or not (fit.wide or (not own.plain and len(own.columns) > _MANY_COLUMNS))
        }
    if not (names := as_names(wanted, "variables")):
        raise DataError(
            f"variables is empty; leave it out, or choose from {listing(variables, 12)}"
        )
    for name in names:
        require_variable(fit, name)
    return {name: variables[name] for name in names}


def require_variable(fit: Fitted, name: str) -> None:
    """Raise DataError, with the likely reason, unless ``name`` is a variable of the model."""
    variables = fit.encoding.variables
    if name in variables:
        return
    if name in fit.terms or name in fit.names(fit.listed):
        raise DataError(
            f"{name!r} is a term, and effects are by column of the data; choose from "
            + listing(variables, 12)
        )
    if name in fit.encoding.columns:
        raise DataError(f"{name!r} was dropped in fitting; the summary says why")
    raise unknown_column(name, list(variables), "the model")
