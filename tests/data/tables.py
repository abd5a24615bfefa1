"""A small table, and slow but plain views of what was made of it."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.group import Group
from torch_semiparam.core.rows import Rows
from torch_semiparam.data.files.source import FrameSource
from torch_semiparam.data.prepare import Spec, prepare


def people(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame(
        {
            "y": (x + rng.logistic(size=n) > 0).astype(int),
            "x": x,
            "z": rng.normal(size=n),
            "inc": rng.lognormal(size=n),
            "d": rng.integers(2, size=n),
            "g": rng.choice(["b", "a", "c"], n),
            "h": rng.choice([30, 4, 100, 7], n),
            "w": rng.uniform(1, 2, n),
            "firm": rng.integers(50, size=n),
        }
    )


def make(formula, data, **options):
    return prepare(Spec(formula, **options), data)


def everything(table):
    return table.rows.take(torch.arange(len(table.rows)))


def expanded(design):
    """The design with its dummies written out."""
    dummies = np.zeros((len(design), design.levels + 1))
    for term in range(0 if design.codes is None else design.codes.shape[1]):
        values = 1.0 if design.values is None else design.values[:, term].numpy()
        dummies[np.arange(len(design)), design.codes[:, term].numpy()] += values
    return np.column_stack([design.dense.numpy(), dummies[:, :-1]])


def matrix(table):
    return pd.DataFrame(expanded(everything(table).x), columns=table.encoding.names)


class Streamed(FrameSource):
    """A frame that claims to be too large to load, and comes in small chunks."""

    def __init__(self, frame):
        super().__init__(frame)
        self.large = True

    def chunks(self, columns, rows=0):
        return super().chunks(columns, 97)


class ThreadGroup(Group):
    def __init__(self, rank, slots, barrier):
        self.rank, self.size, self._slots, self._barrier = rank, len(slots), slots, barrier

    def gather(self, local):
        self._slots[self.rank] = pickle.dumps(local)
        self._barrier.wait()
        gathered = [pickle.loads(slot) for slot in self._slots]
        self._barrier.wait()
        return gathered

    def total(self, local):
        return sum(self.gather(local))


def on_ranks(size, work):
    """The future of ``work(group)`` on each rank; a rank left waiting fails after a while."""
    slots, barrier = [None] * size, threading.Barrier(size, timeout=10)
    # Python 3.11 computes a cached property under one lock for all instances.
    unlocked = mock.patch.object(Rows.count, "lock", nullcontext(), create=True)
    probe = mock.patch.object(Rows.probe, "lock", nullcontext(), create=True)
    with unlocked, probe, ThreadPoolExecutor(size) as pool:
        return [pool.submit(work, ThreadGroup(rank, slots, barrier)) for rank in range(size)]
