"""The tables of the speed benchmark, and how each side fits them. Imports are part of a side."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fixest import Fixest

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
    result: Any = None
    absorbed: str = ""  # what follows the formula's bar
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        terms = [*self.numeric, *(f"C({name})" for name in self.categories)]
        return f"{self.outcome} ~ {' + '.join(terms)}" + f" | {self.absorbed}" * bool(self.absorbed)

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


def workers(outcome: str) -> Table:
    """Twelve years of 60,000 workers in 3,000 firms, with 30% of the rows at another firm."""
    random, worker = np.random.default_rng(0), np.arange(60_000).repeat(12)
    n = len(worker)
    usual = random.integers(3000, size=60_000)[worker]
    firm = np.where(random.random(n) < 0.3, random.integers(3000, size=n), usual)
    effect = 0.5 * (random.normal(size=60_000)[worker] + random.normal(size=3000)[firm])
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "c"])
    index = data.eval("0.6 * a + 0.3 * b - 0.3 * c") + effect
    y = random.poisson(np.exp(index)) if outcome == "count" else index > random.logistic(size=n)
    data = data.assign(y=y.astype(float), worker=worker, firm=firm)
    return Table(data, outcome="y", numeric=["a", "b", "c"], absorbed="worker + firm")


def flows(table: str = "agtpa", outcome: str = "flow", agreement: str = "rta") -> Table:
    """The pairs absorb every continuous covariate, so the link must be known."""
    data = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], f"{table}.parquet"))
    effects = "exporter^year + importer^year + exporter^importer"
    options = {"method": "poisson", "normalize": False}
    return Table(data, outcome=outcome, numeric=[agreement], absorbed=effects, options=options)


# Each side returns its coefficients, the normalised column's first, having computed their errors.
def ours(table: Table) -> Any:
    result = _fit(table)
    if table.absorbed:  # errors are then solved for on demand; no peer gives the levels' own
        result.hypothesis(table.numeric[-1])
    return result.params.to_numpy()


def akmbgd(table: Table) -> Any:
    return _fit(table, method="akmbgd").params.to_numpy()


def _fit(table: Table, **options: Any) -> Any:
    import torch_semiparam as tsp

    if table.y is None:
        options = {"normalize": table.numeric[0], **table.options, **options}
        result = tsp.fit(table.formula, table.x, progress=False, **options)
    else:
        result = tsp.fit_arrays(table.x, table.y, progress=False, **options)
    if not result.converged:
        raise RuntimeError("the fit did not converge")
    return result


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


def fixest(table: Table) -> Any:
    """R reads the table in the call that is not timed."""
    family = "logit" if table.x[table.outcome].max() == 1 else "poisson"
    table.result = table.result or Fixest(table.formula, table.x, family)
    return table.result()


# These return no coefficients.
def floor(table: Table) -> None:
    """One ``Xβ`` and one ``Xᵀr``, by torch, which is faster at them than NumPy."""
    import torch

    x, y, truth = map(torch.from_numpy, (table.x, table.y, table.truth))
    _ = x @ truth, y @ x


def gram(table: Table) -> None:
    """One ``XᵀX``, by NumPy, which makes use of its symmetry."""
    _ = table.x.T @ table.x


def bootstrap(table: Table) -> None:
    """200 draws. The fit that they start from is made in the call that is not timed."""
    table.result = table.result or _fit(table)
    table.result.bootstrap(200, progress=False)


Side = Callable[[Table], Any]


@dataclass
class Case:
    """A table, and the sides that fit it. The first side's time is set over each other's."""

    table: Callable[[], Table]
    sides: list[Side]
    runs: int = 5
    busy: bool = False
    needs_data: bool = False  # from the folder that SEMIPARAM_DATA names


LOGITS: list[Side] = [scikit_learn, statsmodels, glum]
MILLION = partial(paper, 1_000_000)
CASES = {
    "million": Case(MILLION, [ours, *LOGITS, floor], runs=9),
    "busy": Case(MILLION, [ours, scikit_learn], busy=True),
    "400000": Case(partial(paper, 400_000), [ours, scikit_learn], runs=7),
    "200000": Case(partial(paper, 200_000), [ours, *LOGITS], runs=7),
    "100000": Case(partial(paper, 100_000), [ours, *LOGITS], runs=7),
    "50000": Case(partial(paper, 50_000), [ours, *LOGITS], runs=11),
    "20000": Case(partial(paper, 20_000), [ours, *LOGITS], runs=7),
    "2500": Case(partial(paper, 2500), [ours, statsmodels], runs=21),
    "wide": Case(
        partial(wide, 1_000_000, 200),
        [ours, scikit_learn, gram],
        runs=3,
    ),
    "trade_panel": Case(trade_panel, [ours, glum, pyfixest], needs_data=True),
    "workers": Case(partial(workers, "binary"), [ours, fixest], runs=9),
    "workers_count": Case(partial(workers, "count"), [ours, fixest], runs=9),
    "flows": Case(flows, [ours, fixest], runs=9, needs_data=True),
    "more_flows": Case(
        partial(flows, "trade_panel", "export", "fta"), [ours, fixest], needs_data=True
    ),
    "flights": Case(flights, [ours, statsmodels], runs=3),
    "akmbgd": Case(partial(paper, 10_000_000), [akmbgd, ours], runs=3),
    "bootstrap": Case(partial(paper, 10_000), [bootstrap, ours]),
}
