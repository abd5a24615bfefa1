"""The last fit of a stream, from which the residuals of passing rows are measured."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core import fused
from torch_semiparam.core.design import Design
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Batch
from torch_semiparam.equation.moments import Moments
from torch_semiparam.equation.preconditioner import rising_slope
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import bin_rows, fit_spline
from torch_semiparam.smoothing.nodes import Grid
from torch_semiparam.smoothing.table import interpolate

# Every row has this much importance, in units of the mean row's information, however flat the
# link is where it lies: a later fit may find it steep there.
_LEAST_INFORMATION = 0.25
_STRETCHES = 64  # of the grid, each of which gets an equal part of the rows kept for the link
_LEAST_SQUARES = 1e-100  # stands for 0, so that a row that departs from a constant column is kept
_PROBED = 4096  # rows, from which a column's usual size is known well enough
_BLOCK_CELLS = 1 << 16  # squared at a time, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals ``e = y − G(z)`` of ``rows`` under a ``fit``, read at each one's ``node``."""

    fit: Reference
    rows: Batch
    node: Tensor
    value: Tensor

    def __getitem__(self, rows: Tensor) -> Residuals:
        return Residuals(self.fit, self.rows[rows], self.node[rows], self.value[rows])

    @cached_property
    def scores(self) -> Tensor:
        """``s w e``, for sampling weights s and the score's weights w."""
        return self.rows.weighted(self.fit.trust.index_select(0, self.node).mul_(self.value))

    @cached_property
    def by_node(self) -> Tensor:
        """``(2, nodes)``: the sums of s and of ``s e`` at each node."""
        terms = torch.stack([self.rows.row_weights(), self.rows.weighted(self.value)])
        return terms.new_zeros(2, len(self.fit.link)).index_add_(1, self.node, terms)

    @cached_property
    def by_column(self) -> Tensor:
        """``Σ s w e [1, x]``."""
        return torch.cat([self.scores.sum()[None], self.rows.x.rmatvec(self.scores)])

    @cached_property
    def importance(self) -> Tensor:
        """How much each row adds to Λ, to the link and to the score's variance.

        With leverage ``ℓ = mean_j x_j² / E[x_j²]``, that is ``s w G' ℓ + s sparsity + (s w e)² ℓ``,
        with each term scaled to a mean near s. Rows that are kept in proportion to it serve every
        column equally, however rare.
        """
        noise = self.scores.square().mul_(self._leverage).div_(self.fit.noise)
        return noise.add_(self.importance_of_x)

    @cached_property
    def importance_of_x(self) -> Tensor:
        """The part of `importance` that does not depend on the outcome."""
        information, sparsity = self.fit.tables[:, 2:].index_select(0, self.node).T
        return self.rows.weighted(sparsity.addcmul(information, self._leverage))

    @cached_property
    def _leverage(self) -> Tensor:
        """ℓ for each row; see `importance`."""
        fit, x = self.fit, self.rows.x
        dense, size = x.dense.shape[1], max(256, _BLOCK_CELLS // x.dense.shape[1])
        leverage = torch.cat(
            [(part - fit.centre).square_() @ fit.rarity[:dense] for part in x.dense.split(size)]
        )
        for term, (codes, values) in enumerate(x.terms()):
            own = torch.cat([fit.rarity[dense : x.width], fit.rarity[x.width + term, None]])
            leverage += own[codes] * (1 if values is None else values.square())
        return leverage.add_(1).mul_(fit.column_share)


@dataclass(frozen=True)
class Reference:
    """A fit, tabulated on a grid of the index, so that a row costs one product and a few lookups.

    Attributes:
        grid: origin, step and size of the nodes, on the raw index ``x'β``.
        scale: the index's scale, which sets the bandwidth.
        link: G at the nodes.
        trust: the score's weight w at the nodes.
        slope: G' at the nodes, divided by ``mean_slope``, which is the rows' mean of ``w G'``.
        sparsity: at the nodes, the reciprocal of the share of rows that lie near, with mean 1.
        mass: the rows' weight at every ``stride``-th node, and ``means`` is ``Ê[x | z]`` there.
        inverse: Λ⁻¹ for the free coefficients, with zeros for those that are not identified.
        errors: their standard errors, and ``weight`` the total weight of the rows.
        noise: the mean of ``s w² (y − G)²``, for sampling weights s.
        rarity: the reciprocal of each column's mean square about ``centre``, and then that of
            the share of rows at each categorical term's baseline.
        loose: the coefficients that are too uncertain for a later fit to start from, such as
            that of a level whose outcome has not varied yet.
    """

    coefficients: Tensor
    centre: Tensor
    grid: tuple[float, float, int]
    scale: float
    link: Tensor
    trust: Tensor
    slope: Tensor
    mean_slope: float
    sparsity: Tensor
    stride: int
    mass: Tensor
    means: Tensor
    inverse: Tensor
    errors: Tensor
    weight: float
    noise: float
    rarity: Tensor
    loose: Tensor

    @classmethod
    def of(cls, estimate: LinkEstimate, real: Batch) -> Reference:
        """Tabulate the fit at the estimate's coefficients.

        Args:
            real: a weighted sample of the rows, with the columns that the fit had to leave out.
        """
        rows, equation, coefficients = estimate.rows, estimate.equation, estimate.coefficients
        nodes, weight = estimate.nodes, estimate.total_weight
        assert isinstance(nodes, Grid)
        grid = Grid(nodes.origin + float(equation.offset(coefficients)), nodes.step, nodes.size)
        binned = bin_rows(rows, coefficients, estimate.placed.indexed.kept)
        spline = fit_spline(binned, equation.family)
        standardised = (grid.points(coefficients) - binned.location) / binned.scale
        slope = rising_slope(estimate, interpolate(spline.slope, standardised))
        moments = Moments.of(estimate, slope, rough=True)
        curvature, unidentified = moments.free_curvature()
        inverse = inverse_of(curvature).masked_fill_(unidentified, 0)
        variances = (inverse @ moments.variance()[1:, 1:] * inverse).sum(1) / weight

        trust = estimate.weight
        mean_slope = max(float((trust * slope) @ estimate.mass), 1e-300)
        slope = slope / mean_slope
        stretch = torch.arange(grid.size, device=slope.device) * _STRETCHES // grid.size
        near = slope.new_zeros(_STRETCHES).index_add_(0, stretch, estimate.mass)
        sparsity = 1 / (near.count_nonzero() * near.clamp(min=1 / rows.count))

        link, centre = interpolate(spline.fit, standardised), equation.centre
        noise = 0.0
        for block, index in estimate.placed.indexed.spans():
            node = _nearest(grid, index)
            noise += float(block.weighted((block.y - link[node]) * trust[node]).square().sum())
        node = _nearest(grid, real.x.matvec(coefficients))
        information = real.weighted((trust * slope + _LEAST_INFORMATION)[node])
        squares = _column_squares(real.x, centre, information)
        rarity = weight * (1 + _LEAST_INFORMATION) / squares.clamp(min=_LEAST_SQUARES)
        noise = max(noise / weight, 1e-300)
        # By the model's variance, since the robust one is near zero for rows of one outcome.
        unit = pad(_units(real.x.dense), (0, real.x.levels), value=1.0)[1:]
        spread = (inverse.diagonal() * (noise / mean_slope / weight)).sqrt() * unit
        loose = pad(unidentified | (spread > estimate.scale), (1, 0))
        return cls(
            coefficients=coefficients,
            centre=centre,
            grid=(grid.origin, grid.step, grid.size),
            scale=estimate.scale,
            link=link,
            trust=trust,
            slope=slope,
            mean_slope=mean_slope,
            sparsity=sparsity[stretch],
            stride=moments.stride,
            mass=moments.mass * weight,
            means=moments.means,
            inverse=inverse,
            errors=variances.clamp(min=0).sqrt(),
            weight=weight,
            noise=noise,
            rarity=rarity,
            loose=loose,
        )

    @property
    def nodes(self) -> Grid:
        return Grid(*self.grid)

    def coarse(self, sums: Tensor) -> Tensor:
        """Gather sums at the nodes onto every ``stride``-th node."""
        near = (torch.arange(len(sums), device=sums.device) + self.stride // 2) // self.stride
        return torch.zeros_like(self.mass).index_add_(0, near, sums.to(self.mass))

    @property
    def tables(self) -> Tensor:
        """``(nodes, 4)``: G, w, and a row's importance for Λ and for the link."""
        information = self.trust * self.slope + _LEAST_INFORMATION
        sparsity = _LEAST_INFORMATION * self.sparsity
        return torch.stack([self.link, self.trust, information, sparsity], 1)

    @property
    def has_varied(self) -> Tensor:
        """For each entry of ``rarity``, whether any row has departed from the centre."""
        return self.rarity < _LEAST_SQUARES**-0.9

    @property
    def column_share(self) -> float:
        """One over the number of terms in a row's leverage: a constant, and what has varied."""
        return 1 / (1 + int(self.has_varied.sum()))

    def residuals(self, batch: Batch) -> Residuals:
        """Place some rows on the grid, and measure their outcomes from the link."""
        x = batch.x
        if not fused.loops_over(x, batch.y):
            node = _nearest(self.nodes, x.matvec(self.coefficients))
            return Residuals(self, batch, node, batch.y - self.link.index_select(0, node))
        from torch_semiparam.equation.reference_loop import residuals

        outputs = np.empty(len(x), np.int64), np.empty(len(x)), np.empty(len(x))
        columns = [self.coefficients, pad(self.centre, (0, x.levels)), self.rarity[: x.width]]
        tables = pad(torch.stack(columns, 1), (0, 0, 0, 1)), self.rarity[x.width :], self.tables
        numbers = self.grid[0], 1 / self.grid[1], 1 / self.noise, self.column_share
        by_node, by_column = fused.over_rows(
            residuals,
            [*fused.arrays(x), fused.vector(batch.y), fused.vector(batch.weight), *outputs],
            [*map(fused.vector, tables), *numbers],
            *((len(self.link), 2), (x.width + 2,)),
            effort=3,
        )
        node, value, importance = map(torch.from_numpy, outputs)
        found = Residuals(self, batch, node, value)
        # The loop has already found these cached properties.
        vars(found).update(importance=importance, by_node=by_node.T, by_column=by_column[:-1])
        return found


def _nearest(grid: Grid, index: Tensor) -> Tensor:
    """Return the node nearest to each index, or the end of the grid for one beyond it."""
    position = (index - (grid.origin - grid.step / 2)).mul_(1 / grid.step)
    return position.clamp_(0, grid.size - 1).long()


def _units(dense: Tensor) -> Tensor:
    """Return each column's usual departure from its median, which outliers do not set."""
    some = dense[:: 1 + len(dense) // _PROBED]
    gaps = (some - some.median(0).values).abs()
    usual = gaps.masked_fill_(gaps == 0, torch.nan).nanmedian(0).values
    return usual.where(usual > 0, dense.amax(0) - dense.amin(0)) if usual.isnan().any() else usual


def _column_squares(x: Design, centre: Tensor, weight: Tensor) -> Tensor:
    """Return ``Σ weight · x²`` for each column, and then for each term's baseline."""
    size = max(256, _BLOCK_CELLS // len(centre))
    parts = zip(x.dense.split(size), weight.split(size), strict=True)
    dense = torch.stack([own @ (part - centre).square_() for part, own in parts]).sum(0)
    levels, baselines = weight.new_zeros(x.levels), weight.new_zeros(0)
    for codes, values in x.terms():
        sums = weight.new_zeros(x.levels + 1)
        sums.index_add_(0, codes, weight if values is None else weight * values.square())
        levels, baselines = levels + sums[:-1], pad(baselines, (0, 1), value=float(sums[-1]))
    return torch.cat([dense, levels, baselines])
