"""Finding the columns that add nothing to the constant and the columns before them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor

from torch_semiparam.core.design import finish_gram
from torch_semiparam.core.rows import Rows
from torch_semiparam.data.checks.profile import SAMPLE_ROWS, ColumnProfile
from torch_semiparam.data.formula.layout import Layout

# The share of a column's sum of squares that must be its own.
TOLERANCE = 1e-11
_PANEL = 128


def find_collinear(rows: Rows, layout: Layout, seen: ColumnProfile) -> dict[int, list[int]]:
    """Each redundant column, with the columns that (with the constant) make it up.

    Fixed effects have the first claim, then dense columns in their order, then slopes by group.
    """
    width, size = len(layout.names), max(SAMPLE_ROWS, 8 * len(layout.names))
    centre = torch.from_numpy(seen.centre[layout.order])
    scale = torch.from_numpy(seen.scale[layout.order])
    shift = _slope_centres(rows, layout)
    # A sample may miss levels of the largest effect; it would rarely hold all of many others.
    if 4 * size < rows.count and width - len(layout.order) - len(_largest(layout)) < 100:
        sample = rows.sample(size)
        if not _dependent(*_moments(sample, width, centre, scale, shift), layout):
            return {}
    return _dependent(*_moments(rows, width, centre, scale, shift), layout)


def _largest(layout: Layout) -> range:
    return max((s for p, s in layout.spans if len(p.parts) == 1), key=len, default=range(0))


def _slope_centres(rows: Rows, layout: Layout) -> Tensor | None:
    """What can be taken from ``x`` in ``x:C(g)`` without changing the span: any, given C(g)."""
    effects = [set(factors) for factors in layout.effects]
    free = [p.slope and any(set(p.categories) <= e for e in effects) for p, _ in layout.spans]
    if not any(free):
        return None
    values = next(rows.sample(SAMPLE_ROWS).blocks()).x.values
    assert values is not None
    return rows.group.gather(values.median(0).values)[0] * torch.tensor(free)


def _moments(
    rows: Rows, width: int, centre: Tensor, scale: Tensor, shift: Tensor | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """``XᵀWX`` as `Design.add_gram` leaves it, ``XᵀW1`` and ``1ᵀW1``.

    Positive weights do not change the rank, and these keep a few huge cells from hiding the rest.
    """
    gram = sums = None
    for block in rows.blocks():
        if gram is None or sums is None:
            gram, sums = block.y.new_zeros(width + 1, width + 1), block.y.new_zeros(width + 1)
        x = block.x.shifted(centre.to(gram.device))
        x.dense.div_(scale.nan_to_num(posinf=1.0).to(gram.device))
        if shift is not None and x.values is not None:
            x = replace(x, values=x.values - shift)
        reach = (x.dense * x.dense) @ scale.isfinite().to(gram)
        weight = reach.div_(100.0 * len(scale)).clamp_(1.0, 1e150).reciprocal_()
        x.add_gram(gram, weight)
        sums[:-1] += x.rmatvec(weight)
        sums[-1] += weight.sum()
    assert gram is not None and sums is not None
    totals = rows.group.total(sums).cpu().numpy()
    return rows.group.total(gram).cpu().numpy(), totals[:-1], float(totals[-1])


def _dependent(
    gram: np.ndarray, sums: np.ndarray, total: float, layout: Layout
) -> dict[int, list[int]]:
    spans = layout.spans
    # The largest effect's dummies are orthogonal, so they come out without a factorisation.
    largest = _largest(layout)
    effects = [j for p, s in spans if not p.slope and s != largest for j in s]
    slopes = [j for p, s in spans if p.slope for j in s]
    rest = [*effects, *range(len(layout.order)), *slopes]
    block = slice(largest.start, largest.stop)
    # A level that a sample misses has rows elsewhere, so it cannot be redundant.
    counts = np.where(gram.diagonal()[block] > 0, gram.diagonal()[block], 1.0)
    inner = finish_gram(torch.from_numpy(gram[np.ix_([*sorted(rest), -1], [*sorted(rest), -1])]))
    place = np.argsort(np.argsort(rest))

    matrix = np.empty((len(rest) + 1, len(rest) + 1))
    matrix[0, 0], matrix[1:, 1:] = total, inner.numpy()[np.ix_(place, place)]
    matrix[0, 1:] = matrix[1:, 0] = sums[rest]
    norms = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    before = np.array(rest) < largest.start
    cross = np.column_stack([sums[block], np.where(before, gram[rest, block].T, gram[block, rest])])
    cross /= np.sqrt(counts)[:, None] * norms
    matrix /= norms[:, None] * norms
    matrix -= cross.T @ cross
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if not failed and factor.diagonal().min() ** 2 > TOLERANCE:
        return {}

    lower, kept = _cholesky_skipping(matrix)
    lost = np.flatnonzero(~kept)
    shares = solve_triangular(lower[np.ix_(kept, kept)].T, lower[np.ix_(lost, kept)].T)
    absorbed = cross[:, lost] - cross[:, kept] @ shares
    columns = np.array([-1, *rest])
    sources = np.concatenate([largest, columns[kept]]).astype(int)
    involved = (np.abs(np.concatenate([absorbed, shares])) > 1e-6) & (sources >= 0)[:, None]
    # Only in a sample, which has missed the baseline, can the constant itself be lost.
    return {int(columns[j]): sources[involved[:, i]].tolist() for i, j in enumerate(lost)}


def _cholesky_skipping(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky in the given order, passing over columns with nothing left; and which were kept."""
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
