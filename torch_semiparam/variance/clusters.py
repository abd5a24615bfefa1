"""Few or unequal clusters: how many each estimate really has, and the jackknife that helps.

With ``a_i`` the change in an estimate for a unit residual in row i, and ``c_i`` the row's
curvature, cluster g would add to its variance in proportion to

    v_g = (1 − ρ) Σ_i c_i a_i² + ρ (Σ_i √c_i a_i)²

if residuals had the correlation ρ. The *effective number of clusters* is ``(Σ v)² / Σ v²``
(Carter, Schnepel and Steigerwald, 2017). Where it is small the usual errors, CR1, are too small.
The jackknife, CR3, takes the change from leaving each cluster out, here by one Newton step:
``(H − H_g)⁻¹ s_g`` in place of ``H⁻¹ s_g`` (MacKinnon, Nielsen and Webb, 2023).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, LevelSet, Rows
from torch_semiparam.core.sparse import sparse_rows, times
from torch_semiparam.errors import listing
from torch_semiparam.variance.sampling import Sampling
from torch_semiparam.variance.scores import FitScores, along

FEW = 30  # effective clusters, below which CR1 with the normal's quantiles covers under 93%
FEWEST = 2  # below which one cluster decides the estimate, and nothing shows how clusters differ
# ρ. At 0 a cluster-level covariate would look safer than it is, and at 1 a covariate whose
# clusters have their own fixed effects would have no variance at all.
_CORRELATION = 0.5
_MOST_LEFT_OUT = 2000  # clusters, those of most leverage; leaving out any other changes little
_MOST_CELLS = 1 << 25  # of the sums by cluster that are held in memory: 256 MB


@dataclass(frozen=True)
class Degrees:
    """The degrees of freedom of a fit's estimates, as JSON can hold them.

    Attributes:
        kind: ``"CR1"``, which uses the normal distribution, ``"CR3"`` or ``"survey"``; None for
            independent rows.
        design: a survey's clusters less its strata.
        columns: the coefficients whose ``effective`` numbers of clusters are known.
        overall: the effective number for the mean outcome, which serves for other estimates.
        nested: ``[start, stop)`` of the columns of each set of levels that lie within clusters.
            The clusters cannot show the errors of those levels.
        asked: the user chose the ``kind``.
    """

    kind: str | None = None
    design: float | None = None
    columns: list[int] = field(default_factory=list)
    effective: list[float] = field(default_factory=list)
    overall: float | None = None
    nested: list[list[int]] = field(default_factory=list)
    asked: bool = False

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> Degrees:
        return cls(**(stored or {}))

    @property
    def is_student(self) -> bool:
        """Whether tests use the t distribution."""
        return self.kind in ("CR3", "survey")

    def clusters(self, columns: np.ndarray) -> np.ndarray:
        """Return these coefficients' effective numbers of clusters; NaN where not known."""
        known = dict(zip(self.columns, self.effective, strict=True))
        return np.array([known.get(column, math.nan) for column in columns.tolist()], float)

    def of_clusters(self, clusters: Any = math.nan) -> Any:
        """Return the t distribution's degrees of freedom, for an effective number of clusters."""
        if self.kind != "CR3":
            return np.full(np.shape(clusters), self.design or math.inf)[()]
        return np.maximum(np.nan_to_num(clusters, nan=self.overall or 1, posinf=1e12) - 1, 1)

    def without(self, start: int, count: int) -> Degrees:
        """Return the degrees of the fit with ``count`` dense columns from ``start`` taken out."""
        pairs = zip(self.columns, self.effective, strict=True)
        kept = {j - count * (j >= start): own for j, own in pairs if not 0 <= j - start < count}
        nested = [[first - count, last - count] for first, last in self.nested]
        return replace(self, columns=list(kept), effective=list(kept.values()), nested=nested)

    def of_columns(self, columns: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of these coefficients."""
        return self.of_clusters(self.clusters(columns))

    def is_nested(self, columns: np.ndarray) -> np.ndarray:
        """Flag the levels that lie within clusters, and an intercept (−1), which is their base."""
        flags = [(columns >= start) & (columns < stop) for start, stop in self.nested]
        return np.any([(columns < 0) & bool(flags), *flags], 0)

    def is_withheld(self, columns: np.ndarray) -> np.ndarray:
        """Flag the columns whose errors are NaN: the nested, unless the user asked for CR1."""
        return self.is_nested(columns) & (not (self.asked and self.kind == "CR1"))


def cluster_warnings(degrees: Degrees, names: Sequence[str], sampled: bool = False) -> list[str]:
    """Name the coefficients whose clustered errors cannot be trusted.

    Args:
        sampled: the fit kept only a sample of a stream, and so cannot offer the jackknife.
    """
    pairs = list(zip(degrees.columns, degrees.effective, strict=True))
    if alone := [names[column] for column, count in pairs if count < FEWEST]:
        return [
            f"{listing(alone)}: in effect a single cluster decides the estimate, as with one "
            "treated cluster, so no standard error can be trusted for it; see effective_clusters"
        ]
    few = [names[column] for column, count in pairs if count < FEW]
    if degrees.kind == "CR1" and few:
        remedy = "the default method gives" if sampled else "leave out vcov= for"
        return [
            f"{listing(few)}: under {FEW} effective clusters, so CR1 errors tend to be too small; "
            f"{remedy} jackknife errors"
        ]
    return []


def effective_clusters(squares: Tensor, sums: Tensor) -> Tensor:
    """Return G* from each cluster's ``Σ c a²`` and ``Σ √c a``, with the clusters along axis 0."""
    shares = torch.lerp(squares, sums.square(), _CORRELATION)
    shares = shares / shares.sum(0)
    return 1 / shares.square().sum(0)


def nested_sets(rows: Rows, sampling: Sampling) -> list[LevelSet]:
    """Find the sets in which every level lies within one cluster, of either way."""
    if not sampling.ways or not (sets := rows.level_sets):
        return []
    # For each level and way: the highest cluster, and the lowest with its sign changed.
    ends = [torch.full((own.size + 1, 2 * sampling.ways), -(1 << 62)) for own in sets]
    for block in rows.blocks():
        assert block.cluster is not None and block.x.codes is not None
        ways = block.cluster[:, : sampling.ways].cpu()
        both = torch.cat([ways, -ways], 1)
        for own, end in zip(sets, ends, strict=True):
            codes = own.local(block.x.codes[:, own.term].long()).cpu()
            end.scatter_reduce_(0, codes[:, None].expand_as(both), both, "amax")
    pooled = (torch.stack(rows.group.gather(end)).amax(0).chunk(2, 1) for end in ends)
    within = [bool((high + low <= 0).all(0).any()) for high, low in pooled]
    return [own for own, nested in zip(sets, within, strict=True) if nested]


class Leverage:
    """The clusters' shares in some estimates, from one pass over the rows.

    Args:
        directions: ``(scores, q)``: the estimates are sums of the scores along these.

    Attributes:
        effective: ``(q + 2,)``: the effective number of clusters of each estimate, of the index's
            own slope, and of the mean. With two ways it is the lesser of theirs.
    """

    def __init__(
        self, rows: Rows, sampling: Sampling, scores: FitScores, directions: Tensor
    ) -> None:
        self._rows, self._sampling, self._scores = rows, sampling, scores
        self._directions = directions.to(rows.probe.y)
        self._middle = rows.group.concatenate(scores.index(rows.probe)).mean()
        count, ways = directions.shape[1] + 2, sampling.weights[: sampling.ways]
        sums = [self._directions.new_zeros(len(way), 2 * count) for way in ways]
        for block, regressors, curvature in self._regressions():
            assert block.cluster is not None
            scaled = regressors.mul_(curvature.sqrt()[:, None])
            # A row that stands for f observations has f times the curvature of each.
            own = scaled if block.frequency is None else scaled * block.frequency.sqrt()[:, None]
            both = torch.cat([scaled.square(), own], 1)
            for total, cluster in zip(sums, block.cluster.T, strict=False):
                total.index_add_(0, cluster, both)
        pooled = [rows.group.total(total).chunk(2, 1) for total in sums]
        self._shares = [(squares / squares.sum(0)).nan_to_num(0.0).sum(1) for squares, _ in pooled]
        self.effective = torch.stack([effective_clusters(*own) for own in pooled]).amin(0).cpu()

    @staticmethod
    def fits_in_memory(sampling: Sampling, estimates: int) -> bool:
        return max(map(len, sampling.weights[: sampling.ways])) * estimates <= _MOST_CELLS

    def _regressions(self) -> Iterator[tuple[Batch, Tensor, Tensor]]:
        """Yield blocks with a and c. The index and a constant stand for refitting the link."""
        for block in self._rows.blocks():
            parts, index = self._scores(block, True), self._scores.index(block) - self._middle
            of_link = torch.stack([index, torch.ones_like(index)], 1)
            regressors = torch.cat([along(parts, self._directions), of_link], 1)
            yield block, regressors, parts[0][1].clamp(min=0)

    def jackknifed(self) -> Sampling:
        """Return the sampling design under CR3, after one more pass.

        Coefficients outside the estimates, such as fixed effects, are partialled out once and
        not again for each cluster. That is exact where their levels lie within the clusters.
        """
        size, zeros = self._directions.shape[1] + 2, self._directions.new_zeros
        most = min(_MOST_LEFT_OUT, _MOST_CELLS // size**2)
        chosen = [shares.topk(min(most, len(shares))).indices for shares in self._shares]
        whole, projection = zeros(size, size), zeros(len(self._directions), size).cpu()
        by_cluster = [zeros(len(own), size + 1, size) for own in chosen]  # H_g above s_g
        for block, regressors, curvature in self._regressions():
            assert block.cluster is not None
            weighted = regressors * curvature[:, None]
            whole += weighted.T @ regressors
            projection += times(sparse_rows(self._scores(block, True)).T, regressors.cpu())
            left = torch.cat([weighted, self._scores(block)[0][1][:, None]], 1)
            for way, (own, sums) in enumerate(zip(chosen, by_cluster, strict=True)):
                cluster = block.cluster[:, way]
                groups = cluster.argsort().split(
                    cluster.bincount(minlength=len(self._shares[way])).tolist()
                )
                for total, number in zip(sums, own.tolist(), strict=True):
                    total.addmm_(left[groups[number]].T, regressors[groups[number]])
        pooled, weights, added = self._rows.group.total, list(self._sampling.weights), []
        whole = pooled(whole).cpu()
        for way, (own, sums) in enumerate(zip(chosen, by_cluster, strict=True)):
            change = torch.zeros(len(weights[way]), size, dtype=torch.float64)
            added.append(change.index_copy_(0, own.cpu(), _leaving_out(whole, pooled(sums).cpu())))
            weights[way] = (1 / weights[way]).nan_to_num(posinf=0.0)  # (G − 1) / G
        projection = pooled(projection).T.contiguous()
        return replace(self._sampling, weights=weights, jackknife=added, projection=projection)


def _leaving_out(whole: Tensor, by_cluster: Tensor) -> Tensor:
    """Return ``(H − H_g)⁻¹ s_g − H⁻¹ s_g`` for each cluster, from H and each H_g above its s_g."""
    scales = whole.diagonal().clamp(min=1e-300).rsqrt()
    sizes, axes = torch.linalg.eigh(whole * scales * scales[:, None])
    kept = sizes > 1e-10 * sizes[-1]
    whiten = scales[:, None] * axes[:, kept] * sizes[kept].rsqrt()
    leverages, axes = torch.linalg.eigh(whiten.T @ by_cluster[:, :-1] @ whiten)
    # Without a cluster of leverage 1 there is no estimate, and so no change to count.
    growth = torch.where(leverages < 1 - 1e-6, leverages / (1 - leverages), 0.0)
    return ((by_cluster[:, -1:] @ whiten @ axes * growth[:, None]) @ axes.mT)[:, 0] @ whiten.T
