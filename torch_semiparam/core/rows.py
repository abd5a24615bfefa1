"""Tables as the estimators see them: blocks of rows, draws, and sums over all processes."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeVar

import torch
from torch import Tensor

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design, select_rows
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.threads import ahead

T = TypeVar("T")
U = TypeVar("U")

_PROBE = 4096  # rows in `Rows.probe`
# The score of a small table is rough enough to show which rows were probed, so it probes them all.
_PROBED_WHOLE = 1 << 15


@dataclass(frozen=True)
class Batch:
    """Some rows: covariates, outcome ``(n,)``, sampling weights ``(n,)``, clusters ``(n, ways)``.

    Attributes:
        cluster: numbered from 0, alike on every rank. A stratified design has two columns, the
            cluster and the stratum; two-way clustering has three, the ways and their intersection.
        instruments: ``(n, m)``, the excluded ones.
        frequency: ``(n,)``, the observations that each row stands for. ``weight`` includes it.
        position: ``(n,)``, each row's number in the table, where two fits must be matched.
    """

    x: Design
    y: Tensor
    weight: Tensor | None = None
    cluster: Tensor | None = None
    instruments: Tensor | None = None
    frequency: Tensor | None = None
    position: Tensor | None = None

    def __len__(self) -> int:
        return self.y.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Batch:
        sides = self.weight, self.cluster, self.instruments, self.frequency, self.position
        own = (None if side is None else select_rows(side, rows) for side in sides)
        return Batch(self.x[rows], select_rows(self.y, rows), *own)

    def to(self, device: torch.device | str | None = None) -> Batch:
        """Move the rows to ``device`` as float64 and int64, copying only if needed."""
        weight, instruments, frequency = (
            None if side is None else side.to(device, torch.float64)
            for side in (self.weight, self.instruments, self.frequency)
        )
        cluster, position = (
            None if side is None else side.to(device, torch.int64)
            for side in (self.cluster, self.position)
        )
        y = self.y.to(device, torch.float64)
        return Batch(self.x.to(device), y, weight, cluster, instruments, frequency, position)

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the rows have weights other than their frequencies."""
        if self.weight is None or self.frequency is None:
            return self.weight is not None
        return not torch.equal(self.weight, self.frequency)

    def counted_once(self, squares: Tensor) -> Tensor:
        """Turn squares of weighted values into their sums over each row's observations."""
        return squares if self.frequency is None else squares / self.frequency

    def row_weights(self) -> Tensor:
        """Return the sampling weights, or ones where there are none."""
        return torch.ones_like(self.y) if self.weight is None else self.weight

    def total_weight(self) -> Tensor:
        return self.y.new_tensor(len(self)) if self.weight is None else self.weight.sum()

    def weighted(self, values: Tensor) -> Tensor:
        """Multiply ``values`` by the sampling weights."""
        return values if self.weight is None else values * self.weight


@dataclass(frozen=True)
class LevelSet:
    """The dummies from ``start`` to ``stop``, which the column ``term`` of the codes sets.

    They are an ``effect`` if they hold ones, and otherwise slopes.
    """

    term: int
    start: int
    stop: int
    effect: bool

    @property
    def size(self) -> int:
        return self.stop - self.start

    def local(self, codes: Tensor) -> Tensor:
        """Count the term's codes from its own first dummy, with `size` for the baseline."""
        return codes.clamp(max=self.stop).sub_(self.start)

    def columns(self, x: Design) -> tuple[Tensor, Tensor | None]:
        """Return the rows' `local` codes, and for slopes their values, 0 at the baseline."""
        assert x.codes is not None
        codes = self.local(x.codes[:, self.term].long())
        if self.effect or x.values is None:
            return codes, None
        return codes, x.values[:, self.term] * (codes < self.size)


@dataclass(frozen=True)
class FirstStageColumns:
    """The positions of a first stage's regressors, outcomes and residuals in the dense columns.

    ``weak`` is whether its instruments are.
    """

    exogenous: list[int]
    endogenous: list[int]
    residuals: list[int]
    weak: bool = False


