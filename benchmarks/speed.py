"""Fit and standard errors, against the logits that people run today: ``make bench``."""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.measure import medians, peak_megabytes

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


def cold(side: str, file: Path) -> dict[str, float]:
    started = time.perf_counter()
    command = [sys.executable, "-m", "benchmarks.speed", "--first-call", side, str(file)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {**json.loads(printed.splitlines()[-1]), "process s": time.perf_counter() - started}


def run_case(name: str, runs: int, with_cold: bool) -> None:
    make, sides = cases.CASES[name]
    table, estimates = make(), {}

    def run(side: cases.Side, table: cases.Table = table) -> None:
        estimates[side.__name__] = side(table)

    work = {side.__name__: partial(run, side) for side in sides}
    if name == "ten_million":
        work["ours at a million"] = partial(cases.ours, cases.paper(1_000_000))
    seconds = medians(work, runs * (5 if name == "small" else 1))
    rows = {
        side: {"median s": s, "ours ÷ this": seconds["ours"] / s} for side, s in seconds.items()
    }
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "table.pickle")
        if with_cold:
            file.write_bytes(pickle.dumps(table))
        for side, found in estimates.items():
            if table.truth is not None:
                rows[side]["error"] = float(np.linalg.norm(found / found[0] - table.truth))
            if with_cold:
                rows[side] |= cold(side, file)
    print(f"\n{name}: {len(table.x):,} rows, {table.megabytes:,.0f} MB")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases.CASES))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--warm-only", action="store_true", help="start no new processes")
    parser.add_argument("--first-call", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.first_call:
        first_call(given.first_call[0], Path(given.first_call[1]))
        return
    print(f"{os.cpu_count()} cores, which every side may use")
    for name in given.cases:
        if name == "trade_panel" and "SEMIPARAM_DATA" not in os.environ:
            print("\ntrade_panel: skipped, as SEMIPARAM_DATA does not name its folder")
        else:
            run_case(name, given.runs, not given.warm_only)


if __name__ == "__main__":
    main()
