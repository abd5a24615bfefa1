"""Finding the redundant columns of a model whose levels are too many for a full matrix."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.gram import AbsorbedGram
from torch_semiparam.core.gram_sums import AbsorbedSum, sets_to_absorb
from torch_semiparam.core.pairs import PairSums
from torch_semiparam.core.rows import LevelSet, MemoryRows, Rows, without_dummies
from torch_semiparam.core.schur import Schur
from torch_semiparam.core.sparse import linked_rows, times
from torch_semiparam.data.checks.profile import SAMPLE_ROWS
from torch_semiparam.data.checks.rank import (
    TOLERANCE,
    claim_ranks,
    independent_columns,
    largest_effect,
    standardised,
)
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.terms import MAX_COLUMNS
from torch_semiparam.errors import DataError

Solve = Callable[[Tensor, float], Tensor]  # as `Schur.solve_rest`
# A random vector's part in a null space has a length near 1, and the solver's error one under 1e-5.
_LEAST_NULL = 1e-3
_LEAST_ENTRY = 1e-4  # of a null vector of unit length, whose real entries are nearer 1e-2
_MOST_CROSSED = 250_000_000  # covariates × levels, whose cross-products then take 2 GB


def collinear_with_absorbed(
    rows: Rows, layout: Layout, centre: Tensor, scale: Tensor
) -> dict[int, list[int]]:
    """Find the redundant columns with no matrix of levels × levels.

    The result is as `find_collinear`'s, but one column stands for each set of absorbed levels.

    Past 8,000 columns, a redundancy that takes three large sets of effects together is not looked
    for. The solvers tolerate it, and it changes no covariate's coefficient.
    """
    dense, spans = len(layout.order), layout.spans
    effects = [own for own in rows.level_sets if not spans[own.term][0].slope]
    # Earlier sets keep their levels. Of these stable sorts, the last counts most.
    effects.sort(key=lambda own: spans[own.term][1] != largest_effect(layout))
    if layout.width > MAX_COLUMNS:  # a large set with levels tied together is slow to solve for
        effects.sort(key=lambda own: -own.size)
    effects.sort(key=lambda own: spans[own.term][0].term not in layout.absorbed)
    dependent = _spanned_levels(rows, effects)
    absorbed = sets_to_absorb(effects, rows.count)
    _require_room(layout, absorbed)
    if len(absorbed) == len(rows.level_sets) <= 2 and _vary_within_cells(rows, centre, scale):
        return dependent

    if dependent:
        rows = without_dummies(rows, torch.tensor(list(dependent)) - dense)
    sums = AbsorbedSum(rows, sets=absorbed)
    for x, weight in standardised(rows, centre, scale):
        sums.add(x, weight)
    gram, claims = sums.total(rows.group, exact=True), claim_ranks(layout)
    # Solves need a ridge, but any at all would lend a redundant column a share of its own.
    exact, solve = Schur(gram.blocks, 0.0), Schur(gram.blocks, TOLERANCE / 1000).solve_rest
    if len(absorbed) > 2 and layout.width <= MAX_COLUMNS:
        dependent |= _spanned_together(gram, _null_space(gram, exact, solve), claims)
    order = np.argsort(claims[gram.border[:-1].numpy()], kind="stable")
    return _collinear_in_border(gram, exact, solve, order) | dependent


def _spanned_levels(rows: Rows, effects: list[LevelSet]) -> dict[int, list[int]]:
    """Find the dummies that an earlier set of effects, and earlier ones of their own, span.

    Rows link the levels of two sets into groups, in each of which the two sets' dummies have the
    same sum (Abowd, Creecy and Kramarz, 2002). So a group without the baseline has one too many.
    """
    dense = rows.probe.x.dense.shape[1]
    pairs = {(a, b): PairSums(rows, [b], [a]) for a, b in combinations(effects, 2)}
    for block in rows.blocks() if pairs else ():
        columns = {own: own.columns(block.x) for own in effects}
        for sums in pairs.values():
            sums.add(columns, torch.ones_like(block.y))
    dependent: dict[int, list[int]] = {}
    for (a, b), sums in pairs.items():
        groups = linked_rows(sums.total(rows.group))
        _, from_end, sizes = np.unique(groups[::-1], return_index=True, return_counts=True)
        sources = [a.start + dense], [a.start + dense, b.start + dense]
        # Each group loses its last level, unless that is the baseline, which is last of all.
        for back, size in zip(from_end[from_end > 0].tolist(), sizes[from_end > 0], strict=True):
            dependent.setdefault(dense + b.stop - back, sources[int(size > 1)])
    return dependent


def _vary_within_cells(rows: Rows, centre: Tensor, scale: Tensor) -> bool:
    """Return whether neighbouring rows of equal levels show no dense column to be redundant.

    The levels cancel from the difference of two such rows. Each row is in at most two differences,
    so a quarter of their sum of squares is a lower bound on what the levels leave of any
    combination of columns. In a panel sorted by unit that spares a pass and a solve.
    """
    if not len(centre) or not scale.isfinite().all():
        return False
    leading = MemoryRows(rows.between(0, min(len(rows), SAMPLE_ROWS)))
    ((x, weight),) = standardised(leading, centre, scale)
    assert x.codes is not None
    weight = weight[1:].minimum(weight[:-1]) * (x.codes[1:] == x.codes[:-1]).all(1)
    changes = x.dense.diff(dim=0)
    products = rows.group.total(changes.T * weight @ changes) / 4
    if not products.isfinite().all():
        return False
    most = rows.count * 100.0 * len(centre)  # of any column's sum of squares, under those weights
    return bool(torch.linalg.eigvalsh(products)[0] > 100 * TOLERANCE * most)


def _spanned_together(
    gram: AbsorbedGram, null: np.ndarray, claims: np.ndarray
) -> dict[int, list[int]]:
    """Find the absorbed levels that only three or more sets together make redundant.

    Each redundancy is one of the ``null`` vectors. In their reduced echelon form, each has a last
    column that no other has, and that one is dropped. ``claims`` is the `claim_ranks`.
    """
    ranks = np.append(claims, -1)  # the constant is never dropped, nor is the largest set
    ranks[slice(*gram.sets[0][:2])] = -1
    order, lost = np.argsort(ranks, kind="stable"), []
    left = null[order]
    for _ in range(null.shape[1]):
        sizes = np.linalg.norm(left, axis=1)
        last = np.flatnonzero(sizes > _LEAST_ENTRY)[-1]
        lost.append(int(order[last]))
        unit, left = left[last] / sizes[last], left[:last]
        left = left - np.outer(left @ unit, unit)
    involved = np.abs(np.linalg.solve(null[lost].T, null.T)) > _LEAST_ENTRY
    return {
        column: [start for start, stop, _ in gram.sets if own[start:stop].any()]
        for column, own in zip(lost, involved, strict=True)
    }


def _null_space(gram: AbsorbedGram, schur: Schur, solve: Solve) -> np.ndarray:
    """Return an orthonormal basis of the coefficients of levels and constant that change no row.

    Solving ``A x = A r`` recovers all of a random r but its part in the null space. Such parts are
    drawn until they are linearly dependent, and then they span it.
    """
    blocks = gram.blocks
    used = torch.from_numpy(blocks.rest.diagonal() > 0)[:, None]
    random, found = torch.Generator().manual_seed(0), blocks.first.new_zeros(gram.size, 0)
    while True:
        shape = len(used), max(2, found.shape[1])
        rest = torch.randn(shape, generator=random, dtype=torch.float64) * used
        rest -= solve(schur.apply_rest(rest), 1e-10)
        first = -times(blocks.first_rest, rest) / blocks.first.clamp(min=1e-300)[:, None]
        inner = pad(torch.cat([first, rest]), (0, 0, 0, len(gram.border)))
        # A level that is already dropped has no rows, and is no longer a column.
        found = torch.cat([found, gram.outward(inner) * (gram.diagonal() > 0)[:, None]], 1)
        basis, sizes, _ = torch.linalg.svd(found, full_matrices=False)
        if sizes[-1] < _LEAST_NULL:
            return basis[:, sizes >= _LEAST_NULL].numpy()


def _require_room(layout: Layout, absorbed: list[LevelSet]) -> None:
    """Raise DataError if the absorbed levels' sums of the other columns would be too large."""
    levels = sum(own.size for own in absorbed)
    if (columns := layout.width - levels) * levels > _MOST_CROSSED:
        term = layout.spans[absorbed[0].term][0].term
        raise DataError(
            f"the model has {columns:,} other columns beside {levels:,} levels of {term!r} and "
            f"like effects, and the limit for the product of the two is {_MOST_CROSSED:,}; use "
            "fewer covariates or slopes by group"
        )


def _collinear_in_border(
    gram: AbsorbedGram, schur: Schur, solve: Solve, order: np.ndarray
) -> dict[int, list[int]]:
    """Find the redundant columns among those not absorbed, which claim places in ``order``."""
    blocks = gram.blocks
    norms = blocks.border.diagonal().sqrt()[order]
    norms = norms.where(norms > 0, 1.0)
    matrix = schur.border[order][:, order] / norms / norms[:, None]
    on_rest = crossed = schur.rest_border[:, order] / norms * (matrix.diagonal() > TOLERANCE)
    if len(crossed):
        on_rest = solve(crossed, 1e-8)
        # In this form the error is of second order in the solver's.
        explained = on_rest.T @ (2 * crossed - schur.apply_rest(on_rest))
        matrix -= (explained + explained.T) / 2
    kept, shares = independent_columns(matrix.numpy())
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
