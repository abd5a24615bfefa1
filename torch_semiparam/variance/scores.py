"""Each row's part in the estimating equations, for an index fit and for a parametric one.

Scores are computed from a few small tables, so they can be kept with a model and evaluated again
on any pass over the rows. They are in float64, and the tables are on the CPU.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, category_of
from torch_semiparam.core.sparse import indicators
from torch_semiparam.equation.passes import residuals, within
from torch_semiparam.equation.score import LinkEstimate
from torch_semiparam.equation.spline import Spline
from torch_semiparam.equation.thresholds import BINS, cells
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.ordered import OrderedLogit
from torch_semiparam.parametric.passes import latent_index
from torch_semiparam.smoothing.nodes import Grid
from torch_semiparam.smoothing.table import KNOTS, nearest_knot
from torch_semiparam.variance.sampling import Parts


@dataclass(frozen=True, eq=False)
class IndexScores:
    """A row's ``r x``, its r at its node (for ``Ê[x | z]``), and its residual at its knot (for γ).

    Attributes:
        grid: the nodes' origin in the raw index, their step and their number.
        stride: every so many nodes serve for ``Ê[x | z]``.
        tables: see `LinkEstimate.tables`.
        link: the spline's G and G' at its knots, which ``location`` and ``scale`` place.
        categories: for an ordered outcome, the value of y in each. The last part is then a row's
            weight at its category and bin, which stands for its residuals at all thresholds.
        working: by category and knot, the outcome that the index was fitted to, if it is not y.
    """

    coefficients: Tensor
    centre: Tensor
    box: Tensor | None
    grid: list[float]
    stride: int
    tables: Tensor
    location: float
    scale: float
    link: Tensor
    categories: Tensor | None = None
    working: Tensor | None = None

    @classmethod
    def of(cls, estimate: LinkEstimate, spline: Spline, stride: int) -> IndexScores:
        nodes, equation, binned = estimate.nodes, estimate.equation, spline.binned
        assert isinstance(nodes, Grid)
        origin = nodes.origin + float(equation.offset(estimate.coefficients))
        return cls(
            estimate.coefficients.detach().cpu(),
            equation.centre.cpu(),
            None if equation.box is None else equation.box.cpu(),
            [origin, float(nodes.step), int(nodes.size)],
            stride,
            estimate.tables.cpu(),
            float(binned.location),
            float(binned.scale),
            torch.stack([spline.fit, spline.slope]).cpu(),
        )

    @property
    def nodes(self) -> Grid:
        origin, step, size = self.grid
        return Grid(origin, step, int(size))

    def index(self, block: Batch) -> Tensor:
        return block.x.matvec(self.coefficients.to(block.y))

    def _with_working_outcome(self, block: Batch, knot: Tensor) -> Batch:
        if self.working is None or self.categories is None:
            return block
        category = category_of(block.y, self.categories)
        return replace(block, y=self.working.to(block.y)[category, knot])

    def __call__(self, block: Batch, derivative: bool = False) -> Parts:
        """Return the block's scores, or their ``derivative`` in each row's own index."""
        index, grid = self.index(block), self.nodes
        tables, (fit, slope) = self.tables.to(index), self.link.to(index)
        location, knot = grid.locate(index), nearest_knot(index, self.location, self.scale)
        if derivative:
            of_link = block.weighted(slope[knot])
            residual = of_link * location.read(tables[1:])[0]
        else:
            of_link = block.weighted(fit[knot] - block.y)
            residual = residuals(self._with_working_outcome(block, knot), location, tables)
        places = indicators(knot, KNOTS)
        if self.categories is not None:
            own = cells(index, block.y, self.location, self.scale, self.categories)
            places = indicators(own, len(self.categories) * BINS)
            of_link = block.row_weights() * (not derivative)
        inside = within(self.box if self.box is None else self.box.to(index), block.x.dense)
        kept = residual if inside is None else residual * inside
        return [
            (block.x.shifted(self.centre.to(index)), kept),
            (indicators(location.nearest(self.stride), grid.thinned(self.stride).size), residual),
            (places, of_link),
        ]


@dataclass(frozen=True, eq=False)
class ParametricScores:
    """The derivative of a row's loss in the coefficients of ``[x − centre, 1]``.

    The loss is a mean, so each row's is divided by the ``total_weight``.
    """

    family: str
    coefficients: Tensor
    centre: Tensor
    total_weight: float

    def index(self, block: Batch) -> Tensor:
        return latent_index(block.x, self.coefficients.to(block.y), self.centre.to(block.y))

    def __call__(self, block: Batch, derivative: bool = False) -> Parts:
        """Return the block's scores, or their ``derivative`` in each row's own index."""
        own = FAMILIES[self.family].derivatives(self.index(block), block.y)[1 + derivative]
        factor = block.weighted(own) / self.total_weight
        return with_constant(block.x.shifted(self.centre.to(own)), factor)


FitScores = IndexScores | ParametricScores | OrderedLogit


def with_constant(x: Design, factor: Tensor) -> Parts:
    """Return the scores ``factor · [x, 1]``."""
    return [(x, factor), (Design(torch.ones_like(factor)[:, None]), factor)]


def along(parts: Parts, directions: Tensor) -> Tensor:
    """Return ``(n, q)``: the parts' designs, without their factors, times the ``directions``."""
    pieces = directions.split([x.width for x, _ in parts])
    first, *others = (x.matmul(own) for (x, _), own in zip(parts, pieces, strict=True))
    return reduce(Tensor.add_, others, first)
