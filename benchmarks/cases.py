"""The tables of the speed benchmark, and how each side fits them. Imports are part of a side."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

TRADE = ["ldist", "contig", "comlang_off", "colony", "comcol", "fta"]
EFFECTS = ["year", "exporter", "importer"]


@dataclass
class Table:
    """Arrays with their true coefficients, or a frame with its numeric and categorical columns."""

    x: Any
    y: Any = None
    truth: Any = None
    outcome: str = ""
    numeric: list[str] = field(default_factory=list)
    categories: list[str] = field(default_factory=list)

    @property
    def formula(self) -> str:
        terms = [*self.numeric, *(f"C({name})" for name in self.categories)]
        return f"{self.outcome} ~ {' + '.join(terms)}"

    @property
    def megabytes(self) -> float:
        if self.y is None:
            return self.x.memory_usage(deep=True).sum() / 1e6
        return (self.x.nbytes + self.y.nbytes) / 1e6


def paper(n: int) -> Table:
    from torch_semiparam.simulation import simulate

    data = simulate(n)
    truth = np.array(list(data.attrs["coefficients"].values()))
    return Table(np.ascontiguousarray(data.iloc[:, 1:]), data["y"].to_numpy(float), truth)


def wide(n: int, columns: int) -> Table:
    random = np.random.default_rng(0)
    x, truth = random.normal(size=(n, columns)), np.r_[1, random.normal(0, 0.15, columns - 1)]
    return Table(x, 1.0 * (x @ truth > random.standard_cauchy(n)), truth)


def flights() -> Table:
    from examples.flights import load_flights

    data = load_flights().astype({"late": float})
    columns = ["dep_delay", "distance", "hour"], ["carrier", "origin", "month"]
    return Table(data, None, None, "late", *columns)


def trade_panel() -> Table:
    data = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], "trade_panel.parquet"))
    return Table(data, None, None, "trade", TRADE, EFFECTS)


# Each side returns its coefficients, the normalised column's first, having computed their errors.
def ours(table: Table) -> Any:
    import torch_semiparam as tsp

    if table.y is None:
        result = tsp.fit(table.formula, table.x, normalize=table.numeric[0], progress=False)
    else:
        result = tsp.fit_arrays(table.x, table.y, progress=False)
    if not result.converged:
        raise RuntimeError("the fit did not converge")
    return result.params.to_numpy()


def statsmodels(table: Table) -> Any:
    import statsmodels.api as sm

    if table.y is None:
        result = sm.Logit.from_formula(table.formula, table.x).fit(disp=0)
    else:
        result = sm.Logit(table.y, np.c_[table.x, np.ones(len(table.y))]).fit(disp=0)
    return np.asarray(result.params)[: len(result.bse) - 1]


def scikit_learn(table: Table) -> Any:
    """It gives no standard errors."""
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=np.inf, solver="newton-cholesky").fit(table.x, table.y).coef_[0]


def glum(table: Table) -> Any:
    from glum import GeneralizedLinearRegressor

    x, y = table.x, table.y
    if y is None:
        kinds = dict.fromkeys(table.categories, "category")
        x, y = x[table.numeric + table.categories].astype(kinds), x[table.outcome]
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True)
    return model.fit(x, y, store_covariance_matrix=True).coef_


def pyfixest(table: Table) -> Any:
    import pyfixest as pf

    formula = f"{table.outcome} ~ {' + '.join(table.numeric)} | {' + '.join(table.categories)}"
    return pf.feglm(formula, table.x, family="logit", vcov="hetero").coef().to_numpy()


Side = Callable[[Table], Any]
CASES: dict[str, tuple[Callable[[], Table], list[Side]]] = {
    "million": (lambda: paper(1_000_000), [ours, statsmodels, glum, scikit_learn]),
    "trade_panel": (trade_panel, [ours, pyfixest, glum]),
    "flights": (flights, [ours, statsmodels]),
    "ten_million": (lambda: paper(10_000_000), [ours]),
    "wide": (lambda: wide(1_000_000, 200), [ours, statsmodels]),
    "small": (lambda: paper(2500), [ours, statsmodels]),
}
