"""The estimating equation under a ridge, whose size and link come from held-out rows.

    Σ_i s_i (G(b + x_i'β) − y_i) x_i + λ β = 0

With G fixed and increasing this is the gradient of the paper's loss, which is convex, so Newton's
method solves it as it would a generalised linear model. With many columns the rows that were fitted
separate, and a link estimated from them would be a step. So the equation is also solved without
each fold of the rows, and G is estimated from the index that each row gets when it is held out.

An index has no scale of its own, which would leave λ without a meaning. G is therefore put on the
scale of a parametric family: among the held-out rows, that family's slope on the index is 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.host import host
from torch_semiparam.core.rows import Batch, MemoryRows
from torch_semiparam.equation.spline import Binned, Spline, bin_rows, fit_spline
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import PILOTS, Family
from torch_semiparam.parametric.glm import ParametricFit, fit_parametric
from torch_semiparam.parametric.passes import latent_index
from torch_semiparam.parametric.ridge import Ridge, Spectrum
from torch_semiparam.smoothing.scale import Collapsed
from torch_semiparam.smoothing.table import KNOTS, POINTS, interpolate, knot_points, knot_position

FOLDS = 5
_ENOUGH_ROWS = 20_000  # held out, after which further folds do not change the choice of λ
_FACTOR = 4.0  # between the penalties that are tried; a parabola finds the best between them
_MOST_TRIES = 20  # in one direction, which spans twelve orders of magnitude
_SMALL_GAIN = 0.5  # in the held-out log-likelihood: what one useless parameter costs
_MOST_ROUNDS = 10  # of estimating the link and solving again; two or three usually settle it
# Newton's last step, in standard errors: for a fold's fit, and for the one that is reported.
_ROUGH, _EXACT = 1.0, 1e-3
_MARGIN = 0.01  # of the mean outcome: how far within its bounds a line's predictions are kept
_LEAST_SLOPE = 1e-3  # of the mean slope: the curvature that a step assumes where G is flat


class _OneBlock(MemoryRows):
    """Rows that are read whole, since a slice of a sparse matrix is a copy."""

    def blocks(self) -> Iterator[Batch]:
        yield self.batch

    @cached_property
    def probe(self) -> Batch:
        return self.batch


@dataclass(frozen=True)
class FoldFits:
    """The equation's roots without each fold.

    Attributes:
        coefficients: one vector for each fold that was fitted, with the intercept last.
        index: the latent index of each row from the fit that left it out; NaN if there is none.
    """

    coefficients: list[Tensor]
    index: Tensor


@dataclass(frozen=True)
class Solution:
    """The ``link`` in the equation, the roots under it, and the ``spline`` of their held-out index.

    The spline predicts; without one the family's own link does.
    """

    link: Family
    fits: FoldFits
    spline: Spline | None = None


class CrossFit:
    """Centred rows on one process, split into folds, with the ``family`` that sets the scale.

    Args:
        groups: ``(width,)``, numbered from 0; the columns of one group share a penalty.
        units: ``(width,)``, the change in each column whose effect is penalised.
    """

    def __init__(
        self, batch: Batch, family: Family, groups: Tensor, units: Tensor, seed: int
    ) -> None:
        self.batch, self.family, self.groups, self.units = batch, family, groups, units
        self.weight = batch.row_weights()
        self.total = float(self.weight.sum())
        self.means = batch.x.rmatvec(self.weight) / self.total
        squares = batch.x.squared().rmatvec(self.weight) / self.total
        self.variances = (squares - self.means.square()).clamp_(min=0)
        self.fold = _folds(batch, seed)
        self.folds = int(self.fold.max()) + 1
        mean = (self.weight @ batch.y / self.total)[None]
        self.constant = pad(family.latent(mean), (batch.x.width, 0))
        dense, share = batch.x.dense, self.weight / self.total
        width = dense.shape[1]
        self._origin = batch.y.new_zeros(width)
        self._spectrum = Spectrum.of(dense, share, units[:width]) if width else None

    def solve(
        self, penalties: Sequence[float], link: Family, start: Tensor, without: int | None = None
    ) -> ParametricFit:
        """Solve the equation under ``link``, on all rows or ``without`` one fold."""
        sizes = self.units.new_tensor(penalties)[self.groups] * self.units.square()
        ridge = Ridge(pad(sizes, (0, 1)), self.means, self.variances, self._spectrum)
        weight = self.weight if without is None else self.weight * (self.fold != without)
        rows = _OneBlock(Batch(self.batch.x, self.batch.y, weight))
        tolerance = _EXACT if without is None else _ROUGH
        return fit_parametric(
            rows, link, self._origin, tolerance=tolerance, start=start, ridge=ridge
        )

    def solve_folds(
        self, penalties: Sequence[float], link: Family, starts: Sequence[Tensor]
    ) -> FoldFits:
        """Solve without each of the first folds, as many as there are ``starts``."""
        found, index = [], torch.full_like(self.batch.y, torch.nan)
        for fold, start in enumerate(starts):
            found.append(self.solve(penalties, link, start, fold).coefficients)
            own = latent_index(self.batch.x, found[-1], self._origin)
            index = torch.where(self.fold == fold, own, index)
        return FoldFits(found, index)

    def misfit(self, latent: Tensor) -> float:
        """Return minus the log-likelihood of a held-out index, up to a constant; NaN is skipped."""
        held = ~latent.isnan()
        losses = self.family.derivatives(latent[held], self.batch.y[held])[0]
        loss = max(float(losses @ self.weight[held] / self.weight[held].sum()), 1e-300)
        # A binary outcome has no dispersion; any other's is profiled out, as a normal's variance.
        return int(held.sum()) * (loss if self._is_binary else math.log(loss) / 2)

    @cached_property
    def _is_binary(self) -> bool:
        return self.family.bounds == (0, 1) and torch.equal(self.batch.y.square(), self.batch.y)

    def choose_penalties(self) -> tuple[list[float], list[Tensor]]:
        """Return each group's λ of least held-out deviance, and some folds' roots near there.

        The search is first for one λ in common, and then for each group's in turn.
        """
        count = min(self.folds, math.ceil(self.folds * _ENOUGH_ROWS / len(self.batch)))
        tried: dict[tuple[float, ...], FoldFits] = {}

        def nearest(logs: tuple[float, ...]) -> list[Tensor]:
            known = min(tried, key=lambda other: math.dist(logs, other), default=None)
            return [self.constant] * count if known is None else tried[known].coefficients

        @cache
        def misfit(logs: tuple[float, ...]) -> float:
            tried[logs] = self.solve_folds(np.exp(logs).tolist(), self.family, nearest(logs))
            return self.misfit(tried[logs].index)

        # The search begins where a typical column is shrunk by half.
        curvature = float(self.family.mean(self.constant[-1])[1]) * self.total
        typical = (self.variances / self.units.square())[self.variances > 0]
        first = math.log(curvature * float(typical.median())) if len(typical) else 0.0
        groups = int(self.groups.max()) + 1
        logs = np.full(groups, first)
        for direction in [np.ones(groups), *(np.eye(groups) if groups > 1 else ())]:
            logs = _line_search(misfit, logs, direction * math.log(_FACTOR))
        return np.exp(logs).tolist(), nearest(tuple(logs))

    def binned(self, index: Tensor) -> Binned:
        """Sum the rows along a held-out index."""
        rows = MemoryRows(replace(self.batch, x=Design(index[:, None])))
        return bin_rows(rows, index.new_ones(1))

    def estimate_link(self, link: Family, fits: FoldFits) -> Solution | None:
        """Estimate the link of the held-out index; None if that is constant."""
        try:
            spline = fit_spline(self.binned(fits.index), self.family.name)
        except Collapsed:
            return None
        return Solution(link, fits, spline)

    def score(self, solution: Solution) -> float:
        """Return a solution's `misfit`, with Akaike's correction for a link that has seen y."""
        if (spline := solution.spline) is None:
            return self.misfit(solution.fits.index)
        standardised = (solution.fits.index - spline.binned.location) / spline.binned.scale
        mean = interpolate(spline.table, standardised)
        return self.misfit(self.family.latent(mean)) + spline.freedom

    def free_link(self, penalties: Sequence[float], start: Solution, always: bool) -> Solution:
        """Estimate the link and solve under it in turn, while the held-out deviance falls.

        Unless ``always``, the family's own link is kept if it predicts as well.
        """
        best = self.estimate_link(start.link, start.fits)
        if best is None or not (always or self.score(best) < self.score(start) - _SMALL_GAIN):
            return start
        for _ in range(_MOST_ROUNDS):
            assert best.spline is not None
            if (link := EstimatedLink.of(best.spline)) is None:
                break
            moved = self.solve_folds(penalties, link, best.fits.coefficients)
            trial = self.estimate_link(link, moved)
            if trial is None or not (gain := self.score(best) - self.score(trial)) > 0:
                break
            best = trial
            if gain < _SMALL_GAIN:
                break
        return best

    def start(self, penalty: float | None) -> tuple[list[float], Solution]:
        """Solve under the family's link. Return each group's λ too, chosen if none is given."""
        if penalty is None:
            penalties, starts = self.choose_penalties()
        else:
            penalties, starts = [penalty] * (int(self.groups.max()) + 1), [self.constant]
        starts += starts[-1:] * (self.folds - len(starts))
        return penalties, Solution(self.family, self.solve_folds(penalties, self.family, starts))

    def prefers_line(self, own: Solution, line: Solution) -> bool:
        """Return whether least squares has the lower held-out deviance under this family."""
        mean = float(self.family.mean(self.constant[-1])[0])
        low, high = self.family.bounds
        inside = line.fits.index.clamp(
            low + _MARGIN * mean, high - _MARGIN * min(mean, high - mean)
        )
        return self.misfit(self.family.latent(inside)) < self.score(own)


class EstimatedLink(Family):
    """A table of G as a family, whose loss is the paper's: ``∫ G − y t`` at the latent index t."""

    name = title = "estimated"

    def __init__(self, table: Tensor, location: float, scale: float, mass: Tensor) -> None:
        self.table, self.points = table, location + scale * knot_points(table)
        self.location, self.scale = location, scale
        self.slopes = table.diff() / self.points.diff()
        areas = pad(torch.cumulative_trapezoid(table, self.points), (1, 0))
        self.areas = areas - areas[KNOTS // 2]
        self.least_slope = _LEAST_SLOPE * float(self.slopes @ mass[:-1])
        self.bounds = float(table[0]), float(table[-1])  # type: ignore[misc]

    @classmethod
    def of(cls, spline: Spline) -> EstimatedLink | None:
        """Put a spline on its family's latent scale; None if the outcome does not rise along it."""
        binned, held = spline.binned, host(spline.binned.weight).nonzero()[0]
        weight, outcome = host(binned.weight)[held], host(binned.outcome)[held]
        means = (outcome / weight).clip(*spline.family.bounds)
        line = np.stack([np.ones(len(held)), POINTS[held]])
        intercept, slope = fit_binned(PILOTS[spline.family.name], line, weight, means).tolist()
        link = cls(spline.table, intercept, slope, binned.weight / binned.weight.sum())
        return link if slope > 0 and link.least_slope > 0 else None

    def _piece(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Return the knot below each index, and the distance from it."""
        knot = knot_position((latent - self.location) / self.scale).long().clamp_(0, KNOTS - 2)
        return knot, latent - self.points[knot]

    def mean(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        knot, distance = self._piece(latent)
        slope = self.slopes[knot]
        return self.table[knot] + slope * distance, slope, torch.zeros_like(slope)

    def latent(self, mean: Tensor) -> Tensor:
        return self.points[torch.searchsorted(self.table, mean).clamp_(max=KNOTS - 1)]

    def derivatives(self, latent: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        knot, distance = self._piece(latent)
        low, slope = self.table[knot], self.slopes[knot]
        level = low + slope * distance
        loss = self.areas[knot] + (low + level) / 2 * distance - y * (latent - self.location)
        return loss, level - y, slope.clamp(min=self.least_slope)


def _folds(batch: Batch, seed: int) -> Tensor:
    """Number each row's fold. Clusters stay whole; without them, folds have like outcomes."""
    generator = torch.Generator().manual_seed(seed % 2**63)
    if batch.cluster is not None:
        cluster = batch.cluster[:, 0]
        places = torch.randperm(int(cluster.max()) + 1, generator=generator)
        return places.to(cluster.device)[cluster] % FOLDS
    shuffled = torch.randperm(len(batch), generator=generator).to(batch.y.device)
    return shuffled[batch.y[shuffled].argsort(stable=True)].argsort() % FOLDS


def _line_search(
    loss: Callable[[tuple[float, ...]], float], origin: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Step downhill from ``origin`` until that stops paying, and interpolate the minimum."""

    def at(place: float) -> float:
        return loss(tuple(origin + place * step))

    place, sense = 0, (-1 if at(0) > at(-1) else 1)
    while abs(place) < _MOST_TRIES and at(place + sense) < at(place) - _SMALL_GAIN / 10:
        place += sense
    below, middle, above = at(place - 1), at(place), at(place + 1)
    bend = below - 2 * middle + above
    shift = (below - above) / (2 * bend) if 0 < bend < math.inf else 0.0
    return origin + (place + min(max(shift, -1), 1)) * step
