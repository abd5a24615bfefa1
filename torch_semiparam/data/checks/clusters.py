"""Numbering the clusters that are left, alike on every rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch
from torch_semiparam.data.columns.levels import Codebook
from torch_semiparam.data.columns.roles import Roles
from torch_semiparam.data.columns.types import scalar
from torch_semiparam.data.report import Findings
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError, listing

FEW_CLUSTERS = 30  # below which clustered errors get a warning


def number_clusters(
    rows: EditableRows, roles: Roles, found: Findings
) -> tuple[dict[str, int], int]:
    """Give the rows the columns of `Batch.cluster`; return each way's count, and the strata's."""
    first = int(bool(roles.strata) and not roles.clusters)  # that column numbers the rows
    books = [*roles.clusters.values(), *[roles.strata_book] * bool(roles.strata)]
    labels = [_renumber(rows, column, book) for column, book in enumerate(books, first)]
    counts = [len(own) for own in labels]
    if roles.strata:
        counts[: len(roles.clusters)] = [_nest_in_strata(rows, roles, labels[-1])]
    elif len(books) == 2:
        _number_pairs(rows, counts[1], lambda ways, pairs: [*ways.T, pairs])
    clusters = dict(zip(roles.clusters, counts, strict=False))
    for name, count in clusters.items():
        if count == 1:
            raise DataError(
                f"{name!r} has only one cluster, so clustered errors cannot be computed; cluster "
                "by something finer, or leave out cluster="
            )
        if count < FEW_CLUSTERS and not roles.strata:
            found.warnings.append(
                f"{name!r} has only {count} clusters; with fewer than {FEW_CLUSTERS}, clustered "
                "standard errors are imprecise"
            )
    return clusters, len(labels[-1]) if roles.strata else 0


def _renumber(rows: EditableRows, column: int, book: Codebook) -> pd.Index:
    """Number the labels that are left in a column from 0, without holes; return those labels."""
    pooled, place = book.pooled(rows.group)
    used = torch.zeros(len(place), dtype=torch.bool)
    for block in rows.blocks():
        used[_ways(block)[:, column].cpu()] = True
    anywhere = torch.zeros(len(pooled.labels), dtype=torch.int64)
    anywhere[place[used]] = 1
    present = rows.group.total(anywhere) > 0
    lookup = (present.cumsum(0) - 1)[place]

    def renumber(batch: Batch) -> Batch:
        columns = list(_ways(batch).T)
        columns[column] = lookup.to(columns[column].device)[columns[column]]
        return replace(batch, cluster=torch.stack(columns).T)

    rows.map(renumber)
    return pooled.labels[present.numpy()]


def _nest_in_strata(rows: EditableRows, roles: Roles, strata: pd.Index) -> int:
    """Make each cluster of each stratum a cluster of its own; return their number."""
    if not roles.clusters:  # Each rank numbered its rows from 0.
        step, shift = torch.tensor([rows.group.size, 1]), torch.tensor([rows.group.rank, 0])
        rows.map(lambda b: replace(b, cluster=_ways(b) * step.to(_ways(b)) + shift.to(_ways(b))))
    pairs = _number_pairs(rows, len(strata), lambda ways, pairs: [pairs, ways[:, 1]])
    if len(lonely := strata[np.bincount(pairs % len(strata)) == 1]):
        unit = f"cluster of {next(iter(roles.clusters))!r}" if roles.clusters else "row"
        raise DataError(
            f"a stratum needs two clusters to show its variance, and {roles.strata!r} has only "
            f"one usable {unit} in {listing(map(scalar, lonely))}; merge each such stratum with "
            "a similar one"
        )
    return len(pairs)


def _number_pairs(
    rows: EditableRows, second: int, columns: Callable[[Tensor, Tensor], list[Tensor]]
) -> np.ndarray:
    """Number the pairs of the two cluster columns; the last of them has ``second`` values.

    Args:
        columns: makes a block's new columns from its old ones and its pairs' numbers.

    Returns:
        The pairs, each as ``first · second + second's value``.
    """

    def pairs(batch: Batch) -> np.ndarray:
        return (_ways(batch)[:, 0] * second + _ways(batch)[:, 1]).cpu().numpy()

    own = pd.unique(np.concatenate([pd.unique(pairs(block)) for block in rows.blocks()]))
    known = pd.Index(np.concatenate(rows.group.gather(own))).unique()

    def change(batch: Batch) -> Batch:
        numbers = torch.from_numpy(known.get_indexer(pairs(batch))).to(_ways(batch))
        return replace(batch, cluster=torch.stack(columns(_ways(batch), numbers)).T)

    rows.map(change)
    return known.to_numpy()


def _ways(batch: Batch) -> Tensor:
    assert batch.cluster is not None
    return batch.cluster
