"""Writes a one-pass checkpoint, stopped in mid-table, with whichever release is installed."""

import sys
import tempfile

import lightning.pytorch as pl
import numpy as np
import pandas as pd

import torch_semiparam as tsp

FORMULA = "y ~ a + b + C(g)"
OPTIONS = {"normalize": "a", "method": "akmbgd", "progress": False}


def table(start=0, stop=40_000):
    """Made by no random generator, so that every NumPy gives the same rows."""
    row = np.arange(start, stop)
    a, b, u, v = (row * row % 1_000_003 * np.sqrt(prime) % 1 for prime in (2, 3, 5, 7))
    group = np.where(row % 400 == 7, 3, (3 * v).astype(int))
    data = pd.DataFrame({"a": 6 * (a - 0.5), "b": a + 2 * b, "g": [f"g{k}" for k in group]})
    index = data["a"] - 0.8 * data["b"] + 0.4 * group + 1
    return data.assign(y=1 * (index > np.log((u + 1e-9) / (1 - u))))


class Snapshot(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6:
            trainer.save_checkpoint(sys.argv[1], weights_only=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        tsp.fit(
            FORMULA, table(), checkpoint_dir=folder, trainer={"callbacks": [Snapshot()]}, **OPTIONS
        )
