"""When a loop over rows is compiled. The loops are in `loops`, and each has a twin in torch."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.design import Design

# Loading the compiler and its cache takes about half a second, once, so small tables do without.
FEWEST_ROWS = 100_000


def loops_for(count: int, like: Tensor) -> Any:
    """The module `loops`, if it suits a table of ``count`` rows that are held ``like`` this."""
    return _loops() if count >= FEWEST_ROWS and like.is_cpu and not like.requires_grad else None


@cache
def _loops() -> Any:
    try:
        return import_module("torch_semiparam.core.loops")
    except (ImportError, RuntimeError):  # no numba for this platform, or nowhere to keep a cache
        return None


def arrays(x: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of its dense columns, codes and values, with no columns for what it lacks."""
    codes = torch.empty(len(x), 0, dtype=torch.int64) if x.codes is None else x.codes
    values = x.dense[:, :0] if x.values is None else x.values
    return x.dense.numpy(), codes.numpy(), values.numpy()


def vector(values: Tensor | None) -> np.ndarray:
    """A contiguous array; an empty one for None."""
    return np.empty(0) if values is None else values.contiguous().numpy()
