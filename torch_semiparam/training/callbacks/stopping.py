"""When to stop."""

import math
from typing import Any, ClassVar

from lightning.pytorch import Trainer
from torch import Tensor

from torch_semiparam.errors import DataError
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.callbacks import window
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.callbacks.burn_in import is_burnt_in
from torch_semiparam.training.parts import iterate

_PAPER_WINDOW, _PAPER_TOLERANCE = 10_000, 0.001
_MARGIN = 0.99  # of a wanted standard error, since the running ones are about 1% off


class StableMeanStopping(StepCallback):
    """Stops training once the mean of the iterates has settled.

    With anchors and no ``window``, that is when an anchor lies within ``tolerance`` standard errors
    of the root (0.02 by default). Otherwise it is the paper's rule: the means of two windows of
    iterates after burn-in, ``gap`` steps apart, differ by less than ``tolerance`` in every
    coefficient, in the user's units (by default 0.001, with windows of 10,000).

    In one pass it is when every standard error is under ``tolerance``, in the user's units. With no
    tolerance the whole stream is read.

    Attributes:
        distance: what was last compared with the tolerance.
        satisfied: whether the rule has been met.
    """

    INITIAL: ClassVar[dict[str, Any]] = {
        "count": 0,
        "totals": None,
        "distance": math.inf,
        "satisfied": False,
    }
    count: int
    totals: Tensor | None
    distance: float
    satisfied: bool

    def __init__(
        self, tolerance: float | None = None, *, window: int | None = None, gap: int = 1000
    ) -> None:
        super().__init__()
        too_short = gap < 1 or (window is not None and window < 1)
        if too_short or (tolerance is not None and not tolerance > 0):
            raise ValueError("tolerance must be positive, and window and gap at least 1")
        self.tolerance, self.window, self.gap = tolerance, window, gap

    def before_updates(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if optimizer.report.one_pass:
            if self.window is not None:
                raise ValueError("in one pass, stop by a tolerance alone; leave out the window")
            self.satisfied &= self.distance < (self.tolerance or 0)  # it may now ask for more
        if self.window is None and optimizer.anchored:
            optimizer.stop_within(self.tolerance or optimizer.tolerance)
            self.satisfied &= optimizer.converged  # a resumed run may ask for more
        trainer.should_stop |= self.satisfied  # resumed from the end of a run

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        burnt_in = is_burnt_in(trainer, optimizer)
        if optimizer.report.one_pass:
            self.distance = optimizer.report.distance
            self.satisfied = burnt_in and self._is_precise(optimizer)
        elif optimizer.anchored and self.window is None:
            self.distance = optimizer.distance
            self.satisfied = burnt_in and optimizer.converged
        elif burnt_in:
            length = self.window or _PAPER_WINDOW
            self.totals = window.push(
                self.totals, self.count, iterate(optimizer), length + self.gap
            )
            self.count += 1
            if self.count >= length + self.gap:
                recent = window.mean(self.totals, self.count, length)
                earlier = window.mean(self.totals, self.count - self.gap, length)
                self.distance = max((recent - earlier).abs().tolist(), default=0.0)
                self.satisfied = self.distance < (self.tolerance or _PAPER_TOLERANCE)
        trainer.should_stop |= self.satisfied or optimizer.failure is not None

    def _is_precise(self, optimizer: KMBGD) -> bool:
        """Whether one pass has reached the tolerance, by a fit to all of its rows so far."""
        wanted = _MARGIN * (self.tolerance or 0)
        # A fit is dear, so it waits for a second margin, within which it is likely to agree.
        if not self.distance < _MARGIN * wanted:
            return False
        if optimizer.report.clusters:
            raise DataError(
                "one pass knows clustered errors only at its end, so it cannot stop at a "
                "tolerance; leave that out"
            )
        optimizer.flush()
        self.distance = optimizer.report.distance
        return self.distance < wanted
