"""A fit's bootstrap, as labelled tables."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from numbers import Integral

import pandas as pd
import torch
from tqdm.auto import tqdm

from torch_semiparam.core.fused import needs_no_torch_threads
from torch_semiparam.core.rows import Rows
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.equation.score import Equation
from torch_semiparam.errors import ConvergenceWarning, DataError
from torch_semiparam.inference import bootstrap as resampling
from torch_semiparam.optim.solver import Solver
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.start import family_of, trimming_box
from torch_semiparam.results.fitted import Fitted, critical_value
from torch_semiparam.variance.first_stage import redone

_ONE_DEVIATION = 0.3173  # a normal's share beyond one standard deviation
_MOST_FAILED = 0.05  # the share of draws that may be left out in silence: an interval's two tails


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap:
    """The coefficients on resampled rows.

    Attributes:
        params: the fit's own.
        draws: a row for each draw that converged; NaN for a level that it did not hold.
        failed: the number of draws that did not converge.
    """

    params: pd.Series
    draws: pd.DataFrame
    failed: int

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
        ends = self.draws.iloc[:, 1:].quantile([alpha / 2, 1 - alpha / 2]).T
        return ends.set_axis(["lower", "upper"], axis=1).reindex(self.params.index)

    def __repr__(self) -> str:
        table = pd.concat([self.params, self.std_errors, self.conf_int()], axis=1)
        failed = f", and {self.failed:,} more that did not converge" * bool(self.failed)
        return f"Bootstrap of {len(self.draws):,} draws{failed}\n{table.to_string(max_rows=60)}"


@torch.no_grad()
def bootstrap(
    fit: Fitted, params: pd.Series, table: Dataset, draws: int, seed: int, progress: bool
) -> Bootstrap:
    with table, torch_on_one_thread(needs_no_torch_threads(table.rows.probe.x, len(table.rows))):
        if not isinstance(draws, Integral) or draws < 2:
            raise DataError(f"draws must be a whole number, at least 2; not {draws!r}")
        if fit.record.failure is not None:
            raise DataError(f"there is no estimate to bootstrap: the run {fit.record.failure}")
        rows = _as_fitted(fit, table)
        refit, found = _refit(fit, rows), []
        samples = islice(resampling.resamples(rows, seed), draws)
        for drawn in tqdm(samples, "bootstrap", draws, False, unit=" draws", disable=not progress):
            with suppress(ArithmeticError, torch.linalg.LinAlgError):
                if (point := refit(redone(drawn))) is not None:
                    if rows.probe.x.levels:
                        point = point.masked_fill(resampling.absent_levels(drawn), torch.nan)
                    found.append(point[: len(params)].tolist())
    if (failed := draws - len(found)) > _MOST_FAILED * draws:
        warnings.warn(
            f"{failed:,} of {draws:,} draws did not converge and are left out, so the spread is "
            "too small; normalise a stronger covariate, or drop the loosest ones",
            ConvergenceWarning,
            stacklevel=4,
        )
    return Bootstrap(params, pd.DataFrame(found, columns=params.index, dtype=float), failed)


def _as_fitted(fit: Fitted, table: Dataset) -> Rows:
    """The table's rows, with the fit's normalised column first."""
    # The layout numbers dense columns as the formula or the matrix has them.
    order, wanted = table.encoding.layout.order, fit.layout.order[0]
    if wanted in order:
        table.put_first(order.index(wanted))
    if wanted not in order or table.rows.probe.x.width != fit.module.n_features:
        raise DataError("these rows give other columns than the fit's; pass the rows it was given")
    return table.rows


def _refit(fit: Fitted, rows: Rows) -> resampling.Refit:
    head = fit.head
    if fit.record.method in FAMILIES:
        return resampling.parametric(rows, fit.record.method, head.centre)
    box, family = trimming_box(rows, head.smoothing.trim), head.link.pilot or family_of(rows)
    equation = Equation(head.smoothing, head.smoother, rows.count, head.centre, box, family=family)
    solver = Solver(efficient=fit.record.efficient)
    return resampling.semiparametric(rows, equation, head.coefficients.detach(), solver)
