"""What the tables share: options, and jobs whose results are kept so that a run resumes."""

import argparse
import json
import multiprocessing
import time
import warnings
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

import torch_semiparam as tsp

CONFIGS = Path(__file__).parents[2] / "configs"
FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(10))
VARIANTS: dict[str, dict[str, Any]] = {
    "efficient": {"efficient": True},
    "paper": {"config": CONFIGS / "paper.yaml"},
}
Job = dict[str, Any]


def options(name: str, description: str | None, *files: str) -> argparse.Namespace:
    """The command line's options, together with the settings of ``configs/tables/<name>.yaml``."""
    parser = argparse.ArgumentParser(description=description)
    for file in files:
        parser.add_argument(file, type=Path, nargs="?")
    parser.add_argument("--config", type=Path, default=CONFIGS / "tables" / f"{name}.yaml")
    parser.add_argument("--quick", action="store_true", help="a small version, in seconds")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="resumed from here")
    parser.add_argument("--jobs", type=int, default=1, help="processes, of one thread each")
    given = parser.parse_args()
    settings = yaml.safe_load(given.config.read_text(encoding="utf-8"))
    quick = settings.pop("quick")
    given.out.mkdir(parents=True, exist_ok=True)
    return argparse.Namespace(**{**settings, **(quick if given.quick else {}), **vars(given)})


def run_jobs(
    work: Callable[..., Job], jobs: Iterable[Job], given: argparse.Namespace
) -> pd.DataFrame:
    """``work(**job)`` for each job that ``--out`` does not hold yet; a row for each job."""
    path = given.out / f"{work.__name__}-{tsp.__version__}.jsonl"
    # What follows the last newline is a line that a killed run left half-written.
    lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path.exists() else []
    done = {json.dumps(row["job"]): row for row in map(json.loads, lines)}
    keys = [json.dumps(job) for job in jobs]
    waiting = [json.loads(key) for key in keys if key not in done]
    with path.open("a", encoding="utf-8") as file:
        file.truncate(sum(len(line) + 1 for line in lines))
        for row in _map(partial(_run, work), waiting, given.jobs):
            done[json.dumps(row["job"])] = row
            print(json.dumps(row), file=file, flush=True)
    return pd.DataFrame([done[key]["job"] | done[key]["result"] for key in keys])


def _map(work: Callable[[Job], Job], jobs: list[Job], processes: int) -> Iterable[Job]:
    if processes == 1 or not jobs:
        yield from map(work, jobs)
        return
    with multiprocessing.get_context("spawn").Pool(processes, torch.set_num_threads, [1]) as pool:
        yield from pool.imap_unordered(work, jobs)


def _run(work: Callable[..., Job], job: Job) -> Job:
    return {"job": job, "result": work(**job)}


def fit_sample(n: int, errors: str, sample: int, methods: list[str]) -> Job:
    """Fit one sample of the paper's design by each method or variant."""
    data = tsp.simulate(n, errors, seed=zlib.crc32(f"{n} {errors} {sample}".encode()))
    truth, fits = pd.Series(data.attrs["coefficients"]), []
    for method in methods:
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            chosen = VARIANTS.get(method, {"method": method})
            result = tsp.fit(FORMULA, data, normalize="x0", progress=False, **chosen)
        fits.append(
            {
                "method": method,
                "seconds": time.perf_counter() - started,
                "converged": result.converged,
                "error": (result.params - truth).iloc[1:].tolist(),
                "std_error": result.std_errors.iloc[1:].tolist(),
            }
        )
    return {"fits": fits}


def simulate_fits(given: argparse.Namespace, sizes: dict[int, list[str]]) -> pd.DataFrame:
    """A row for each fit of each sample; ``sizes`` gives the methods to run at each n."""
    jobs = (
        {"n": n, "errors": errors, "sample": sample, "methods": methods}
        for n, methods in sizes.items()
        for errors in given.errors
        for sample in range(given.samples)
    )
    rows = run_jobs(fit_sample, jobs, given).explode("fits", ignore_index=True)
    return rows.drop(columns=["fits", "methods"]).join(pd.DataFrame(rows["fits"].tolist()))


def stacked(cell: pd.DataFrame, column: str) -> np.ndarray:
    """``(samples, coefficients)``."""
    return np.array(cell[column].tolist())


def show(title: str, table: pd.DataFrame, given: argparse.Namespace, name: str) -> None:
    table.to_csv(given.out / f"{name}.csv")
    print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='')}")
