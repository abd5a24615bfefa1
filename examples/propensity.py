"""A treatment effect by propensity weighting, on simulated people."""

import argparse

import numpy as np
import pandas as pd
from scipy.special import ndtr

import torch_semiparam as tsp

TAKES_PART = "trained ~ earnings + age"


def people(n: int = 4000, seed: int = 0) -> pd.DataFrame:
    """Training adds 1 to everyone's wage. Some join whatever their prospects, and some never do."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"earnings": random.exponential(size=n), "age": random.normal(size=n)})
    chance = 0.15 + 0.6 * ndtr(2 * (data["earnings"] + 0.5 * data["age"] - 1))
    data["trained"] = 1 * (random.random(n) < chance)
    return data.assign(wage=data.eval("2 * earnings + age + trained") + random.normal(size=n))


def weighted_difference(fit: tsp.Result, rows: pd.DataFrame) -> float:
    """The mean wage of the trained less that of the rest, each weighted to resemble everyone."""
    chance, trained = fit.predict(rows), rows["trained"]
    with_training = np.average(rows["wage"], weights=trained / chance)
    return with_training - np.average(rows["wage"], weights=(1 - trained) / (1 - chance))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    draws, data = parser.parse_args().draws, people()
    for method in ("kmbgd", "logit"):
        fit = tsp.fit(TAKES_PART, data, method=method, normalize="earnings", progress=False)
        print(f"With {method}, for a true effect of 1:")
        print(fit.bootstrap(draws, statistic=weighted_difference))


if __name__ == "__main__":
    main()
