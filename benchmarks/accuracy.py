"""The textbook tables, beside their parametric fits: ``make accuracy``.

``folds``: convergence, and five-fold deviance and squared error as ratios to the parametric fit's.
``redraws``: coverage, with outcomes drawn anew from the parametric fit.
``bootstrap``: the bootstrap's spread as a ratio to the reported standard error.
"""

import argparse
import json
import multiprocessing
import os
import re
import warnings
import zlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import xlogy
from tqdm import tqdm

import torch_semiparam as tsp

FOLDS = 5


@dataclass
class Model:
    name: str
    formula: str
    family: str
    data: pd.DataFrame

    @property
    def outcome(self) -> str:
        return self.formula.split("~")[0].strip()

    @property
    def random(self) -> np.random.Generator:
        return np.random.default_rng(zlib.crc32(self.name.encode()))

    def knows(self, training: pd.DataFrame) -> np.ndarray:
        """The rows whose levels a fit to ``training`` keeps: those where the outcome varies."""
        known = np.ones(len(self.data), dtype=bool)
        for name in re.findall(r"C\((\w+)\)", self.formula):
            means = training.groupby(name, observed=True)[self.outcome].mean()
            known &= self.data[name].isin(means.index[(means != 0) & (means != 1)]).to_numpy()
        return known

    def fit(self, data: pd.DataFrame, **options: Any) -> Any:
        """The result, or None where the table is refused."""
        try:
            return tsp.fit(self.formula, data, progress=False, **options)
        except tsp.DataError:
            return None


def models() -> dict[str, Model]:
    folder = Path(os.environ["SEMIPARAM_DATA"], "textbook")
    listed = json.loads((folder / "models.json").read_text(encoding="utf-8"))
    return {
        name: Model(name, m["formula"], m["family"], pd.read_parquet(folder / f"{name}.parquet"))
        for name, m in listed.items()
    }


def deviance(family: str, y: np.ndarray, mean: np.ndarray) -> float:
    if family == "ols":
        return float(np.square(y - mean).sum())
    rest = xlogy(1 - y, (1 - y) / (1 - mean)) if family == "logit" else mean - y
    return float(2 * (xlogy(y, y / mean) + rest).sum())


def folds(model: Model, _: int) -> dict[str, Any]:
    data, whole = model.data, model.fit(model.data)
    fold = model.random.permutation(len(data)) % FOLDS
    means, converged = np.full((2, len(data)), np.nan), 0
    for k in range(FOLDS):
        held = (fold == k) & model.knows(data[fold != k])
        for side, method in enumerate(("kmbgd", model.family)):
            if (result := model.fit(data[fold != k], method=method)) is not None:
                means[side, held] = result.predict(data[held])
                converged += side == 0 and result.converged
    kept = ~np.isnan(means).any(0)
    y, (ours, theirs) = data[model.outcome].to_numpy(float)[kept], means[:, kept]
    return {
        "family": model.family,
        "binary": bool(np.isin(y, (0, 1)).all()),
        "converged": whole is not None and whole.converged,
        "folds converged": converged,
        "deviance": deviance(model.family, y, ours) / deviance(model.family, y, theirs),
        "squared error": deviance("ols", y, ours) / deviance("ols", y, theirs),
    }


