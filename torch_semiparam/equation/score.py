"""The estimating equation ``mean_i w_i (Ĝ(z_i) − y_i) x̃_i = 0``, and its evaluation on rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.guided import GuidedSmoother
from torch_semiparam.equation.passes import PlacedRows, residuals, within
from torch_semiparam.parametric.families import PILOTS
from torch_semiparam.smoothing.nodes import ExactNodes, Grid, Location, Nodes
from torch_semiparam.smoothing.scale import binned_scale, covering_grid, sample_spread
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.smoothing.smoother import KernelSmoother, Layer, SieveSmoother

Smoother = GuidedSmoother | KernelSmoother | SieveSmoother

# A second-order kernel at this share of the bandwidth resolves about as much as the sixth-order.
_HEAPED_BANDWIDTH = 0.4
# Σ y² of the rows in use, which would otherwise cost every step one more pass.
_SQUARES: WeakKeyDictionary[Rows, float] = WeakKeyDictionary()


@dataclass(frozen=True)
class Equation:
    """All that the score depends on, besides the rows and the coefficients.

    Attributes:
        layer: the head's `NadarayaWatson`.
        count: the whole table's number of rows, which sets the bandwidth of a minibatch too.
        centre: ``(d,)``, a typical row of dense columns. The index is measured from it.
        box: ``(2, d)``, the bounds outside which a row is trimmed.
        efficiency: ``(2, m)``, evenly spaced values of the index and the weight of rows there;
            empty if such weights were tried and given up.
        stretch: a factor on the bandwidth, found while solving.
        heaped: so many rows share one value of the index that a kernel's negative lobes would
            cancel the rows beside them, so the second-order kernel is used.
        family: the pilot's, towards which Ĝ shrinks. A floor or a sieve takes no pilot.
        span: the least and the greatest index, if a sample's range left a whole level off the grid.
        least_penalty: on the pilot's spline, in rows; None, which acts as 0, until it is measured.
    """

    smoothing: Smoothing
    layer: Layer
    count: int
    centre: Tensor
    box: Tensor | None = None
    efficiency: Tensor | None = None
    stretch: float = 1.0
    heaped: bool = False
    family: str | None = None
    span: Tensor | None = None
    least_penalty: float | None = None

    @property
    def rate(self) -> float:
        """The bandwidth as a multiple of the index's scale."""
        factor = self.stretch * (_HEAPED_BANDWIDTH if self.heaped else 1)
        return factor * self.smoothing.rate(self.count)

    @property
    def is_efficient(self) -> bool:
        return self.efficiency is not None and self.efficiency.numel() > 0

    def index(self, x: Design, coefficients: Tensor) -> Tensor:
        """Return the index of the rows ``x``, measured from the centre."""
        return x.matvec(coefficients).sub_(self.offset(coefficients))

    def offset(self, coefficients: Tensor) -> Tensor:
        """Return the centre's own ``x'β``, which `index` subtracts."""
        return self.centre @ coefficients[: len(self.centre)]

    def on(self, rows: Rows) -> Equation:
        """Return the equation with the size of ``rows``, which training may not have known."""
        return replace(self, count=rows.nobs)

    def rescaled(self, factor: Tensor) -> Equation:
        """Return the same equation for an index that is ``factor`` times as large."""
        efficiency, span = self.efficiency, self.span
        if efficiency is not None:
            efficiency = torch.stack([efficiency[0] * factor, efficiency[1]])
        return replace(self, efficiency=efficiency, span=None if span is None else span * factor)

    def inside(self, x: Design) -> Tensor | None:
        """Flag the rows that are not trimmed; return None if there is no box."""
        return within(self.box, x.dense)


@dataclass(frozen=True)
class ScaledGrid:
    """A grid, and the scale that sets the bandwidth on it."""

    grid: Grid
    scale: float


