"""The curvature ``Λ = Σ w G' x̃ x̃'`` of a model with many levels, never formed as a matrix.

``x̃ = x − Ê[x | z]`` is close to the residual of x on a few hat functions of the index. So Λ is
close to a Schur complement in the cross-products of ``[X, hats]``, which are as sparse as a
logit's. Steps use that; the covariance solves against Λ itself, with it as the preconditioner.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.gram import AbsorbedGram, Uncached
from torch_semiparam.core.gram_sums import AbsorbedSum
from torch_semiparam.core.host import host
from torch_semiparam.core.iterative import conjugate_gradients
from torch_semiparam.core.linalg import MOST_COLUMNS, inverse_of, many_vectors
from torch_semiparam.core.pairs import scaled
from torch_semiparam.core.rows import Batch
from torch_semiparam.core.sparse import EntrySum, Sparse, entries, squared, symmetric_times, times
from torch_semiparam.core.threads import share
from torch_semiparam.equation.guided import GuidedSmoother
from torch_semiparam.equation.passes import residuals
from torch_semiparam.equation.score import LinkEstimate, Smoother
from torch_semiparam.smoothing.nodes import Location
from torch_semiparam.smoothing.smoother import KernelSmoother, SieveSmoother

STRIDE = 4  # every fourth node serves for Ê[x | z], as for any wide table
_HATS = 9  # enough for Ê[x | z] to within what a few quasi-Newton steps make up
_TOLERANCE = 1e-4  # of a solve against Λ, and so about the relative error of a variance
_INNER_TOLERANCE = 1e-2  # of a solve against the preconditioner
_MOST_ITERATIONS = 300


def hat_gram(estimate: LinkEstimate, slope: Tensor) -> tuple[AbsorbedGram, Tensor]:
    """Return the cross-products of ``[X, hats]`` under ``w G'``, 0 for the normalised column.

    The same pass gives the sums of ``r²`` in each level's rows, and last in all rows.
    """
    curve, points = estimate.weight * slope, estimate.nodes.points(slope)
    knots = _knots(points, curve * estimate.mass)
    segments = torch.bucketize(points, knots[1:-1])
    # Beyond the outer knots the hats go on straight, so that they span the index itself.
    starts, rates = knots[segments], 1 / knots.diff()[segments]
    lines = torch.stack([(points - starts) * rates, pad(points.diff(), (0, 1)) * rates])
    curves, centre = curve[::STRIDE] if estimate.scaled_grid else curve, estimate.equation.centre
    tables = estimate.tables

    def terms(block: Batch, location: Location) -> tuple[Design, Tensor, Design, Tensor]:
        cell, x = location.cell, block.x.shifted(centre)
        x.dense[:, 0] = 0
        node = location.nearest(STRIDE) if estimate.scaled_grid else cell
        weight = block.weighted(curves.index_select(0, node))
        square = block.counted_once(residuals(block, location, tables).square_())
        if (inside := estimate.equation.inside(block.x)) is not None:
            weight, square = weight * inside, square * inside
        lower, start, rate = (table.index_select(0, cell) for table in (segments, *lines))
        rise = start.addcmul_(rate, location.fraction)
        hats = Design.of_terms(x.dense[:, :0], [(lower, 1 - rise), (lower + 1, rise)], len(knots))
        by_level = replace(x, dense=x.dense[:, :0]).squared().rmatvec(square)
        return x, weight, hats, torch.cat([by_level, square.sum()[None]])

    gram = AbsorbedSum(estimate.rows, len(knots))
    squares = slope.new_zeros(estimate.rows.probe.x.levels + 1)
    for x, weight, hats, own in estimate.placed.each(terms):
        gram.add(x, weight, hats)
        squares += own
    return gram.total(estimate.rows.group), estimate.rows.group.total(squares).cpu()


def _knots(points: Tensor, mass: Tensor) -> Tensor:
    """Return quantiles of the index under ``mass``, from the 1st percentile to the 99th."""
    points, order = points.sort()
    below = mass[order].cumsum(0)
    shares = torch.linspace(0.01, 0.99, _HATS).to(mass)
    knots = points[torch.searchsorted(below, shares * below[-1]).clamp_(max=len(mass) - 1)].unique()
    return knots if len(knots) > 1 else points[[0, -1]]


@dataclass(frozen=True, eq=False)
class SmootherMatrix:
    """A smoother's ``fit`` as ``band + outwardᵀ inward``, which needs no kernel layer to apply."""

    band: Sparse
    inward: Tensor
    outward: Tensor

    @classmethod
    def of(cls, smoother: Smoother, total_weight: float) -> SmootherMatrix:
        """Build the matrix. It takes sums, where ``smoother`` takes shares of the total."""
        if isinstance(smoother, SieveSmoother):
            band = sparse.csr_array((smoother.nodes.size,) * 2)
            inward = outward = smoother.basis
        elif isinstance(smoother, GuidedSmoother):
            band = sparse.diags_array(smoother.trust.cpu().numpy()) @ _banded(smoother.kernel)
            inward, outward = smoother.through_spline()
        else:
            band, inward = _banded(smoother), smoother.mass.new_zeros(0, smoother.nodes.size)
            outward = inward
        return cls(band / total_weight, inward.cpu() / total_weight, outward.cpu())

    def apply(self, sums: Tensor) -> Tensor:
        return times(self.band, sums).addmm_(self.outward.T, self.inward @ sums)

    def transposed(self, sums: Tensor) -> Tensor:
        return times(self.band.T, sums).addmm_(self.inward.T, self.outward @ sums)


