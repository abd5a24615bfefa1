"""A difference in differences for a yes/no outcome, on simulated towns."""

import numpy as np
import pandas as pd
from scipy.special import expit

import torch_semiparam as tsp

FORMULA = "works ~ schooling + treated * C(year)"


def towns(seed: int = 0) -> pd.DataFrame:
    """150 towns in 2020 to 2024. From 2023, a policy adds 0.5 to the log odds in 60 of them."""
    random, n = np.random.default_rng(seed), 30_000
    data = pd.DataFrame(
        {"town": random.integers(0, 150, n), "year": random.integers(2020, 2025, n)}
    )
    data["schooling"], data["treated"] = random.normal(size=n), 1 * (data["town"] < 60)
    data["policy"] = data["treated"] * (data["year"] >= 2023)
    index = data.eval("schooling - 0.4 * treated + 0.02 * (year - 2020) + 0.5 * policy")
    index += 0.3 * random.normal(size=150)[data["town"]]
    return data.assign(works=1 * (random.random(n) < expit(index)))


def main() -> None:
    data = towns()
    fit = tsp.fit(FORMULA, data, normalize="schooling", cluster="town", progress=False)
    gaps = fit.marginal_effects(variables="treated", at={"year": range(2020, 2025)})
    print(gaps.contrast("reference"))
    print("Before the policy:", gaps.iloc[:3].contrast("reference").wald_test())
    print(gaps.contrast({"after - before": [-1 / 3, -1 / 3, -1 / 3, 1 / 2, 1 / 2]}))


if __name__ == "__main__":
    main()
