"""The preconditioner of a `Schur` complement: Jacobi's, plus an exact solve in its slow directions.

Conjugate gradients crawl along combinations of levels that change hardly any row. Three kinds are
common. A column of the border may be nearly a sum of levels, which its means by level find. Once
pairs are eliminated, an exporter's years move together, tied to other exporters only through a
baseline. And one year's exporters can all rise as its importers fall. The last two are found by
following the links between levels.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of_complement, symmetric_of
from torch_semiparam.core.sparse import (
    Sparse,
    diagonal_matrix,
    linked_rows,
    squared,
    times,
)

if TYPE_CHECKING:
    from torch_semiparam.core.schur import Schur

_RIDGE = 1e-8  # of the coarse matrix, since the levels' means of different columns often agree
_MOST_GROUPS = 600  # in that matrix, which then takes about twenty iterations' time to invert


@dataclass(frozen=True, eq=False)
class TwoLevel:
    """``M⁻¹ = diag(S)⁻¹ + Z (ZᵀSZ)⁻¹ Zᵀ`` for a complement S (Nicolaides, 1987).

    The columns of Z are the ``groups``, the ``means``, and the border's own.

    Attributes:
        jacobi: ``(levels, 1)``, the reciprocals of S's diagonal.
        groups: a row for each of the `_linked_groups`; None if there are none.
        apart: G, for which ``GᵀG`` solves for each group alone, if they are too many for Z.
        means: a column for each set and border column, with that column's means by level.
        coarse: ``ZᵀSZ``. Its ``scales`` and ``ridge`` are as `inverse_of_complement` takes them.
    """

    jacobi: Tensor
    groups: Sparse | None
    apart: Sparse | None
    means: Tensor
    coarse: Tensor
    scales: Tensor
    ridge: float

    @classmethod
    def of(cls, schur: Schur) -> TwoLevel:
        blocks, rest, inverse = schur.blocks, schur.blocks.rest, schur.first_inverse
        own, with_first = schur.rest_diagonal, schur.rest_first.tocsr()
        through = times(squared(with_first), inverse[:, 0])
        jacobi = 1 / torch.maximum(own - through, schur.ridge * own)

        by_set = (blocks.rest_border / own[:, None]).split(blocks.rest_sizes)
        means, of_border = torch.block_diag(*by_set), blocks.border.diagonal()
        on_first = times(with_first.T, means)
        on_rest, eliminated = times(rest, means), on_first * inverse
        among, crossed = means.T @ on_rest - on_first.T @ eliminated, means.T @ schur.rest_border
        coarse = symmetric_of(among, crossed, schur.border)
        scales = of_border.repeat(len(by_set) + 1)

        groups, apart = _linked_groups(with_first, rest, blocks.rest_sizes), None
        if groups is not None:
            reduced, totals = groups @ with_first, times(abs(groups), own)
            among = groups @ rest @ groups.T - schur.through_first(reduced.T)
            if len(totals) > _MOST_GROUPS:
                curvature = among.diagonal().clip(_RIDGE * totals.numpy())
                groups, apart = None, diagonal_matrix(curvature**-0.5) @ groups
            else:
                crossed = times(groups, torch.cat([on_rest, schur.rest_border], 1))
                crossed[:, : means.shape[1]] -= times(reduced, eliminated)
                coarse = symmetric_of(torch.from_numpy(among.toarray()), crossed, coarse)
                scales = torch.cat([totals, scales])
        coarse.diagonal()[: -len(of_border)].add_(scales[: -len(of_border)], alpha=_RIDGE)
        return cls(jacobi[:, None], groups, apart, means, coarse, scales, schur.ridge)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Apply ``M⁻¹`` to vectors over the rest's levels, which may go on over the border."""
        rest, border = vectors.tensor_split([len(self.jacobi)])
        sums = [self.means.T @ rest, border]
        if self.groups is not None:
            sums.insert(0, times(self.groups, rest))
        inverse = self._inverse if len(border) else self._inverse_without_border
        *of_groups, of_means, of_border = (inverse @ torch.cat(sums)).split([*map(len, sums)])
        out = (rest * self.jacobi).addmm_(self.means, of_means)
        if of_groups:
            out += times(self._members, of_groups[0])
        if self.apart is not None:
            out += times(self._members, times(self.apart, rest))
        return torch.cat([out, of_border])

    @cached_property
    def _members(self) -> Sparse:
        return (self.groups if self.apart is None else self.apart).T  # type: ignore[union-attr]

    @cached_property
    def _inverse(self) -> Tensor:
        return inverse_of_complement(self.coarse, self.scales, self.ridge)

    @cached_property
    def _inverse_without_border(self) -> Tensor:
        own = slice(self.means.shape[1] + (0 if self.groups is None else self.groups.shape[0]))
        return inverse_of_complement(self.coarse[own, own], self.scales[own], self.ridge)


def _linked_groups(with_first: Sparse, rest: Sparse, sizes: list[int]) -> Sparse | None:
    """Return a row for each group of levels that can move together and change hardly any row.

    Levels of one set that share a level of the first set rise together. Levels that share rows rise
    in one set and fall in the next. Baselines would link everything, so they take no part. One set
    alone needs no groups: they would be separate systems already.

    Args:
        with_first: with ``rest``, a row for each level of the sets of these ``sizes``.
    """
    if len(sizes) < 2:
        return None
    sets = np.arange(len(sizes)).repeat(sizes)
    sets[np.cumsum(sizes) - 1] = -1
    of_first = np.arange(with_first.shape[1]) < with_first.shape[1] - 1
    by_set = [linked_rows(with_first, sets == own, of_first) for own in range(len(sizes))]
    parts = [_shared(np.min(by_set, 0), np.ones(len(sets)))]
    blocks = linked_rows(rest, sets >= 0, sets >= 0)
    parts += [_shared(blocks, 1.0 * (sets == j) - (sets == j + 1)) for j in range(len(sizes) - 1)]
    groups = sparse.vstack(parts, format="csr")
    return groups if groups.shape[0] else None


def _shared(labels: np.ndarray, values: np.ndarray) -> Sparse:
    """Return a row for each label that two or more non-zero ``values`` share, holding those."""
    counts = np.bincount(labels, values != 0)
    members = np.flatnonzero((counts > 1)[labels] & (values != 0))
    row = (counts > 1).cumsum()[labels[members]] - 1
    places = row.astype(np.int32), members.astype(np.int32)
    return sparse.csr_array((values[members], places), ((counts > 1).sum(), len(labels)))