@dataclass(frozen=True, eq=False)
class AbsorbedCurvature(Uncached):
    """``Λ = XᵀCX − SᵀQS``, from sums over the rows, with c the weight ``w G'`` at a node.

    Attributes:
        gram: holds ``XᵀCX``, and is the preconditioner.
        sums: S, sparse ``(nodes, width)``: the sums of x by node.
        smoother: K, so that ``Ê[x | z] = KS``.
        curve: c; ``mass`` is the rows' weight by node. ``Q = cK + Kᵀc − Kᵀ (mass c) K``.
    """

    gram: AbsorbedGram
    sums: Sparse
    smoother: SmootherMatrix
    curve: Tensor
    mass: Tensor

    @classmethod
    def of(cls, estimate: LinkEstimate, slope: Tensor, gram: AbsorbedGram) -> AbsorbedCurvature:
        """Take the sums in one pass. ``gram`` is the `hat_gram` under the same ``slope``."""
        nodes, group = estimate.nodes.thinned(STRIDE), estimate.rows.group
        centre, sets = estimate.equation.centre, estimate.rows.level_sets

        def terms(
            block: Batch, location: Location
        ) -> tuple[Tensor, Tensor, list[tuple[Tensor, ...]]]:
            node, weight = location.nearest(STRIDE), block.row_weights()
            of_dense = slope.new_zeros(len(centre) + 1, nodes.size)
            of_dense[-1].scatter_add_(0, node, weight)
            if (inside := estimate.equation.inside(block.x)) is not None:
                weight = weight * inside
            Design(block.x.dense - centre).add_grouped(of_dense, node, weight)
            columns: list[tuple[Tensor, ...]] = []
            for own in sets:  # A baseline has no column, so it puts a zero in the last one.
                codes, values = own.columns(block.x)
                kept = scaled(weight, values) * (codes < own.size)
                columns.append((codes.clamp_(max=own.size - 1).int(), kept))
            return of_dense, node.int(), columns

        of_dense = slope.new_zeros(len(centre) + 1, nodes.size)
        by_set = [EntrySum((nodes.size, own.size)) for own in sets]
        for dense, node, columns in estimate.placed.each(terms):
            of_dense += dense
            for own, (codes, values) in zip(by_set, columns, strict=True):
                own.add(node, codes, values)
        share(lambda j: by_set[j].sort(), len(sets))
        of_dense, mass = group.total(of_dense)[:-1], group.total(of_dense[-1])
        parts = [sparse.csr_array(host(of_dense.T)), *(own.total(group) for own in by_set)]
        sums = sparse.hstack(parts, format="csr")
        smoother = estimate.smoother.on(nodes, mass / estimate.total_weight)
        matrix = SmootherMatrix.of(smoother, estimate.total_weight)
        curve = (estimate.weight * slope)[::STRIDE]
        return cls(gram, sums, matrix, curve.cpu().clone(), mass.cpu())

    @property
    def width(self) -> int:
        return self.sums.shape[1]

    def means(self, vectors: Tensor) -> Tensor:
        """Return ``Ê[x | z]' vectors`` at the nodes."""
        return self.smoother.apply(times(self.sums, vectors))

    def by_node(self, vector: Tensor) -> Tensor:
        """Return the sums of ``x'vector`` by node."""
        return times(self.sums, vector)

    def from_nodes(self, values: Tensor) -> Tensor:
        """Return ``Σ_i values[node_i] x_i``."""
        return times(self.sums.T, values)

    def _explained(self, sums: Tensor) -> Tensor:
        """Return ``Q sums``."""
        means, curve = self.smoother.apply(sums), self.curve[:, None]
        return curve * means + self.smoother.transposed(curve * (sums - self.mass[:, None] * means))

    @cached_property
    def unidentified(self) -> Tensor:
        """The columns that do not vary, given the index, among the rows that count."""
        diagonal = self.gram.diagonal()[: self.width]
        unidentified = diagonal <= 0
        # The index can stand in for a dummy only if that fills the nodes that it is on.
        filled = (
            times(squared(self.sums).T, self.curve / self.mass.clamp(min=1e-300)) > 0.9 * diagonal
        )
        suspects = (filled & ~unidentified).nonzero()[:, 0]
        for columns in suspects.split(256) if len(suspects) else ():
            sums = torch.from_numpy(self.sums[:, columns.numpy()].toarray())
            left = diagonal[columns] - (sums * self._explained(sums)).sum(0)
            unidentified[columns] = left <= 1e-9 * diagonal[columns]
        unidentified[0] = False
        return unidentified

    @cached_property
    def _held(self) -> Tensor:
        """The columns that a solve keeps at 0: the normalised one and the unidentified."""
        return pad(self.unidentified[1:], (1, 0), value=True).nonzero()[:, 0]

    def solve(self, right: Tensor, tolerance: float = _TOLERANCE) -> Tensor:
        """Return ``Λ⁻¹ right`` in the free coefficients; NaN where no solution is found."""
        are_many = self.width <= MOST_COLUMNS and right.shape[1] >= many_vectors(self.width)
        if are_many or "_inverse" in vars(self):
            return symmetric_times(self._inverse, right)
        width, held, extra = self.width, self._held, (0, 0, 0, self.gram.extra)

        def apply(vectors: Tensor) -> Tensor:
            explained = times(self.sums.T, self._explained(times(self.sums, vectors)))
            return (
                self.gram.apply(pad(vectors, extra))[:width].sub_(explained).index_fill_(0, held, 0)
            )

        def precondition(vectors: Tensor) -> Tensor:
            solved = self.gram.solve(pad(vectors, extra), _INNER_TOLERANCE)
            return solved[:width].index_fill_(0, held, 0)

        right = right.index_fill(0, held, 0)
        solved, found = conjugate_gradients(apply, precondition, right, tolerance, _MOST_ITERATIONS)
        return solved.masked_fill_(~found, torch.nan)

    @cached_property
    def _inverse(self) -> Tensor:
        matrix = self.gram.matrix()[: self.width, : self.width]
        matrix -= times(self.sums.T, self._explained(torch.from_numpy(self.sums.toarray())))
        matrix.index_fill_(0, self._held, 0).index_fill_(1, self._held, 0)
        matrix.diagonal()[self._held] = 1
        return inverse_of(matrix).index_fill_(0, self._held, 0)


def _banded(kernel: KernelSmoother) -> Sparse:
    """Return the sparse matrix of ``kernel.fit``, between the nodes that have rows.

    Nodes further apart than the kernel is wide cannot be confused, so one call finds many columns.
    """
    mass = kernel.mass
    size = period = len(mass)
    impulse = torch.zeros_like(mass)
    impulse[size // 2] = 1
    reached = kernel.kernel_sums(impulse).nonzero()[:, 0]
    if 2 < reached[0] <= reached[-1] < size - 3:
        period = int(reached[-1] - reached[0]) + 5
    used = (mass > 0).nonzero()[:, 0]
    combs = mass.new_zeros(period, size)
    combs[used % period, used] = 1
    fits = kernel.fit(combs)[:, used]
    comb = torch.arange(period, device=mass.device)[:, None].expand_as(fits)
    source = comb if period == size else used + (comb - used + period // 2) % period - period // 2
    kept = (fits != 0) & (source >= 0) & (source < size)
    return entries(used.expand_as(fits)[kept], source[kept], fits[kept], (size, size))
