"""Finding the columns that add nothing to the constant and the columns before them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.gram import absorbs
from torch_semiparam.core.gram_sums import DenseSum
from torch_semiparam.core.host import host
from torch_semiparam.core.rows import Rows
from torch_semiparam.data.checks.collinear_absorbed import collinear_with_absorbed
from torch_semiparam.data.checks.profile import SAMPLE_ROWS, ColumnProfile, small_sample
from torch_semiparam.data.checks.rank import (
    claim_ranks,
    independent_columns,
    largest_effect,
    standardised,
)
from torch_semiparam.data.formula.layout import Layout

# A column that owns this share of its sum of squares in a sample is not redundant. That is so far
# above `rank.TOLERANCE` that the other rows would not bring it down there.
_CLEAR_SHARE = 1e-4


def find_collinear(rows: Rows, layout: Layout, seen: ColumnProfile) -> dict[int, list[int]]:
    """Map each redundant column to the columns that, with the constant, make it up.

    Fixed effects have the first claim, then other dummies, the slopes written after the bar, the
    dense columns in their order, and last the other slopes by group.
    """
    width, size = layout.width, max(SAMPLE_ROWS, 8 * layout.width)
    if not layout.spans and _independent_in_sample(seen, layout.order):
        return {}
    centre = torch.from_numpy(seen.centre[layout.order])
    scale = torch.from_numpy(seen.scale[layout.order])
    if absorbs(rows) and any(not product.slope for product, _ in layout.spans):
        return collinear_with_absorbed(rows, layout, centre, scale)
    # A sample may miss levels of the largest effect; it would rarely hold all of many others.
    if 4 * size < rows.count and width - len(layout.order) - len(largest_effect(layout)) < 100:
        sample = rows.sample(size) if size > SAMPLE_ROWS else small_sample(rows)
        if not _collinear_in_full(sample, layout, centre, scale):
            return {}
    return _collinear_in_full(rows, layout, centre, scale)


def _independent_in_sample(seen: ColumnProfile, order: list[int]) -> bool:
    """Return whether a few rows already show the columns to be far from collinear."""
    if seen.few_rows.shape[1] < 2 * len(order):
        return False
    with np.errstate(all="ignore"):
        x = seen.few_rows[order] - seen.centre[order, None]
        x -= x.mean(1, keepdims=True)
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        try:
            return bool(np.linalg.cholesky(x @ x.T).diagonal().min() ** 2 > _CLEAR_SHARE)
        except np.linalg.LinAlgError:
            return False


def _collinear_in_full(
    rows: Rows, layout: Layout, centre: Tensor, scale: Tensor
) -> dict[int, list[int]]:
    """Find the redundant columns from the full matrix of the cross-products of ``[X, 1]``."""
    sums = DenseSum(rows)
    for x, weight in standardised(rows, centre, scale):
        sums.add(x, weight)
    gram = host(sums.total(rows.group).full)
    # The largest effect's dummies are orthogonal, so they come out without a factorisation.
    largest, order = largest_effect(layout), np.argsort(claim_ranks(layout), kind="stable").tolist()
    columns = np.array([-1, *(j for j in order if j not in largest)])  # −1 is the constant
    block, matrix = slice(largest.start, largest.stop), gram[np.ix_(columns, columns)]
    # A level that a sample misses has rows elsewhere, so it cannot be redundant.
    counts = np.where(gram.diagonal()[block] > 0, gram.diagonal()[block], 1.0)
    norms = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    cross = gram[block, columns] / (np.sqrt(counts)[:, None] * norms)
    matrix /= norms[:, None] * norms
    across = torch.from_numpy(cross)  # NumPy's product would leave its threads spinning
    matrix -= (across.T @ across).numpy()
    kept, shares = independent_columns(matrix)
    lost = np.flatnonzero(~kept)
    absorbed = cross[:, lost] - cross[:, kept] @ shares
    sources = np.concatenate([largest, columns[kept]]).astype(int)
    involved = (np.abs(np.concatenate([absorbed, shares])) > 1e-6) & (sources >= 0)[:, None]
    # Only in a sample, which has missed the baseline, can the constant itself be lost.
    return {int(columns[j]): sources[involved[:, i]].tolist() for i, j in enumerate(lost)}
