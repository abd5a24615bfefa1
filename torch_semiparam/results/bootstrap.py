"""A fit's bootstrap, as labelled tables."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from torch_semiparam.core.fused import needs_no_torch_threads
from torch_semiparam.core.rows import Rows
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.data.columns.roles import LABELS
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.equation.score import Equation
from torch_semiparam.errors import ConvergenceWarning, DataError, DataWarning, listing
from torch_semiparam.inference import bootstrap as resampling
from torch_semiparam.optim.solver import Solver
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.start import family_of, trimming_box
from torch_semiparam.results.estimates import estimate_column
from torch_semiparam.results.fitted import Fitted
from torch_semiparam.results.samples import Sample, as_fitted
from torch_semiparam.results.training_data import TrainingData
from torch_semiparam.results.wald import critical_value

Statistic = Callable[[Any, Any], Any]

_ONE_DEVIATION = 0.3173  # a normal's share beyond one standard deviation
_MOST_FAILED = 0.05  # the share of draws that may be left out in silence: an interval's two tails


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The coefficients, or another statistic, on resampled rows.

    Attributes:
        params: the fit's own.
        draws: a row for each draw that converged; NaN for a level that it did not hold.
        failed: the number of draws that did not converge.
    """

    params: pd.Series
    draws: pd.DataFrame
    failed: int
    _fixed: int = 0  # leading coefficients that are normalised

    @property
    def std_errors(self) -> pd.Series:
        """Half the width of the draws' central 68%, which for a normal is its standard deviation.

        A ratio has no variance, so the draws' own would depend on their one most extreme.
        """
        ends = self.conf_int(_ONE_DEVIATION)
        return ((ends["upper"] - ends["lower"]) / 2).rename("std_error")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``lower`` and ``upper`` ends of each coefficient's percentile interval."""
        critical_value(alpha)
        ends = self.draws.quantile([alpha / 2, 1 - alpha / 2]).T
        ends.iloc[: self._fixed] = np.nan
        return ends.set_axis(["lower", "upper"], axis=1)

    def __repr__(self) -> str:
        table = pd.concat([self.params, self.std_errors, self.conf_int()], axis=1)
        failed = f", and {self.failed:,} more that did not converge" * bool(self.failed)
        return f"Bootstrap of {len(self.draws):,} draws{failed}\n{table.to_string(max_rows=60)}"


@dataclass(frozen=True)
class Plan:
    """How many draws to make, from which seed, and whether to show their progress."""

    draws: int
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        if not isinstance(self.draws, Integral) or self.draws < 2:
            raise DataError(f"draws must be a whole number, at least 2; not {self.draws!r}")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise DataError(f"seed must be a whole number, 0 or more; not {self.seed!r}")

    def run(self, params: pd.Series, values: Iterator[Any], fixed: int = 0) -> Bootstrap:
        """Collect the draws' ``values``, which are None where a draw failed."""
        draws, hidden = islice(values, self.draws), not self.progress
        shown = tqdm(draws, "bootstrap", self.draws, leave=False, unit=" draws", disable=hidden)
        found = [own for own in shown if own is not None]
        if (failed := self.draws - len(found)) > _MOST_FAILED * self.draws:
            warnings.warn(
                f"{failed:,} of {self.draws:,} draws did not converge and are left out, so the "
                "spread is too small; drop or pool the loosest covariates",
                ConvergenceWarning,
                stacklevel=4,
            )
        table = pd.DataFrame(np.reshape(found, (-1, len(params))), columns=params.index)
        return Bootstrap(params, table, failed, fixed)


def require_estimate(fit: Fitted) -> None:
    if fit.record.failure is not None:
        raise DataError(f"there is no estimate to bootstrap: the run {fit.record.failure}")


def of_coefficients(fit: Fitted, params: pd.Series, table: Dataset, plan: Plan) -> Bootstrap:
    """Bootstrap the coefficients by reweighting the fit's rows, which is quick."""

    def values(rows: Rows) -> Iterator[list[float] | None]:
        refit = _refit(fit, rows)
        for drawn in resampling.resamples(rows, int(plan.seed)):
            point = None
            with suppress(ArithmeticError, torch.linalg.LinAlgError):
                point = resampling.refit_draw(refit, drawn, rows.level_sets)
            yield None if point is None else point[fit.listed].tolist()

    narrow = needs_no_torch_threads(table.rows.probe.x, len(table.rows))
    with table, torch_on_one_thread(narrow), torch.no_grad():
        require_estimate(fit)
        return plan.run(params, values(as_fitted(fit, table)), int(fit.record.normalised))