def redraws(model: Model, draws: int) -> dict[str, Any]:
    truth, random = model.fit(model.data, method=model.family), model.random
    means = truth.predict(model.data[model.knows(model.data)]).dropna()
    data, mean = model.data.loc[means.index], means.to_numpy()
    y = data[model.outcome].to_numpy(float)
    effects = truth.marginal_effects()["effect"]
    covered: dict[str, list[bool]] = {"ratios": [], "effects": []}
    converged = 0
    for _ in range(draws):
        if model.family == "ols":
            drawn = random.normal(mean, (y - mean).std())
        else:
            drawn = random.poisson(mean) if model.family == "poisson" else random.binomial(1, mean)
        result = model.fit(data.assign(**{model.outcome: drawn}), normalize=truth.params.index[0])
        if result is None or not result.converged:
            continue
        converged += 1
        ratios = result.conf_int().join(truth.params.rename("true"), how="inner")[1:]
        found = result.marginal_effects().join(effects.rename("true"), how="inner")
        for kind, table in (("ratios", ratios), ("effects", found)):
            table = table.dropna(subset=["lower", "true"])
            covered[kind] += table["true"].between(table["lower"], table["upper"]).tolist()
    shares = {kind: np.mean(hits) for kind, hits in covered.items()}
    counts = {f"{kind} tried": len(hits) for kind, hits in covered.items()}
    return {"converged": converged / draws, **shares, **counts}


def bootstrap(model: Model, draws: int) -> dict[str, Any]:
    result = model.fit(model.data)
    if not result.converged:
        return {"converged": 0.0, "coefficients": 0, "within": 0, "warned": True}
    resampled = result.bootstrap(draws, progress=False)
    ratios = (resampled.std_errors / result.std_errors).dropna()
    return {
        "converged": len(resampled.draws) / draws,
        "coefficients": len(ratios),
        "within": int(ratios.between(0.75, 1.3).sum()),
        "lowest": ratios.min(),
        "highest": ratios.max(),
        "warned": "bootstrap" in repr(result),
    }


def summarise(part: str, table: pd.DataFrame) -> None:
    print(f"\n{part}\n{table.to_string(float_format='{:.3f}'.format)}\n")
    if part == "folds":
        print(f"converged: {table['converged'].sum()} of {len(table)} models, ", end="")
        print(f"{table['folds converged'].sum()} of {FOLDS * len(table)} folds")
        for name, rows in (("binary", table[table["binary"]]), ("other", table[~table["binary"]])):
            spread = rows[["deviance", "squared error"]].agg(["min", "median", "max"])
            print(f"{name} outcomes\n{spread.to_string(float_format='{:.3f}'.format)}")
    elif part == "redraws":
        for kind in ("ratios", "effects"):
            pooled = np.average(table[kind], weights=table[f"{kind} tried"])
            print(f"{kind}: pooled {pooled:.3f}, mean of tables {table[kind].mean():.3f}, ", end="")
            print(f"lowest {table[kind].min():.3f} ({table[kind].idxmin()})")
    else:
        print(f"within 0.75 to 1.3: {table['within'].sum() / table['coefficients'].sum():.3f}")
        print(
            f"past 1.5 with no warning: {list(table.query('highest > 1.5 and not warned').index)}"
        )


def _run(part: str, draws: int, model: Model) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    return {"folds": folds, "redraws": redraws, "bootstrap": bootstrap}[part](model, draws)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", default=["folds", "redraws", "bootstrap"])
    parser.add_argument("--tables", nargs="*", help="by default all")
    parser.add_argument("--redraws", type=int, default=100)
    parser.add_argument("--resamples", type=int, default=200)
    parser.add_argument("--most-rows", type=int, default=10**9)
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    given = parser.parse_args()
    if "SEMIPARAM_DATA" not in os.environ:
        parser.error("SEMIPARAM_DATA must name the folder that holds textbook/")
    chosen = [m for name, m in models().items() if not given.tables or name in given.tables]
    chosen = [model for model in chosen if len(model.data) <= given.most_rows]
    for part in given.parts:
        work = partial(_run, part, given.redraws if part == "redraws" else given.resamples)
        if given.jobs == 1:
            rows = list(tqdm(map(work, chosen), part, len(chosen)))
        else:
            context = multiprocessing.get_context("spawn")
            with context.Pool(given.jobs, torch.set_num_threads, [1]) as pool:
                rows = list(tqdm(pool.imap(work, chosen), part, len(chosen)))
        summarise(part, pd.DataFrame(rows, [model.name for model in chosen]))


if __name__ == "__main__":
    main()
