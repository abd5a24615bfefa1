"""The averaged estimator, AKMBGD."""

from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.optim.online import Iterate
from torch_semiparam.training.callbacks import window
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.callbacks.burn_in import is_burnt_in
from torch_semiparam.training.parts import find_optimizer, iterate, learns_features


class PolyakAveraging(StepCallback):
    """Keeps the mean of the iterates after burn-in, and puts it in the head when training ends.

    ``β̄ = (1/T) Σ_t β_{k* + t}``, after k* steps of burn-in: equation (11) of Yao (2023).

    With anchors the mean starts anew at each one, because the control variate leaves earlier
    iterates strictly further from the root. In one pass each iterate is weighted by its rows, and
    the head holds the mean during validation too. If training ends in burn-in, the last iterate
    stays. It also stays under an encoder in training, whose last features match no earlier iterate.

    Args:
        window: average only the last so many iterates; the paper's stopping rule takes ``T + gap``.

    Attributes:
        count: the iterates in the mean.
    """

    INITIAL: ClassVar[dict[str, Any]] = {
        "count": 0,
        "totals": None,
        "replaced": None,
        "pooled": None,
        "pooling": None,
    }
    count: int
    totals: Tensor | None
    replaced: Tensor | None
    # In one pass, [rows, weight, *weighted iterates]: of the closed pools, and of the one in hand.
    pooled: Tensor | None
    pooling: Tensor | None

    def __init__(self, window: int | None = None) -> None:
        super().__init__()
        if window is not None and window < 1:
            raise ValueError(f"window must be at least 1, not {window}")
        self.window = window

    @property
    def _weighted(self) -> Tensor | None:
        parts = [part for part in (self.pooled, self.pooling) if part is not None and part[1] > 0]
        return torch.stack(parts).sum(0) if parts else None

    @property
    def total_rows(self) -> int:
        """In one pass, the rows behind the mean."""
        return 0 if (sums := self._weighted) is None else round(float(sums[0]))

    @property
    def total_weight(self) -> float:
        return 0.0 if (sums := self._weighted) is None else float(sums[1])

    @property
    def average(self) -> Tensor | None:
        """The mean so far, or None during burn-in."""
        if (sums := self._weighted) is not None:
            return sums[2:] / sums[1]
        if self.totals is None:
            return None
        if self.window is None:
            return self.totals / self.count
        return window.mean(self.totals, self.count, min(self.count, self.window))

    @torch.no_grad()
    def before_updates(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if optimizer.online and self.window is not None:
            raise ValueError("in one pass every row is in the mean; leave out the averaging window")
        if self.replaced is not None:  # a run that ended is being continued
            optimizer.head.beta.copy_(self.replaced)
            self.replaced = None

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if optimizer.just_anchored:
            self.count, self.totals = 0, None
        if not is_burnt_in(trainer, optimizer):
            return
        beta = iterate(optimizer)
        if optimizer.online:
            self._weigh(beta, optimizer.online.last)
            return
        if self.window is not None:
            self.totals = window.push(self.totals, self.count, beta, self.window)
        else:
            self.totals = beta if self.totals is None else self.totals + beta
        self.count += 1

    def _weigh(self, beta: Tensor, made: Iterate | None) -> None:
        if made is None:
            return
        sums = torch.cat([beta.new_tensor([made.rows, made.weight]), made.weight * beta])
        if made.closes:
            self.pooled, self.pooling = sums if self.pooled is None else self.pooled + sums, None
            self.count += made.weight > 0
        else:
            self.pooling = sums if self.pooling is None else self.pooling + sums

    @torch.no_grad()
    def put_in_head(self, trainer: Trainer) -> None:
        """Replace the last iterate by the mean. It may be asked for more than once."""
        self.catch_up(trainer)
        optimizer, average = find_optimizer(trainer), self.average
        if optimizer.online:  # its steps start from its own mean, not from the head
            average = (
                optimizer.average if average is None and not optimizer.online.sums else average
            )
        elif self.replaced is not None or learns_features(trainer):
            return
        if average is None:
            return
        self.replaced = None if optimizer.online else iterate(optimizer)
        if not torch.equal(average.to(optimizer.head.beta), optimizer.head.beta):
            optimizer.head.beta.copy_(average)
            optimizer.head.forget_inference()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and find_optimizer(trainer).online:
            self.put_in_head(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.put_in_head(trainer)
