"""Numbering the clusters that are left, alike on every rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch
from torch_semiparam.data.columns.levels import Codebook
from torch_semiparam.data.report import Findings
from torch_semiparam.data.rows.editable import EditableRows
from torch_semiparam.errors import DataError

FEW_CLUSTERS = 30


def number_clusters(
    rows: EditableRows, books: dict[str, Codebook], found: Findings
) -> dict[str, int]:
    """Number each way from 0 without holes, and add their intersection; returns the counts."""
    counts, lookups = {}, []
    for way, (name, book) in enumerate(books.items()):
        pooled, place = book.pooled(rows.group)
        used = torch.zeros(len(place), dtype=torch.bool)
        for block in rows.blocks():
            used[_ways(block)[:, way].cpu()] = True
        anywhere = torch.zeros(len(pooled.labels), dtype=torch.int64)
        anywhere[place[used]] = 1
        present = rows.group.total(anywhere) > 0
        lookups.append((present.cumsum(0) - 1)[place])
        counts[name] = count = int(present.sum())
        if count == 1:
            raise DataError(
                f"{name!r} has only one cluster, so clustered errors cannot be computed; cluster "
                "by something finer, or leave out cluster="
            )
        if count < FEW_CLUSTERS:
            found.warnings.append(
                f"{name!r} has only {count} clusters; with fewer than {FEW_CLUSTERS}, clustered "
                "standard errors tend to be too small"
            )

    def renumber(batch: Batch) -> Batch:
        ways = _ways(batch)
        columns = [lookup.to(ways.device)[ways[:, way]] for way, lookup in enumerate(lookups)]
        return replace(batch, cluster=torch.stack(columns).T)

    if books:
        rows.map(renumber)
    if len(books) == 2:
        _intersect(rows, list(counts.values())[1])
    return counts


def _intersect(rows: EditableRows, second: int) -> None:
    def pairs(batch: Batch) -> np.ndarray:
        return (_ways(batch)[:, 0] * second + _ways(batch)[:, 1]).cpu().numpy()

    own = pd.unique(np.concatenate([pd.unique(pairs(block)) for block in rows.blocks()]))
    known = pd.Index(np.concatenate(rows.group.gather(own))).unique()

    def extend(batch: Batch) -> Batch:
        both = torch.from_numpy(known.get_indexer(pairs(batch))).to(_ways(batch))
        return replace(batch, cluster=torch.cat([_ways(batch).T, both[None]]).T)

    rows.map(extend)


def _ways(batch: Batch) -> Tensor:
    assert batch.cluster is not None
    return batch.cluster
