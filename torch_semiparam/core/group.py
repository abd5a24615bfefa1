"""The processes that share one table."""

from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Group:
    """One process alone. Every rank must call a group's methods in the same order."""

    rank = 0
    size = 1

    def total(self, local: Tensor) -> Tensor:
        """The sum of ``local`` over the ranks."""
        return local

    def gather(self, local: T) -> list[T]:
        """Every rank's picklable ``local``, in the order of the ranks."""
        return [local]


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
