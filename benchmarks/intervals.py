"""Coverage of 95% intervals beyond the paper's design: other outcomes, clusters and weights."""

import argparse
from typing import Any

import numpy as np
import pandas as pd

import torch_semiparam as tsp

TRUTH = np.array([1.0, 0.5, -1.0, 0.3])
N, CLUSTERS = 10_000, 200


def draw(design: str, seed: int) -> tuple[np.ndarray, np.ndarray, dict[str, dict[str, Any]]]:
    """x, y, and the options of each fit to make."""
    random = np.random.default_rng(seed)
    x = np.c_[random.normal(size=(N, 2)), random.integers(0, 2, N), random.exponential(size=N)]
    both = {"default": {}, "efficient": {"efficient": True}}
    if design == "count":
        return x, random.poisson(np.logaddexp(0, x @ TRUTH) * random.gamma(2, 0.5, N)), both
    if design == "heteroskedastic":
        noise = (0.3 + np.abs(x[:, 1])) * random.normal(size=N)
        return x, np.arcsinh(2 * x @ TRUTH) + noise, both
    if design == "weighted":
        weights = random.integers(1, 6, N)
        return x, x @ TRUTH > random.standard_t(3, N), {"default": {"weights": weights}}
    first, second = random.integers(0, CLUSTERS, (2, N))
    ways = [first] if design == "one-way clusters" else [first, second]
    noise = random.normal(size=N)
    for way in ways:
        x[:, [0, 1, 3]] += random.normal(0, 0.7, (CLUSTERS, 3))[way]
        x[:, 2] = np.where(random.random(N) < 0.6, random.integers(0, 2, CLUSTERS)[way], x[:, 2])
        noise += random.normal(size=CLUSTERS)[way]
    return x, x @ TRUTH > noise, {"clustered": {"cluster": ways}, "unclustered": {}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    samples, rows = parser.parse_args().samples, []
    for design in ("count", "heteroskedastic", "weighted", "one-way clusters", "two-way clusters"):
        for seed in range(samples):
            x, y, fits = draw(design, seed)
            for name, options in fits.items():
                result = tsp.fit_arrays(x, y, progress=False, **options)
                covered = ((result.params - TRUTH).abs() <= 1.96 * result.std_errors).iloc[1:]
                rows.append(
                    {"design": design, "fit": name, **covered, "converged": result.converged}
                )
    print(pd.DataFrame(rows).groupby(["design", "fit"], sort=False).mean().round(3))

    gaps = []
    for seed in range(max(1, samples // 10)):
        x, y, fits = draw("weighted", seed)
        weights = fits["default"]["weights"]
        weighted = tsp.fit_arrays(x, y, weights=weights, progress=False)
        repeated = tsp.fit_arrays(x.repeat(weights, 0), y.repeat(weights), progress=False)
        gaps.append(((weighted.params - repeated.params) / weighted.std_errors).abs().max())
    print(f"Integer weights against repeated rows, largest gap in SE over {len(gaps)} samples:")
    print(f"median {np.median(gaps):.3f}, worst {max(gaps):.3f}")


if __name__ == "__main__":
    main()
