"""A fit that signals itself at a given step: ``signalled_run.py FOLDER SIGNAL STEP CONFIG``."""

import os
import signal
import sys

from lightning.pytorch import Callback

import torch_semiparam as tsp

CONFIGS = {
    "default": {"lr": 0.5, "batch_size": 1500},
    "paper": {
        "batch_size": 500,
        "burn_in": 1200,
        "averaging_window": 1000,
        "stopping": {"window": 900, "gap": 100, "tolerance": 0.05},
        "solver": {"precondition": False, "anchor_every": None},
    },
}


class Signal(Callback):
    def __init__(self, name=None, step=None):
        self.name, self.step, self.steps = name, step, []

    def on_train_batch_start(self, trainer, *_):
        self.steps.append(trainer.global_step)
        if trainer.global_step == self.step:
            os.kill(os.getpid(), getattr(signal, self.name))


def run(folder, config, callback):
    data = tsp.simulate(6000, "t4")
    options = {"config": CONFIGS[config], "trainer": {"callbacks": [callback]}}
    return tsp.fit("y ~ x0 + x3 + x7", data, checkpoint_dir=folder, progress=False, **options)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    run(sys.argv[1], sys.argv[4], Signal(sys.argv[2], int(sys.argv[3])))
