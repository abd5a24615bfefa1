"""Finding the columns that add nothing to the constant and the columns before them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from scipy.linalg import solve_triangular
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import AbsorbedGram, AbsorbedSum, absorbs, sets_to_absorb
from torch_semiparam.core.rows import Batch, LevelSet, Rows, mapped, outcome_range
from torch_semiparam.core.schur import Schur
from torch_semiparam.core.sparse import SparseSum, components, entries, times
from torch_semiparam.data.checks.profile import SAMPLE_ROWS, ColumnProfile, small_sample
from torch_semiparam.data.formula.layout import MAX_COLUMNS, Alias, Layout
from torch_semiparam.errors import DataError
from torch_semiparam.parametric.glm import fit_parametric

# The share of a column's sum of squares that must be its own.
TOLERANCE = 1e-11
_PLAIN_SHARE = 1e-4  # so far above it that no other rows would bring the share down to it
_PANEL = 128
_MOST_CROSSED = 250_000_000  # covariates × levels, whose cross-products then take 2 GB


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
        return _collinear_with_absorbed(rows, layout, _standardised(rows, centre, scale))
    # A sample may miss levels of the largest effect; it would rarely hold all of many others.
    if 4 * size < rows.count and width - len(layout.order) - len(_largest(layout)) < 100:
        sample = rows.sample(size) if size > SAMPLE_ROWS else small_sample(rows)
        if not _collinear_in_full(*_moments(sample, width, centre, scale), layout):
            return {}
    return _collinear_in_full(*_moments(rows, width, centre, scale), layout)


def is_one_basis(layout: Layout, columns: list[int]) -> bool:
    """Return whether these are all the columns of a spline, whose sum is a constant."""
    if len(columns) < 2 or max(columns) >= len(layout.order):
        return False
    terms = {layout.dense[layout.order[column]].term for column in columns}
    return len(terms) == 1 and len(columns) == sum(p.term in terms for p in layout.dense)


def find_aliases(
    rows: Rows,
    layout: Layout,
    seen: ColumnProfile,
    dependent: dict[int, list[int]],
    terms: dict[str, np.ndarray],
) -> list[Alias]:
    """Return an `Alias` for each of ``terms``, which gives the redundant columns of each.

    One random combination of a term's columns stands for them all. It is regressed on the columns
    that are kept only if it shares a variable with one that makes it up.
    """
    dense, aliases = len(layout.order), []
    spans = [(layout.dense[j], range(i, i + 1)) for i, j in enumerate(layout.order)] + layout.spans
    inputs = [
        {n for q in p.parts for n in layout.inputs.get(q.factor, [q.factor])} for p, _ in spans
    ]
    owner = np.repeat(np.arange(len(spans)), [len(span) for _, span in spans])
    for term, columns in terms.items():
        sources = np.unique([j for column in columns.tolist() for j in dependent[column]]).astype(
            int
        )
        variables = set().union(*(inputs[j] for j in np.unique(owner[columns])))
        shared = [j for j in np.unique(owner[sources]) if inputs[j] & variables]
        if len(columns) < len(spans[owner[columns[0]]][1]) and term not in layout.absorbed:
            # A coarser category that kept its columns, at the cost of this one's, is as unknown.
            for j in np.unique(owner[sources[sources >= dense]]):
                span = spans[j][1]
                is_coarser = len(span) < len(spans[owner[columns[0]]][1]) and j not in shared
                if is_coarser and np.isin(span, sources).all():
                    marks = {k - dense: 1.0 + k - span.start for k in span}
                    aliases.append(Alias(sorted(inputs[j]), {}, marks, True))
        if is_one_basis(layout, [*columns[:1], *sources]) or (shared and term in layout.absorbed):
            continue
        weights = np.zeros(layout.width)
        weights[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
        if shared:
            weights, fitted = _regressed(rows, weights, list(dependent), seen.centre[layout.order])
            for j in shared:
                # One column stands for a whole set of effects among the sources.
                own = sources[owner[sources] == j] if spans[j][0].slope else np.array(spans[j][1])
                weights[own] -= fitted[own]
        own = {j: float(weights[j]) for j in np.flatnonzero(weights).tolist()}
        on_dense = {layout.order[j]: weight for j, weight in own.items() if j < dense}
        on_dummies = {j - dense: weight for j, weight in own.items() if j >= dense}
        aliases.append(Alias(sorted(variables), on_dense, on_dummies, bool(shared)))
    return aliases


def _regressed(
    rows: Rows, weights: np.ndarray, redundant: list[int], centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Scale ``X @ weights`` to at most 1, and regress it on the columns that are not redundant."""
    dense, levels = len(centre), rows.probe.x.levels
    kept = torch.ones(len(weights), dtype=torch.bool)
    kept[redundant] = False
    recoded = torch.arange(levels + 1).where(pad(kept[dense:], (0, 1)), levels)

    def view(block: Batch) -> Batch:
        x, y = block.x, block.x.matvec(torch.from_numpy(weights).to(block.y))
        codes = None if x.codes is None else recoded[x.codes.T].T
        return Batch(replace(x, dense=x.dense * kept[:dense].to(y), codes=codes), y)

    own, middle = mapped(rows, view), torch.from_numpy(centre) * kept[:dense]
    fit = fit_parametric(own, "ols", middle.to(own.probe.y), tolerance=0.0)
    size = max(map(abs, outcome_range(own))) or 1.0
    return weights / size, (fit.coefficients[:-1].cpu() * kept).numpy() / size


