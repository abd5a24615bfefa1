"""The head inside a user's own LightningModule: finding what it is fed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from torch_semiparam.core.rows import Rows, on_device
from torch_semiparam.core.tensors import as_batch
from torch_semiparam.errors import DataError
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.loader import TableBatch, rows_of_loader

NO_ERRORS = (
    "there are no standard errors, because they are not valid for features learned on the same "
    "rows. Freeze the encoder, and call fit_arrays on its outputs for held-out rows"
)
_REMEDY = (
    "give your LightningModule a method head_batch(self, batch) that returns the head's "
    "(features, y) or (features, y, weights)"
)


def require_head_batch(module: LightningModule, optimizer: KMBGD) -> None:
    """Refuse now, rather than after training, a module whose batches cannot be the head's."""
    if optimizer.rows is not None or hasattr(module, "head_batch"):
        return
    head = optimizer.head
    if head.learned_features or any(p is not head.beta for p in module.parameters()):
        raise ValueError(f"SubsampleCovariance needs the head's inputs for all rows; {_REMEDY}")


def check_batch(module: LightningModule, optimizer: KMBGD, batch: Any) -> None:
    """Raise DataError now if `training_rows` would not be able to read batches like this."""
    if optimizer.rows is not None:
        return
    converts = hasattr(module, "head_batch")
    if isinstance(batch, TableBatch) and not converts:
        return
    try:
        with _evaluating(module):
            as_batch(module.head_batch(batch) if converts else batch, optimizer.head.n_features)  # type: ignore[operator]
    except DataError as error:
        remedy = "see what head_batch returns" if converts else _REMEDY
        raise DataError(f"SubsampleCovariance cannot read the batches: {error}; {remedy}") from None


def training_rows(trainer: Trainer, module: LightningModule, optimizer: KMBGD) -> Rows:
    """Return the head's inputs and outcomes for every training row."""
    if optimizer.rows is not None:
        return optimizer.rows

    with _evaluating(module):
        convert = getattr(module, "head_batch", None)
        rows = rows_of_loader(trainer, optimizer.group, optimizer.head.n_features, convert)
    return on_device(rows, optimizer.head.beta.device)


@contextmanager
def _evaluating(module: LightningModule) -> Iterator[None]:
    """Run in eval mode with no gradients, and then give each part its own mode back."""
    modes = {part: part.training for part in module.modules()}
    try:
        module.eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode
