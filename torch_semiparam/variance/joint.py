"""The joint covariance of all coefficients and the link's parameters γ, as its users need it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_CELLS = 1 << 23  # functions × columns that are worked on at a time


class JointCovariance(ABC):
    """In float64 on the CPU. Dense columns are measured from the head's centre.

    A linear function is ``in_beta · β + in_gamma · γ``, with ``in_beta`` of shape ``(q, width)``,
    dense or sparse, and ``in_gamma`` of shape ``(q, K)``. The normalised coefficient and those
    that are not identified count as constants.

    Attributes:
        unidentified: ``(width,)``.
        typical: ``(width,)``, where levels are absorbed: the dummies of the row at which the link
            is best known, which are about their shares of the rows.
    """

    unidentified: Tensor
    typical: Tensor | None

    @property
    def partial(self) -> bool:
        """Whether functions of single absorbed levels have the variance NaN."""
        return False

    @property
    @abstractmethod
    def link_size(self) -> int:
        """K."""

    @abstractmethod
    def of_functions(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """``(q, q)``: the covariance of some linear functions."""

    def variances(self, in_beta: Tensor, in_gamma: Tensor) -> Tensor:
        """``(q,)``: the diagonal of `of_functions`, for any number of them."""
        size = max(1, min(256, _MOST_CELLS // in_beta.shape[1]))
        parts = [
            self.of_functions(in_beta.index_select(0, rows), in_gamma[rows]).diagonal()
            for rows in torch.arange(len(in_gamma)).split(size)
        ]
        return torch.cat(parts)

    def of_columns(self, columns: Tensor | list[int]) -> Tensor:
        """The covariance of some coefficients; NaN for the normalised and the unidentified."""
        columns = torch.as_tensor(columns, dtype=torch.int64)
        unknown = self.unidentified[columns] | (columns == 0)
        return self._of_columns(columns).masked_fill(unknown | unknown[:, None], torch.nan)

    def _of_columns(self, columns: Tensor) -> Tensor:
        in_beta = self.units(columns)
        return self.of_functions(in_beta, in_beta.new_zeros(len(columns), self.link_size))

    def units(self, columns: Tensor) -> Tensor:
        """The ``in_beta`` of the coefficients at ``columns``."""
        units = torch.zeros(len(columns), len(self.unidentified), dtype=torch.float64)
        return units.scatter_(1, columns[:, None], 1.0)

    def in_full(self) -> tuple[Tensor, Tensor, Tensor]:
        """The covariances of the free coefficients, of γ (rows) with them, and of γ."""
        width, unknown = len(self.unidentified), self.unidentified[1:]
        joint, link = self.whole.matrix, slice(width + 1, None)
        beta = joint[1:width, 1:width].masked_fill(unknown | unknown[:, None], torch.nan)
        return beta, joint[link, 1:width].clone(), joint[link, link].clone()

    @cached_property
    def whole(self) -> PartialCovariance:
        """`restricted` to every column. Its time grows with the cube of their number."""
        return self.restricted(torch.arange(len(self.unidentified)))

    def restricted(self, columns: Tensor) -> PartialCovariance:
        """The covariance of these ``columns`` and the link as a matrix, which holds no rows."""
        assert self.typical is not None
        others = self.typical.index_fill(0, columns, 0.0)
        in_beta = pad(torch.cat([self.units(columns), others[None]]), (0, 0, 0, self.link_size))
        in_gamma = pad(torch.eye(self.link_size).to(in_beta), (0, 0, len(columns) + 1, 0))
        matrix = self.of_functions(in_beta, in_gamma)
        return PartialCovariance(matrix, columns, self.unidentified, self.typical)


class FullCovariance(JointCovariance):
    """From the three matrices that a model with few levels keeps."""

    def __init__(self, beta: Tensor, cross: Tensor, link: Tensor) -> None:
        self._beta, self._cross, self._link = (m.cpu().double() for m in (beta, cross, link))
        self.unidentified, self.typical = pad(self._beta.diagonal().isnan(), (1, 0)), None
        if self.unidentified.any():
            self._beta, self._cross = self._beta.nan_to_num(0.0), self._cross.nan_to_num(0.0)

    @property
    def link_size(self) -> int:
        return len(self._link)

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
