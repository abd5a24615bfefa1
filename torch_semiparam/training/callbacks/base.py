"""The base of the callbacks that follow the optimizer's steps."""

from typing import Any, ClassVar

from lightning.pytorch import Callback, LightningModule, Trainer

from torch_semiparam.formats import plain
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.parts import begin_run, end_pass, find_optimizer


class StepCallback(Callback):
    """Follows `KMBGD`'s updates. The attributes named in ``INITIAL`` are its checkpointed state."""

    INITIAL: ClassVar[dict[str, Any]] = {}

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self.load_state_dict({"seen": 0, **self.INITIAL})

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":  # a checkpoint is loaded after this; an earlier fit must leave nothing
            self._reset()

    def state_dict(self) -> dict[str, Any]:
        return plain({name: getattr(self, name) for name in ("seen", *self.INITIAL)})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seen: int
        for name in state_dict.keys() & {"seen", *self.INITIAL}:
            setattr(self, name, state_dict[name])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        begin_run(trainer)
        self.before_updates(trainer, find_optimizer(trainer))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        end_pass(trainer)
        self.catch_up(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.catch_up(trainer)

    def catch_up(self, trainer: Trainer) -> None:
        """Process the last update, once. Callbacks call it on each other, so any order works."""
        optimizer = find_optimizer(trainer)
        if optimizer.steps > self.seen:
            self.seen = optimizer.steps
            self.after_update(trainer, optimizer)

    def before_updates(self, trainer: Trainer, optimizer: KMBGD) -> None:
        """Called when a run starts or resumes."""

    def after_update(self, trainer: Trainer, optimizer: KMBGD) -> None:
        raise NotImplementedError
