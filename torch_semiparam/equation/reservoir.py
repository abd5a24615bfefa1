"""What one pass keeps of its rows: a weighted sample, and exact sums of the residuals.

A sum over all rows that involves the outcome splits as

    Σ_all f (y − G)  =  Σ_all f (y − ŷ)  +  Σ_all f (ŷ − G),

where ŷ is a row's fitted value when it went by. The first sum holds the noise, and is kept
exactly. The second is small, and is estimated from the sample. This is the difference estimator
of survey sampling. It asks nothing of the rows' order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.host import host
from torch_semiparam.core.rows import Batch
from torch_semiparam.core.tensors import joined
from torch_semiparam.equation.reference import Reference, Residuals
from torch_semiparam.equation.running import ClusterSums, ResidualSums

MOST_ROWS = 1 << 18  # in the sample, whose own noise then adds a few percent to a variance
_NARROW, _NARROW_ROWS = 16, 1 << 17  # up to 16 columns, half the rows do as well in half the time
_MOST_CELLS = 1 << 23  # 64 MB
_ROWS_A_COLUMN = 24  # at least; with fewer, the sample's Λ⁻¹ makes standard errors 3% too large
_NOVEL = 5.0  # a mean importance of twice the usual shows rows of a new kind, such as a new level
_AFTER_THINNING = 2 / 3  # of the capacity, so that the stream grows by half before the next


def capacity(x: Design) -> int:
    """Return the most rows like these that the sample holds."""
    cells = sum(part.shape[1] for part in (x.dense, x.codes, x.values) if part is not None)
    most = MOST_ROWS if x.width > _NARROW else min(MOST_ROWS, _NARROW_ROWS)
    return max(_ROWS_A_COLUMN * x.width, min(most, _MOST_CELLS // cells))


def joined_with_clusters(parts: Sequence[Batch]) -> Batch:
    """Return a copy of the parts' rows, one after another, with their clusters' labels."""
    labels = [part.cluster for part in parts if part.cluster is not None]
    return replace(joined(parts), cluster=torch.cat(labels) if labels else None)


def has_column_terms(x: Design) -> bool:
    """Whether each dummy is a term of its own, as in the rows made up for an old checkpoint."""
    if x.codes is None or x.values is None or x.codes.shape[1] != x.levels:
        return False
    return bool((x.codes[:64] == torch.arange(x.levels).to(x.codes)).all())


def _with_column_terms(x: Design) -> Design:
    """Return the same design with a term for each dummy; see `has_column_terms`."""
    values = x.dense.new_zeros(len(x), x.levels + 1)
    for codes, own in x.terms():
        values.scatter_add_(1, codes[:, None], x.dense[:, :1] ** 0 if own is None else own[:, None])
    codes = torch.arange(x.levels, device=values.device).repeat(len(x), 1)
    return Design(x.dense, codes, values[:, :-1], x.levels)


@dataclass(frozen=True)
class Sample:
    """Rows in the order of the stream, with a value of each other field for every row.

    Attributes:
        position: in the stream. ``cluster`` is the cluster's label, or 0.
        chance: π, the probability with which the row has been kept.
        first: the fitted value ŷ when the row's residual joined its cluster's sums; y itself
            until then.
        first_trust: the score's weight w at that time.
        fitted: ŷ when the residual joined the `ResidualSums`; NaN until then.
        trust: w at that time.
        slope: G' over its mean at that time, and ``cell`` the cell of the row's index.
    """

    rows: Batch
    position: Tensor
    cluster: Tensor
    chance: Tensor
    first: Tensor
    first_trust: Tensor
    fitted: Tensor
    trust: Tensor
    slope: Tensor
    cell: Tensor

    @classmethod
    def whole(cls, batch: Batch, start: int) -> Sample:
        """Return all of a batch whose first row is at ``start``, with none of it summed."""
        position = torch.arange(start, start + len(batch), device=batch.y.device)
        zeros = position.new_zeros(()).expand(len(batch))
        ones, unknown = (batch.y.new_full((), value).expand(len(batch)) for value in (1, math.nan))
        cluster = zeros if batch.cluster is None else batch.cluster[:, 0]
        rows = Batch(batch.x, batch.y, batch.weight)
        return cls(rows, position, cluster, ones, batch.y, ones, unknown, ones, ones, zeros)

    @classmethod
    def join(cls, parts: Sequence[Sample]) -> Sample:
        """Return a copy of the parts, one after another."""
        others = (torch.cat([getattr(part, name) for part in parts]) for name in _BY_ROW)
        return cls(joined([part.rows for part in parts]), *others)

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: slice | Tensor) -> Sample:
        return Sample(self.rows[rows], *(getattr(self, name)[rows] for name in _BY_ROW))

    @property
    def weighted(self) -> Batch:
        """The rows, each with the weight ``s / π`` of those that it stands for."""
        return replace(self.rows, weight=self.rows.weighted(1 / self.chance))

    def state_dict(self) -> dict[str, Any]:
        x = self.rows.x
        rows = [x.dense, x.codes, x.values, x.levels, self.rows.y, self.rows.weight]
        return {"rows": rows} | {name: getattr(self, name) for name in _BY_ROW}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Sample:
        rows = Batch(Design(*state["rows"][:4]), *state["rows"][4:])
        return cls(rows, *(state[name] for name in _BY_ROW))


_BY_ROW = [own.name for own in fields(Sample)][1:]


@dataclass
class Reservoir:
    """A stream so far, in bounded memory. Up to its `capacity` it holds every row as it came.

    Attributes:
        kept: the sample, in parts; ``waiting`` are the later rows, which have yet to be sampled.
        rows: the number of rows so far, ``weight`` their total weight, and ``extremes`` their
            least and greatest outcome.
        rate: a row's chance of being kept, for each unit of its importance.
        sums: None until a row has been left out; ``clusters`` too, and without clusters.
    """

    kept: list[Sample] = field(default_factory=list)
    waiting: list[Sample] = field(default_factory=list)
    rows: int = 0
    weight: float = 0.0
    extremes: tuple[float, float] = (math.inf, -math.inf)
    rate: float = math.inf
    sums: ResidualSums | None = None
    clusters: ClusterSums | None = None

    def add(self, batch: Batch) -> Batch:
        """Take in some rows, and return them as they are held.

        They are copied unless they are to be sampled at once.
        """
        if self.kept and has_column_terms(self.kept[0].rows.x):
            batch = replace(batch, x=_with_column_terms(batch.x))
        least, most = float(host(batch.y).min()), float(host(batch.y).max())
        self.extremes = min(self.extremes[0], least), max(self.extremes[1], most)
        self.waiting.append(Sample.whole(batch, self.rows))
        self.rows, self.weight = self.rows + len(batch), self.weight + float(batch.total_weight())
        if not self.is_full:
            self.waiting[-1] = Sample.join(self.waiting[-1:])
        return batch

    @property
    def is_full(self) -> bool:
        """Whether enough rows are waiting for `sample_waiting` to be called."""
        if not self.waiting:
            return False
        most = capacity(self.waiting[0].rows.x)
        waiting = self.rows - int(self.waiting[0].position[0])
        return waiting >= (most // 4 if self.kept else most)

    def everything(self) -> Sample:
        """Return the kept and the waiting rows together."""
        if len(self.kept) > 1:
            self.kept = [Sample.join(self.kept)]
        parts = self.kept + self.waiting
        return parts[0] if len(parts) == 1 else Sample.join(parts)

    def sample_waiting(
        self,
        reference: Reference | None,
        still_open: Tensor | None,
        known: Residuals | None,
        refit: Callable[[], Reference | None] | None,
    ) -> None:
        """Add the waiting rows' residuals to the sums, and keep some of the rows.

        Args:
            reference: the fit to measure residuals from; with none, rows are sampled evenly.
            still_open: the clusters that may have more rows to come; None without clusters.
            known: the residuals of the last minibatch, if they are at hand.
            refit: gives a fit that has seen the waiting rows, in case they are of a new kind.
        """
        if len(self.waiting) > 1:
            self.waiting, known = [Sample.join(self.waiting)], None
        pool, most = self.waiting[0], capacity(self.waiting[0].rows.x)
        residuals, importance = _assessed(pool, reference, known)
        if refit and importance.sum() > _NOVEL * pool.rows.total_weight():
            residuals, importance = _assessed(pool, reference := refit(), None)
        if residuals is not None:
            self.sums = self.sums or ResidualSums.around(residuals.fit)
            if still_open is not None:
                before = self.clusters or ClusterSums.empty(residuals.fit.coefficients)
                after = before.with_rows(residuals, pool.cluster, self.sums)
                self.clusters = after.bounded(still_open)
                first, trust = pool.rows.y - residuals.value, residuals.fit.trust[residuals.node]
                pool = replace(pool, first=first, first_trust=trust)
        if not self.kept:
            self.rate = _rate_for(_AFTER_THINNING * most, importance)
        kept = self._drawn(pool, importance, 0)
        if residuals is not None and self.sums is not None:
            # Sum all residuals, which is quickest, and take out the few rows that keep their y.
            self.sums.add(residuals, pool.position)
            kept = self._summed(kept, residuals.fit.residuals(kept.rows), undo=True)
        self.kept, self.waiting = [*self.kept, kept], []
        if sum(map(len, self.kept)) > most:
            self._thin(reference, _AFTER_THINNING * most)

    def _thin(self, reference: Reference | None, size: float) -> None:
        """Lower the rate, so that about ``size`` of the kept rows stay."""
        sample = self.everything()
        residuals, importance = _assessed(sample, reference, None)
        self.rate = _rate_for(size, importance / sample.chance)
        if residuals is not None:
            sample = self._summed(sample, residuals, undo=False)
        self.kept = [self._drawn(sample, importance / sample.chance, 1)]

    def _drawn(self, sample: Sample, importance: Tensor, draw: int) -> Sample:
        """Keep each row independently, with the chance ``rate · importance``: Poisson sampling.

        ``draw`` tells apart the random numbers of two calls at one place in the stream.
        """
        uniform = np.random.default_rng([self.rows, draw]).random(len(sample))
        uniform /= self.rate
        stay = torch.from_numpy(np.flatnonzero(uniform < host(importance))).to(importance.device)
        kept = sample[stay]
        return replace(kept, chance=kept.chance * (importance[stay] * self.rate).clamp(max=1))

    def _summed(self, sample: Sample, residuals: Residuals, undo: bool) -> Sample:
        """Move into the exact sums the residuals of the rows that are not sure to stay.

        Return the sample with those rows' ``fitted``, ``trust``, ``slope`` and ``cell`` filled in.

        Args:
            undo: all of the residuals have been summed, so take out those of the other rows.
        """
        assert self.sums is not None
        # Whether a residual is summed must not depend on its size, or the sums would be biased.
        summed = residuals.importance_of_x * self.rate < 1
        if not undo:
            summed &= sample.fitted.isnan() & (sample.chance == 1)
        if len(changed := (summed != undo).nonzero()[:, 0]):
            self.sums.add(residuals[changed], sample.position[changed], -1 if undo else 1)
        fit = residuals.fit
        tables = {"fitted": fit.link, "trust": fit.trust, "slope": fit.slope}
        noted: dict[str, Any] = {
            name: table[residuals.node].where(summed, getattr(sample, name))
            for name, table in (tables | {"cell": self.sums.cells(fit)}).items()
        }
        return replace(sample, **noted)

    def state_dict(self) -> dict[str, Any]:
        state = {own.name: getattr(self, own.name) for own in fields(self)}
        for name in ("kept", "waiting"):
            state[name] = [Sample.join(state[name]).state_dict()] if state[name] else []
        return state | {name: state[name] and vars(state[name]) for name in ("sums", "clusters")}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any]) -> Reservoir:
        parts = {name: [*map(Sample.from_state_dict, state[name])] for name in ("kept", "waiting")}
        sums = state["sums"] and ResidualSums(**state["sums"])
        clusters = state["clusters"] and ClusterSums(**state["clusters"])
        return cls(**{**state, **parts, "sums": sums, "clusters": clusters})


def _assessed(
    sample: Sample, reference: Reference | None, known: Residuals | None
) -> tuple[Residuals | None, Tensor]:
    """Return the rows' residuals and their importance; without a fit, that is their weight."""
    if reference is None:
        return None, sample.rows.row_weights()
    residuals = known or reference.residuals(sample.rows)
    return residuals, residuals.importance


def _rate_for(size: float, importance: Tensor) -> float:
    """Return the c at which ``Σ min(1, c · importance)`` is ``size``."""
    ordered = torch.from_numpy(np.sort(host(importance)))
    # With the rows after each one kept for sure, the rate that would fill the places left.
    rates = (size - torch.arange(len(ordered) - 1, -1, -1)) / ordered.cumsum(0)
    fitting = ((rates > 0) & (rates * ordered <= 1)).nonzero()
    return float(rates[fitting[-1]]) if len(fitting) else 1e200
