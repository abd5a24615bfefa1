"""Bias and coverage of 95% intervals under links that no parametric fit matches: ``make coverage``.

A cell is a link with its noise, a set of covariates, and a number of rows. The covariates are
simulated, or are rows drawn from a textbook table. In each sample the true ratios, average effects,
predictions and link are set against their intervals. Finished cells are kept in ``--out``, so that
``--resume`` can go on where an interrupted run stopped.
"""

import argparse
import json
import os
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import torch_semiparam as tsp

Array = np.ndarray
Random = np.random.Generator
SPREAD = 1.5  # the standard deviation of every cell's index, whose mean is 0
POPULATION = 1_000_000  # simulated rows from which the true average effects are taken
PREDICTED = 50  # rows at which predictions are checked


@dataclass(frozen=True)
class Truth:
    """A link, and the noise around it: "binary", "count", or a normal standard deviation."""

    link: Callable[[Array], Array]
    noise: str | float

    def draw(self, index: Array, random: Random) -> Array:
        mean = self.link(index)
        if self.noise == "binary":
            return 1.0 * (random.random(len(mean)) < mean)
        if self.noise == "count":
            return 1.0 * random.poisson(mean)
        return mean + float(self.noise) * random.normal(size=len(mean))


def _two_steps(z: Array) -> Array:
    return (ndtr((z + 1) / 0.4) + ndtr((z - 1.5) / 0.4)) / 2


TRUTHS = {
    "binary logit": Truth(expit, "binary"),
    "binary ceiling": Truth(lambda z: 0.05 + 0.6 * ndtr(z / 0.7), "binary"),
    "binary floor": Truth(lambda z: 0.25 + 0.75 * expit(2 * z - 1), "binary"),
    "binary two steps": Truth(_two_steps, "binary"),
    "binary heavy tails": Truth(lambda z: 0.5 + np.arctan(2 * z) / np.pi, "binary"),
    "count Poisson": Truth(lambda z: np.exp(0.3 * z), "count"),
    "count ceiling": Truth(lambda z: 20 * expit(2 * z), "count"),
    "count softplus": Truth(lambda z: np.logaddexp(0, z + 0.5), "count"),
    "linear": Truth(lambda z: z, 1.0),
    "tanh, low noise": Truth(np.tanh, 0.1),
    "tanh, high noise": Truth(np.tanh, 1.0),
    "floor, low noise": Truth(lambda z: np.maximum(z, 0), 0.1),
    "kink, high noise": Truth(lambda z: np.minimum(z, 0.2 * z), 1.0),
    "two steps, low noise": Truth(_two_steps, 0.05),
    "concave, low noise": Truth(lambda z: -np.logaddexp(0, -z), 0.2),
}
PARAMETRIC = {"binary logit": "logit", "count Poisson": "poisson"}
TABLES = {
    "wells": ["distance", "arsenic", "education"],
    "rwm": ["age", "hhninc", "educ", "female"],
    "credit_data": ["Age", "Amount", "Seniority", "Expenses"],
    "hi_whi": ["experience", "husby", "whrswk", "kidslt6"],
}


def _simulated(name: str, random: Random, n: int) -> Array:
    first, dummy = random.normal(size=n), random.random(n) < 0.3
    if name == "skewed":
        return np.c_[first, random.exponential(size=n), dummy]
    if name == "log-normal":
        return np.c_[first, random.lognormal(0.3 * first, 0.7), dummy]
    assert name == "few values"
    return np.c_[random.integers(0, 10, n) / 2.5, random.poisson(0.7, n), dummy]


@cache
def population(covariates: str) -> tuple[Array, Array]:
    """Return the rows from which samples are drawn, and coefficients of which the first is 1."""
    if covariates in TABLES:
        path = Path(os.environ["SEMIPARAM_DATA"], "textbook", f"{covariates}.parquet")
        x = pd.read_parquet(path)[TABLES[covariates]].dropna().to_numpy(float)
        x, beta = x / x.std(0), np.array([1, 0.8, -0.5, 0.4])[: x.shape[1]]
    else:
        x, beta = _simulated(covariates, np.random.default_rng(0), POPULATION), np.ones(3)
    return (x - x.mean(0)) * SPREAD / (x @ beta).std(), beta


@dataclass(frozen=True)
class Cell:
    truth: str
    covariates: str
    rows: int

    def __str__(self) -> str:
        return f"{self.truth} / {self.covariates} / {self.rows}"

    def sample(self, seed: int) -> tuple[Array, Array]:
        random = np.random.default_rng([zlib.crc32(str(self).encode()), seed])
        x, beta = population(self.covariates)
        x = x[random.integers(len(x), size=self.rows)]
        return x, TRUTHS[self.truth].draw(x @ beta, random)

    def effects(self) -> Array:
        """Return the true average derivatives, or the average change for a two-valued column."""
        (x, beta), link = population(self.covariates), TRUTHS[self.truth].link
        z = x @ beta
        effects = beta * np.mean(link(z + 1e-4) - link(z - 1e-4)) / 2e-4
        for j, column in enumerate(x.T):
            if len(values := np.unique(column)) == 2:
                low, high = (link(z + beta[j] * (value - column)) for value in values)
                effects[j] = np.mean(high - low)
        return effects