def _independent_in_sample(seen: ColumnProfile, order: list[int]) -> bool:
    """Return whether a few rows already show the columns to be far from collinear."""
    if seen.few_rows.shape[1] < 2 * len(order):
        return False
    with np.errstate(all="ignore"):
        x = seen.few_rows[order] - seen.centre[order, None]
        x -= x.mean(1, keepdims=True)
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        try:
            return bool(np.linalg.cholesky(x @ x.T).diagonal().min() ** 2 > _PLAIN_SHARE)
        except np.linalg.LinAlgError:
            return False


def _largest(layout: Layout) -> range:
    """Return the columns of the largest single category; of a fixed effect, if there is any."""
    single = [
        span
        for product, span in layout.spans
        if len(product.parts) == 1 and (product.term in layout.absorbed or not layout.absorbed)
    ]
    return max(single, key=len, default=range(0))


def _claims(layout: Layout) -> np.ndarray:
    """Rank the columns. Of those that are collinear, the one with the highest rank is dropped."""
    ranks = np.full(layout.width, 3)
    for product, span in layout.spans:
        if product.slope:
            ranks[span.start : span.stop] = 2 if product.term in layout.group_slopes else 4
        else:
            ranks[span.start : span.stop] = product.term not in layout.absorbed
    return ranks


def _standardised(rows: Rows, centre: Tensor, scale: Tensor) -> Iterator[tuple[Design, Tensor]]:
    """Yield standardised blocks, with weights that keep huge cells from hiding the rest.

    Positive weights do not change the rank.
    """
    for block in rows.blocks():
        x = block.x.shifted(centre.to(block.y))
        x.dense.div_(scale.nan_to_num(posinf=1.0).to(block.y))
        reach = (x.dense * x.dense) @ scale.isfinite().to(block.y)
        yield x, reach.div_(100.0 * max(len(scale), 1)).clamp_(1.0, 1e150).reciprocal_()


def _moments(
    rows: Rows, width: int, centre: Tensor, scale: Tensor
) -> tuple[np.ndarray, np.ndarray, float]:
    """Sum ``XᵀWX``, as `Design.add_gram` leaves it, ``XᵀW1`` and ``1ᵀW1``."""
    gram, sums = rows.probe.y.new_zeros(width + 1, width + 1), rows.probe.y.new_zeros(width + 1)
    for x, weight in _standardised(rows, centre, scale):
        x.add_gram(gram, weight)
        sums[:-1] += x.rmatvec(weight)
        sums[-1] += weight.sum()
    totals = rows.group.total(sums).cpu().numpy()
    return rows.group.total(gram).cpu().numpy(), totals[:-1], float(totals[-1])


