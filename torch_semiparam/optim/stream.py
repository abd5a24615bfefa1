"""Checks on a stream's minibatches: rows that come again, and clusters that come back."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.core.tensors import Data, as_batch
from torch_semiparam.errors import DataError

_RECENT = 256  # minibatches; workers and processes that share a stream repeat one within fewer
_FEWEST_VALUES = 4  # of the normalised column, without which two minibatches may agree by chance
_SKETCH = 4096  # distinct rows, which give the share of repeats to about a percent
_GOLDEN = -0x61C8864680B583EB  # 2⁶⁴ over the golden ratio, as int64: Knuth's multiplicative hash
_MOST_WATCHED = 1 << 19  # clusters whose labels are remembered: 4 MB


@dataclass
class Replays:
    """Leaves out minibatches that have been seen, so that their rows count once.

    Attributes:
        recent: the digests of the last minibatches.
        passes: by the digest of its first minibatch, the rows that each pass has given.
        current: the pass in hand, or None before its first minibatch.
        ahead: the rows of it that are still to come again.
        skipped: all rows that were left out.
    """

    recent: list[int] = field(default_factory=list)
    passes: dict[int, int] = field(default_factory=dict)
    current: int | None = None
    ahead: int = 0
    skipped: int = 0

    def begin_pass(self) -> None:
        """Note that a loader starts again, so that it may give its earlier rows once more."""
        self.recent, self.current, self.ahead = [], None, 0

    def unseen(self, batch: Batch) -> Batch:
        """Return the rows of ``batch`` that have not been counted yet."""
        digest, distinctive = _digest(batch)
        # A stream's short last minibatch is a repeat only if those before it were.
        if digest in (self.recent if distinctive else self.recent[-1:] if self.skipped else ()):
            self.skipped += len(batch)
            return batch[:0]
        self.recent = [*self.recent[1 - _RECENT :], digest]
        if distinctive and not self.ahead and (self.current is None or digest in self.passes):
            self.current, self.ahead = digest, self.passes.setdefault(digest, 0)
        old = min(self.ahead, len(batch))
        self.ahead, self.skipped = self.ahead - old, self.skipped + old
        if self.current is not None:
            self.passes[self.current] += len(batch) - old
        return batch[old:] if old else batch


def _digest(batch: Batch) -> tuple[int, bool]:
    """Return a hash of the rows, and whether they vary enough for it to identify them."""
    top, spread = batch[:32], batch[:: 1 + len(batch) // _SKETCH]
    distinctive = len(set(top.x.dense[:, 0].tolist())) >= _FEWEST_VALUES
    sums = torch.stack([spread.y.sum(), spread.x.dense[:, 0].sum()]).float()
    parts = [p for p in (top.x.dense, top.x.codes, top.y, sums) if p is not None]
    content = b"".join(part.cpu().numpy().tobytes() for part in parts)
    return int.from_bytes(hashlib.blake2b(content, digest_size=7).digest()), distinctive


@dataclass
class Repeats:
    """Counts single rows that come again, on a sample that takes every copy of a row or none.

    The sample is the rows whose normalised covariate hashes into the lowest ``share_kept``, which
    falls as they gather: Wegman's adaptive sampling (Flajolet, 1990).

    Attributes:
        rows: ``(2, m)``, the hashes of each distinct row's normalised covariate and of all of it.
    """

    rows: Tensor = field(default_factory=lambda: torch.zeros(2, 0, dtype=torch.int64))
    counts: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.int64))
    share_kept: float = 1.0

    @property
    def _largest(self) -> int:
        """The greatest hash, as an int64, that the sample keeps."""
        return int(self.share_kept * 2**64) - 2**63 - 1

    def add(self, batch: Batch) -> None:
        """Count those rows of a minibatch that fall in the sample."""
        # Adding 0 turns −0 into 0, and the 1 keeps 0 from being a key that every sample holds.
        keys = (batch.x.dense[:, 0].cpu().numpy() + 0.0).view(np.int64)
        keys += 1
        keys *= _GOLDEN
        while len(batch) * self.share_kept > 4 * _SKETCH:
            self.share_kept /= 2
        chosen = np.flatnonzero(keys <= self._largest)
        taken = batch[torch.from_numpy(chosen)]
        cells = torch.cat([taken.x.dense, taken.y[:, None]], 1).contiguous().view(torch.int64)
        cells = cells if taken.x.codes is None else torch.cat([cells, taken.x.codes], 1)
        factors = (2 * torch.arange(cells.shape[1], device=cells.device) + 1) * _GOLDEN
        whole = ((cells ^ (cells >> 32)) * factors).sum(1)
        new = torch.stack([torch.from_numpy(keys[chosen]), whole.cpu()])
        rows = torch.cat([self.rows.cpu(), new], 1)
        counts = torch.cat([self.counts.cpu(), torch.ones(len(chosen), dtype=torch.int64)])
        distinct, which = rows[1].unique(return_inverse=True)
        rows = torch.stack([torch.zeros_like(distinct).scatter_(0, which, rows[0]), distinct])
        counts = torch.zeros_like(distinct).index_add_(0, which, counts)
        while int((kept := rows[0] <= self._largest).sum()) > _SKETCH:
            self.share_kept /= 2
        self.rows, self.counts = rows[:, kept], counts[kept]

    def share(self) -> float:
        """Return the share of rows that had come before; 0 where rows may tie by chance."""
        distinct, total = len(self.counts), int(self.counts.sum())
        if not total or len(self.rows[0].unique()) < 0.9 * distinct:
            return 0.0
        return 1 - distinct / total


class ClusterReturned(DataError):
    """A cluster came again after its sum was complete. ``label`` is its number in the batch."""

    def __init__(self, label: int, row: int, name: str | None = None) -> None:
        super().__init__(
            f"the cluster {name or label} comes back at row {row:,} of the stream, after other "
            "clusters. In one pass each cluster's rows must arrive together: sort the rows by "
            "cluster, or use the default method"
        )
        self.label, self.row = label, row

    def __reduce__(self) -> tuple[Any, ...]:
        return DataError, self.args  # its own arguments are not those of its message


@dataclass
class Clusters:
    """Counts a stream's clusters, and refuses one that comes back after a minibatch without it.

    Attributes:
        open: the labels in the last minibatch; None for a stream without clusters.
        seen: the labels so far, hashed and sorted. When they grow too many, only those up to
            ``largest`` stay, so that a sample of the clusters is still watched.
    """

    open: Tensor | None = None
    seen: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.int64))
    largest: int = 2**63 - 1
    count: int = 0

    def add(self, batch: Batch, start: int) -> None:
        """Take in a minibatch whose first row is the stream's row ``start``."""
        if start and (batch.cluster is None) != (self.open is None):
            raise DataError("some of the stream's rows have clusters and others have none")
        if batch.cluster is None:
            return
        labels = batch.cluster[:, 0].unique_consecutive().unique()
        new = (labels if self.open is None else labels[~torch.isin(labels, self.open)]).cpu()
        seen, hashes = self.seen.cpu().numpy(), new.numpy() * _GOLDEN
        again = seen.take(seen.searchsorted(hashes), mode="clip") == hashes if len(seen) else None
        if again is not None and again.any():
            row = int(torch.isin(batch.cluster[:, 0].cpu(), new[again]).nonzero()[0])
            raise ClusterReturned(int(batch.cluster[row, 0]), start + row)
        hashes = np.sort(hashes[hashes <= self.largest])
        seen = np.insert(seen, seen.searchsorted(hashes), hashes)
        if len(seen) > _MOST_WATCHED:
            seen = seen[: _MOST_WATCHED // 2]
            self.largest = int(seen[-1])
        self.open, self.seen, self.count = labels, torch.from_numpy(seen), self.count + len(new)


def stream_batch(data: Data, head_width: int, like: Tensor, start: int) -> Rows | Batch:
    """Check a minibatch whose first row is the stream's row ``start``.

    It may be empty, and may have a fourth part: whole numbers that label the rows' clusters.
    """
    if isinstance(data, Rows | Batch):
        return data
    parts = list(data) if isinstance(data, list | tuple) else []
    if len(parts) in (2, 3, 4) and all(part is None or not len(part) for part in parts):
        return Batch(Design(like.new_zeros(0, head_width)), like.new_zeros(0))
    labels = parts.pop() if len(parts) == 4 else None
    try:
        batch = as_batch(parts or data, head_width)
    except DataError as error:
        raise DataError(f"in the minibatch that begins at row {start:,}: {error}") from None
    if labels is None:
        return batch
    labels = torch.as_tensor(labels, device=batch.y.device)
    if labels.shape != batch.y.shape or (labels != labels.long()).any():
        raise DataError("a batch's clusters must be one whole number for each row")
    return replace(batch, cluster=labels.long()[:, None])