def block_rows(columns: int) -> int:
    """Return a block's rows: enough for torch to use every core, few enough for the cache."""
    return max(4096, min(1 << 17, (1 << 21) // max(columns, 1)))


class Rows(ABC):
    """This process's shard of a table. Everything it hands out is float64 and int64."""

    group: Group = ALONE
    first_stage: FirstStageColumns | None = None
    fixed_effects: tuple[int, ...] = ()  # the columns of the codes whose levels are nuisances
    # The least and the greatest outcome, where the rows stand in for others and do not show them.
    extremes: tuple[float, float] | None = None
    categories: Tensor | None = None  # for an ordered outcome, the value of y in each
    _level_sets: tuple[Batch, list[LevelSet]] | None = None

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of rows in this shard."""

    @abstractmethod
    def blocks(self) -> Iterator[Batch]:
        """Yield every row once. A block is read-only, and valid until the next is read."""

    def spans(self) -> Iterator[Batch]:
        """Yield `blocks`, or all rows at once if a compiled loop can read them in place."""
        return self.blocks()

    def each(self, work: Callable[[T], U], blocks: Iterable[T]) -> Iterator[U]:
        """Yield ``work`` of each of this table's ``blocks``, several at a time if they allow it.

        So ``work`` must change nothing, and call on no other process.
        """
        return map(work, blocks)

    @abstractmethod
    def take(self, positions: Tensor) -> Batch:
        """Return the rows at ``positions`` of this shard, which may repeat."""

    @cached_property
    def count(self) -> int:
        """The number of rows in all shards."""
        return sum(self.group.gather(len(self)))

    @property
    def nobs(self) -> int:
        """The number of observations in all shards: the rows, or the sum of their frequencies."""
        if self.probe.frequency is None:
            return self.count
        return round(float(self.total(lambda block: block.frequency.sum())))  # type: ignore[union-attr]

    def like(self, other: Rows) -> Rows:
        """Take over the group of ``other`` and what it knows of its columns; return these rows."""
        self.group, self.first_stage = other.group, other.first_stage
        self.fixed_effects, self.extremes = other.fixed_effects, other.extremes
        self.categories = other.categories
        return self

    def sample(self, size: int, generator: torch.Generator | None = None) -> Rows:
        """Take about ``size`` rows from all parts of the table, each shard giving its share.

        Without a generator the rows are always the same ones. Their spacing is irregular, so that
        the period of a sorted panel cannot hide a level.
        """
        if size >= self.count:
            return self
        share = max(1, round(size * len(self) / self.count))
        generator = generator or torch.Generator().manual_seed(0)
        jitter = torch.rand(share, generator=generator, dtype=torch.float64)
        positions = ((torch.arange(share) + jitter) * (len(self) / share)).long()
        return MemoryRows(self.take(positions.clamp_(max=len(self) - 1)), self.group)

    @cached_property
    def probe(self) -> Batch:
        """This shard's part of a small fixed sample, from which grids and ranges are guessed."""
        return (self if self.count <= _PROBED_WHOLE else self.sample(_PROBE)).take_all()

    @property
    def level_sets(self) -> list[LevelSet]:
        """The terms that have dummies. They are found in one pass, and kept until rows change."""
        if self._level_sets is None or self._level_sets[0] is not self.probe:
            self._level_sets = self.probe, _find_level_sets(self)
        return self._level_sets[1]

    def between(self, start: int, stop: int) -> Batch:
        """Return a run of this shard's rows."""
        return self.take(torch.arange(start, stop))

    def take_all(self) -> Batch:
        """Return this shard as one batch; it is for rows known to be few."""
        return self.take(torch.arange(len(self)))

    def total(self, of: Callable[[Batch], Tensor]) -> Tensor:
        """Sum ``of(block)`` over all blocks of all shards."""
        return self.group.total(reduce(torch.add, map(of, self.blocks())))

    def total_of_each(self, of: Callable[[Batch], Tensor]) -> Tensor:
        """Do as `total`, but on several blocks at once. That pays if ``of`` takes milliseconds."""
        return self.group.total(reduce(torch.add, self.each(of, self.blocks())))


class MemoryRows(Rows):
    """Rows held as tensors, in any dtype; they are converted a block at a time."""

    def __init__(self, batch: Batch, group: Group = ALONE) -> None:
        self.batch = batch
        self.group = group

    def __len__(self) -> int:
        return len(self.batch)

    def blocks(self) -> Iterator[Batch]:
        # Each block costs a sweep over all levels, which must not outweigh its rows.
        x = self.batch.x
        size = max(block_rows(x.dense.shape[1]), x.levels // 2)
        if len(self) <= size:
            yield self.batch.to()
            return
        for start in range(0, len(self), size):
            yield self.batch[start : start + size].to()

    def spans(self) -> Iterator[Batch]:
        batch = self.batch
        sides = [batch.y] if batch.weight is None else [batch.y, batch.weight]
        whole = batch.frequency is None and fused.loops_over(batch.x, *sides)
        return iter([batch]) if whole else self.blocks()

    def each(self, work: Callable[[T], U], blocks: Iterable[T]) -> Iterator[U]:
        return ahead(work, blocks) if self.batch.y.is_cpu else map(work, blocks)

    def take(self, positions: Tensor) -> Batch:
        return self.batch[positions].to()

    def between(self, start: int, stop: int) -> Batch:
        return self.batch[start:stop].to()

    def take_all(self) -> Batch:
        return self.batch.to()


class _MappedRows(Rows):
    def __init__(self, rows: Rows, change: Callable[[Batch], Batch]) -> None:
        self.rows, self.change = rows, change

    def __len__(self) -> int:
        return len(self.rows)

    def blocks(self) -> Iterator[Batch]:
        return map(self.change, self.rows.blocks())

    def take(self, positions: Tensor) -> Batch:
        return self.change(self.rows.take(positions))


def category_of(y: Tensor, scores: Tensor) -> Tensor:
    """Return each row's ordered category, from 0; ``scores`` are the categories' values of y."""
    return torch.bucketize(y.contiguous(), ((scores[1:] + scores[:-1]) / 2).to(y))


def category_weights(rows: Rows) -> Tensor:
    """Return the total weight of each category of an ordered outcome, in one pass."""
    scores = rows.categories
    assert scores is not None
    return rows.total(lambda b: category_of(b.y, scores).bincount(b.row_weights(), len(scores)))


def mapped(rows: Rows, change: Callable[[Batch], Batch]) -> Rows:
    """Apply ``change`` to the rows: at once if they are in memory, and otherwise as read."""
    in_memory = isinstance(rows, MemoryRows)
    changed = MemoryRows(change(rows.take_all())) if in_memory else _MappedRows(rows, change)
    return changed.like(rows)


def without_dummies(rows: Rows, dummies: Tensor) -> Rows:
    """Move the rows of some ``dummies`` to the baseline. Every column keeps its place."""
    levels = rows.probe.x.levels
    lookup = torch.arange(levels + 1).index_fill_(0, dummies, levels)

    def recode(block: Batch) -> Batch:
        codes = torch.stack([lookup.index_select(0, codes) for codes, _ in block.x.terms()]).T
        return replace(block, x=replace(block.x, codes=codes))

    recoded = mapped(rows, recode)
    recoded._level_sets = recoded.probe, rows.level_sets
    return recoded


def on_device(rows: Rows, device: torch.device) -> Rows:
    return rows if rows.probe.y.device == device else mapped(rows, lambda batch: batch.to(device))


def _find_level_sets(rows: Rows) -> list[LevelSet]:
    """Find where each term's dummies begin, from its least code, and whether they hold ones."""
    if rows.probe.x.codes is None:
        return []
    found = [
        [(int(codes.min()), int(v is None or bool((v == 1).all()))) for codes, v in block.x.terms()]
        for block in rows.blocks()
    ]
    starts, effects = rows.group.concatenate(torch.tensor(found)).amin(0).T.tolist()
    levels = rows.probe.x.levels
    # Terms come in the order of their dummies. One that a sample lacks goes to its neighbour.
    terms = [term for term, start in enumerate(starts) if start < levels]
    edges = [0, *(starts[term] for term in terms[1:]), levels]
    return [
        LevelSet(term, edges[j], edges[j + 1], bool(effects[term])) for j, term in enumerate(terms)
    ]


def outcome_range(rows: Rows) -> tuple[float, float]:
    """Return the least and the greatest outcome."""
    if rows.extremes is not None:
        return rows.extremes
    ends = torch.cat([torch.stack(block.y.aminmax()) for block in rows.blocks()])
    least, most = rows.group.concatenate(ends).aminmax()
    return float(least), float(most)


def is_binary(rows: Rows) -> bool:
    """Return whether every outcome is 0 or 1."""
    return not bool(rows.total(lambda block: (block.y * block.y != block.y).sum()))


def positions(rows: Rows, size: int, key: tuple[int, ...]) -> Tensor:
    """Draw this shard's share of ``size`` row numbers, with replacement.

    They depend on ``key`` alone, so that a resumed run needs no generator state.
    """
    digest = hashlib.blake2b(repr((*map(int, key), rows.group.rank)).encode(), digest_size=7)
    generator = torch.Generator().manual_seed(int.from_bytes(digest.digest()))
    share = max(1, round(size * len(rows) / rows.count))
    return torch.randint(len(rows), (share,), generator=generator)


def draw(rows: Rows, size: int, key: tuple[int, ...]) -> Rows:
    """Return the rows at the `positions` for this ``size`` and ``key``."""
    return MemoryRows(rows.take(positions(rows, size, key)), rows.group)
