"""Writes a folder of samples with whichever release is installed: ``python write.py FOLDER``.

Each release that changes a format adds its own folder. ``expected.json`` has what that release
made of its files.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import torch

import torch_semiparam as tsp
from torch_semiparam.cli import main

FORMULA = "y ~ a + bs(b, df=4) + d | g"
PLAIN = "y ~ a + b + d"
ANCHORED = {"batch_size": 500, "lr": 0.5}
AVERAGED = {
    "batch_size": 500,
    "burn_in": 3,
    "lr": 0.5,
    "solver": {"anchor_every": None},
    "stopping": {"window": 40, "gap": 10, "tolerance": 0.05},
}


def table():
    """Made by no random generator, so that every NumPy gives the same rows."""
    row = np.arange(1500)
    data = pd.DataFrame({"a": 2 * np.sin(0.7 * row), "b": np.cos(1.9 * row), "d": row % 3 // 2})
    data = data.assign(g=[f"g{k}" for k in row % 7], w=1 + row % 4, firm=row // 10)
    index = data["a"] - 0.8 * data["b"] + 0.5 * data["d"] + 0.1 * (row % 7)
    return data.assign(y=1 * (index > np.tan(5.3 * row)))


def outputs(result):
    data = table()
    effects = result.marginal_effects(data)[["effect", "std_error"]]
    return {
        "params": result.params.tolist(),
        "std_errors": result.std_errors.tolist()[1:],
        "predictions": result.predict(data[:20], alpha=0.05).to_numpy().tolist(),
        "effects": effects.to_numpy().tolist(),
    }


def ordered_outputs(result):
    effects = result.marginal_effects(table())[["effect", "std_error"]]
    return [*np.ravel(result.predict(table()[:5])), *np.ravel(effects)]


def selection_outputs(result):
    return [*result.params, *result.std_errors, *result.predict(table()[:5])]


def penalised_outputs(result):
    return [*result.params, *result.predict(table()[:5])]


def write_studies(folder):
    """Write the kinds of model that came with version 3, and return their numbers."""
    data = table().eval("wage = b + a * a * y / 9 + sin(firm * 3.1 + w)")
    data["grade"] = data["y"] + (data["a"] > np.tan(2.9 * data.index))
    ordered = tsp.fit("grade ~ a + b + d", data, outcome="ordered", cluster="firm", progress=False)
    selection = tsp.fit_selection(PLAIN, "wage ~ b + d", data, progress=False)
    penalised = tsp.fit(FORMULA, data, penalty="auto", progress=False)
    for kind, result in {
        "ordered": ordered,
        "selection": selection,
        "penalised": penalised,
    }.items():
        result.save(folder / f"{kind}.tsp")
    return {
        "ordered.tsp": ordered_outputs(tsp.load(folder / "ordered.tsp")),
        "selection.tsp": selection_outputs(selection),
        "penalised.tsp": penalised_outputs(penalised),
    }


def run(config, folder, **options):
    options |= {"config": config, "checkpoint_dir": folder, "progress": False}
    return tsp.fit(PLAIN, table(), normalize="a", **options)


class Snapshot(pl.Callback):
    def __init__(self, step, path):
        self.step, self.path = step, path

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            trainer.save_checkpoint(self.path, weights_only=False)


def write(folder):
    data, options = table(), {"normalize": "a", "progress": False}
    results = {
        "model.tsp": tsp.fit(FORMULA, data, weights="w", cluster="firm", **options),
        "logit.tsp": tsp.fit(FORMULA, data, method="logit", **options),
    }
    for name, result in results.items():
        result.save(folder / name)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name, config, step in (("anchored", ANCHORED, 2), ("averaged", AVERAGED, 10)):
            snapshot = Snapshot(step, folder / f"{name}.ckpt")
            results[f"{name}.ckpt"] = run(config, name, trainer={"callbacks": [snapshot]})
        torch.save(results["anchored.ckpt"].module.state_dict(), folder / "state_dict.pt")
        data.to_csv("table.csv", index=False)
        main(["fit", "table.csv", "--formula", PLAIN, "--normalize", "a", "--out", "run"])
        shutil.copytree("run", folder / "run", ignore=shutil.ignore_patterns("*.png", "events*"))
        results["run/model.tsp"] = tsp.load("run/model.tsp")
    expected = {name: outputs(result) for name, result in results.items()}
    expected |= write_studies(folder)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    write(Path(sys.argv[1]).resolve())
