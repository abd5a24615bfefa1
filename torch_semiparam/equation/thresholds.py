"""The links of an ordered outcome: ``P(y > c_j | x) = G_j(z)``, one for each threshold c_j.

Each is a penalised spline on the logit scale, ``G_j = σ(γ_j · b(u))``, in the basis b of the
stored link. They minimise the sum of the thresholds' binary deviances, from counts by bin and
category, so the rows are read once. A second penalty on ``γ_j − γ_{j−1}`` draws neighbours to one
shape where rows are few, and the more so the fewer rows lie between them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_semiparam.core.linalg import inverse_of, solver_of
from torch_semiparam.core.rows import Rows, category_of
from torch_semiparam.equation.passes import IndexedRows
from torch_semiparam.equation.spline import MOST_PENALTY, isotonic, link_basis, roughness
from torch_semiparam.smoothing.scale import REACH
from torch_semiparam.smoothing.table import KNOTS, knot_points, nearest_knot

_KNOTS_A_BIN = 8  # a bin is then 1/64 of a scale wide at the centre
BINS = KNOTS // _KNOTS_A_BIN + 1
# On the difference between thresholds one logit apart, in rows' worth of curvature. It decides only
# where rows are very few; at 10, effects under skewed errors were biased by a standard error.
_TIE = 0.5
_LINE = 4.0  # a straight line's slope counts as that of a spline over a third of the index's range
_SHARED_ROWS = 10.0  # rows' worth of the proportional-odds model in each probability
_LEAST = 1e-9  # of a category's share: its probability however far out a row lies
_MOST_KNOTS = 17  # of each link; all links are solved together, in the cube of their size
_MOST_STEPS = 60


@dataclass(frozen=True, eq=False)
class Thresholds:
    """The fitted links. Their fields are stored in files.

    Attributes:
        knots: the spline's; empty for an ordered logit, whose basis is 1 and u.
        gamma: ``(J, K)``.
        table: ``(J, KNOTS)``: the links, made increasing and kept from crossing.
        observed: ``(J + 1, BINS)``: the share of the rows in each category and bin.
        has_errors: the head's covariance is that of these links' parameters.
    """

    knots: Tensor
    gamma: Tensor
    table: Tensor
    observed: Tensor
    has_errors: bool

    @property
    def basis(self) -> Tensor:
        """``(K, KNOTS)``."""
        if len(self.knots):
            return link_basis(self.knots)
        return torch.stack([torch.ones(KNOTS, dtype=torch.float64), knot_points(self.table)])

    @property
    def size(self) -> int:
        """The number of the links' parameters, with a spline's shift and stretch of the index."""
        return self.gamma.numel() + 2 if len(self.knots) else len(self.gamma) + 1

    @property
    def log_loss(self) -> float:
        """The mean over the fit's rows."""
        chances = probabilities(self.table[:, bin_knots()]).clamp(min=1e-300)
        return -float((self.observed * chances.log()).sum())


def probabilities(above: Tensor) -> Tensor:
    """Return the ``J + 1`` categories' probabilities from the J links, along the first axis."""
    ones = above.new_ones(1, *above.shape[1:])
    return torch.cat([ones, above]) - torch.cat([above, 0 * ones])


def bin_knots() -> Tensor:
    """Return the knot at the middle of each bin."""
    return (torch.arange(BINS) * _KNOTS_A_BIN).clamp(max=KNOTS - 1)


