"""The variance of a score whose rows are correlated within clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Rows, cluster_counts

_MOST_SUMS = 1 << 24  # clusters × scores held at a time; more take further passes


@dataclass(frozen=True)
class RowScores:
    """A block's scores, ``factor · [x, 0] + Σ_k value_k · table_k[node_k]``, left unexpanded."""

    cluster: Tensor
    x: Design
    factor: Tensor
    lookups: Sequence[tuple[Tensor, Tensor]]


def clustered_variance(
    rows: Rows, scores: Callable[[], Iterator[RowScores]], tables: Sequence[Tensor]
) -> Tensor:
    """The sum over clusters of their total score's outer product, times ``G / (G − 1)``.

    Two ways give ``V₁ + V₂ − V₁₂`` (Cameron, Gelbach and Miller), which may be indefinite.

    Args:
        scores: starts a pass over this process's rows.
        tables: each ``(nodes, q)``, where q is at least the width of x.
    """
    size = tables[0].shape[1]
    span, variance = max(1, _MOST_SUMS // size), tables[0].new_zeros(size, size)
    for way, (count, sign) in enumerate(zip(cluster_counts(rows), (1, 1, -1), strict=False)):
        for first in range(0, count, span):
            sums = _cluster_sums(scores(), tables, way, range(first, min(count, first + span)))
            sums = rows.group.total(sums)
            variance.addmm_(sums.T, sums, alpha=sign * count / max(count - 1, 1))
    return variance


def sandwiched(bread: Tensor, meat: Tensor) -> Tensor:
    """``bread meat breadᵀ``, or its `nearest_semidefinite` if a variance is negative."""
    covariance = bread @ meat @ bread.T
    return nearest_semidefinite(covariance) if (covariance.diagonal() < 0).any() else covariance


def _cluster_sums(
    blocks: Iterator[RowScores], tables: Sequence[Tensor], way: int, clusters: range
) -> Tensor:
    sums = tables[0].new_zeros(len(clusters), tables[0].shape[1])
    of_x = None
    for block in blocks:
        cluster = block.cluster[:, way] - clusters.start
        held = ((cluster >= 0) & (cluster < len(clusters))).nonzero()[:, 0]
        rows = slice(None) if len(held) == len(cluster) else held
        if of_x is None:
            of_x = sums.new_zeros(block.x.width + 1, len(clusters))
        block.x[rows].add_grouped(of_x, cluster[rows], block.factor[rows])
        for (node, value), table in zip(block.lookups, tables, strict=True):
            places = torch.stack([cluster[rows], node[rows]])
            shape = (len(clusters), len(table))
            sums.addmm_(
                torch.sparse_coo_tensor(places, value[rows], shape, check_invariants=False), table
            )
    assert of_x is not None
    sums[:, : len(of_x) - 1] += of_x[:-1].T
    return sums


def nearest_semidefinite(covariance: Tensor) -> Tensor:
    """Raise negative eigenvalues to zero, in a way that does not depend on the columns' units."""
    scales = covariance.diagonal().abs().sqrt().clamp(min=1e-150)
    values, vectors = torch.linalg.eigh(covariance / scales / scales[:, None])
    return (vectors * values.clamp(min=0)) @ vectors.T * scales * scales[:, None]
