"""A design matrix whose dummy columns stay integer codes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core import fused

_STRIP = 512  # rows of one product in `_cross_products`


@dataclass(frozen=True)
class Design:
    """The matrix ``X = [dense, dummies]`` of shape ``(n, d + levels)``.

    Attributes:
        dense: ``(n, d)``, in any memory layout.
        codes: ``(n, k)`` integers, one column for each categorical term. A code is the position of
            the row's dummy among all ``levels`` dummies; the code ``levels`` means that the term
            sets none (the baseline). Terms do not share dummies.
        values: ``(n, k)``, what each dummy holds in place of 1, for terms like ``x:C(g)``.
        levels: the number of dummy columns.
    """

    dense: Tensor
    codes: Tensor | None = None
    values: Tensor | None = None
    levels: int = 0

    @classmethod
    def of_terms(
        cls, dense: Tensor, terms: Sequence[tuple[Tensor, Tensor | None]], levels: int
    ) -> Design:
        """Build a design from each term's codes and values, where None stands for ones."""
        codes, values = torch.stack([codes for codes, _ in terms]).T, None
        if any(own is not None for _, own in terms):
            ones = dense.new_ones(()).expand(len(dense))
            values = torch.stack([ones if own is None else own for _, own in terms]).T
        return cls(dense, codes, values, levels)

    def __len__(self) -> int:
        return self.dense.shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Design:
        return Design(
            select_rows(self.dense, rows),
            None if self.codes is None else select_rows(self.codes, rows),
            None if self.values is None else select_rows(self.values, rows),
            self.levels,
        )

    @property
    def width(self) -> int:
        return self.dense.shape[1] + self.levels

    def to(self, device: torch.device | str | None = None) -> Design:
        """Move the rows to ``device`` as float64 and int64, copying only if needed."""
        return Design(
            self.dense.to(device, torch.float64),
            None if self.codes is None else self.codes.to(device, torch.int64),
            None if self.values is None else self.values.to(device, torch.float64),
            self.levels,
        )

    def shifted(self, centre: Tensor) -> Design:
        """Subtract ``centre``, of shape ``(d,)``, from the dense columns."""
        return Design(self.dense - centre, self.codes, self.values, self.levels)

    def squared(self) -> Design:
        """Square each entry."""
        values = None if self.values is None else self.values.square()
        return Design(self.dense.square(), self.codes, values, self.levels)

    def matvec(self, coefficients: Tensor) -> Tensor:
        """Compute ``X @ β``, of shape ``(n,)``."""
        if loops := fused.loops_over(self, coefficients):
            index, padded = coefficients.new_empty(len(self)), pad(coefficients, (0, 1))
            fused.over_rows(loops.matvec, [*fused.arrays(self), index.numpy()], [padded.numpy()])
            return index
        d = self.dense.shape[1]
        index = self.dense @ coefficients[:d]
        if self.codes is not None:
            effects = pad(coefficients[d:], (0, 1))
            for codes, values in self.terms():
                effect = effects.index_select(0, codes)
                index = index + (effect if values is None else effect * values)
        return index

    def rmatvec(self, residual: Tensor) -> Tensor:
        """Compute ``Xᵀ r``, of shape ``(width,)``."""
        if loops := fused.loops_over(self, residual):
            by_row = [*fused.arrays(self), fused.vector(residual)]
            return fused.over_rows(loops.rmatvec, by_row, [], (self.width + 1,))[0][:-1]
        dense = residual @ self.dense
        if self.codes is None:
            return dense
        sums = residual.new_zeros(self.levels + 1)
        for codes, values in self.terms():
            sums.scatter_add_(0, codes, residual if values is None else residual * values)
        return torch.cat([dense, sums[:-1]])

    def matmul(self, columns: Tensor) -> Tensor:
        """Return ``X @ columns``, of shape ``(n, q)``."""
        d = self.dense.shape[1]
        product = self.dense @ columns[:d]
        if columns[d:].any():
            of_levels = pad(columns[d:], (0, 0, 0, 1))
            for codes, values in self.terms():
                rows = of_levels.index_select(0, codes)
                product += rows if values is None else rows.mul_(values[:, None])
        return product

    def rmatmul(self, columns: Tensor) -> Tensor:
        """Return ``Xᵀ @ columns``, of shape ``(width, q)``."""
        of_levels = columns.new_zeros(self.levels + 1, columns.shape[1])
        for codes, values in self.terms():
            of_levels.index_add_(0, codes, columns if values is None else columns * values[:, None])
        return torch.cat([self.dense.T @ columns, of_levels[:-1]])

    def add_gram(self, out: Tensor, weight: Tensor) -> None:
        """Add ``Xᵀ diag(weight) X`` to ``out``, of shape ``(width + 1, width + 1)``.

        The spare row and column take the baseline codes. Only the upper triangle is complete, as
        terms come in the order of their dummies; `finish_gram` gives the matrix.
        """
        d, size = self.dense.shape[1], out.shape[1]
        if self.levels <= fused.MOST_LEVELS and (loops := fused.loops_over(self, weight)):
            by_row, centre = [*fused.arrays(self), fused.vector(weight)], weight.new_zeros(d)
            out += fused.over_rows(loops.gram, by_row, [centre.numpy()], (size, size), effort=3)[0]
            return
        weighted = self.dense.T * weight
        out[:d, :d] += _cross_products(weighted.T, self.dense)
        terms = list(self.terms())
        for position, (codes, values) in enumerate(terms):
            scaled = weighted if values is None else weighted * values
            out[:d, d:].scatter_add_(1, codes.expand(d, -1), scaled)
            own = weight if values is None else weight * values
            start = (codes + d) * size + d
            for other, other_values in terms[position:]:
                product = own if other_values is None else own * other_values
                out.view(-1).scatter_add_(0, start + other, product)

    def add_grouped(self, out: Tensor, group: Tensor, weight: Tensor | None) -> None:
        """Add the sum of ``weight · x`` in each group to ``out``, shape ``(width + 1, groups)``."""
        d, (along, across) = self.dense.shape[1], out.stride()
        weighted = self.dense.T if weight is None else self.dense.T * weight
        if along == 1 and weighted.stride(0) == 1 and d > fused.NARROW:
            out[:d].T.index_add_(0, group, weighted.T)  # a whole row at a time
        else:
            out[:d].scatter_add_(1, group.expand(d, -1), weighted)
        if self.codes is None:
            return
        weight = out.new_ones(len(self)) if weight is None else weight
        flat = out[d:].as_strided([self.levels * along + (out.shape[1] - 1) * across + 1], [1])
        group = group if across == 1 else group * across
        for codes, values in self.terms():
            product = weight if values is None else weight * values
            flat.scatter_add_(0, torch.add(group, codes, alpha=along), product)

    def powers(self, centre: Tensor, reach: Tensor) -> Tensor:
        """Measure each dense column's tails, as three sums of shape ``(3, d)``.

        The first counts the cells further than ``reach`` from ``centre``. The others are of the
        squares and fourth powers of the distances, cut at ``reach``.
        """
        if loops := fused.loops_over(self):
            shared = fused.vector(centre), fused.vector(reach)
            return fused.over_rows(loops.powers, [self.dense.numpy()], shared, (3, len(centre)))[0]
        distances = (self.dense - centre).abs_()
        beyond, squares = (distances > reach).sum(0), distances.clamp_(max=reach).square_()
        return torch.stack([beyond, squares.sum(0), squares.square_().sum(0)])

    def terms(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield each term's codes and values."""
        if self.codes is not None:
            for term in range(self.codes.shape[1]):
                values = None if self.values is None else self.values[:, term]
                yield self.codes[:, term].long(), values


def _cross_products(left: Tensor, right: Tensor) -> Tensor:
    """Compute ``leftᵀ right`` in short strips, on which BLAS is several times faster."""
    whole = len(left) // _STRIP * _STRIP
    if whole == 0 or left.shape[1] > 64:
        return left.T @ right
    strips = [side[:whole].unflatten(0, (-1, _STRIP)) for side in (left, right)]
    return (strips[0].mT @ strips[1]).sum(0).addmm_(left[whole:].T, right[whole:])


def finish_gram(sums: Tensor) -> Tensor:
    """Turn the sums of `Design.add_gram` into the symmetric ``(width, width)`` matrix."""
    upper = sums[:-1, :-1].triu()
    return upper + upper.triu(1).T


def select_rows(tensor: Tensor, rows: slice | Tensor) -> Tensor:
    """Select rows by a slice, a mask or positions, keeping a column-major layout."""
    if isinstance(rows, slice):
        return tensor[rows]
    rows = rows.to(tensor.device)
    if rows.dtype == torch.bool:
        rows = rows.nonzero().squeeze(1)
    if tensor.dim() == 2 and tensor.stride(0) == 1:
        return tensor.T.gather(1, rows.expand(tensor.shape[1], -1)).T
    return tensor.index_select(0, rows)
