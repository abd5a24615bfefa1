"""The peer for absorbed fixed effects: R's fixest, on two threads, in a process that stays open."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

_SCRIPT = """
library(fixest); setFixest_nthreads(2); setFixest_notes(FALSE)
stopifnot(getFixest_nthreads() == 2)
rows <- read.csv("{file}"); input <- file("stdin", "r")
while (length(readLines(input, 1))) {{
  fit <- feglm({formula}, rows, family = "{family}", vcov = "hetero")
  cat(coef(fit), "\\n"); flush(stdout())
}}
"""


class Fixest:
    """Each call fits the rows once, and returns the coefficients. R ends with this object."""

    def __init__(self, formula: str, rows: pd.DataFrame, family: str) -> None:
        self._folder = tempfile.TemporaryDirectory()
        file, script = (Path(self._folder.name, name) for name in ("rows.csv", "fit.R"))
        rows.to_csv(file, index=False)
        script.write_text(_SCRIPT.format(file=file, formula=formula, family=family))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(["Rscript", script], text=True, bufsize=1, **pipes)

    def __call__(self) -> np.ndarray:
        print(file=self._process.stdin)
        if not (line := self._process.stdout.readline()):
            raise RuntimeError("fixest failed")
        return np.array(line.split(), float)
