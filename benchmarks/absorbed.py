"""Fixed effects: fit and summary beside pyfixest's logit, and ten million rows.

python -m benchmarks.absorbed [--runs 3] [case ...] [scale] [agreement]
"""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import default_timer, timeit
from unittest import mock

import numpy as np
import pandas as pd

import torch_semiparam as tsp
from benchmarks.measure import medians, peak_megabytes

GRAVITY = "ldist + contig + comlang_off + colony + comcol + fta"
Case = tuple[str, pd.DataFrame]  # the formula's first covariate is normalised


def with_outcome(
    random: np.random.Generator, effect: np.ndarray, **keys: np.ndarray
) -> pd.DataFrame:
    """A logit in three covariates, the first of which is correlated with the ``effect``."""
    a, b, c = random.standard_normal((3, len(effect)))
    a += 0.5 * effect
    y = a + 0.5 * b - 0.5 * c + effect > random.logistic(size=len(effect))
    return pd.DataFrame({"y": y.astype(float), "a": a, "b": b, "c": c, **keys})


def units(count: int, periods: int) -> Case:
    random, unit = np.random.default_rng(0), np.arange(count).repeat(periods)
    data = with_outcome(random, random.standard_normal(count)[unit], unit=unit)
    return "y ~ a + b + c | unit", data


def workers(moves: float, count: int = 10_000, periods: int = 10, firms: int = 400) -> Case:
    """A worker changes firm with probability ``moves`` a period."""
    random, worker = np.random.default_rng(0), np.arange(count).repeat(periods)
    spell = ((random.random(len(worker)) < moves) | (np.diff(worker, prepend=-1) > 0)).cumsum() - 1
    firm = random.integers(firms, size=spell[-1] + 1)[spell]
    effect = random.standard_normal(count)[worker] + 0.5 * random.standard_normal(firms)[firm]
    return "y ~ a + b + c | worker + firm", with_outcome(random, effect, worker=worker, firm=firm)


def trade() -> Case:
    data = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], "trade_panel.parquet"))
    return f"trade ~ {GRAVITY} | exporter^year + importer^year", data


def trade_pairs() -> Case:
    """Pair effects absorb distance, so a simulated covariate that shifts with trade stands in."""
    data = trade()[1]
    data["signal"] = np.random.default_rng(0).standard_normal(len(data)) + data["trade"]
    return "trade ~ signal + fta | exporter^year + importer^year + exporter^importer", data


CASES: dict[str, Callable[[], Case]] = {
    "trade": trade,
    "trade_pairs": trade_pairs,
    "3000x50": partial(units, 3000, 50),
    "7000x20": partial(units, 7000, 20),
    "100000x10": partial(units, 100_000, 10),
    "workers_3%": partial(workers, moves=0.03),
    "workers_1%": partial(workers, moves=0.01),
}
SLOW = (
    "trade_pairs",
    "workers_3%",
    "workers_1%",
)  # for pyfixest, which is timed only once on these


def ours(formula: str, data: pd.DataFrame, method: str = "kmbgd") -> tsp.Result:
    result = tsp.fit(formula, data, normalize=formula.split()[2], method=method, progress=False)
    str(result.summary())
    if not result.converged:
        raise RuntimeError("the fit did not converge")
    return result


def pyfixest(formula: str, data: pd.DataFrame, method: str = "logit") -> pd.DataFrame:
    import pyfixest as pf

    if method == "poisson":
        return pf.fepois(formula, data, vcov="hetero", iwls_tol=1e-10, fixef_tol=1e-10).tidy()
    return pf.feglm(formula, data, family="logit", vcov="hetero").tidy()


def compare(name: str, runs: int) -> None:
    case = CASES[name]()
    sides = {"ours": partial(ours, *case), "theirs": partial(pyfixest, *case)}
    failure = ""
    if name in SLOW:
        pyfixest(*units(1000, 10))
        seconds, started = medians({"ours": sides["ours"]}, 1), default_timer()
        try:
            sides["theirs"]()
        except (ValueError, RuntimeError) as error:
            failure = f" (pyfixest gave up: {error})"
        seconds["theirs"] = default_timer() - started
    else:
        seconds = medians(sides, runs)
    print(
        f"{name:12} {seconds['ours']:6.2f} s, pyfixest {seconds['theirs']:6.2f} s, "
        f"ratio {seconds['ours'] / seconds['theirs']:.2f}{failure}",
        flush=True,
    )


def agreement() -> None:
    """On the trade panel: the baselines against pyfixest's, and absorbed levels against dummies."""
    formula, data = trade()
    for method, outcome in (("logit", "trade"), ("poisson", "export")):
        own = formula.replace("trade", outcome, 1)
        theirs = pyfixest(own, data, method)["Estimate"]
        gaps = ours(own, data, method).params[theirs.index] - theirs / abs(theirs.iloc[0])
        print(f"{method}: the ratios are within {gaps.abs().max():.0e} of pyfixest's")
    formula = f"trade ~ {GRAVITY} | exporter + importer + year"
    for cluster in (None, "exporter"):
        found = []
        for most in (0, 10_000):
            with mock.patch("torch_semiparam.core.gram.MOST_DENSE_LEVELS", most):
                result = tsp.fit(formula, data, normalize="ldist", cluster=cluster, progress=False)
            effects = result.marginal_effects(variables=GRAVITY.split(" + "))["std_error"]
            found.append((result.params[1:6], result.std_errors[1:6], effects))
        (params, errors, effects), dummies = found
        print(
            f"against dummies, cluster={cluster}: covariates within "
            f"{((params - dummies[0]) / errors).abs().max():.0e} SE, their errors within "
            f"{(errors / dummies[1] - 1).abs().max():.2%}, and effects' within "
            f"{(effects / dummies[2] - 1).abs().max():.2%}"
        )


def measured(count: int) -> float:
    warnings.simplefilter("ignore")
    ours(*units(20_000, 10))  # imports and compiled loops
    work = partial(ours, *units(count, 10))
    peak = peak_megabytes(work)  # which slows the work, so it is timed apart
    seconds = timeit(work, number=1)
    print(f"{count:,} x 10: {seconds:.1f} s, {peak:,.0f} MB above the table", flush=True)
    return seconds


def scale() -> None:
    """Each size has a process of its own, so that none reuses another's memory."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(measured, [100_000, 1_000_000], chunksize=1)
    print(f"Ten times the rows and levels take {large / small:.1f} times as long.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES, "scale", "agreement"])
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.cases:
        if name.startswith(("trade", "agreement")) and "SEMIPARAM_DATA" not in os.environ:
            print(f"{name:12} skipped: SEMIPARAM_DATA is not set")
        elif name in CASES:
            compare(name, options.runs)
        else:
            {"scale": scale, "agreement": agreement}[name]()


if __name__ == "__main__":
    main()
