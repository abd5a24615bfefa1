"""Average effects and predictions, by group and at values, as tables."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.core.sparse import Sparse, sparse_rows
from torch_semiparam.data.columns.types import counted, unknown_column
from torch_semiparam.data.formula.variables import Variable
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.estimands.bands import central_knots
from torch_semiparam.estimands.effects import Curve, Effects, LogCurve, RowWise
from torch_semiparam.estimands.means import Averages
from torch_semiparam.results import summary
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
Key = tuple[Any, ...]

TITLES = {
    "dydx": "Average marginal effects",
    "eyex": "Average elasticities",
    "eydx": "Average semi-elasticities (change in the log of the mean)",
    "dyex": "Average effects of proportional changes",
}
_MOST_CELLS = 2_000  # groups times values; more come from a continuous column given by mistake
_MOST_GRADIENTS = 1 << 27  # averages times coefficients: a gigabyte
_MOST_TERMS = 1 << 24  # rows × averages whose terms are held at a time
_AT_A_TIME = (
    256  # averages whose covariance is formed at once; for more, it waits until it is wanted
)
_MANY_COLUMNS = 100
_BEYOND = 0.05  # the share of rows past the ends of the link at which an average is in doubt
_NOT_POSITIVE = "the fitted mean is 0 or less in some rows, so it has no logarithm"


def as_names(names: Names, what: str) -> list[str]:
    if names is None:
        return []
    listed = [names] if np.isscalar(names) else names
    if not isinstance(listed, list | tuple | pd.Index | np.ndarray) or len(listed) > 10_000:
        raise DataError(f"{what} takes the name of a column of the data, or a list of names")
    return list(dict.fromkeys(map(str, listed)))


class Gathered(NamedTuple):
    """What a pass leaves.

    Attributes:
        cells: each cell's estimators; None where the model has no mean.
        clusters: the effective number in each cell's group.
        meat: with ``influence``, see `Effects.covariance`.
    """

    cells: dict[Key, list[Estimator] | None]
    clusters: dict[Key, float]
    meat: Meat
    influence: Sandwich | None


class _FitScores:
    """The scores of a sample's rows, and whether those turn out to be the rows of the fit."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.influence = None if sample.visit.outcome is None else sample.fit.influence
        self._sums = torch.zeros(3, dtype=torch.float64)  # the observations, Σ w and Σ w y

    def of(self, part: Part) -> tuple[Batch, Sparse | None]:
        batch = self._sample.batch(part, self.influence is not None)
        if self.influence is None or self.influence.scores is None:
            return replace(batch, x=Design(batch.x.dense[:, :0])), None
        weight = batch.row_weights()
        counts = (weight > 0) * (1.0 if batch.frequency is None else batch.frequency)
        self._sums += torch.stack([counts.double().sum(), weight.sum(), weight @ batch.y])
        matrix = sparse_rows(self.influence.scores(batch))
        return replace(batch, x=Design(batch.x.dense[:, :0])), matrix

    @property
    def were_the_fits(self) -> bool:
        fit, (count, weight, outcome) = self._sample.fit, self._sums.tolist()
        observed = fit.head.link.observed
        gap = abs(outcome / max(weight, 1e-300) - float(observed.sum()))
        return count == fit.record.nobs and gap <= 1e-6 * float(observed.abs().sum())


def _in_pieces(parts: Iterator[Part], size: int) -> Iterator[Part]:
    for part in parts:
        pieces = torch.arange(len(part)).split(max(size, 1024))
        yield from (part[rows] for rows in pieces) if len(pieces) > 1 else [part]


