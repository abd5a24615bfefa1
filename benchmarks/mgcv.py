"""The semiparametric peer: R's mgcv, by its single-index recipe."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import Table

SCRIPT = Path(__file__).with_name("single_index.R")


def fit(table: Table) -> tuple[float, np.ndarray]:
    """R's CPU seconds, without its start-up and reading, and the coefficients."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder, "table.csv"), np.c_[table.y, table.x], delimiter=",")
        run = subprocess.run(["Rscript", SCRIPT, file], capture_output=True, text=True, check=True)
    seconds, *coefficients = map(float, run.stdout.split())
    return seconds, np.array(coefficients)
