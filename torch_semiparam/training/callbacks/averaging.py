"""The averaged estimator, AKMBGD."""

from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.callbacks import window
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.callbacks.burn_in import is_burnt_in
from torch_semiparam.training.parts import find_optimizer, iterate, learns_features


class PolyakAveraging(StepCallback):
    """Keeps the mean of the iterates after burn-in, and puts it in the head when training ends.

    ``β̄ = (1/T) Σ_t β_{k* + t}``, after k* steps of burn-in: equation (11) of Yao (2023).

    With anchors the mean starts anew at each one, because the control variate leaves earlier
    iterates strictly further from the root. If training ends in burn-in, the last iterate stays.
    It also stays under an encoder in training, whose last features match no earlier iterate.

    Args:
        window: average only the last so many iterates; the paper's stopping rule takes ``T + gap``.
    """

    INITIAL: ClassVar[dict[str, Any]] = {"count": 0, "totals": None, "replaced": None}
    count: int
    totals: Tensor | None
    replaced: Tensor | None

    def __init__(self, window: int | None = None) -> None:
        super().__init__()
        if window is not None and window < 1:
            raise ValueError(f"window must be at least 1, not {window}")
        self.window = window

    @property
    def average(self) -> Tensor | None:
        """The mean so far, or None during burn-in."""
        if self.totals is None:
            return None
        if self.window is None:
            return self.totals / self.count
        return window.mean(self.totals, self.count, min(self.count, self.window))

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if optimizer.just_anchored:
            self.count, self.totals = 0, None
        if not is_burnt_in(trainer, optimizer):
            return
        beta = iterate(optimizer)
        if self.window is not None:
            self.totals = window.push(self.totals, self.count, beta, self.window)
        else:
            self.totals = beta if self.totals is None else self.totals + beta
        self.count += 1

    @torch.no_grad()
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.replaced is not None:  # a run that ended is being continued
            find_optimizer(trainer).head.beta.copy_(self.replaced)
            self.replaced = None

    @torch.no_grad()
    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizer, average = find_optimizer(trainer), self.average
        if average is not None and self.replaced is None and not learns_features(trainer):
            self.replaced = iterate(optimizer)
            optimizer.head.beta.copy_(average)
            optimizer.head.forget_inference()
