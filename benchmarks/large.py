"""Tables beyond memory. Needs 10 GB of temporary disk."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import torch_semiparam as tsp

FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(10))


def write_sorted(path: Path, rows: int) -> None:
    """The paper's design with every y = 0 before every y = 1."""
    schema = pa.Schema.from_pandas(tsp.simulate(1), preserve_index=False).remove_metadata()
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for outcome in (0, 1):
            for seed, start in enumerate(range(0, rows, 1_000_000)):
                part = tsp.simulate(min(1_000_000, rows - start), seed=seed)
                writer.write_table(pa.Table.from_pandas(part[part["y"] == outcome], schema))


def measured(formula: str, data: Any, truth: pd.Series) -> tuple[pd.Series, pd.Series]:
    fit = tsp.fit
    started = time.perf_counter()
    result = fit(formula, data, normalize="x0", progress=False)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    worst = ((result.params - truth) / result.std_errors).abs().max()
    print(
        f"{result.nobs:>12,} rows, {len(result.params):,} columns: {seconds:.1f} s, process peak "
        f"{peak / 1e6:,.0f} MB, converged {result.converged}, within {worst:.1f} SE of the truth",
        flush=True,
    )
    return result.params, result.std_errors


def from_frame(path: Path, truth: pd.Series) -> tuple[pd.Series, pd.Series]:
    return measured(FORMULA, pd.read_parquet(path), truth)


def alone(work: Any, *arguments: Any) -> Any:
    """In a process of its own, so that the peak is this work's."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="*", default=[5_000_000, 50_000_000])
    truth = pd.Series(tsp.simulate(1).attrs["coefficients"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "sorted.parquet")
        for number, rows in enumerate(parser.parse_args().rows):
            alone(write_sorted, path, rows)
            params, errors = alone(measured, FORMULA, path, truth)
            if number == 0:
                print("The same as a DataFrame:")
                gap = ((alone(from_frame, path, truth)[0] - params) / errors).abs().max()
                print(f"They differ by at most {gap:.1g} SE.")


if __name__ == "__main__":
    main()
