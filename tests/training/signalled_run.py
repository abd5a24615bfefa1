"""A fit that signals itself at a given step: ``signalled_run.py FOLDER SIGNAL STEP CONFIG``."""

import os
import signal
import sys

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

import torch_semiparam as tsp

CONFIGS = {
    "default": {"lr": 0.5, "batch_size": 1500},
    "paper": {
        "batch_size": 500,
        "burn_in": 120,
        "averaging_window": 150,
        "stopping": {"window": 130, "gap": 20, "tolerance": 0.05},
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
    callbacks = [callback]
    if folder and config == "paper":  # sooner than every 1,000 steps
        often = {"every_n_train_steps": 100, "enable_version_counter": False}
        callbacks.append(ModelCheckpoint(folder, save_last=True, save_top_k=0, **often))
    options = {"config": CONFIGS[config], "trainer": {"callbacks": callbacks}}
    return tsp.fit("y ~ x0 + x3 + x7", data, checkpoint_dir=folder, progress=False, **options)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    run(sys.argv[1], sys.argv[4], Signal(sys.argv[2], int(sys.argv[3])))
