"""Coefficients that a handful of rows decide, and whose standard errors are therefore in doubt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.smoothing.nodes import Location
from torch_semiparam.variance.bread import Bread

# Rows that, in effect, carry a column's curvature. Under this many, leaving one out moves the
# coefficient by more than its sandwich error allows for.
_FEWEST_IN_CURVATURE = 8.0
# Rows that, in effect, carry a coefficient's variance. With k of them its standard error is itself
# uncertain by a share 1 / (2 √k), which is a sixth here.
_FEWEST_IN_VARIANCE = 10.0
_FEWEST_IN_LEVEL = 3.0  # the rows that a level is compared with carry the rest
_PLENTY = 100.0  # effective rows, guessed from a sample, past which no pass need count them


@dataclass(frozen=True)
class FewRows:
    """Which columns have too few effective rows.

    Attributes:
        in_curvature: for each dense column, in its curvature.
        in_variance: for each free dense column, in its variance.
        levels: for each dummy, among its own residuals. Empty where levels are absorbed: most of
            those have few rows, and no table shows their errors.
    """

    in_curvature: Tensor
    in_variance: Tensor
    levels: Tensor

    @classmethod
    def of(cls, bread: Bread) -> FewRows:
        """Count the effective rows of a fit whose levels are not absorbed."""
        estimate, moments = bread.estimate, bread.moments
        inverse = pad(bread.inverse[: len(estimate.equation.centre) - 1], (1, 0))
        few = cls.among_dense(
            estimate, bread.slope, inverse, inverse @ moments.means, moments.stride
        )
        if not estimate.rows.probe.x.levels:
            return few
        return cls(few.in_curvature, few.in_variance, _in_levels(estimate) < _FEWEST_IN_LEVEL)

    @classmethod
    def among_dense(
        cls, estimate: LinkEstimate, slope: Tensor, inverse: Tensor, means: Tensor, stride: int
    ) -> FewRows:
        """Count the effective rows of the dense columns alone.

        Args:
            slope: G' at the estimate's nodes.
            inverse: the free dense columns' rows of Λ⁻¹.
            means: their products with ``Ê[x | z]``, at every ``stride``-th node.
        """
        in_curvature = _in_curvature(estimate, slope) < _FEWEST_IN_CURVATURE
        return cls(
            in_curvature,
            _in_variance(estimate, inverse, means, stride) < _FEWEST_IN_VARIANCE,
            in_curvature[:0],
        )


def _in_curvature(estimate: LinkEstimate, slope: Tensor) -> Tensor:
    """Return each dense column's effective rows in ``Σ w G' x²``."""
    curve = (estimate.weight * rising_slope(estimate, slope))[None]

    def curvatures(block: Batch, location: Location) -> Tensor:
        squares = (block.x.dense - estimate.equation.centre).square_().T
        return _powers(block, squares * block.weighted(location.read(curve)))

    return _effective_rows(estimate, curvatures)


def _in_variance(estimate: LinkEstimate, inverse: Tensor, means: Tensor, stride: int) -> Tensor:
    """Return each free dense column's effective rows in ``Σ (Λ⁻¹ r x̃)²``."""
    centre = estimate.equation.centre
    of_dense, of_levels = inverse[:, : len(centre)], pad(inverse[:, len(centre) :], (0, 1))

    def squares(block: Batch, location: Location) -> Tensor:
        x = block.x.shifted(centre)
        along = of_dense @ x.dense.T - means[:, location.nearest(stride)]
        for codes, values in x.terms():
            along += of_levels[:, codes] * (1 if values is None else values)
        return _powers(
            block, block.counted_once(along.mul_(estimate.residual(block, location)).square_())
        )

    return _effective_rows(estimate, squares)


def _in_levels(estimate: LinkEstimate) -> Tensor:
    """Return the effective rows in each level's own ``Σ r²``."""

    def squares(block: Batch, location: Location) -> Tensor:
        own = block.counted_once(estimate.residual(block, location).square_())
        levels = Design(block.x.dense[:, :0], block.x.codes, None, block.x.levels)
        return torch.stack([levels.rmatvec(own), levels.rmatvec(block.counted_once(own.square()))])

    return _effective_rows(estimate, squares)


def _powers(block: Batch, shares: Tensor) -> Tensor:
    """Return ``Σ a`` and ``Σ a²`` for each row a of ``shares``, which it overwrites."""
    return torch.stack([shares.sum(1), block.counted_once(shares.square_()).sum(1)])


def _effective_rows(estimate: LinkEstimate, sums: Callable[[Batch, Location], Tensor]) -> Tensor:
    """Return Kish's ``(Σ a)² / Σ a²``, given those two ``sums`` of a block.

    All rows are read only if a sample does not show plenty.
    """
    rows = estimate.rows
    first, second = rows.group.total(sums(rows.probe, estimate.locate(rows.probe)))
    probed = sum(rows.group.gather(len(rows.probe)))
    found = first.square() / second * (rows.count / probed)
    if probed < rows.count and not (found >= _PLENTY).all():
        blocks = torch.stack([sums(*located) for located in estimate.located()])
        first, second = rows.group.total(blocks.sum(0))
        found = first.square() / second
    return found