def of_statistic(
    result: Any,
    sample: Sample,
    statistic: Statistic,
    refit: Callable[[TrainingData], Any],
    plan: Plan,
) -> Bootstrap:
    """Bootstrap ``statistic(result, rows)``, fitting anew to a table of each draw's rows.

    Args:
        refit: gives a result like ``result`` for other rows.
    """
    require_estimate(result._fit)
    table = _Resampling(sample)
    whole = statistic(result, table.rows(table.taken(table.positions)))
    params = _as_series(whole)

    def values() -> Iterator[np.ndarray | None]:
        for given in table.draws(int(plan.seed)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                try:
                    again = refit(given)
                    own = statistic(again, table.rows(given)) if again.converged else None
                except DataError:  # such as a level that the statistic needs, and the draw lacks
                    own = None
            yield None if own is None else _aligned(own, whole, result._fit, again._fit)

    return plan.run(params, values())


class _Resampling:
    """Draws from a fit's complete rows as the user gave them, with all their columns."""

    def __init__(self, sample: Sample) -> None:
        self._given, self._visit = given, visit = sample.given, sample.visit
        self.positions = np.concatenate([part.positions.numpy() for part in sample.parts()])
        self._data = given.data if given.y is not None else visit.whole_table()
        outside = sample.fit.formula_context
        if columns := [k for k, v in outside.items() if _has_rows(v, sample.length)]:
            raise DataError(
                f"{listing(columns)} cannot be resampled; make each a column of the data"
            )
        if given.trials is not None and given.cluster is None:
            raise DataError(
                "statistic= cannot be combined with trials= unless there are clusters; give the "
                "successes and the failures a row each, with freq_weights="
            )

    def rows(self, given: TrainingData) -> Any:
        return given.data if given.y is None else (given.data, given.y)

    def taken(self, positions: np.ndarray, **changed: np.ndarray) -> TrainingData:
        """Return the fit's arguments for some rows, with new values for some roles."""
        data = _take(self._data, positions)
        roles: dict[str, Any] = {"cluster": None, "strata": None}  # A draw needs no errors.
        for side in (own for own in self._visit.sides if own.role not in LABELS):
            if side.values is not None:
                roles[side.role] = changed.pop(side.role, side.values.to_numpy()[positions])
            elif side.role in changed:
                data[side.name] = changed.pop(side.role)
        y = None if self._given.y is None else _take(self._visit.outcome, positions)
        return replace(
            self._given, data=data, y=y, read=None, is_resample=True, **{**roles, **changed}
        )

    def draws(self, seed: int) -> Iterator[TrainingData]:
        """Yield the fit's arguments for one draw after another."""
        visit, positions = self._visit, self.positions
        cluster = None if visit.cluster is None else visit.cluster[positions]
        collapsed = cluster is None and visit.frequency is not None
        frequency = torch.tensor(visit.frequency[positions]).double() if collapsed else None  # type: ignore[index]
        for counts, scale in resampling.draw_counts(len(positions), cluster, frequency, seed):
            times = counts.long().numpy()
            if collapsed:
                yield self.taken(positions[times > 0], freq_weights=times[times > 0])
            elif self._given.strata is None:
                yield self.taken(positions.repeat(times))
            else:
                weights = scale.numpy() * (1 if visit.weight is None else visit.weight[positions])
                yield self.taken(positions.repeat(times), weights=weights.repeat(times))


def _has_rows(value: Any, count: int) -> bool:
    return (
        isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame)
        and np.ndim(value) > 0
        and len(value) == count
    )


def _take(data: Any, positions: np.ndarray) -> Any:
    if isinstance(data, pd.DataFrame | pd.Series):
        taken = data.iloc[positions]
        return taken if any(data.index.names) else taken.reset_index(drop=True)
    return data[positions] if isinstance(data, torch.Tensor) else np.asarray(data)[positions]


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame) and (name := estimate_column(value)):
        value = value[name]
    if isinstance(value, Real) or (isinstance(value, torch.Tensor | np.ndarray) and not value.ndim):
        value = {"statistic": float(value)}
    try:
        return pd.Series(value, dtype=float, name="estimate")
    except (TypeError, ValueError):
        raise DataError(
            "the statistic must give a number, a Series or a table of effects, not "
            f"{type(value).__name__}"
        ) from None


def _aligned(own: Any, whole: Any, fit: Fitted, again: Fitted) -> np.ndarray:
    """Return a draw's values in the order of the whole's; NaN for a change from another base."""
    labels = _as_series(whole).index
    values = _as_series(own)
    values = values if values.index.equals(labels) else values.reindex(labels)
    if isinstance(whole, pd.DataFrame) and "change" in whole:
        values = values.where(own["change"].reindex(labels) == whole["change"])
    for factor in fit.other_bases(again):
        values = values.mask([f"{factor}[T." in str(label) for label in labels])
    return values.to_numpy()


def _refit(fit: Fitted, rows: Rows) -> resampling.Refit:
    """Return the function that solves the fit's own equation on a draw."""
    head = fit.head
    if fit.record.method in FAMILIES:
        return resampling.parametric(rows, fit.record.method, head.centre, fit.record.normalised)
    box, family = trimming_box(rows, head.smoothing.trim), head.link.pilot or family_of(rows)
    equation = Equation(head.smoothing, head.smoother, rows.nobs, head.centre, box, family=family)
    solver = Solver(efficient=fit.record.efficient)
    return resampling.semiparametric(rows, equation, head.coefficients.detach(), solver)
