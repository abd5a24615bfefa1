"""How often the tests notice that the model fails, and the bias from short fixed effects."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

import torch_semiparam as tsp

RIVALS: dict[str, Callable[..., np.ndarray]] = {
    "two indices": lambda x, w, d: ndtr(x + d + 0.5) * ndtr(1.5 * w + 0.5),
    "heteroskedastic": lambda x, w, d: ndtr((x + w + d) / np.exp(0.5 * d)),
    "a missing square": lambda x, w, d: ndtr(x + 0.1 * x**2 + w + d),
}


def rivals(seed: int, n: int = 10_000) -> dict[str, float]:
    """Return whether `index_test` rejects each model that is no single index."""
    random = np.random.default_rng(seed)
    x = np.c_[random.normal(size=n), random.exponential(size=n) - 1, random.random(n) < 0.3]
    fits = {
        name: tsp.fit_arrays(x, random.random(n) < chance(*x.T), progress=False)
        for name, chance in RIVALS.items()
    }
    return {f"rejects {name}": fit.index_test().pvalue < 0.05 for name, fit in fits.items()}


def instruments(seed: int, n: int = 5000) -> dict[str, float]:
    """Return the alarms for two valid instruments, an invalid one, and a curved first stage."""
    random, found = np.random.default_rng(seed), {}
    x, q, r, v = random.normal(size=(4, n))
    noise = random.standard_cauchy(n) / 2
    for name, direct, curve in (("valid", 0, 0), ("direct effect", 0.2, 0), ("curved", 0, 0.1)):
        e = q + r + curve * q**2 + v
        y = x - 0.5 * e + direct * r + 0.7 * v > noise
        data = pd.DataFrame({"y": y, "x": x, "e": e, "q": q, "r": r})
        result = tsp.fit("y ~ x + [e ~ q + r]", data, normalize="x", progress=False)
        assert result.first_stage is not None
        found[f"{name}: rejected"] = result.first_stage.overidentification_test().pvalue < 0.05
        found[f"{name}: called curved"] = "is curved" in " ".join(repr(result).split())
    return found


def short_units(seed: int, units: int = 1000, periods: int = 10) -> dict[str, float]:
    """Return the estimates of a ratio of 1 under a link with a ceiling, and whether they warn."""
    random = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), periods)
    effect = random.normal(size=units)[unit]
    x, w = random.normal(size=len(unit)) + effect / 2, random.exponential(size=len(unit)) - 1
    y = random.random(len(unit)) < 0.05 + 0.6 * ndtr((x + w + effect) / 0.7)
    data = pd.DataFrame({"y": y, "x": x, "w": w, "unit": unit})
    result = tsp.fit("y ~ x + w | unit", data, normalize="x", cluster="unit", progress=False)
    return {
        "fixed effects": result.params["w"],
        "warned": "may be biased" in " ".join(repr(result).split()),
        "converged": result.converged,
        "mundlak": result.mundlak().params["w"],
    }


def main() -> None:
    parts = {part.__name__: part for part in (rivals, instruments, short_units)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--samples", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in given.parts:
        table = pd.DataFrame(map(parts[name], range(given.samples))).astype(float)
        print(f"{name}\n{table.agg(['mean', 'sem']).T.round(3)}\n", flush=True)


if __name__ == "__main__":
    main()
