"""The joint covariance of all coefficients and the link's parameters γ, as its users need it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.linalg import MOST_COLUMNS

_MOST_CELLS = 1 << 23  # functions × columns that are worked on at a time
_FEW_COLUMNS = 200  # past which the whole matrix is cheaper than a solve for each
_RANK = 200  # factors for the covariances between levels: 1.6 kB a level


class JointCovariance(ABC):
    """In float64 on the CPU. Dense columns are measured from the head's centre.

    A linear function is ``in_beta · β + in_gamma · γ``, with ``in_beta`` of shape ``(q, width)``,
    dense or sparse, and ``in_gamma`` of shape ``(q, K)``. The normalised coefficient and those
    that are not identified count as constants.

    Attributes:
        unidentified: ``(width,)``.
        typical: ``(width,)``, where levels are absorbed: the dummies of the row at which the link
            is best known, which are about their shares of the rows.
        varies_first: no coefficient is normalised, so the first has a variance like the others.
    """

    unidentified: Tensor
    typical: Tensor | None
    varies_first: bool = False

    @property
    def partial(self) -> bool:
        """Whether functions of single absorbed levels have the variance NaN."""
        return False

    @property
    @abstractmethod
    def link_size(self) -> int:
        """K, the number of the link's parameters."""

    @abstractmethod
    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """Return the ``(q, q)`` covariance of some linear functions."""

    def variances(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """Return the diagonal of `of_functions`, in bounded memory for any number of them."""
        size = max(1, min(256, _MOST_CELLS // in_beta.shape[1]))
        parts = [
            self.of_functions(in_beta.index_select(0, rows), in_gamma[rows]).diagonal()
            for rows in torch.arange(len(in_gamma)).split(size)
        ]
        return torch.cat(parts)

    def of_columns(self, columns: Tensor | list[int]) -> Tensor:
        """Return the covariance of some coefficients; NaN for the normalised and unidentified."""
        columns = torch.as_tensor(columns, dtype=torch.int64)
        unknown = self._constant(columns)
        return self._of_columns(columns).masked_fill(unknown | unknown[:, None], torch.nan)

    def column_variances(self, columns: Tensor) -> Tensor:
        """Return the diagonal of `of_columns`."""
        if not self._is_worth_matrix(columns):
            return self.of_columns(columns).diagonal()
        return self._many_variances(columns).masked_fill(self._constant(columns), torch.nan)

    def _many_variances(self, columns: Tensor) -> Tensor:
        return self.whole.diagonal()[columns]

    def _constant(self, columns: Tensor) -> Tensor:
        return self.unidentified[columns] | ((columns == 0) & (not self.varies_first))

    def _is_worth_matrix(self, columns: Tensor) -> bool:
        return len(columns) > _FEW_COLUMNS and len(self.unidentified) <= MOST_COLUMNS

    def _of_columns(self, columns: Tensor) -> Tensor:
        if self._is_worth_matrix(columns):
            return self.whole[columns[:, None], columns]
        in_beta = self.units(columns)
        return self.of_functions(in_beta, in_beta.new_zeros(len(columns), self.link_size))

    def units(self, columns: Tensor) -> Tensor:
        """Return the ``in_beta`` that picks out the coefficients at ``columns``."""
        units = torch.zeros(len(columns), len(self.unidentified), dtype=torch.float64)
        return units.scatter_(1, columns[:, None], 1.0)

    @cached_property
    def whole(self) -> Tensor:
        """The covariance of all of β and then γ. Its time grows with the cube of their number."""
        width = len(self.unidentified)
        units = torch.eye(width + self.link_size, dtype=torch.float64)
        return self.of_functions(units[:, :width], units[:, width:])

    def in_full(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the covariances of the free coefficients, of γ (rows) with them, and of γ."""
        width, unknown = len(self.unidentified), self.unidentified[1:]
        joint, link = self.whole, slice(width, None)
        beta = joint[1:width, 1:width].masked_fill(unknown | unknown[:, None], torch.nan)
        return beta, joint[link, 1:width].clone(), joint[link, link].clone()

    def restricted(self, columns: Tensor) -> PartialCovariance:
        """Return the covariance of these ``columns`` and the link, which holds no rows."""
        assert self.typical is not None
        others = self.typical.index_fill(0, columns, 0.0)
        in_beta = pad(torch.cat([self.units(columns), others[None]]), (0, 0, 0, self.link_size))
        in_gamma = pad(torch.eye(self.link_size).to(in_beta), (0, 0, len(columns) + 1, 0))
        matrix = self.of_functions(in_beta, in_gamma)
        return PartialCovariance(
            matrix, columns, self.unidentified, self.typical, self.varies_first
        )


class FullCovariance(JointCovariance):
    """The covariance of a model with few levels, as matrices for β, γ with β, and γ."""

    def __init__(self, beta: Tensor, cross: Tensor, link: Tensor) -> None:
        self._beta, self._cross, self._link = (m.cpu().double() for m in (beta, cross, link))
        self.unidentified, self.typical = pad(self._beta.diagonal().isnan(), (1, 0)), None
        if self.unidentified.any():
            self._beta, self._cross = self._beta.nan_to_num(0.0), self._cross.nan_to_num(0.0)

    @classmethod
    def of(cls, beta: Tensor, cross: Tensor, link: Tensor, unidentified: Tensor) -> FullCovariance:
        """Mark the ``unidentified`` free coefficients, and any whose variance is negative."""
        unknown = unidentified.to(beta.device) | (beta.diagonal() < 0)
        return cls(beta.masked_fill(unknown | unknown[:, None], torch.nan), cross, link)

    @property
    def link_size(self) -> int:
        return len(self._link)

    @cached_property
    def whole(self) -> Tensor:
        upper = torch.cat([self._beta, self._cross.T], 1)
        lower = torch.cat([self._cross, self._link], 1)
        return pad(torch.cat([upper, lower]), (1, 0, 1, 0))

    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        free = in_beta.to_dense()[:, 1:]
        cross = in_gamma @ self._cross @ free.T
        return free @ self._beta @ free.T + cross + cross.T + in_gamma @ self._link @ in_gamma.T

    def _of_columns(self, columns: Tensor) -> Tensor:
        if not len(self._beta):
            return self._beta.new_zeros(len(columns), len(columns))
        return self._beta[columns[:, None] - 1, columns - 1]


@dataclass(frozen=True, eq=False)
class PartialCovariance(JointCovariance):
    """``matrix`` covers the coefficients at ``columns``, the rest of the typical row, and γ."""

    matrix: Tensor
    columns: Tensor
    unidentified: Tensor
    typical: Tensor
    varies_first: bool = False

    @classmethod
    def of_all(cls, whole: Tensor, like: JointCovariance) -> PartialCovariance:
        """Wrap the covariance of all of β and γ, which leaves no rest of the typical row."""
        assert like.typical is not None
        width = len(like.unidentified)
        order = torch.tensor([*range(width), len(whole), *range(width, len(whole))])
        matrix = pad(whole, (0, 1, 0, 1))[order[:, None], order]
        return cls(matrix, torch.arange(width), like.unidentified, like.typical, like.varies_first)

    @property
    def partial(self) -> bool:
        return len(self.columns) < len(self.unidentified)

    @property
    def link_size(self) -> int:
        return len(self.matrix) - len(self.columns) - 1

    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        in_beta = in_beta.to_dense()
        rest, typical = (v.index_fill(-1, self.columns, 0.0) for v in (in_beta, self.typical))
        share = rest @ typical / (typical @ typical).clamp(min=1e-300)
        unknown = (rest - share[:, None] * typical).norm(dim=1) > 1e-9 * rest.norm(dim=1)
        known = torch.cat([in_beta[:, self.columns], share[:, None], in_gamma], 1)
        return (known @ self.matrix @ known.T).masked_fill_(unknown | unknown[:, None], torch.nan)

    def restricted(self, columns: Tensor) -> PartialCovariance:
        return self if torch.equal(columns, self.columns) else super().restricted(columns)


@dataclass(frozen=True, eq=False)
class FactoredCovariance(JointCovariance):
    """``F S Fᵀ + D`` for all of β and γ, with S and D diagonal: its size is linear in the levels.

    The covariates, the link and the typical row are exact, with each other and with every level,
    and so is each level's own variance. Between two levels, what `_RANK` more factors leave out is
    taken to be 0.
    """

    factor: Tensor
    signs: Tensor
    diagonal: Tensor
    unidentified: Tensor
    typical: Tensor
    varies_first: bool = False

    @classmethod
    def of(cls, joint: JointCovariance, covariates: Tensor) -> FactoredCovariance:
        """Compress a covariance by Nyström's method (Halko, Martinsson and Tropp, 2011)."""
        assert joint.typical is not None
        left, width, parts = joint.whole.nan_to_num(0.0), len(joint.unidentified), []
        exact = torch.cat([covariates, torch.arange(width, len(left))])
        typical = pad(joint.typical.index_fill(0, covariates, 0.0), (0, joint.link_size))
        units = left.new_zeros(len(exact), len(left)).scatter_(1, exact[:, None], 1.0)
        parts.append(_along(left, torch.cat([units, typical[None]]).T))
        left -= parts[0][0] * parts[0][1] @ parts[0][0].T
        # What is left of the exact rows is rounding, which the scales would blow up.
        scales = left.diagonal().abs().clamp(min=1e-300).rsqrt().index_fill_(0, exact, 0.0)[:, None]
        generator = torch.Generator().manual_seed(0)
        basis = torch.randn(len(left), _RANK, generator=generator, dtype=left.dtype)
        for _ in range(3):
            basis = torch.linalg.qr(scales * (left @ (scales * basis))).Q
        parts.append(_along(left, scales * basis))
        diagonal = left.diagonal() - parts[1][0].square() @ parts[1][1]
        factor = torch.cat([own for own, _ in parts], 1)
        signs = torch.cat([own for _, own in parts])
        own = diagonal[:width].index_fill(0, covariates, 0.0), joint.unidentified, joint.typical
        return cls(factor, signs, *own, joint.varies_first)

    @property
    def link_size(self) -> int:
        return len(self.factor) - len(self.unidentified)

    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        in_beta = in_beta.to_dense()
        along = torch.cat([in_beta, in_gamma], 1) @ self.factor
        # The factors hold all of the typical row's variance, so D must add none to it.
        scaled = self.diagonal * self.typical
        shared = in_beta @ scaled / (self.typical @ scaled).abs().sqrt().clamp(min=1e-150)
        own = (in_beta * self.diagonal @ in_beta.T).addr_(shared, shared, alpha=-1)
        return own.addmm_(along * self.signs, along.T)


def _along(matrix: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return F and signs S such that ``F S Fᵀ`` acts on the ``directions`` as ``matrix`` does."""
    image = matrix @ directions
    inner = directions.T @ image
    scales = inner.diagonal().abs().rsqrt().nan_to_num(posinf=0.0)
    sizes, axes = torch.linalg.eigh(inner * scales * scales[:, None])
    kept = sizes.abs() > 1e-11 * sizes.abs().max()
    return image * scales @ (axes[:, kept] * sizes[kept].abs().rsqrt()), sizes[kept].sign()
