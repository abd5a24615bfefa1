"""Simulated tables, and short ways to fit them."""

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer

import torch_semiparam as tsp

PAPER = "y ~ " + " + ".join(f"x{j}" for j in range(10))
TRUTH = np.array([1.0, 0.5, -1.0])


def fit(formula, data, **options):
    return tsp.fit(formula, data, progress=False, **options)


def fit_paper(data, **options):
    return fit(PAPER, data, normalize="x0", **options)


def small(n, seed=0):
    """Three normal columns with coefficients TRUTH, and a binary outcome with t(3) errors."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, 3))
    return torch.from_numpy(x), torch.from_numpy(1.0 * (x @ TRUTH > random.standard_t(3, n)))


def grouped(n, levels=8, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "c"])
    group = random.integers(0, levels, n)
    index = frame.to_numpy() @ TRUTH + np.linspace(-1, 1, levels)[group]
    return frame.assign(g=[f"g{k}" for k in group], y=1 * (index > random.standard_t(3, n)))


def gap(result, other):
    """The largest difference in a coefficient, in standard errors."""
    params = other.params if hasattr(other, "params") else pd.Series(other)
    differences = ((result.params - params) / result.std_errors).dropna().abs()
    assert len(differences) >= min(len(params), len(result.params)) - 1
    return differences.max()


def callbacks():
    return [
        tsp.BurnIn(),
        tsp.PolyakAveraging(),
        tsp.StableMeanStopping(),
        tsp.SubsampleCovariance(),
    ]


def trainer(**arguments):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    quiet |= {"enable_model_summary": False, "accelerator": "cpu", "max_epochs": -1}
    return Trainer(**{"callbacks": callbacks(), "max_steps": 500, **quiet, **arguments})
