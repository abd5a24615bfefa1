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
from benchmarks.measure import busy_process, has_r, medians, peak_megabytes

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


def cold(side: str, table: cases.Table, empty_cache: bool = False) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "table.pickle")).write_bytes(pickle.dumps(table))
        started = time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.speed", "--first-call", side, str(file)]
        cache = {"NUMBA_CACHE_DIR": folder} if empty_cache else {}
        printed = subprocess.check_output(command, text=True, env=os.environ | cache)
    return {**json.loads(printed.splitlines()[-1]), "process s": time.perf_counter() - started}


def error(found: np.ndarray | None, table: cases.Table) -> float:
    if found is None or table.truth is None:
        return np.nan
    return float(np.linalg.norm(found / found[0] - table.truth))


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    print(f"\n{title}")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4f}".format, na_rep=""), flush=True)


def run_case(name: str, runs: int | None, with_cold: bool) -> None:
    """Print each side's figures."""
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


def run_first_calls() -> None:
    """Time what a new process meets: its first fit, and loading a model to predict one row."""
    table = cases.MILLION()
    sides = {
        "ours, empty cache": partial(cold, "ours", table, True),
        "ours": partial(cold, "ours", table),
        "scikit_learn": partial(cold, "scikit_learn", table),
    }
    runs = [pd.DataFrame({name: side() for name, side in sides.items()}) for _ in range(3)]
    show("first fit: 1,000,000 rows", pd.concat(runs).groupby(level=0).median().to_dict())

    tsp = import_module("torch_semiparam")
    with tempfile.TemporaryDirectory() as folder:
        tsp.fit("y ~ x0 + x1 + x2", tsp.simulate(5000), progress=False).save(file := f"{folder}/m")
        imports = "import torch, pandas"
        row = "pandas.DataFrame({'x0': [0.0], 'x1': [1.0], 'x2': [1.0]})"
        ours = f"{imports}, torch_semiparam as tsp; tsp.load({file!r}).predict({row})"
        sides = {
            name: partial(subprocess.check_call, [sys.executable, "-c", code])
            for name, code in {"load and predict": ours, imports: imports}.items()
        }
        show("a new process", {name: {"seconds": s} for name, s in medians(sides, 5).items()})


def run_mgcv() -> None:
    for count in (10_000, 100_000):
        table = cases.paper(count)
        ours = medians({"ours": partial(cases.ours, table)}, 9)["ours"], cases.ours(table)
        rows = {
            side: {"seconds": s, "ours ÷ this": ours[0] / s, "error": error(found, table)}
            for side, (s, found) in {"ours": ours, "mgcv": mgcv.fit(table)}.items()
        }
        show(f"mgcv: {count:,} rows", rows)


def missing(name: str) -> str | None:
    """Return what this row of the benchmark needs and the machine lacks, if anything."""
    case = cases.CASES.get(name)
    if case and case.needs_data and "SEMIPARAM_DATA" not in os.environ:
        return "SEMIPARAM_DATA"
    package = "fixest" if case and cases.fixest in case.sides else name
    lacks_r = package in ("fixest", "mgcv") and not has_r(package)
    return f"Rscript with its package {package}" if lacks_r else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*cases.CASES, "first", "mgcv"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="these rows")
    parser.add_argument("--runs", type=int, help="timed calls of each side")
    parser.add_argument("--cold", action="store_true", help="also fit once in a new process")
    parser.add_argument("--first-call", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.first_call:
        first_call(given.first_call[0], Path(given.first_call[1]))
        return
    import_module("torch_semiparam.core.compiler").compile_all()
    print(f"{os.cpu_count()} cores, which every side may use")
    for name in given.only:
        if lacking := missing(name):
            print(f"\n{name}: skipped, for lack of {lacking}")
        elif name in cases.CASES:
            run_case(name, given.runs, given.cold)
        else:
            {"first": run_first_calls, "mgcv": run_mgcv}[name]()


if __name__ == "__main__":
    main()