def _collinear_in_full(
    gram: np.ndarray, sums: np.ndarray, total: float, layout: Layout
) -> dict[int, list[int]]:
    """Find the redundant columns from their full matrix of cross-products."""
    # The largest effect's dummies are orthogonal, so they come out without a factorisation.
    largest = _largest(layout)
    rest = [j for j in np.argsort(_claims(layout), kind="stable").tolist() if j not in largest]
    block = slice(largest.start, largest.stop)
    # A level that a sample misses has rows elsewhere, so it cannot be redundant.
    counts = np.where(gram.diagonal()[block] > 0, gram.diagonal()[block], 1.0)
    upper = np.triu(gram[np.ix_(sorted(rest), sorted(rest))])
    place = np.argsort(np.argsort(rest))

    matrix = np.empty((len(rest) + 1, len(rest) + 1))
    matrix[0, 0], matrix[1:, 1:] = total, (upper + np.triu(upper, 1).T)[np.ix_(place, place)]
    matrix[0, 1:] = matrix[1:, 0] = sums[rest]
    norms = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    before = np.array(rest, int) < largest.start
    cross = np.column_stack([sums[block], np.where(before, gram[rest, block].T, gram[block, rest])])
    cross /= np.sqrt(counts)[:, None] * norms
    matrix /= norms[:, None] * norms
    across = torch.from_numpy(cross)  # NumPy's product would leave its threads spinning
    matrix -= (across.T @ across).numpy()
    kept, shares = _independent(matrix)
    lost = np.flatnonzero(~kept)
    absorbed = cross[:, lost] - cross[:, kept] @ shares
    columns = np.array([-1, *rest])
    sources = np.concatenate([largest, columns[kept]]).astype(int)
    involved = (np.abs(np.concatenate([absorbed, shares])) > 1e-6) & (sources >= 0)[:, None]
    # Only in a sample, which has missed the baseline, can the constant itself be lost.
    return {int(columns[j]): sources[involved[:, i]].tolist() for i, j in enumerate(lost)}


def _collinear_with_absorbed(
    rows: Rows, layout: Layout, blocks: Iterator[tuple[Design, Tensor]]
) -> dict[int, list[int]]:
    """Find the redundant columns with no matrix of levels × levels.

    Among the columns that make one up, a set of absorbed levels is given by its first.

    Past 8,000 columns, a redundancy that takes three large sets of effects together is not looked
    for. The solvers tolerate it, and it changes no covariate's coefficient.
    """
    dense, levels, spans = len(layout.order), rows.probe.x.levels, layout.spans
    effects = [own for own in rows.level_sets if not spans[own.term][0].slope]
    effects.sort(key=lambda own: spans[own.term][1] != _largest(layout))
    if layout.width > MAX_COLUMNS:  # a large set with levels tied together is slow to solve for
        effects.sort(key=lambda own: -own.size)
    effects.sort(key=lambda own: spans[own.term][0].term not in layout.absorbed)
    dependent = _spanned_levels(rows, effects)
    absorbed = sets_to_absorb(effects, rows.count)
    if len(absorbed) > 2 and layout.width <= MAX_COLUMNS:
        absorbed = absorbed[:1]
    _require_room(layout, absorbed)

    recoded = torch.arange(levels + 1)
    recoded[np.fromiter(dependent, np.int64) - dense] = levels
    sums = AbsorbedSum(rows, sets=absorbed)
    for x, weight in blocks:
        assert x.codes is not None
        sums.add(replace(x, codes=recoded[x.codes.T].T) if dependent else x, weight)
    gram = sums.total(rows.group)

    order = np.argsort(_claims(layout)[gram.border[:-1].numpy()], kind="stable")
    return _collinear_in_border(gram, order) | dependent


