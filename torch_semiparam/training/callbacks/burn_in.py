"""The end of burn-in."""

from typing import Any, ClassVar

from lightning.pytorch import Trainer

from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.callbacks.base import StepCallback
from torch_semiparam.training.parts import find_callback

_PRECONDITIONED_STEPS, _PAPER_STEPS = 100, 2000  # where the update cannot tell when burn-in ends


class BurnIn(StepCallback):
    """Holds off averaging and stopping while the start is still being forgotten.

    Args:
        steps: the length of burn-in. By default it lasts until an anchor lies within one standard
            error of the root; with no anchors, 100 steps, or the paper's 2,000 if there is no
            preconditioner either. In one pass it lasts until 16,384 rows have been solved, and
            however long it is, its rows count in the estimate.

    Attributes:
        ended_at: the number of updates in burn-in, or None while it lasts.
    """

    INITIAL: ClassVar[dict[str, Any]] = {"ended_at": None}
    ended_at: int | None

    def __init__(self, steps: int | None = None) -> None:
        super().__init__()
        if steps is not None and steps < 0:
            raise ValueError(f"steps must not be negative, not {steps}")
        self.steps = steps

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        if self.ended_at is not None:
            return
        if self.steps is None and (burnt_in := optimizer.report.burnt_in) is not None:
            self.ended_at = optimizer.steps - 1 if burnt_in else None  # that step already counts
            return
        usual = _PRECONDITIONED_STEPS if optimizer.solver.precondition else _PAPER_STEPS
        length = usual if self.steps is None else self.steps
        self.ended_at = length if optimizer.steps >= length else None


def is_burnt_in(trainer: Trainer, optimizer: KMBGD) -> bool:
    """Whether the last update came after burn-in. With no `BurnIn`, every update does."""
    burn_in = find_callback(trainer, BurnIn)
    if burn_in is None:
        return True
    burn_in.catch_up(trainer)
    return burn_in.ended_at is not None and optimizer.steps > burn_in.ended_at
