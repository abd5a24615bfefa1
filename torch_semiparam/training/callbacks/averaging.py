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

    In one pass the mean is the one that the optimizer's steps keep: each iterate is weighted by
    its rows, those of burn-in included. The head then holds it during validation too.

    Args:
        window: average only the last so many iterates; the paper's stopping rule takes ``T + gap``.

    Attributes:
        count: the iterates in the mean.
    """

    INITIAL: ClassVar[dict[str, Any]] = {"count": 0, "totals": None, "replaced": None}
    count: int
    totals: Tensor | None
    replaced: Tensor | None  # the last iterate, while the mean is in the head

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

    @torch.no_grad()
    def before_updates(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if optimizer.report.one_pass and self.window is not None:
            raise ValueError("in one pass every row is in the mean; leave out the averaging window")
        if self.replaced is not None:  # a run that ended is being continued
            optimizer.head.beta.copy_(self.replaced)
            self.replaced = None

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        report = optimizer.report
        if report.restart:
            self.count, self.totals = 0, None
        if not is_burnt_in(trainer, optimizer):
            return
        if report.mean is not None:
            self._adopt(report.mean, report.averaged)
            return
        beta = iterate(optimizer)
        if self.window is not None:
            self.totals = window.push(self.totals, self.count, beta, self.window)
        else:
            self.totals = beta if self.totals is None else self.totals + beta
        self.count += 1

    def _adopt(self, mean: Tensor, count: int) -> None:
        """Take over the mean that the update keeps."""
        self.count, self.totals = count, count * mean.cpu()

    @torch.no_grad()
    def put_in_head(self, trainer: Trainer) -> None:
        """Replace the last iterate by the mean. It may be asked for more than once."""
        self.catch_up(trainer)
        optimizer = find_optimizer(trainer)
        head, report, average = optimizer.head, optimizer.report, self.average
        if report.coefficients is not None:  # no step starts from the head, so nothing is kept
            head.sign.copy_(report.coefficients[:1])
            average = report.coefficients[1:]
            self._adopt(average, report.averaged)
        elif average is None or self.replaced is not None or learns_features(trainer):
            return
        else:
            self.replaced = iterate(optimizer)
        if not torch.equal(average.to(head.beta), head.beta):
            head.beta.copy_(average)
            head.forget_inference()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and find_optimizer(trainer).report.one_pass:
            self.put_in_head(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.put_in_head(trainer)
