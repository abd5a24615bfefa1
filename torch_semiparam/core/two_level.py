"""The preconditioner of a `Schur` complement: Jacobi's, plus an exact solve in its slow directions.

Conjugate gradients crawl along combinations of levels that change hardly any row. Two kinds are
common. Years split exporter-years into nearly separate systems, and the means by level of the
years' dummies find those. And once pairs are eliminated, an exporter's years move together, tied
to other exporters only through a baseline; the groups that pairs link find those.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of_complement, symmetric_of
from torch_semiparam.core.sparse import (
    Sparse,
    diagonal_matrix,
    linked_rows,
    membership,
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

    The columns of Z are the indicators of the ``groups``, the ``means``, and the border's own.

    Attributes:
        jacobi: ``(levels, 1)``, the reciprocals of S's diagonal.
        groups: a row for each linked group, with ones at its levels; None if there are none.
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
        blocks, rest, inverse = schur.blocks, schur.own_rest, schur.first_inverse
        own, with_first = torch.from_numpy(rest.diagonal()), blocks.first_rest.T.tocsr()
        through = times(squared(with_first), inverse[:, 0])
        jacobi = 1 / torch.maximum(own - through, schur.ridge * own)

        by_set = (blocks.rest_border / own[:, None]).split(blocks.rest_sizes)
        means, of_border = torch.block_diag(*by_set), blocks.border.diagonal()
        on_first = times(with_first.T, means)
        on_rest, eliminated = times(rest, means), on_first * inverse
        among, crossed = means.T @ on_rest - on_first.T @ eliminated, means.T @ schur.rest_border
        coarse = symmetric_of(among, crossed, schur.border)
        scales = of_border.repeat(len(by_set) + 1)

        groups, apart = _linked_groups(with_first, blocks.rest_sizes), None
        if groups is not None:
            reduced, sizes = groups @ with_first, times(groups, own)
            among = groups @ rest @ groups.T - schur.through_first(reduced.T)
            if len(sizes) > _MOST_GROUPS:
                curvature = among.diagonal().clip(_RIDGE * sizes.numpy())
                groups, apart = None, diagonal_matrix(curvature**-0.5) @ groups
            else:
                crossed = times(groups, torch.cat([on_rest, schur.rest_border], 1))
                crossed[:, : means.shape[1]] -= times(reduced, eliminated)
                coarse = symmetric_of(torch.from_numpy(among.toarray()), crossed, coarse)
                scales = torch.cat([sizes, scales])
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


def _linked_groups(with_first: Sparse, sizes: list[int]) -> Sparse | None:
    """Group the levels of each set that share a level of the first set, baselines aside.

    A level that is alone gets no group, nor does any if there is just one set: its groups would be
    separate systems already.

    Args:
        with_first: a row for each level of the sets of these ``sizes``.
    """
    if len(sizes) < 2:
        return None
    labels = np.arange(with_first.shape[0])
    for stop, size in zip(accumulate(sizes), sizes, strict=True):
        start = stop - size
        labels[start : stop - 1] = start + linked_rows(with_first[start : stop - 1, :-1])
    shared = np.flatnonzero(np.bincount(labels) > 1)
    groups = membership(torch.from_numpy(labels), len(labels)).T.tocsr()[shared]
    return groups if len(shared) else None
