"""What both searches for redundant columns share: their order, their scaling and their test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.data.formula.layout import Layout

# A column is redundant if those before it leave less than this share of its sum of squares.
TOLERANCE = 1e-11
_PANEL = 128  # columns that one matrix product updates, in a factorisation


def largest_effect(layout: Layout) -> range:
    """Return the columns of the largest single category; of a fixed effect, if there is any."""
    single = [
        span
        for product, span in layout.spans
        if len(product.parts) == 1 and (product.term in layout.absorbed or not layout.absorbed)
    ]
    return max(single, key=len, default=range(0))


def claim_ranks(layout: Layout) -> np.ndarray:
    """Rank the columns. Of those that are collinear, the one with the highest rank is dropped."""
    ranks = np.full(layout.width, 3)
    for product, span in layout.spans:
        if product.slope:
            ranks[span.start : span.stop] = 2 if product.term in layout.group_slopes else 4
        else:
            ranks[span.start : span.stop] = product.term not in layout.absorbed
    return ranks


def standardised(rows: Rows, centre: Tensor, scale: Tensor) -> Iterator[tuple[Design, Tensor]]:
    """Yield standardised blocks, with weights that keep huge cells from hiding the rest.

    Positive weights do not change the rank.
    """

    def standardise(block: Batch) -> tuple[Design, Tensor]:
        x = block.x.shifted(centre.to(block.y))
        x.dense.div_(scale.nan_to_num(posinf=1.0).to(block.y))
        reach = (x.dense * x.dense) @ scale.isfinite().to(block.y)
        return x, reach.div_(100.0 * max(len(scale), 1)).clamp_(1.0, 1e150).reciprocal_()

    return rows.each(standardise, rows.blocks())


def independent_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that are independent of those before them, given scaled cross-products.

    Also return the coefficients, ``(kept, lost)``, with which they make up the other columns.
    """
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if not failed and factor.diagonal().min() ** 2 > TOLERANCE:
        return np.ones(len(matrix), dtype=bool), matrix[:, :0]
    lower, kept = _cholesky_skipping(matrix)
    if not kept.any():
        return kept, matrix[:0]
    return kept, scipy.linalg.solve_triangular(
        lower[np.ix_(kept, kept)].T, lower[np.ix_(~kept, kept)].T
    )


def _cholesky_skipping(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factorise in the given order, skipping columns with nothing left; mark those kept."""
    size = len(matrix)
    lower, kept = np.zeros_like(matrix), np.zeros(size, dtype=bool)
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = matrix[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for j in range(start, stop):
            column = panel[j - start :, j - start] - lower[j:, start:j] @ lower[j, start:j]
            if column[0] > TOLERANCE:
                lower[j:, j], kept[j] = column / np.sqrt(column[0]), True
    return lower, kept
