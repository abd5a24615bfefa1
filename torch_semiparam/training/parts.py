"""Finding the head, its optimizer and sibling callbacks in a Trainer."""

from typing import TypeVar

from lightning.pytorch import Callback, Trainer
from torch import Tensor

from torch_semiparam.core.group import ALONE, Group, current_group
from torch_semiparam.optim.kmbgd import KMBGD
from torch_semiparam.training.checkpoints import write_safely

C = TypeVar("C", bound=Callback)


def find_optimizer(trainer: Trainer) -> KMBGD:
    """Return the Trainer's one `KMBGD`, or raise ValueError."""
    found = [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, KMBGD)]
    if len(found) != 1:
        raise ValueError(
            f"these callbacks need exactly one KMBGD optimizer, but found {len(found)}; return "
            "KMBGD(head) from configure_optimizers, beside any others"
        )
    return found[0]


def learns_features(trainer: Trainer) -> bool:
    """Whether the head's inputs move in training, so that there is no one root to converge to."""
    head = find_optimizer(trainer).head
    groups = (group for optimizer in trainer.optimizers for group in optimizer.param_groups)
    others = (p for group in groups for p in group["params"] if p is not head.beta)
    return head.learned_features or any(p.requires_grad for p in others)


def find_callback(trainer: Trainer, kind: type[C]) -> C | None:
    return next((c for c in trainer.callbacks if isinstance(c, kind)), None)  # type: ignore[attr-defined]


def iterate(optimizer: KMBGD) -> Tensor:
    """Return a copy of the free coefficients, as float64 on the CPU."""
    return optimizer.head.beta.detach().cpu().double().clone()


def group_of(trainer: Trainer | None) -> Group:
    """Return the Trainer's processes. One device inside a distributed job is not a rank of it."""
    return current_group() if trainer is not None and trainer.world_size > 1 else ALONE


def begin_run(trainer: Trainer) -> None:
    """Give the optimizer its process group, and the Trainer a safe writer of checkpoints."""
    optimizer = find_optimizer(trainer)
    optimizer.join(group_of(trainer))
    write_safely(trainer)
    if optimizer.online:
        optimizer.online.replays.begin_pass()


def end_pass(trainer: Trainer) -> None:
    """In one pass, end the run with its first epoch: a row counts once."""
    optimizer = find_optimizer(trainer)
    if optimizer.report.one_pass:
        optimizer.flush(warn=False)
        trainer.should_stop = True
        trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
