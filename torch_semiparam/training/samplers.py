"""Which rows of its dataset a user's DataLoader stands for, whatever its sampler does."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sized
from itertools import islice
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch.utils import data
from torch.utils.data import DataLoader, DistributedSampler

from torch_semiparam.core.group import Group


def _keys(loader: DataLoader) -> Any:
    """Return the sampler that the loader iterates over."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def is_indexed(loader: Any) -> bool:
    """Whether the loader picks from a dataset by a sampler that ends."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, data.IterableDataset):
        return False
    sampler = getattr(_keys(loader), "sampler", _keys(loader))
    return isinstance(sampler, Sized) and isinstance(loader.dataset, Sized)


def picks_rows(loader: DataLoader) -> bool:
    """Whether an item of the dataset is one row, and not a whole minibatch."""
    return loader.batch_sampler is not None or isinstance(loader.sampler, data.BatchSampler)


def one_epoch(loader: DataLoader, limit: int | None = None) -> list[np.ndarray]:
    """Return the positions in each minibatch."""
    return [np.asarray(keys, np.int64).reshape(-1) for keys in islice(_keys(loader), limit)]


def support(loader: DataLoader) -> np.ndarray | None:
    """Return every position that some epoch may give, if the sampler is of a known kind."""
    sampler = _keys(loader)
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    if isinstance(sampler, DistributedSampler):
        # Lightning shards a user's sampler by putting it in the place of a dataset.
        if not hasattr(sampler.dataset, "_sampler"):
            own_kind = type(sampler) is DistributedSampler
            return np.arange(len(sampler.dataset)) if own_kind else None  # type: ignore[arg-type]
        sampler = sampler.dataset._sampler
    if type(sampler) is data.RandomSampler or type(sampler) is data.SequentialSampler:
        return np.arange(len(sampler.data_source))
    if type(sampler) is data.WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.numpy() > 0)
    if type(sampler) is data.SubsetRandomSampler:
        return np.unique(np.asarray(sampler.indices))
    return None if isinstance(sampler, data.BatchSampler) else _listed(loader, sampler)


def _listed(loader: DataLoader, sampler: Any) -> np.ndarray | None:
    """Return all positions of a user's own sampler of rows, even those that are dropped last."""
    if sampler is _keys(loader):
        return None
    return np.unique(np.hstack([np.asarray(key, np.int64) for key in sampler]))


def identity(loader: DataLoader, length: int) -> str:
    """Return a digest of the first and last of ``length`` items, to know a dataset again."""
    digest = hashlib.blake2b(digest_size=8)

    def add(part: Any) -> None:
        digest.update(repr(part.tolist() if hasattr(part, "tolist") else part).encode())

    for position in (0, length - 1):
        item = loader.dataset[position]
        apply_to_collection(item, (torch.Tensor, np.ndarray, np.generic, int, float, str), add)
    return digest.hexdigest()


def shares_dataset(loader: DataLoader, group: Group, split: bool = False) -> bool:
    """Whether several processes hold one dataset. ``split``: the Trainer takes it that they do."""
    if group.size == 1:
        return False
    length, sampler = len(loader.dataset), _keys(loader)  # type: ignore[arg-type]
    split |= isinstance(getattr(sampler, "sampler", sampler), DistributedSampler)
    return len(set(group.gather((length, None if split else identity(loader, length))))) == 1


class _Keys:
    def __init__(self, batches: list[np.ndarray], of_rows: bool) -> None:
        self.batches, self.of_rows = batches, of_rows

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Any]:
        return (keys.tolist() if self.of_rows else int(keys[0]) for keys in self.batches)


def reloaded(loader: DataLoader, batches: list[np.ndarray]) -> DataLoader:
    """Return a loader like this one, which gives these minibatches."""
    keys = _Keys(batches, picks_rows(loader))
    picking: dict[str, Any] = {"batch_sampler": keys}
    if loader.batch_sampler is None:
        picking = {"sampler": keys, "batch_size": None}
    same = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn")
    same += ("multiprocessing_context", "prefetch_factor")  # type: ignore[assignment]
    # Its own generator, or iterating would draw from the caller's random state.
    generator = torch.Generator().manual_seed(torch.initial_seed())
    settings = {name: getattr(loader, name) for name in same}
    return DataLoader(loader.dataset, generator=generator, **picking, **settings)


def in_batches(positions: np.ndarray, size: int) -> list[np.ndarray]:
    return [positions[start : start + size] for start in range(0, len(positions), size)]


def each_once(loader: DataLoader, group: Group, limit: int | None, least: int) -> DataLoader:
    """Return a loader of this process's share of the rows, none repeated, padded or dropped.

    Args:
        limit: only the rows of an epoch's first so many minibatches.
        least: rows to read at a time, if the loader takes fewer.
    """
    positions = support(loader) if limit is None else None
    size = loader.batch_size or getattr(_keys(loader), "batch_size", None)
    if positions is None or size is None:
        epoch = one_epoch(loader, limit)
        size = max(map(len, epoch), default=1)
        if positions is None:
            positions = np.unique(np.concatenate([np.empty(0, np.int64), *epoch]))
    if shares_dataset(loader, group):
        positions = np.unique(np.concatenate(group.gather(positions)))[group.rank :: group.size]
    return reloaded(loader, in_batches(positions, max(size, least) if picks_rows(loader) else 1))


def one_pass(loader: DataLoader, group: Group, shared: bool, seen: np.ndarray) -> list[np.ndarray]:
    """Return this process's minibatches of an epoch, less rows that repeat or were ``seen``."""
    epoch = one_epoch(loader)
    if not epoch:
        return []
    order, size = np.concatenate(epoch), max(map(len, epoch))
    if shared:
        orders = group.gather(order)
        places = np.concatenate([np.arange(len(own)) for own in orders])
        order = np.concatenate(orders)[places.argsort(kind="stable")]
    first = np.full(len(seen), len(order))
    np.minimum.at(first, order, np.arange(len(order)))
    once = order[first[order] == np.arange(len(order))]
    if len(once) == len(order) and not shared and not seen.any():
        return epoch
    drawn = len(np.unique(np.concatenate(epoch))) < sum(map(len, epoch))
    if any(group.gather(drawn) if shared else [drawn]):
        # Draws with replacement bring the likeliest rows first, and miss others by chance.
        rows = support(loader)
        rows = rows if rows is not None and len(rows) <= len(order) else once
        once = np.random.default_rng(0).permutation(np.union1d(rows, once))
    once = once[~seen[once]]
    return in_batches(once[group.rank :: group.size] if shared else once, size)
