"""Two processes, each with its own shard: ``distributed_run.py FOLDER STRATEGY``."""

import os
import sys
from pathlib import Path

import torch_semiparam as tsp

FORMULA = "y ~ a + center(b) + c + C(g)"
OPTIONS = {"normalize": "a", "cluster": "firm", "config": {"batch_size": 2000}, "progress": False}

if __name__ == "__main__":
    folder, trainer = Path(sys.argv[1]), {"devices": 2, "strategy": sys.argv[2]}
    shards = [folder / "0.parquet", folder / "1.parquet"]
    result = tsp.fit(FORMULA, shards, trainer=trainer, checkpoint_dir=folder / "run", **OPTIONS)
    result.save(folder / f"rank{os.environ.get('LOCAL_RANK', 0)}.tsp")