def grid() -> list[Cell]:
    """Return every truth on skewed covariates, and the truths in rotation on the other sets."""
    names, others = list(TRUTHS), ["log-normal", "few values"]
    cells = [Cell(truth, "skewed", 2000) for truth in names]
    cells += [Cell(truth, others[k % 2], 2000) for k, truth in enumerate(names)]
    small = dict.fromkeys([*PARAMETRIC, *names[1:3], *names[6::2], "tanh, low noise"])
    cells += [Cell(truth, "skewed", 500) for truth in small]
    cells += [Cell(truth, others[k % 2], 20_000) for k, truth in enumerate(names[1::2])]
    cells += [Cell(truth, "skewed", 100_000) for truth in ("count ceiling", "floor, low noise")]
    if "SEMIPARAM_DATA" in os.environ:
        cells += [Cell(truth, list(TABLES)[k % 4], 2000) for k, truth in enumerate(names[1:])]
    return cells


def _covers(table: pd.DataFrame, truth: Array) -> Array:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def _one_sample(cell: Cell, seed: int, effects: Array, index_test: bool) -> dict[str, Any]:
    (everyone, beta), link = population(cell.covariates), TRUTHS[cell.truth].link
    x, y = cell.sample(seed)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = tsp.fit_arrays(x, y, progress=False)
    found, new = result.marginal_effects(), everyone[:PREDICTED]
    band = result.link()
    # The band holds the covariates at their centre, where an error in β shifts the index.
    shift = result.module.centre.numpy() @ (result.params.to_numpy() - beta)
    measured = {
        "converged": result.converged,
        "warned": bool(seen),
        "ratios": _covers(result.conf_int(), beta)[1:],
        "effects": _covers(found, effects),
        "predictions": _covers(result.predict(new, alpha=0.05), link(new @ beta)).mean(),
        "band": _covers(band, link(band["index"].to_numpy() - shift)).mean(),
        "ratio errors": (result.params.to_numpy() - beta)[1:],
        "effect errors": found["effect"].to_numpy() - effects,
    }
    # The test costs as much as the fit, so one sample in four has it.
    tested = index_test and result.converged and seed % 4 == 0
    measured["index test"] = result.index_test().pvalue < 0.05 if tested else np.nan
    if cell.truth in PARAMETRIC and cell.rows == 500:
        rival = tsp.fit_arrays(x, y, method=PARAMETRIC[cell.truth], progress=False)
        measured["parametric errors"] = (rival.params.to_numpy() - beta)[1:]
    return measured


def measure(cell: Cell, samples: int, index_test: bool = True) -> dict[str, Any]:
    """Return a cell's coverages, and its biases in standard deviations of the estimate.

    "ratios" and "effects" are means over the coefficients, and "lowest" is the worst single one.
    Every sample counts, whether or not it converged.
    """
    effects = cell.effects()
    draws = [_one_sample(cell, seed, effects, index_test) for seed in range(samples)]
    each = {key: np.array([draw[key] for draw in draws]) for key in draws[0]}
    row = {key: pd.Series(v.ravel()).mean() for key, v in each.items() if "errors" not in key}
    row["lowest"] = float(min(each[key].mean(0).min() for key in ("ratios", "effects")))
    for kind in ("ratio", "effect"):
        biases = each[f"{kind} errors"].mean(0) / each[f"{kind} errors"].std(0)
        row[f"{kind} bias"] = float(biases[np.abs(biases).argmax()])
    if "parametric errors" in each:
        ours, theirs = (np.square(each[f"{k} errors"]).mean() for k in ("ratio", "parametric"))
        row["MSE over parametric"] = float(ours / theirs)
    return {"cell": str(cell), "rows": cell.rows, "samples": samples, **row}


def summarise(table: pd.DataFrame) -> None:
    shown = table.drop(columns=["rows", "samples"])
    print(shown.to_string(float_format="{:.3f}".format, na_rep=""))
    kinds = ["ratios", "effects", "predictions", "band"]
    print(table.groupby("rows")[kinds].agg(["mean", "min"]).round(3).to_string())
    by_link = table.groupby(lambda cell: cell.split(" / ")[0], sort=False)
    print(by_link[[*kinds, "index test"]].mean().round(3).to_string())
    least = np.where(table["rows"] >= 2000, 0.90, 0.87)
    short = table[["ratios", "effects"]].min(axis=1) < least
    print("Under 0.90, or 0.87 at 500 rows:", list(table.index[short]))
    print("With one coefficient under that:", list(table.index[table["lowest"] < least]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--cells", nargs="*", default=[""], help="parts of the names to run")
    parser.add_argument("--out", type=Path, default=Path("build/coverage.jsonl"))
    parser.add_argument("--resume", action="store_true", help="keep the cells that --out has")
    given = parser.parse_args()
    given.out.parent.mkdir(parents=True, exist_ok=True)
    if not given.resume:  # they may be from other code
        given.out.unlink(missing_ok=True)
    given.out.touch()
    cells = [cell for cell in grid() if any(part in str(cell) for part in given.cells)]
    for cell in cells:
        kept = map(json.loads, given.out.read_text(encoding="utf-8").splitlines())
        if not any(row["cell"] == str(cell) and row["samples"] == given.samples for row in kept):
            row = measure(cell, given.samples, index_test=2000 <= cell.rows <= 20_000)
            with given.out.open("a", encoding="utf-8") as file:
                print(json.dumps(row), file=file)
    table = pd.read_json(given.out, lines=True).query("samples == @given.samples")
    summarise(table.set_index("cell").loc[[str(cell) for cell in cells]])


if __name__ == "__main__":
    main()
