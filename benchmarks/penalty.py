"""Penalised fits beside a cross-validated ridge logit: held-out log loss, time and memory.

Usage: python -m benchmarks.penalty [embeddings] [hashed] [aircraft] [memory]
The flights are read from the folder that SEMIPARAM_DATA names.
"""

import ctypes
import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_extraction import FeatureHasher
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss

import torch_semiparam as tsp
from benchmarks.measure import peak_megabytes

HEADER = "| {} | Log loss | Ridge logit | Ratio | CPU seconds | Ridge logit |\n|---|" + "--:|" * 5
FORMULA = "late ~ dep_delay + distance + hour + C(month) + carrier + origin"


def embeddings(rows, seed, width=768):
    """Return unit vectors whose spectrum falls as a text encoder's does, and a logit outcome."""
    random = np.random.default_rng(seed)
    mixing = random.normal(size=(width, width)) * (np.arange(1, width + 1) ** -0.6)[:, None]
    x = random.normal(size=(rows, width)) @ mixing
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    index = x @ random.normal(size=width)
    return x, (2.5 * index / index.std() > random.logistic(size=rows)) * 1


def flights():
    table = pd.read_parquet(Path(os.environ["SEMIPARAM_DATA"], "flights.parquet"))
    return table.dropna(subset=["late"]).sample(frac=1, random_state=0)


def hashed(table):
    """Hash what is known before departure, and some pairs of it, to 262,144 columns."""
    singles = ["carrier", "origin", "dest", "tailnum", "month", "hour"]
    pairs = [("origin", "dest"), ("carrier", "dest"), ("month", "day"), ("origin", "hour")]
    text = {name: name + "=" + table[name].astype(str) for name in [*singles, "day"]}
    tokens = [text[name] for name in singles] + [text[a] + text[b] for a, b in pairs]
    hasher = FeatureHasher(1 << 18, input_type="string")
    return hasher.transform(zip(*tokens, strict=True)), table.late.to_numpy(int)


def race(x, y, rows):
    """Return the held-out log loss and the time of both models, trained on the first ``rows``."""
    rival = LogisticRegressionCV(Cs=10, cv=5, scoring="neg_log_loss", max_iter=1000)
    found = []
    for model in (tsp.MonotoneIndexClassifier(penalty="auto"), rival):
        began = time.process_time()
        model.fit(x[:rows], y[:rows])
        seconds = time.process_time() - began
        found.append([log_loss(y[rows:], model.predict_proba(x[rows:])[:, 1]), seconds])
    return np.array(found)


def show(label, found):
    (loss, seconds), (other, theirs) = found
    figures = f"{loss:.4f} | {other:.4f} | {loss / other:.3f} | {seconds:.1f} | {theirs:.1f}"
    print(f"| {label} | {figures} |", flush=True)


def on_embeddings():
    print(HEADER.format("Rows of 768 columns"))
    for rows in (500, 2000, 6000):
        races = [race(*embeddings(rows + 20_000, seed), rows) for seed in range(3)]
        show(f"{rows:,}", np.mean(races, 0))


def on_hashed():
    print(HEADER.format("Rows of 262,144 columns"))
    x, y = hashed(flights())
    for rows in (20_000, 160_000):
        show(f"{rows:,}", race(x, y, rows))


def on_aircraft():
    table = flights()
    train, test = table[: len(table) // 2], table[len(table) // 2 :]
    print("| Aircraft | Log loss | Rows without a prediction |\n|---|--:|--:|")
    for label, more, penalty in (
        ("left out", "", None),
        ("left out, with a penalty", "", "auto"),
        ("free effects", " + C(tailnum)", None),
        ("shrunken effects", " + C(tailnum)", "auto"),
    ):
        result = tsp.fit(FORMULA + more, train, penalty=penalty, progress=False)
        mean = result.predict(test, unseen="mean")
        loss = log_loss(test.late[mean.notna()], mean.dropna())
        print(f"| {label} | {loss:.4f} | {mean.isna().sum()} |", flush=True)


def on_memory():
    print("| Non-zeros | Peak of the fit, MB |\n|--:|--:|")
    x, y = hashed(flights())
    tsp.fit_arrays(x[:80_000], y[:80_000], penalty="auto")  # loads the compiler
    for rows in (80_000, 160_000, 320_000):
        part = x[:rows]
        ctypes.CDLL(None).malloc_trim(0)  # or the fit would reuse freed pages unseen; needs glibc
        peak = peak_megabytes(partial(tsp.fit_arrays, part, y[:rows], penalty="auto"))
        print(f"| {part.nnz:,} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["embeddings", "hashed", "aircraft", "memory"]:
        globals()[f"on_{name}"]()
