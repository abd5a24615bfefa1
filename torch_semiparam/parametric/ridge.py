"""A ridge for Newton's method, whose steps are then found without forming the curvature."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import Gram
from torch_semiparam.core.group import Group
from torch_semiparam.core.iterative import conjugate_gradients

_MOST_ITERATIONS = 200  # of one solve; what they leave, Newton's next step makes up for
_RANK = 128  # principal components that precondition a solve; a ridge swamps most of the others


@dataclass(frozen=True)
class Spectrum:
    """The leading principal components of dense columns, each measured in its ``units``.

    Attributes:
        directions: ``(d, k)``, orthonormal.
        variances: ``(k,)``, ascending.
    """

    units: Tensor
    directions: Tensor
    variances: Tensor

    @classmethod
    def of(cls, dense: Tensor, share: Tensor, units: Tensor) -> Spectrum:
        """Find them from a random sketch (Halko, Martinsson and Tropp, 2011) of centred rows."""
        shape, generator = (len(units), min(len(units), _RANK)), torch.Generator().manual_seed(0)
        basis = torch.randn(shape, generator=generator, dtype=torch.float64).to(dense.device)

        def covariance_times(columns: Tensor) -> Tensor:
            scores = (dense @ (columns / units[:, None])).mul_(share[:, None])
            return dense.T @ scores / units[:, None]

        basis = torch.linalg.qr(covariance_times(basis)).Q
        variances, rotation = torch.linalg.eigh(basis.T @ covariance_times(basis))
        return cls(units, basis @ rotation, variances.clamp(min=0))

    def solve(self, right: Tensor, curvature: float, size: Tensor) -> Tensor:
        """Approximate ``(curvature · covariance + size · diag(units²))⁻¹ right``."""
        right, inverse = right / self.units, 1 / (curvature * self.variances + size)
        leading = self.directions @ ((inverse - inverse[0]) * (right @ self.directions))
        return (leading + inverse[0] * right) / self.units


@dataclass(frozen=True)
class Ridge:
    """The penalty ``Σ_j sizes_j β_j² / 2``, which is added to half the summed deviance.

    Attributes:
        sizes: ``(width + 1,)``, with 0 for the intercept, which is last.
        means: ``(width,)``, of the columns, like ``variances``. They precondition the solves.
        spectrum: of the dense columns, if there are any. Their sizes are one λ times its units².
    """

    sizes: Tensor
    means: Tensor
    variances: Tensor
    spectrum: Spectrum | None


@dataclass(eq=False)
class RidgeGram(Gram):
    """``([X, 1]ᵀ W [X, 1] + diag(sizes)) / divisor`` for one process's rows, which it holds.

    It is solved by conjugate gradients, so time and memory are linear in the entries of X.
    """

    ridge: Ridge
    blocks: list[tuple[Design, Tensor]] = field(default_factory=list)
    divisor: float = 1.0

    def add(self, x: Design, weight: Tensor) -> None:
        self.blocks.append((x, weight))

    def total(self, group: Group, divisor: float) -> RidgeGram:
        assert group.size == 1
        return RidgeGram(self.ridge, self.blocks, divisor)

    def solve(self, right: Tensor, tolerance: float = 1e-10) -> Tensor:
        diagonal, spectrum, means = self.diagonal(), self.ridge.spectrum, self.ridge.means

        def precondition(residual: Tensor) -> Tensor:
            # Sparse columns cannot be centred, but their part of the residual can.
            residual = residual - pad(means * residual[-1], (0, 1))
            solved = residual / diagonal
            if spectrum is not None:
                d, size = len(spectrum.units), self.ridge.sizes[0] / spectrum.units[0] ** 2
                solved[:d] = spectrum.solve(residual[:d], float(diagonal[-1]), size / self.divisor)
            solved[-1] -= means @ solved[:-1]
            return solved

        return conjugate_gradients(self.apply, precondition, right, tolerance, _MOST_ITERATIONS)[0]

    def apply(self, vectors: Tensor) -> Tensor:
        image = self.ridge.sizes * vectors
        for x, weight in self.blocks:
            moved = x.matvec(vectors[:-1]).add_(vectors[-1]).mul_(weight)
            image[:-1] += x.rmatvec(moved)
            image[-1] += moved.sum()
        return image.div_(self.divisor)

    def diagonal(self) -> Tensor:
        """Return the diagonal as it would be for centred columns and rows of equal curvature."""
        curvature = sum(float(weight.sum()) for _, weight in self.blocks)
        variances = pad(self.ridge.variances, (0, 1), value=1.0)
        return (variances * curvature + self.ridge.sizes) / self.divisor

    def inverse_diagonal(self) -> Tensor:
        return 1 / self.diagonal()

    def matrix(self) -> Tensor:
        units = torch.eye(len(self.ridge.sizes)).to(self.ridge.sizes)
        return torch.stack([self.apply(unit) for unit in units])
