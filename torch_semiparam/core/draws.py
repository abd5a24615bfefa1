"""Random rows that depend on a key alone, so that a resumed run needs no generator state."""

import hashlib

import torch
from torch import Tensor

from torch_semiparam.core.rows import MemoryRows, Rows


def positions(rows: Rows, size: int, key: tuple[int, ...]) -> Tensor:
    """Draw this shard's share of ``size`` row numbers, with replacement."""
    digest = hashlib.blake2b(repr((*map(int, key), rows.group.rank)).encode(), digest_size=7)
    generator = torch.Generator().manual_seed(int.from_bytes(digest.digest()))
    share = max(1, round(size * len(rows) / rows.count))
    return torch.randint(len(rows), (share,), generator=generator)


def draw(rows: Rows, size: int, key: tuple[int, ...]) -> Rows:
    return MemoryRows(rows.take(positions(rows, size, key)), rows.group)
