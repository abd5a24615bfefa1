"""The processes that share one table."""

from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Group:
    """One process alone. Every rank must call a group's methods in the same order."""

    rank = 0
    size = 1

    def total(self, local: Tensor) -> Tensor:
        """Sum ``local`` over the ranks."""
        return local

    def gather(self, local: T) -> list[T]:
        """Collect every rank's picklable ``local``, in the order of the ranks."""
        return [local]

    def concatenate(self, local: Tensor) -> Tensor:
        """Join every rank's ``local`` along the first axis."""
        return local if self.size == 1 else torch.cat(self.gather(local.cpu())).to(local.device)


class DistributedGroup(Group):
    """The ranks of torch's default process group."""

    def __init__(self) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()

    def total(self, local: Tensor) -> Tensor:
        device = "cuda" if dist.get_backend() == "nccl" else local.device
        pooled = local.to(device, copy=True).contiguous()
        dist.all_reduce(pooled)
        return pooled.to(local.device)

    def gather(self, local: T) -> list[T]:
        gathered = [local] * self.size
        dist.all_gather_object(gathered, local)
        return gathered


ALONE = Group()


def current_group() -> Group:
    """Return torch's default process group if it has several ranks, or else `ALONE`."""
    several = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    return DistributedGroup() if several else ALONE
