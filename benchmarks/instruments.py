"""Monte Carlo: coverage with an endogenous regressor, and the size of the test of exogeneity.

python -m benchmarks.instruments [--samples 500] [--rows 5000]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import torch_semiparam as tsp

FORMULA = "y ~ x + d + [e ~ q]"
RATIOS = pd.Series({"d": 0.5, "e": -1.0})
STRONG = 1.5  # the residual's coefficient, which more than undoes that of e
ERRORS = {"Cauchy": stats.cauchy(scale=0.5), "χ²(3)": stats.chi2(3, loc=-1.5, scale=0.5)}
CLUSTER, SHARED = 20, 0.3  # rows in a cluster, and the share of each variance that they have alike
NEW_ROW = {"x": 0.5, "d": 1, "e": 1.0}


def draw(
    rng: np.random.Generator, rows: int, error: Any, rho: float, clustered: bool
) -> pd.DataFrame:
    group, shared = np.arange(rows) // CLUSTER, SHARED * clustered
    own, common = rng.normal(size=(4, rows)), rng.normal(size=(4, group[-1] + 1))[:, group]
    x, q, v, u = np.sqrt(1 - shared) * own + np.sqrt(shared) * common
    d, e = rng.integers(2, size=rows), 0.6 * q + 0.3 * x + v
    index = x + RATIOS["d"] * d + RATIOS["e"] * e + rho * v
    y = (error.cdf(index) > stats.norm.cdf(u)).astype(int)
    return pd.DataFrame({"y": y, "x": x, "d": d, "e": e, "q": q, "g": group, "v": v, "z": index})


def population(error: Any) -> tuple[pd.Series, float]:
    """The true average effects, and the structural mean of the new row."""
    data = draw(np.random.default_rng(0), 4_000_000, error, STRONG, False)
    slope, base = error.pdf(data["z"]).mean(), data["z"] - RATIOS["d"] * data["d"]
    step = (error.cdf(base + RATIOS["d"]) - error.cdf(base)).mean()
    index = NEW_ROW["x"] + RATIOS["d"] * NEW_ROW["d"] + RATIOS["e"] * NEW_ROW["e"]
    effects = pd.Series({"x": slope, "d": step, "e": RATIOS["e"] * slope})
    return effects, error.cdf(index + STRONG * data["v"]).mean()


def covers(table: pd.DataFrame, truth: pd.Series) -> float:
    ends = table.loc[truth.index]
    return ((ends["lower"] <= truth) & (truth <= ends["upper"])).mean()


def run(error: Any, clustered: bool, samples: int, rows: int) -> pd.Series:
    (effects, mean), found = population(error), []
    options = {"normalize": "x", "progress": False, "cluster": "g" if clustered else None}
    for sample in range(samples):
        rng = np.random.default_rng([sample, clustered])
        result = tsp.fit(FORMULA, draw(rng, rows, error, STRONG, clustered), **options)
        null = tsp.fit(FORMULA, draw(rng, rows, error, 0.0, clustered), **options)
        ends = result.conf_int().set_axis(["lower", "upper"], axis=1)
        band = result.predict(pd.DataFrame([NEW_ROW]), alpha=0.05)
        found.append(
            {
                "converged": (result.converged + null.converged) / 2,
                "ratios": covers(ends, RATIOS),
                "effects": covers(result.marginal_effects(), effects),
                "a prediction": covers(band, pd.Series([mean])),
                "test's size": null.first_stage.exogeneity.pvalue < 0.05,
            }
        )
    return pd.DataFrame(found).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--rows", type=int, default=5000)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name, error in ERRORS.items():
        for clustered in (False, True):
            shares = run(error, clustered, args.samples, args.rows)
            figures = ", ".join(f"{key} {share:.3f}" for key, share in shares.items())
            print(f"{name}{', clustered' * clustered}: {figures}", flush=True)


if __name__ == "__main__":
    main()