class Cells:
    """The groups of ``by``, crossed with the values of ``at``."""

    def __init__(self, fit: Fitted, by: list[str], at: Mapping[str, Any] | None) -> None:
        at = at.to_dict() if isinstance(at, pd.Series) else at
        if at is not None and not isinstance(at, Mapping):
            raise DataError("at takes a dict from column to values, such as {'age': [30, 50]}")
        self.fit, self.by = fit, by
        self.at = {str(name): self._values(str(name), v) for name, v in (at or {}).items()}
        self.names = [*by, *self.at]
        self._require_few(math.prod(map(len, self.at.values())))
        self._orders: dict[str, pd.Index] = {}
        self._beyond: dict[Key, float] = {}

    def _values(self, name: str, given: Any) -> list[Any]:
        known = [*self.fit.encoding.columns, *filter(None, [self.fit.exposure])]
        if name not in known:
            raise unknown_column(name, known, "the model")
        if name in self.by:
            raise DataError(f"{name!r} is in both by and at; group by it, or set it, but not both")
        if isinstance(given, np.ndarray | np.generic) and given.dtype.kind in "mM":
            given = pd.Series(np.ravel(given))  # NumPy's own list would hold nanoseconds.
        given = given.tolist() if hasattr(given, "tolist") else given
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or any(np.ndim(value) or pd.isna(value) for value in values):
            raise DataError(f"at needs one value for {name!r}, or a list of them, none missing")
        if name == self.fit.exposure and not all(np.isreal(v) and 0 < v < np.inf for v in values):
            raise DataError(f"the exposure {name!r} must be set to positive numbers")
        encoding = self.fit.encoding
        labels = encoding.values.get(name, [None])
        is_text = name not in encoding.kinds and all(isinstance(label, str) for label in labels)
        if is_text and any(isinstance(value, int | float) for value in values):
            raise DataError(f"{name!r} holds text, such as {listing(labels, 3)}; give it as text")
        return list(dict.fromkeys(values))

    def _require_few(self, count: float) -> None:
        if count > _MOST_CELLS:
            raise DataError(
                f"{listing(self.names)} make more than {_MOST_CELLS:,} groups and values; cut a "
                "continuous column into bands first, as with pd.qcut"
            )

    def gather(
        self, sample: Sample, parts: Iterator[Part], start: Callable[[], list[Estimator]], rows: int
    ) -> Gathered:
        """Run each cell's estimators over one pass.

        Args:
            rows: of the table, for each cell.
        """
        settings = list(itertools.product(*self.at.values()))
        cells: dict[Key, list[Estimator] | None] = {}
        count, averages, scores = 0, Averages(sample.visit.sampling), _FitScores(sample)
        for whole in _in_pieces(parts, _MOST_TERMS // (len(settings) * min(rows, 64))):
            groups, count = self._groups(whole), count + len(whole)
            self._require_few(len(groups) * len(settings))
            for setting in settings:
                part = whole.at(dict(zip(self.at, setting, strict=True)))
                self._count_beyond(setting, part)
                for group, members in groups.items():
                    if (key := (*group, *setting)) not in cells:
                        self._require_room((len(cells) + 1) * rows)
                        cells[key] = start()
                    terms = averages.terms(group)
                    if part is None:
                        cells[key] = None
                        continue
                    own = part if members is None else part[members]
                    for estimator in cells[key] or []:
                        estimator.add(replace(own, rows=replace(own.rows, terms=terms)))
            batch, matrix = scores.of(whole)
            if matrix is not None:
                averages.add_scores(batch, matrix)
            for group, members in groups.items():
                own_scores = (
                    matrix if members is None or matrix is None else matrix[members.numpy()]
                )
                averages.terms(group).flush(
                    batch if members is None else batch[members], own_scores
                )
        if not cells:
            raise DataError(f"{listing(self.by)} is missing in every usable row")
        self._warn_beyond(count)
        ways, by = averages.sampling.ways, len(self.by)
        clusters = {key: averages.terms(key[:by]).clusters(ways) if by else np.inf for key in cells}
        ordered = {key: cells[key] for key in self._sorted(list(cells))}
        influence = scores.influence if scores.were_the_fits else None
        return Gathered(ordered, clusters, averages.meat(influence is not None), influence)

    def _require_room(self, averages: int) -> None:
        if averages * (width := self.fit.module.n_features) > _MOST_GRADIENTS:
            raise DataError(
                f"{averages:,} averages are too many for a model with {width:,} coefficients; ask "
                "for fewer variables, groups or values at a time"
            )

    def _groups(self, part: Part) -> Mapping[Key, torch.Tensor | None]:
        if not self.by:
            return {(): None}
        columns = [part.frame[name].reset_index(drop=True) for name in self.by]
        for column in columns:
            if isinstance(column.dtype, pd.CategoricalDtype):
                self._orders[str(column.name)] = column.cat.categories
        numbers = columns[0].groupby(columns, observed=True, sort=False).ngroup()
        numbers = torch.tensor(numbers.fillna(-1).to_numpy(np.int64)) + 1
        self._require_few(int(numbers.max()))
        _, *groups = numbers.argsort(stable=True).split(torch.bincount(numbers).tolist())
        return {tuple(column.iloc[int(rows[0])] for column in columns): rows for rows in groups}

    def _sorted(self, keys: list[Key]) -> list[Key]:
        """Groups in the order of their labels or categories; values in the order given."""
        orders = {name: pd.Index(v, dtype=object) for name, v in self.at.items()} | self._orders
        ranks = []
        for name, labels in zip(self.names, zip(*keys, strict=True), strict=True):
            own = pd.Index(labels, dtype=object)
            ranks.append(
                orders[name].get_indexer(own) if name in orders else own.factorize(True)[0]
            )
        return [keys[place] for place in np.lexsort(ranks[::-1])] if ranks else keys

    def _count_beyond(self, setting: Key, part: Part | None) -> None:
        if setting and part is not None and self.fit.head.link.family == "spline":
            points = self.fit.linearised.points[central_knots(self.fit.head.link, 0.0)]
            index = part.unsettled().rows.index
            beyond = int(((index < points[0]) | (index > points[-1])).sum())
            self._beyond[setting] = self._beyond.get(setting, 0) + beyond

    def _warn_beyond(self, count: int) -> None:
        if far := [key for key, beyond in self._beyond.items() if beyond > _BEYOND * count]:
            worst = max(far, key=self._beyond.__getitem__)
            warnings.warn(
                f"at {dict(zip(self.at, worst, strict=True))}, {self._beyond[worst] / count:.0%} "
                "of the rows have an index beyond any in the fit, where the link is not estimated; "
                "keep to values nearer the data",
                DataWarning,
                stacklevel=6,
            )


@torch.no_grad()
def marginal_effects(
    sample: Sample, wanted: Names, cells: Cells, method: str, alpha: float
) -> Estimates:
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
        parts = (replace(p.unsettled(), exposure=None) for p in parts if len(p.unsettled()))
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
    if sample.settled and logs:
        notes.append(f"{_settled(sample)} are left out")
    elif sample.settled:
        notes.append(f"{_settled(sample)} count with an effect of 0")
    caption = summary.caption(fit, TITLES[method], alpha, _over(sample, logs), notes)
    joint = found.joint(table.index)
    return Estimates.of(
        with_intervals(table, "effect", alpha, found.df).iloc[order], caption, joint
    )


def _outcome_level(fit: Fitted) -> list[str]:
    return [OUTCOME] * (fit.categories is not None)


def _outcome_numbers(lines: list[Line]) -> list[int]:
    places = {own: place for place, own in enumerate(dict.fromkeys(line.outcome for line in lines))}
    return [places[line.outcome] for line in lines]


class _Labelled:
    """An estimator whose lines name the ``outcome`` that they are for."""

    def __init__(self, estimator: Estimator, outcome: tuple[Any, ...]) -> None:
        self._estimator, self._outcome, self.add = estimator, outcome, estimator.add
        self.lines = [replace(line, outcome=outcome) for line in estimator.lines]

    def finish(self) -> tuple[list[Line], list[Effects]]:
        lines, effects = self._estimator.finish()
        return [replace(line, outcome=self._outcome) for line in lines], effects


class _Prediction:
    """The mean outcome; or the chance of the category whose rows have the outcome ``score``."""

    def __init__(self, curve: Curve, outcome: tuple[Any, ...], score: float | None) -> None:
        self.mean, self.lines = RowWise(curve), [Line("", "", "", [], outcome=outcome)]
        self._score = score

    def add(self, part: Part) -> None:
        known = None
        if part.settled is not None and part.outcome is not None:
            known = part.outcome if self._score is None else (part.outcome == self._score).double()
            known = known.where(part.settled, 0.0)
        self.mean.add_prediction(part.block, known)

    def finish(self) -> tuple[list[Line], list[Effects]]:
        return self.lines, [self.mean.finish()]


@torch.no_grad()
def average_predictions(sample: Sample, cells: Cells, alpha: float) -> Estimates:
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
    lines, keys, values = found.lines, found.keys, found.numbers
    names, keys = (
        [*_outcome_level(fit), *cells.names],
        [(*n.outcome, *k) for n, k in zip(lines, keys, strict=True)],
    )
    index = _index(keys, names) if names else pd.Index(["all"])
    table = with_intervals(
        pd.DataFrame(values, index, ["mean", "std_error"]), "mean", alpha, found.df
    )
    table = table.drop(columns="pvalue")
    low, high = fit.bounds
    table[["lower", "upper"]] = table[["lower", "upper"]].clip(low, None if fit.exposure else high)
    lines = [replace(n, label=str(key)) for n, key in zip(lines, index.tolist(), strict=True)]
    notes = _explain(lines, values, "mean can be estimated at") + found.notes
    if sample.settled:
        notes.append(f"{_settled(sample)} count with that outcome")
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
    return [("Averaged over", counted(sample.count - sample.settled * logs, "row"))]


def _settled(sample: Sample) -> str:
    return f"The {counted(sample.settled, 'row')} of groups whose outcome never varies"


def variables_of(sample: Sample) -> dict[str, Variable]:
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
