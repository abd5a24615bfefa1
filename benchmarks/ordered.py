"""Ordered outcomes beside ordered logit: real tables, repeated samples and speed.

python -m benchmarks.ordered [--samples 300] [tables] [coverage] [speed]
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import torch_semiparam as tsp
from benchmarks.measure import has_r, medians, peak_megabytes

fit = partial(tsp.fit, progress=False)
FORMULA, TRUTH = "y ~ x + z + d", pd.Series({"z": 0.5, "d": -0.8})
CUTS = np.array([-2.0, -0.7, 0.5, 2.0])
ERRORS = {"logistic": stats.logistic(), "chi2": stats.chi2(3, -2.4, 0.8)}


def draw(n, errors="logistic", seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=n), "z": random.exponential(size=n) - 1})
    data["d"] = random.integers(0, 2, n)
    latent = data["x"] + data[TRUTH.index] @ TRUTH + ERRORS[errors].rvs(n, random)
    return data.assign(y=pd.Categorical.from_codes(CUTS.searchsorted(latent), list("abcde"), True))


def true_effects(errors):
    """Of d on each category's probability."""
    rest = draw(1_000_000, errors, 10**6).eval("x + 0.5 * z").to_numpy()[:, None]
    change = ERRORS[errors].cdf(CUTS - rest - TRUTH["d"]) - ERRORS[errors].cdf(CUTS - rest)
    return np.diff([0, *change.mean(0), 0])


def tables(_):
    """Five-fold log loss over ordered logit's, with amounts cut at their deciles; and intervals."""
    folder = Path(os.environ["SEMIPARAM_DATA"], "ordered")
    for name, model in json.loads((folder / "models.json").read_text()).items():
        data, formula = pd.read_parquet(folder / f"{name}.parquet"), model["formula"]
        y, fold = formula.split()[0], np.random.default_rng(0).permutation(len(data)) % 5
        is_amount, losses, held = data[y].nunique() > 16, np.zeros(2), 0
        cut = data.assign(**{y: pd.qcut(data[y], 10)}) if is_amount else data
        for part in range(5):
            rest, rows = cut[fold != part], cut[fold == part]
            rows = rows[rows[y].isin(rest[y])]  # no model can predict a category that it never saw
            for place, method in enumerate(("kmbgd", "ologit")):
                chances = fit(formula, rest, method=method, outcome="ordered").predict(
                    rows, kind="probabilities"
                )
                own = chances.columns.astype(str).get_indexer(rows[y].astype(str))
                losses[place] -= np.log(chances.to_numpy()[np.arange(len(rows)), own]).sum()
            if is_amount:
                result, rows = (
                    fit(formula, data[fold != part], outcome="ordered"),
                    data[fold == part],
                )
                ends = result.predict(rows, kind="quantile", q=[0.1, 0.9])
                held += rows[y].between(ends[0.1], ends[0.9]).sum() / len(data)
        print(
            f"{name}: log loss {losses[0] / losses[1]:.4f}"
            + f", 80% intervals hold {held:.3f}" * is_amount,
            flush=True,
        )


def coverage(samples):
    for errors in ERRORS:
        effects, found = true_effects(errors), {}
        for seed in range(samples):
            data = draw(5000, errors, seed)
            for label, options in (
                ("ologit", {"method": "ologit"}),
                ("default", {}),
                ("efficient", {"efficient": True}),
            ):
                result = fit(FORMULA, data, normalize="x", **options)
                table = result.marginal_effects(variables="d")
                gaps = np.r_[result.params[TRUTH.index] - TRUTH, table["effect"] - effects]
                found.setdefault(label, []).append(
                    [gaps, np.r_[result.std_errors[TRUTH.index], table["std_error"]]]
                )
        spread = {k: np.sqrt(np.square(np.array(own)[:, 0, :2]).mean()) for k, own in found.items()}
        for label, own in found.items():
            gaps, sizes = np.swapaxes(own, 0, 1)
            covered = (abs(gaps) < 1.96 * sizes).mean(0).round(3)
            relative = spread[label] / spread["ologit"]
            print(f"{errors}, {label}: error {relative:.3f}", end="; ")
            print(f"ratios {covered[:2]}, effects {covered[2:]}", flush=True)


def speed(_):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    data = draw(1_000_000)
    data[others := [f"w{j}" for j in range(7)]] = np.random.default_rng(1).normal(
        size=(len(data), 7)
    )
    data["high"], right = data["y"] > "b", " + ".join(["x", "z", "d", *others])
    work = {y: partial(fit, f"{y} ~ {right}", data, normalize="x") for y in ("high", "y")}
    times, memory = medians(work, 5), {y: peak_megabytes(own) for y, own in work.items()}
    for y, label in (("high", "binary"), ("y", "five categories")):
        print(f"{label}: {times[y]:.2f} s, {memory[y]:.0f} MB", flush=True)
    theirs = OrderedModel(data["y"], data[["x", "z", "d", *others]], distr="logit")
    print(
        f"statsmodels {_seconds(partial(theirs.fit, method='bfgs', disp=False)):.0f} s", flush=True
    )
    if has_r("MASS"):
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(Path(folder, "rows.csv"))
            call = f"MASS::polr(ordered(y) ~ {right}, d, Hess = TRUE)"
            script = f"d <- read.csv('rows.csv'); cat(system.time({call})[3])"
            seconds = subprocess.check_output(["Rscript", "-e", script], cwd=folder)
            print(f"polr {float(seconds):.0f} s")


def _seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["tables", "coverage", "speed"])
    parser.add_argument("--samples", type=int, default=300)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    studies = {
        "tables": tables,
        "coverage": coverage,
        "speed": speed,
    }
    for name in given.studies:
        studies[name](given.samples)


if __name__ == "__main__":
    main()
