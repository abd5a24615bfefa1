"""One pass against the default fit: how near it ends, and its coverage."""

import argparse
import os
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


def one_pass(loader: Iterable[Any], width: int, averaged: bool = True) -> tsp.Result:
    model = tsp.MonotoneIndexModel(width, solver=tsp.Solver(online=True))
    callbacks = [tsp.BurnIn(), *[tsp.PolyakAveraging()] * averaged, tsp.SubsampleCovariance()]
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


def warned(result: tsp.Result) -> str:
    return str(result.summary()).partition("Warning")[2]


def compared(label: str, result: tsp.Result, full: tsp.Result) -> None:
    """The coefficients that a warning names are reported apart."""
    errors, said = full.std_errors.to_numpy()[1:], warned(result)
    gaps = abs(result.params.to_numpy() - full.params.to_numpy())[1:] / errors
    ratios = result.std_errors.to_numpy()[1:] / errors
    named = np.array([repr(name) in said for name in result.params.index[1:]])
    line = f"{label:44} furthest {gaps[~named].max():5.2f} SE; errors × "
    line += f"{ratios[~named].min():.3f} to {ratios[~named].max():.3f}"
    if named.any():
        line += f"; warned of {', '.join(full.params.index[1:][named])} ({gaps[named].max():.2f})"
    elif said or not result.converged:
        line += "; warned"
    print(line, flush=True)


def nearness() -> None:
    for seed, errors in enumerate(("cauchy", "t4", "chi2", "normal")):
        x, y, _ = paper(1_000_000, errors, seed)
        full = tsp.fit_arrays(x, y, progress=False)
        for size in (256, 8192):
            result = one_pass(shuffled(x, y, size, seed), 10)
            compared(f"{errors}, batches of {size:,}", result, full)
        whole = 122 * 8192  # so that the last iterate is not that of a short minibatch
        last = one_pass(shuffled(x[:whole], y[:whole], 8192, seed), 10, averaged=False)
        compared(f"{errors}, batches of 8,192, not averaged", last, full)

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
        for seed in range(3):
            result = tsp.fit(formula, data, method="akmbgd", seed=seed, **options)
            compared(f"{name}, method='akmbgd', seed {seed}", result, full)
            result = one_pass(shuffled(x, rows.y, 1024, seed), x.shape[1])
            compared(f"{name}, shuffled batches of 1,024, seed {seed}", result, full)


def coverage(samples: int) -> None:
    for errors in ("cauchy", "chi2"):
        covered, unclean = [], 0
        for seed in range(samples):
            x, y, truth = paper(100_000, errors, seed)
            result = one_pass(zip(x.split(8192), y.split(8192), strict=True), 10)
            covered.append(((result.params - truth).abs() <= 1.96 * result.std_errors).iloc[1:])
            unclean += not result.converged or bool(warned(result))
        shares = pd.DataFrame(covered).mean()
        print(
            f"{errors}: coverage {shares.mean():.3f}, by coefficient {shares.min():.3f} to "
            f"{shares.max():.3f}; {unclean} of {samples} runs warned",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["nearness", "coverage"])
    parser.add_argument("--samples", type=int, default=500, help="for coverage")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tsp.DataWarning)
    if options.part == "nearness":
        nearness()
    else:
        coverage(options.samples)


if __name__ == "__main__":
    main()
