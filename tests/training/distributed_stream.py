"""Two processes on loaders of every awkward kind: ``distributed_stream.py FOLDER``."""

import json
import os
import sys
import warnings
from pathlib import Path

import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils import data

import torch_semiparam as tsp
from tests.samples import callbacks, small, trainer

ROWS = 30_001
X, Y = small(ROWS)


class Stream(data.IterableDataset):
    """The whole stream on every process, or a fifth of it on the second."""

    def __init__(self, sharded):
        self.sharded = sharded

    def __iter__(self):
        rank = torch.distributed.get_rank()
        for number, batch in enumerate(zip(X.split(2000), Y.split(2000), strict=True)):
            if not self.sharded or rank == (number % 5 == 0):
                yield batch


class Stop(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop |= trainer.global_step == 3


def loaders():
    rows = data.TensorDataset(X, Y)
    doubled = data.WeightedRandomSampler(torch.ones(ROWS), 2 * ROWS)
    return {
        "shuffled": data.DataLoader(rows, 3000, shuffle=True),
        "drawn": data.DataLoader(rows, 3000, sampler=doubled),
        "unsharded": data.DataLoader(Stream(False), None),
        "uneven": data.DataLoader(Stream(True), None),
        "table": tsp.TabularDataModule.from_arrays(X, Y),
    }


def run(loader, online, extra=(), resume=None):
    model = tsp.MonotoneIndexModel(3, solver=tsp.Solver(online=online))
    options = {"callbacks": [*callbacks(), *extra], "enable_checkpointing": bool(extra)}
    trainer(devices=2, strategy="ddp", **options).fit(model, loader, ckpt_path=resume)
    result = tsp.Result.from_model(model)
    return [result.converged, result.nobs, result.params.tolist(), result.std_errors.tolist()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(int(os.environ.get("LOCAL_RANK", 0)))  # each process shuffles its own way
    folder, found = Path(sys.argv[1]), {}
    for online in (True, False):
        for kind, loader in loaders().items():
            if online or kind not in ("table", "uneven"):
                found[f"{kind}, online={online}"] = run(loader, online)
    run(loaders()["shuffled"], True, [Stop(), ModelCheckpoint(folder, save_last=True)])
    found["resumed"] = run(loaders()["shuffled"], True, resume=folder / "last.ckpt")
    alone = tsp.fit_arrays(X[:5000], Y[:5000], progress=False)
    rank = torch.distributed.get_rank()
    (folder / f"{rank}.json").write_text(json.dumps({"found": found, "alone": alone.nobs}))
    torch.distributed.barrier()