def estimate_link(
    rows: Rows, equation: Equation, coefficients: Tensor, on: ScaledGrid | None = None
) -> LinkEstimate:
    """Bin the rows along the index, in one pass. ``coefficients`` include the normalised one.

    Args:
        on: smooth as an earlier estimate did, so that the two differ by their rows and
            coefficients alone.
    """
    nodes, scale = (on.grid, on.scale) if on else _lay_nodes(rows, equation, coefficients)
    offset = float(equation.offset(coefficients))
    placed, sums = PlacedRows.binned(rows, coefficients, nodes, offset, equation.box)
    total_weight = float(sums[0].sum())
    mass, outcome = sums / total_weight
    if on is None and isinstance(nodes, Grid):
        # The sample's scale is near enough for the grid; the bandwidth depends on all rows.
        exact = binned_scale(nodes, mass, equation.smoothing.robust_scale)
        scale = exact if scale / 4 < exact < scale * 4 else scale
    return LinkEstimate(
        rows, equation, coefficients, nodes, scale, total_weight, mass, outcome, placed
    )


def _lay_nodes(rows: Rows, equation: Equation, coefficients: Tensor) -> tuple[Nodes, float]:
    """Return nodes that cover the index, and its scale, judged from a sample unless exact."""
    smoothing = equation.smoothing
    if smoothing.exact:
        index = equation.index(next(rows.blocks()).x, coefficients)
        if len(index) < rows.count:
            raise ValueError(
                f"exact=True is for checking: it takes one process and one block of rows "
                f"({len(index):,} here), not {rows.count:,}"
            )
        return ExactNodes(index), sample_spread(index, smoothing.robust_scale)[1]
    index = rows.group.concatenate(equation.index(rows.probe.x, coefficients))
    return covering_grid(index, smoothing.robust_scale, equation.rate, equation.span)


