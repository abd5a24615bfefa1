"""One pass against the default fit: how near it ends in any order, and its coverage."""

import argparse
import os
import tempfile
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import pandas as pd
import torch
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

import torch_semiparam as tsp
from examples.flights import FORMULA, load_flights
from torch_semiparam.training.quiet import quiet

SAVINGS = "e401k ~ np.log(inc) + age + marr + male + fsize"


def one_pass(loader: Iterable[Any], width: int) -> tsp.Result:
    model = tsp.MonotoneIndexModel(width, solver=tsp.Solver(online=True))
    callbacks = [tsp.BurnIn(), tsp.PolyakAveraging(), tsp.SubsampleCovariance()]
    with quiet():
        trainer = L.Trainer(accelerator="cpu", max_epochs=1, callbacks=callbacks, barebones=True)
        trainer.fit(model, loader)
    return tsp.Result.from_model(model)


def shuffled(x: torch.Tensor, y: torch.Tensor, size: int, seed: int) -> DataLoader:
    order = RandomSampler(range(len(y)), generator=torch.Generator().manual_seed(seed))
    return DataLoader(TensorDataset(x, y), None, sampler=BatchSampler(order, size, False))


def paper(rows: int, errors: Any, seed: int) -> tuple[torch.Tensor, torch.Tensor, np.ndarray]:
    data = tsp.simulate(rows, errors, seed)
    cells = torch.from_numpy(np.ascontiguousarray(data, float))
    return cells[:, 1:].contiguous(), cells[:, 0], np.array([*data.attrs["coefficients"].values()])


def compared(label: str, result: tsp.Result, full: tsp.Result) -> None:
    """Print the distances in the default fit's standard errors, and the ratios of the errors."""
    params, errors = (pd.Series(own.to_numpy(), full.params.index) for own in aligned(result, full))
    gaps = ((params - full.params) / full.std_errors).abs().dropna()
    ratios = (errors / full.std_errors)[gaps.index]
    print(
        f"{label:48} {result.nobs:>9,} rows; median {gaps.median():.2f} SE, furthest "
        f"{gaps.max(skipna=False):.2f}; errors × {ratios.min(skipna=False):.2f} to "
        f"{ratios.max():.2f}{'' if result.converged else '; NOT CONVERGED'}",
        flush=True,
    )


def aligned(result: tsp.Result, full: tsp.Result) -> list[pd.Series]:
    """Return the coefficients and their errors in the default fit's order, if they have names."""
    named = set(result.params.index) == set(full.params.index)
    return [own[full.params.index] if named else own for own in (result.params, result.std_errors)]


def flights_by_day() -> pd.DataFrame:
    flights = load_flights().dropna(subset="late").sort_values(["month", "day"], kind="stable")
    flights["date"] = 100 * flights["month"] + flights["day"]
    return flights[["late", "dep_delay", "distance", "hour", "carrier", "origin", "month", "date"]]


def ordered(samples: int) -> None:
    """The flights in day order: as they are, and drawn with replacement up to 2,000,000 rows."""
    flights, options = flights_by_day(), {"normalize": "dep_delay", "progress": False}
    tables = {"flights": flights}
    for seed in range(samples):
        rows = np.sort(np.random.default_rng(seed).integers(len(flights), size=2_000_000))
        tables[f"resample {seed}"] = flights.iloc[rows].reset_index(drop=True)
    for name, data in tables.items():
        for label, errors in {"": {}, ", by day": {"cluster": "date", "vcov": "CR1"}}.items():
            full = tsp.fit(FORMULA, data, **options, **errors)
            result = tsp.fit(FORMULA, data, method="akmbgd", **options, **errors)
            compared(name + label, result, full)


def daily() -> None:
    """January to June, and then each day from the checkpoint."""
    flights, options = flights_by_day(), {"normalize": "dep_delay", "progress": False}
    early = flights["month"] <= 6
    days = [day for _, day in flights[~early].groupby("date")]
    with tempfile.TemporaryDirectory() as folder:
        job = {"method": "akmbgd", "checkpoint_dir": folder, **options}
        tsp.fit(FORMULA, flights[early], **job)
        began = time.process_time()
        for day in days:
            result = tsp.fit(FORMULA, day, **job)
        seconds = (time.process_time() - began) / len(days)
        size = Path(folder, "last.ckpt").stat().st_size / 1e6
    compared(f"{len(days)} updates", result, tsp.fit(FORMULA, flights, **options))
    print(f"{seconds:.1f} CPU seconds an update; the checkpoint has {size:.0f} MB")


def nearness() -> None:
    for seed, errors in enumerate(("cauchy", "t4", "chi2", "normal")):
        x, y, _ = paper(1_000_000, errors, seed)
        full = tsp.fit_arrays(x, y, progress=False)
        for size in (256, 8192):
            result = one_pass(shuffled(x, y, size, seed), 10)
            compared(f"{errors}, batches of {size:,}", result, full)

    tables = {"flights": (FORMULA, load_flights(), "dep_delay")}
    if (savings := Path(os.environ.get("SEMIPARAM_DATA", "data"), "k401ksubs.parquet")).exists():
        tables["k401ksubs"] = SAVINGS, pd.read_parquet(savings), "np.log(inc)"
    for name, (formula, data, normalize) in tables.items():
        options = {"normalize": normalize, "progress": False}
        full = tsp.fit(formula, data, **options)
        table = tsp.TabularDataModule(formula, data, normalize=normalize)
        table.setup("fit")
        rows = table.rows.take_all()
        x = torch.stack([rows.x.matvec(unit) for unit in torch.eye(rows.x.width).double()], 1)
        compared(f"{name}, as stored", tsp.fit(formula, data, method="akmbgd", **options), full)
        for seed in range(3):
            result = one_pass(shuffled(x, rows.y, 1024, seed), x.shape[1])
            compared(f"{name}, shuffled batches of 1,024, seed {seed}", result, full)


def coverage(samples: int) -> None:
    """Streams of 600,000 rows: shuffled, and sorted so that the dummy x1 turns on halfway."""
    for errors, by_dummy in (("cauchy", False), ("chi2", True)):
        covered, unclean = [], 0
        for seed in range(samples):
            x, y, truth = paper(600_000, errors, seed)
            if by_dummy:
                order = x[:, 1].argsort(stable=True)
                x, y = x[order], y[order]
            result = one_pass(zip(x.split(65_536), y.split(65_536), strict=True), 10)
            covered.append(((result.params - truth).abs() <= 1.96 * result.std_errors).iloc[1:])
            unclean += not result.converged or "Warning" in str(result.summary())
        shares = pd.DataFrame(covered).mean()
        print(
            f"{errors}{', sorted' * by_dummy}: coverage {shares.mean():.3f}, by coefficient "
            f"{shares.min():.3f} to {shares.max():.3f}; {unclean} of {samples} runs warned",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["nearness", "ordered", "daily", "coverage"])
    parser.add_argument("--samples", type=int, help="100 for coverage, and 3 for ordered")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tsp.DataWarning)
    if options.part == "nearness":
        nearness()
    elif options.part == "ordered":
        ordered(3 if options.samples is None else options.samples)
    elif options.part == "daily":
        daily()
    else:
        coverage(options.samples or 100)


if __name__ == "__main__":
    main()
