"""Short vectors as NumPy arrays.

Work on a few thousand nodes is thousands of small operations, and NumPy starts one in a third of
torch's time. It is done on the CPU, whichever device holds the rows.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a Tensor or an ndarray, in code that serves both

# Multiplications in a matrix product, up to which NumPy's BLAS wakes no threads. They would go on
# spinning for a tenth of a second, on the cores that the loops over rows need.
SMALL_PRODUCT = 1 << 18

# A decorator: as in torch, an overflow or 0 / 0 gives its IEEE result and no warning.
silent = np.errstate(all="ignore")


def host(tensor: Tensor) -> np.ndarray:
    """Return a tensor as a NumPy array: a view if it is on the CPU, and otherwise a copy."""
    return (
        tensor.numpy() if tensor.is_cpu and not tensor.requires_grad else tensor.numpy(force=True)
    )


def beside(array: np.ndarray, other: Tensor) -> Tensor:
    """Copy ``array`` to a tensor on the device of ``other``."""
    return aligned(array) if other.is_cpu else torch.from_numpy(array).to(other.device)


def aligned(array: np.ndarray) -> Tensor:
    """Copy an array to a tensor that starts on a cache line, so that BLAS rounds alike."""
    return torch.from_numpy(array).clone()


def library(array: Array) -> Any:
    """Return the module, torch or NumPy, whose functions take ``array``."""
    return torch if isinstance(array, Tensor) else np


def weighted_products(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Compute ``columns diag(weight) columnsᵀ``, for ``columns`` of shape ``(K, n)``."""
    (size, count), weighted = columns.shape, columns * weight
    strip = max(1, SMALL_PRODUCT // size**2)
    if count <= strip:
        return weighted @ columns.T
    whole = count // strip * strip
    left, right = (
        a[:, :whole].reshape(size, -1, strip).swapaxes(0, 1) for a in (weighted, columns)
    )
    return (left @ right.mT).sum(0) + weighted[:, whole:] @ columns[:, whole:].T


def is_plain(tensor: Tensor) -> bool:
    """Return whether a tensor is on the CPU, with no autograd or compiler tracing it."""
    traced = torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
    dual = torch.autograd.forward_ad._current_level >= 0
    return tensor.is_cpu and not (tensor.requires_grad or traced or dual)