@dataclass(frozen=True, eq=False)
class LinkEstimate:
    """Ĝ from ``rows`` at ``coefficients``, and the score that follows from it in one more pass.

    Attributes:
        mass: each node's share of ``total_weight``.
        outcome: each node's sum of y, as a share of ``total_weight``.
        placed: the rows, ready for another pass.
    """

    rows: Rows
    equation: Equation
    coefficients: Tensor
    nodes: Nodes
    scale: float
    total_weight: float
    mass: Tensor
    outcome: Tensor
    placed: PlacedRows

    @cached_property
    def smoother(self) -> Smoother:
        """The smoother that the equation names, for these rows."""
        equation, nodes, mass, scale = self.equation, self.nodes, self.mass, self.scale
        smoothing, count = equation.smoothing, equation.count
        if smoothing.sieve is not None:
            assert isinstance(nodes, Grid)
            # The degrees that the paper uses: 9 at 2,500 rows, 25 at 248,060, 31 at a million.
            degree = smoothing.sieve or min(31, round(count**0.25) + 2)
            return SieveSmoother(nodes, mass, scale, degree)
        bandwidth, order = scale * equation.rate, 2 if equation.heaped else None
        kernel = KernelSmoother(
            equation.layer, nodes, mass, scale, bandwidth, count, smoothing.floor, order
        )
        if equation.family is None or smoothing.floor is not None:
            return kernel
        return GuidedSmoother.of(
            kernel,
            PILOTS[equation.family],
            self.outcome,
            mean_square=self.mean_square,
            count=self.rows.count,
            width=len(self.coefficients),
            least_penalty=equation.least_penalty or 0.0,
        )

    @cached_property
    def link(self) -> Tensor:
        """Ĝ at the nodes."""
        return self.smoother.link(self.outcome)

    @property
    def is_scale_free(self) -> bool:
        """Whether ``gradient · coefficients`` is 0, so that any normalisation has the same root."""
        return self.equation.smoothing.orthogonal and isinstance(self.smoother, GuidedSmoother)

    def narrowed(self, factor: float) -> LinkEstimate:
        """Return the estimate at the bandwidth over ``factor``, from the same sums."""
        stretch = self.equation.stretch / factor
        return replace(self, equation=replace(self.equation, stretch=stretch))

    @cached_property
    def mean_square(self) -> float:
        """The mean of y²."""
        if self.rows not in _SQUARES:
            _SQUARES[self.rows] = float(self.rows.total(lambda b: b.weighted(b.y) @ b.y))
        return _SQUARES[self.rows] / self.total_weight

    def squared_error(self, fit: Tensor) -> Tensor:
        """Return the mean of ``(y − fit)²``, for a fit given at the nodes."""
        return self.mean_square + fit @ (fit * self.mass - 2 * self.outcome)

    @cached_property
    def noise(self) -> float:
        """The mean squared residual, with sparse rows taken at their own node's mean."""
        means = self.outcome / self.mass.clamp(min=1e-300)
        fit = torch.where(self.smoother.weight > 0, self.link, means)
        return max(float(self.squared_error(fit)), 0.0)

    @property
    def scaled_grid(self) -> ScaledGrid | None:
        return ScaledGrid(self.nodes, self.scale) if isinstance(self.nodes, Grid) else None

    @property
    def beyond(self) -> float:
        """The share of the rows that lie off the grid, and so count at its ends."""
        return float(self.mass[0] + self.mass[-1])

    def span(self) -> Tensor:
        """Return the least and the greatest index among the rows."""
        ends = torch.cat([torch.stack(index.aminmax()) for _, index in self.placed.indexed.spans()])
        return torch.stack(self.rows.group.concatenate(ends).aminmax()) - self.placed.offset

    def raw_index(self, stride: int = 1) -> Tensor:
        """Return ``x'β`` at every ``stride``-th node; the nodes measure it from the centre."""
        points = self.nodes.thinned(stride).points(self.mass)
        return points + self.equation.offset(self.coefficients)

    def locate(self, block: Batch) -> Location:
        """Return the places of any rows among the nodes."""
        return self.nodes.locate(self.equation.index(block.x, self.coefficients))

    def located(self) -> Iterator[tuple[Batch, Location]]:
        """Yield this process's blocks, with their rows' places among the nodes."""
        return self.placed.located()

    @cached_property
    def slope(self) -> Tensor:
        """Ĝ' at the nodes."""
        return self.smoother.link(self.outcome, derivative=True)

    @cached_property
    def weight(self) -> Tensor:
        """w at the nodes."""
        table = self.equation.efficiency
        if table is None or not self.equation.is_efficient:
            return self.smoother.weight
        grid = Grid(float(table[0, 0]), float(table[0, 1] - table[0, 0]), table.shape[1])
        return self.smoother.weight * grid.locate(self.nodes.points(table)).read(table[1:])[0]

    @cached_property
    def tables(self) -> Tensor:
        """``w Ĝ − t`` and w at the nodes, from which a row's residual is read.

        With x̃ in the score, t is the smooth of ``r = w (Ĝ − y)``, and otherwise 0. Since
        ``Σ r x̃ = Σ (r − t) x``, taking ``Ê[x | z]`` out of p columns costs the smoothing of one.
        """
        fitted = self.weight * self.link
        if self.equation.smoothing.orthogonal:
            sums = self.weight * (self.link * self.mass - self.outcome)
            fitted = fitted - self.smoother.transposed(sums)
        return torch.stack([fitted, self.weight])

    def residual(self, block: Batch, location: Location) -> Tensor:
        """Return each row's ``w (Ĝ − y) − t``, times its sampling weight; see `tables`."""
        return residuals(block, location, self.tables)

    def index_gradient(self, block: Batch, location: Location) -> Tensor:
        """Return the r for which the score is ``Xᵀ r / total_weight``."""
        residual = self.residual(block, location)
        inside = self.equation.inside(block.x)
        return residual if inside is None else residual * inside

    def score(self) -> Tensor:
        """Return the equation's left side, for the free coefficients."""
        return self.gradient[1:]

    @cached_property
    def gradient(self) -> Tensor:
        """The score for all coefficients, the normalised one first."""
        gradient = self.placed.score_sums(self.tables) / self.total_weight
        centre = self.equation.centre
        if self.equation.smoothing.orthogonal and self.equation.box is None:
            # The residuals sum to 0 only to ten digits, and a column's origin would multiply that.
            total = self.tables[0] @ self.mass - self.tables[1] @ self.outcome
            gradient[: len(centre)] -= total * centre
        return gradient