def _spanned_levels(rows: Rows, effects: list[LevelSet]) -> dict[int, list[int]]:
    """Find the dummies that an earlier set of effects, and earlier ones of their own, span.

    Rows link the levels of two sets into groups, in each of which the two sets' dummies have the
    same sum (Abowd, Creecy and Kramarz, 2002). So a group without the baseline has one too many.
    """
    dense = rows.probe.x.dense.shape[1]
    pairs = {pair: SparseSum() for pair in combinations(effects, 2)}
    for block in rows.blocks() if pairs else ():
        terms = list(block.x.terms())
        for (a, b), sums in pairs.items():
            first, second = (own.local(terms[own.term][0]) for own in (a, b))
            sums.add(entries(first, second, torch.ones_like(block.y), (a.size + 1, b.size + 1)))
    dependent: dict[int, list[int]] = {}
    for (a, b), sums in pairs.items():
        groups = components(sums.total(rows.group))[1]
        _, from_end, sizes = np.unique(groups[::-1], return_index=True, return_counts=True)
        sources = [a.start + dense], [a.start + dense, b.start + dense]
        # The baseline comes last of all.
        for back, size in zip(from_end[from_end > 0].tolist(), sizes[from_end > 0], strict=True):
            dependent.setdefault(dense + b.stop - back, sources[int(size > 1)])
    return dependent


def _require_room(layout: Layout, absorbed: list[LevelSet]) -> None:
    levels = sum(own.size for own in absorbed)
    if (columns := layout.width - levels) * levels > _MOST_CROSSED:
        term = layout.spans[absorbed[0].term][0].term
        raise DataError(
            f"the model has {columns:,} other columns beside {levels:,} levels of {term!r} and "
            f"like effects, and the limit for the product of the two is {_MOST_CROSSED:,}; use "
            "fewer covariates or slopes by group"
        )


def _collinear_in_border(gram: AbsorbedGram, order: np.ndarray) -> dict[int, list[int]]:
    """Find the redundant columns among those not absorbed, which claim places in ``order``."""
    blocks, schur = gram.blocks, Schur(gram.blocks, ridge=TOLERANCE / 1000)
    norms = blocks.border.diagonal().sqrt()[order]
    norms = norms.where(norms > 0, 1.0)
    matrix = schur.border[order][:, order] / norms / norms[:, None]
    on_rest = crossed = schur.rest_border[:, order] / norms * (matrix.diagonal() > TOLERANCE)
    if len(crossed):
        on_rest = schur.solve_rest(crossed, 1e-8)
        # In this form the error is of second order in the solver's.
        explained = on_rest.T @ (2 * crossed - schur.apply_rest(on_rest))
        matrix -= (explained + explained.T) / 2
    kept, shares = _independent(matrix.numpy())
    lost = np.flatnonzero(~kept)
    if not len(lost):
        return {}

    null = np.zeros((len(order), len(lost)))
    null[kept], null[lost, np.arange(len(lost))] = -shares, 1
    vectors = torch.from_numpy(null)
    rest = on_rest @ vectors
    first = blocks.first_border[:, order] / norms @ vectors - times(blocks.first_rest, rest)
    inner = torch.cat([first / blocks.first.clamp(min=1e-300)[:, None], rest])
    values = gram.outward(pad(inner, (0, 0, 0, len(gram.border))))
    sizes = values.abs_() * gram.diagonal().sqrt()[:, None]
    by_set = [sizes[start:stop].amax(0).numpy() > 1e-5 for start, stop, _ in gram.sets]
    columns = gram.border.numpy()[order]
    sources = np.concatenate([[start for start, _, _ in gram.sets], columns[kept]])
    involved = np.concatenate([by_set, np.abs(shares) > 1e-6])
    return {int(columns[j]): sources[involved[:, i]].tolist() for i, j in enumerate(lost)}


def _independent(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the columns that add to those before them, and give their shares in the others."""
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if not failed and factor.diagonal().min() ** 2 > TOLERANCE:
        return np.ones(len(matrix), dtype=bool), matrix[:, :0]
    lower, kept = _cholesky_skipping(matrix)
    if not kept.any():
        return kept, matrix[:0]
    return kept, solve_triangular(lower[np.ix_(kept, kept)].T, lower[np.ix_(~kept, kept)].T)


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
