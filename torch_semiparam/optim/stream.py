"""Watching a stream for what one pass cannot survive: rows that come again, and drift."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch

_RECENT = 256  # minibatches; workers and processes that share a stream repeat one within fewer
_FEWEST_VALUES = 4  # of the normalised column, without which two minibatches may agree by chance
_SKETCH = 4096  # distinct rows, which give the share of repeats to about a percent
_GOLDEN = -0x61C8864680B583EB  # 2⁶⁴ over the golden ratio, as int64: Knuth's multiplicative hash
_MARKS = 64  # places along the stream at which sums are compared
_FALSE_ALARMS = 1e-4  # the share of well-mixed streams that may be said to drift
_LEAST_BETWEEN = 0.01  # of a variance; one wild row alone can put a few thousandths between pools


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
        self.recent, self.current, self.ahead = [], None, 0

    def unseen(self, batch: Batch) -> Batch:
        digest, telling = _digest(batch)
        # A stream's short last minibatch is a repeat only if those before it were.
        if digest in (self.recent if telling else self.recent[-1:] if self.skipped else ()):
            self.skipped += len(batch)
            return batch[:0]
        self.recent = [*self.recent[1 - _RECENT :], digest]
        if telling and not self.ahead and (self.current is None or digest in self.passes):
            self.current, self.ahead = digest, self.passes.setdefault(digest, 0)
        old = min(self.ahead, len(batch))
        self.ahead, self.skipped = self.ahead - old, self.skipped + old
        if self.current is not None:
            self.passes[self.current] += len(batch) - old
        return batch[old:] if old else batch


def _digest(batch: Batch) -> tuple[int, bool]:
    """A number for the rows, and whether other rows could not have it by chance."""
    top, spread = batch[:32], batch[:: 1 + len(batch) // _SKETCH]
    telling = len(set(top.x.dense[:, 0].tolist())) >= _FEWEST_VALUES
    sums = torch.stack([spread.y.sum(), spread.x.dense[:, 0].sum()]).float()
    parts = [p for p in (top.x.dense, top.x.codes, top.y, sums) if p is not None]
    content = b"".join(part.cpu().numpy().tobytes() for part in parts)
    return int.from_bytes(hashlib.blake2b(content, digest_size=7).digest()), telling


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
        return int(self.share_kept * 2**64) - 2**63 - 1

    def add(self, batch: Batch) -> None:
        keys = batch.x.dense[:, 0].cpu().numpy().view(np.int64) * _GOLDEN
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
        """Of the rows, those that had come before; 0 where values are so few that rows may tie."""
        distinct, total = len(self.counts), int(self.counts.sum())
        if not total or len(self.rows[0].unique()) < 0.9 * distinct:
            return 0.0
        return 1 - distinct / total


class Shift(NamedTuple):
    """A quantity's ``position`` among those watched, and how far its mean moved, in its sd."""

    position: int
    size: float


@dataclass
class Drift:
    """The CUSUM test (Page, 1954) that sums grow in proportion to the rows' weight.

    In a well-mixed stream, ``(S_k − S_n W_k / W_n) / √V_n`` is a Brownian bridge, whose largest
    value exceeds c with probability under ``2 exp(−2c²)``.

    Attributes:
        marks: ``[W_k, *S_k]`` after every ``every``-th of the ``pools``.
        totals: the latest.
    """

    marks: list[Tensor] = field(default_factory=list)
    totals: Tensor | None = None
    pools: int = 0
    every: int = 1

    def add(self, weight: float, sums: Tensor) -> None:
        latest = torch.cat([sums.new_tensor([weight]), sums])
        self.totals = latest if self.totals is None else self.totals + latest
        self.pools += 1
        if self.pools % self.every == 0:
            self.marks.append(self.totals)
        if len(self.marks) == _MARKS:
            self.marks, self.every = self.marks[1::2], 2 * self.every

    def shifts(self, variances: Tensor) -> list[Shift]:
        """What drifts, the plainest first. ``variances`` are those of ``S_n / W_n``."""
        if self.totals is None or not len(variances):
            return []
        marks = torch.stack(self.marks) / self.totals[0]
        bridge = marks[:, 1:] - marks[:, :1] * self.totals[1:] / self.totals[0]
        sizes = (bridge.abs().amax(0) / variances.sqrt()).where(variances > 0, 0)
        limit = math.sqrt(math.log(2 * len(variances) / _FALSE_ALARMS) / 2)
        order = sizes.argsort(descending=True).tolist()
        return [Shift(j, float(sizes[j])) for j in order if sizes[j] > limit]


@dataclass
class Mixing:
    """Whether a stream's columns and outcome look alike from its start to its end.

    Watches the means of the columns, of y, and of y times a bounded function of the first pool's
    index, which moves if the link grows steeper. `Drift` finds a slow change. The variance between
    the pools' means finds one that comes and goes, as in a stream of many sorted files.

    Attributes:
        squares: ``(2, watched)``: the sums of the rows' squares, and of their pools' means'.
    """

    coefficients: Tensor
    centre: Tensor
    middle: float
    scale: float
    drift: Drift = field(default_factory=Drift)
    squares: Tensor | None = None
    rows: int = 0

    def add(self, sample: Batch) -> None:
        x = sample.x.shifted(self.centre)
        y = sample.y - self.middle
        outcomes = torch.stack([y, y * (x.matvec(self.coefficients) / self.scale).tanh()])
        ones = torch.ones_like(y)
        sums = torch.cat([x.rmatvec(ones), outcomes.sum(1)])
        of_rows = torch.cat([x.squared().rmatvec(ones), outcomes.square().sum(1)])
        squares = torch.stack([of_rows, sums.square() / len(y)])
        self.drift.add(len(y), sums)
        self.squares = squares if self.squares is None else self.squares + squares
        self.rows += len(y)

    def shifts(self) -> list[Shift]:
        """Positions count the columns, then y and the link. The largest shift comes first.

        Its size is that of a like step halfway along the stream, in standard deviations of a row.
        """
        if self.squares is None or self.drift.totals is None:
            return []
        second, means = self.squares / self.rows, self.drift.totals[1:] / self.rows
        variances, between = (second - means.square()).clamp(min=1e-12 * second)
        # A step of 1 gives a bridge of a quarter, and puts a quarter of the variance between pools.
        slow = self.drift.shifts(variances / self.rows)
        sizes = {j: 4 * size / math.sqrt(self.rows) for j, size in slow}
        shares = between / variances
        # rows · share is χ² in k pools, which exceeds 2k + 3t with probability under exp(−t).
        by_chance = 2 * self.drift.pools + 3 * math.log(len(shares) / _FALSE_ALARMS)
        for j in (shares > max(by_chance / self.rows, _LEAST_BETWEEN)).nonzero()[:, 0].tolist():
            sizes[j] = max(sizes.get(j, 0), 2 * math.sqrt(shares[j]))
        return sorted((Shift(*found) for found in sizes.items()), key=lambda shift: -shift.size)
