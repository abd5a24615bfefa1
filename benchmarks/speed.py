"""Fit and standard errors, against what people run today: ``make bench``."""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cases, mgcv
from benchmarks.measure import busy_process, medians, peak_megabytes

IMPORTS = {
    "ours": "torch_semiparam.api",
    "statsmodels": "statsmodels.api",
    "scikit_learn": "sklearn.linear_model",
}


def first_call(side: str, file: Path) -> None:
    """In a new process: import, then fit once."""
    table = pickle.loads(file.read_bytes())
    import_module(IMPORTS.get(side, side))
    started = time.perf_counter()
    peak = peak_megabytes(partial(getattr(cases, side), table))
    print(json.dumps({"first call s": time.perf_counter() - started, "peak MB": peak}))


def cold(side: str, table: cases.Table) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "table.pickle")).write_bytes(pickle.dumps(table))
        started = time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.speed", "--first-call", side, str(file)]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {**json.loads(printed.splitlines()[-1]), "process s": time.perf_counter() - started}


def error(found: np.ndarray | None, table: cases.Table) -> float:
    if found is None or table.truth is None:
        return np.nan
    return float(np.linalg.norm(found / found[0] - table.truth))


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    print(f"\n{title}")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format, na_rep=""), flush=True)


def run_case(name: str, runs: int | None, with_cold: bool) -> dict[str, dict[str, object]]:
    """Print each side's figures, and return the ratios that have a target."""
    case = cases.CASES[name]
    table, estimates = case.table(), {}

    def run(side: cases.Side) -> None:
        estimates[side.__name__] = side(table)

    with busy_process() if case.busy else nullcontext():
        seconds = medians({s.__name__: partial(run, s) for s in case.sides}, runs or case.runs)
    first = next(iter(seconds))
    rows = {
        side: {"median s": s, f"{first} ÷ this": seconds[first] / s, "error": error(found, table)}
        | (cold(side, table) if with_cold and found is not None and not case.busy else {})
        for (side, s), found in zip(seconds.items(), estimates.values(), strict=True)
    }
    show(f"{name}: {len(table.x):,} rows, {table.megabytes:,.0f} MB", rows)
    ratios = {peer: seconds[first] / seconds[peer] for peer in case.targets}
    return {
        f"{name}: {first} ÷ {peer}": {
            "ratio": ratios[peer],
            "target": most,
            "met": ratios[peer] <= most,
        }
        for peer, most in case.targets.items()
    }


def run_mgcv() -> None:
    for count in (10_000, 100_000):
        table = cases.paper(count)
        ours = medians({"ours": partial(cases.ours, table)}, 9)["ours"], cases.ours(table)
        rows = {
            side: {"seconds": s, "ours ÷ this": ours[0] / s, "error": error(found, table)}
            for side, (s, found) in {"ours": ours, "mgcv": mgcv.fit(table)}.items()
        }
        show(f"mgcv: {count:,} rows", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*cases.CASES, "mgcv"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="these rows")
    parser.add_argument("--runs", type=int, help="timed calls of each side")
    parser.add_argument("--cold", action="store_true", help="also fit once in a new process")
    parser.add_argument("--first-call", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.first_call:
        first_call(given.first_call[0], Path(given.first_call[1]))
        return
    print(f"{os.cpu_count()} cores, which every side may use")
    ratios: dict[str, dict[str, object]] = {}
    for name in given.only:
        if name == "trade_panel" and "SEMIPARAM_DATA" not in os.environ:
            print("\ntrade_panel: skipped, as SEMIPARAM_DATA does not name its folder")
        elif name != "mgcv":
            ratios |= run_case(name, given.runs, given.cold)
        elif mgcv.is_installed():
            run_mgcv()
        else:
            print("\nmgcv: skipped, as Rscript or its package mgcv is missing")
    if ratios:
        summary = pd.DataFrame.from_dict(ratios, orient="index")
        print("\n" + summary.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
