"""The second step of a selection model: its coverage beside Heckman's, its speed, and hmr1986.

python -m benchmarks.selection [--samples 300] [coverage] [speed] [trade]
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torch_semiparam as tsp

SELECTION, OUTCOME = "s ~ q + v + d", "w ~ v + d"
ERRORS = {
    "normal": lambda random, n: random.normal(size=n),
    "skewed": lambda random, n: (random.lognormal(size=n) - 1.65) / 1.2,
    "heavy-tailed": lambda random, n: random.standard_t(3, n),
}


def draw(n, errors="normal", seed=0):
    """v's coefficient is 1. The outcome's error holds 0.8 of that of selection; q is excluded."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"q": random.normal(size=n), "v": random.exponential(size=n) - 1})
    data["d"], error = random.integers(0, 2, n), ERRORS[errors](random, n)
    data["s"] = 1 * (data.eval("q + v + 0.5 * d - 0.2") + error > 0)
    outcome = data.eval("v + 0.5 * d") + 0.8 * error + 0.5 * random.normal(size=n)
    return data.assign(w=outcome.where(data["s"] == 1))


def coverage(samples):
    for errors in ERRORS:
        found = {"kmbgd": [], "probit": []}
        for seed in range(samples):
            data = draw(10_000, errors, seed)
            for method, own in found.items():
                result = tsp.fit_selection(SELECTION, OUTCOME, data, method=method, progress=False)
                own.append([result.params["v"] - 1, result.std_errors["v"]])
        for method, own in found.items():
            gap, error = np.transpose(own)
            covered = np.mean(abs(gap) < 1.96 * error)
            figures = f"bias {gap.mean():.4f}, spread {gap.std():.4f}, coverage {covered:.3f}"
            print(f"{errors}, {method}: {figures}", flush=True)


def speed(_):
    data = draw(1_000_000)
    data[others := [f"x{j}" for j in range(7)]] = np.random.default_rng(1).normal(
        size=(len(data), 7)
    )
    first, second = (" + ".join([formula, *others]) for formula in (SELECTION, OUTCOME))
    times = []
    for _ in range(8):
        marks = [time.perf_counter()]
        tsp.fit(first, data, progress=False)
        marks.append(time.perf_counter())
        tsp.fit_selection(first, second, data, progress=False)
        times.append(np.diff([*marks, time.perf_counter()]))
    alone, both = np.median(times[1:], 0)
    print(f"1,000,000 rows: first step {alone:.2f} s, both {both:.2f} s, ratio {both / alone:.2f}")


def trade(samples):
    data = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], "hmr1986.parquet"))
    pair = "ldist + border + legal + language + colony + currency + fta"
    formulas = (
        f"trade ~ {pair} + religion | exporter + importer",
        f"ln_trade ~ {pair} | exporter + importer",
    )
    for method in ("kmbgd", "probit"):
        result = tsp.fit_selection(*formulas, data, method=method, progress=False)
        drawn = result.bootstrap(samples, progress=False)
        estimate = f"{result.params['ldist']:.3f} ({result.std_errors['ldist']:.4f})"
        spread = f"{drawn.std_errors['ldist']:.4f}, {drawn.failed} failed"
        print(f"{method}: distance {estimate}; bootstrap {spread}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["coverage", "speed", "trade"])
    parser.add_argument("--samples", type=int, default=300)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.studies:
        {"coverage": coverage, "speed": speed, "trade": trade}[name](given.samples)


if __name__ == "__main__":
    main()