def cells(index: Tensor, y: Tensor, location: float, scale: float, scores: Tensor) -> Tensor:
    """Return each row's ``category · BINS + bin``; ``scores`` are the categories' values of y."""
    bins = (nearest_knot(index, location, scale) + _KNOTS_A_BIN // 2) // _KNOTS_A_BIN
    return bins.add_(category_of(y, scores), alpha=BINS)


def count_cells(
    rows: Rows, coefficients: Tensor, location: float, scale: float, index: Tensor | None = None
) -> Tensor:
    """Return ``(2, J + 1, BINS)``: the sums of the weights and of their squares, in one pass.

    The weights are scaled to add up to the number of observations.
    """
    assert rows.categories is not None
    sums = coefficients.new_zeros(2, len(rows.categories) * BINS)
    for block, z in IndexedRows(rows, coefficients, index).blocks():
        own = cells(z, block.y, location, scale, rows.categories)
        sums[0] += (weights := own.bincount(block.weight, sums.shape[1]))
        squares = None if block.weight is None else block.counted_once(block.weight.square())
        sums[1] += weights if squares is None else own.bincount(squares, sums.shape[1])
    return rows.group.total(sums).cpu().reshape(2, -1, BINS)


def fit_thresholds(counts: Tensor, nobs: int, knots: Tensor) -> tuple[Tensor, ...]:
    """Return the knots kept, γ, the links' table, and the inverse of the penalised curvature in γ.

    Args:
        counts: ``(J + 1, BINS)``: the rows' weights by category and bin.
    """
    kept = torch.linspace(0, len(knots) - 1, _MOST_KNOTS).round().long().unique()
    knots = knots.cpu().double()[kept]
    unit, points = float(counts.sum()) / nobs, knot_points(counts)
    held = ((counts.sum(0) > 0) & (points[bin_knots()].abs() <= REACH)).nonzero()[:, 0]
    counts = counts[:, held] / unit
    mass, above = counts.sum(0), counts.flip(0).cumsum(0).flip(0)[1:]
    shares = ((above.sum(1) + 1e-6) / (mass.sum() + 2e-6)).clamp(1e-12, 1 - 1e-12)
    basis, count = link_basis(knots), len(shares)
    rough = torch.from_numpy(roughness(knots.numpy()))
    steps = torch.eye(count, dtype=torch.float64).diff(dim=0)
    ties = steps.T * (_TIE / shares.logit().diff().square().clamp(min=0.01)) @ steps

    # First the proportional-odds model: a line whose slope all thresholds share.
    line = torch.stack([basis[0], torch.ones(KNOTS).to(basis)])
    slope_only = rough.new_tensor([[1, 0], [0, 0]])
    start = torch.stack([0 * shares, shares.logit()], 1)
    shared = torch.kron(steps.T @ steps * 1e3 * nobs + 1e-3 * torch.eye(count), slope_only)
    start, _ = _newton(line[:, bin_knots()[held]], mass, above, shared, start)
    start[:, 0] = start[:, 0].mean()
    start[:, 1] = start[:, 1].sort(descending=True).values

    with_line = rough + pad(rough.new_full((1, 1), _LINE), (0, len(rough) - 1, 0, len(rough) - 1))
    own = torch.kron(
        torch.diag(MOST_PENALTY * (shares * (1 - shares)).clamp(min=0.05)), rough + 1e-4 * with_line
    )
    gamma = torch.cat([start[:, :1], start[:, 1:].expand(-1, len(basis) - 1)], 1)
    gamma, hessian = _newton(
        basis[:, bin_knots()[held]], mass, above, own + torch.kron(ties, with_line), gamma
    )

    # Isotonic regression under the same weights keeps the links' order, which sorting restores.
    weight = torch.full([KNOTS], 1e-9).to(mass).index_add_(0, bin_knots()[held], mass)
    links = torch.stack([isotonic(own, weight, points) for own in torch.sigmoid(gamma @ basis)])
    backing = torch.sigmoid(start * start.new_tensor([float(start[0, 0] > 0), 1]) @ line)
    links = torch.lerp(
        links.sort(0, descending=True).values, backing, _SHARED_ROWS / (nobs + _SHARED_ROWS)
    )
    return knots, gamma, torch.lerp(links, shares[:, None], _LEAST), inverse_of(hessian) / unit


def _newton(
    basis: Tensor, mass: Tensor, above: Tensor, penalty: Tensor, gamma: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise the thresholds' half deviances plus ``γ'Pγ / 2``; return γ and the Hessian there."""

    def loss(point: Tensor) -> float:
        latent, flat = point @ basis, point.ravel()
        return float(
            ((mass - above) * latent - mass * logsigmoid(latent)).sum() + flat @ penalty @ flat / 2
        )

    current = loss(gamma)
    for _ in range(_MOST_STEPS):
        fit = torch.sigmoid(gamma @ basis)
        gradient = ((mass * fit - above) @ basis.T).ravel() + penalty @ gamma.ravel()
        hessian = torch.block_diag(*(basis * (mass * fit * (1 - fit))[:, None] @ basis.T)) + penalty
        step = solver_of(hessian)(gradient)
        if step @ gradient < 1e-5:  # a small share of a standard error
            break
        for length in 0.5 ** np.arange(30):
            if (trial := loss(moved := gamma - length * step.view_as(gamma))) < current:
                gamma, current = moved, trial
                break
    return gamma, hessian
