"""The pilot: a penalised spline of the link, on the scale of a parametric family.

    G₀(z) = F(γ₀ u + Σ_k γ_k B_k(asinh(u / 2))),

where u is the standardised index, F is the logistic, exponential or identity function, and the B_k
are cubic B-splines on evenly spaced knots. The rows choose the penalty on the spline's slope. So G₀
is the logit, Poisson or least-squares curve until they contradict it, and then follows them. Knots
and penalty both move smoothly with the coefficients, as the search for the root needs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.host import silent, weighted_products
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.penalty import penalty_size
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import Canonical

_SPACING = 0.2  # of the knots in asinh(u / 2): 0.4 scales at the centre, about one bandwidth
_STRETCHES = 6  # between two knots, each of which counts as one point in the fit
# The penalty's prior variance for a log or log-odds, over a unit of asinh. One event where the line
# allows almost none would otherwise remove the penalty, and leave the score too rough to solve.
_WIDEST_PRIOR = 30.0
# The four B-splines that cover a knot interval, as polynomials in the position within it.
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# `least_penalty`, in rows for each level, is this multiple of (between / within)², of which the
# resamples of real panels need a third to converge; and at least the second, which halves the steps
# where the link levels off. The last comes off the total, so that ordinary categories need none.
_PER_ODDS, _PER_LEVEL, _FREE_ROWS = 0.05, 0.2, 5.0


@dataclass(frozen=True)
class Pilot:
    """A fitted G₀.

    Attributes:
        first: the knot interval that holds the lowest rows. Beyond the rows the spline is level.
        penalty: the matrix that was added to the curvature in ``gamma``.
    """

    family: Canonical
    first: int
    gamma: np.ndarray
    penalty: np.ndarray

    @classmethod
    @silent
    def fit(
        cls,
        family: Canonical,
        u: np.ndarray,
        weight: np.ndarray,
        means: np.ndarray,
        within: float,
        count: int,
        least: float,
    ) -> Pilot:
        """Fit by penalised quasi-likelihood to rows that are binned at the increasing points u.

        Args:
            weight: each bin's share of the ``count`` rows, and ``means`` its mean outcome.
            within: the outcome's variance within the bins.
            least: a lower bound on the penalty, in rows' worth of information.
        """
        position = _position(u)
        first, last = (int(end // 1) for end in position[[0, -1]])
        stretch = np.floor(position * _STRETCHES)
        starts = np.concatenate([[0], 1 + (stretch[1:] != stretch[:-1]).nonzero()[0]])
        total, *sums = np.add.reduceat([weight, weight * u, weight * means], starts, axis=1)
        points, merged = sums[0] / total, sums[1] / total
        basis, roughness = _basis(points, first, last - first + 4), _roughness(last - first + 4)
        line = fit_binned(family, np.stack([points, np.ones(len(points))]), total, merged)
        gamma = line.take(np.arange(len(basis)), mode="clip")

        # The noise is what the line leaves within the stretches, so its misfit does not count.
        _, fit, slope = family.cumulant(line[0] * points + line[1])
        left = means - family.cumulant(line[0] * u + line[1])[1]
        between = np.square(np.add.reduceat(weight * left, starts)) @ (1 / total)
        variance = within + max(weight @ np.square(left) - between, 0)
        curvature, information = weighted_products(basis, slope * total), slope @ total
        spare = max(count - len(points), count / 2)
        dispersion = variance / max(information * spare, 1e-300)
        working = curvature @ gamma + basis @ (total * (merged - fit))
        size = penalty_size(curvature, roughness, working, dispersion * curvature)
        if family.name != "ols":
            size = max(size, dispersion / _WIDEST_PRIOR)
        penalty = max(size, least * information / count) * roughness
        return cls(family, first, fit_binned(family, basis, total, merged, penalty, gamma), penalty)

    def latent_slope(self, u: np.ndarray) -> np.ndarray:
        """Return the derivative in u of ``F⁻¹(G₀)``."""
        position = _position(u) - self.first
        inside = position.clip(0, len(self.gamma) - 4 - 1e-12)
        interval, at = inside.astype(int), inside % 1
        _, linear, square, cube = (sliding_window_view(self.gamma[1:], 4) @ _CUBICS)[interval].T
        slope = (linear + at * (2 * square + 3 * at * cube)) / np.hypot(u, 2) / _SPACING
        return self.gamma[0] + slope * (inside == position)

    def basis(self, u: np.ndarray) -> np.ndarray:
        """Return u and the B-splines at u, of shape ``(len(gamma), len(u))``."""
        return _basis(u, self.first, len(self.gamma) - 1)


def _position(u: np.ndarray) -> np.ndarray:
    return np.arcsinh(u / 2) / _SPACING


def _basis(u: np.ndarray, first: int, size: int) -> np.ndarray:
    """Return u, and ``size`` B-splines from the knot interval ``first`` on, level beyond those."""
    position = (_position(u) - first).clip(0, size - 3 - 1e-12)
    interval = position.astype(int)
    powers = np.ones((4, len(u)))
    np.subtract(position, interval, out=powers[1])
    np.multiply(powers[1], powers[1], out=powers[2])
    np.multiply(powers[1], powers[2], out=powers[3])
    basis, cells = np.zeros((1 + size) * len(u)), interval * len(u) + np.arange(len(u))
    for k, values in enumerate(_CUBICS @ powers, 1):
        basis[k * len(u) :][cells] = values
    basis[: len(u)] = u
    return basis.reshape(1 + size, -1)


@cache
def _roughness(size: int) -> np.ndarray:
    """Return the S for which ``γ'Sγ`` is about the integral of the spline's squared slope."""
    rises = np.diff(np.eye(1 + size)[1:], axis=0)
    return rises.T @ rises / _SPACING


def least_penalty(rows: Rows, coefficients: Tensor) -> float:
    """Return the least penalty, in rows, under which the pilot and the dummies can be told apart.

    Where the index varies far more between the levels of a category than within them, moving the
    levels and bending the link do nearly the same thing, and a free pilot leaves the equation with
    many roots. The bound does not grow with the rows, so its pull vanishes as they do.
    """
    dense = rows.group.concatenate(rows.probe.x.dense)
    dummies = ((dense == 0) | (dense == 1)).all(0).nonzero()[:, 0]
    if len(dummies) < 2 and not rows.probe.x.levels:
        return 0.0
    dummies = dummies[dense[:, dummies].sum(0).argsort(stable=True)]
    middle = rows.group.concatenate(rows.probe.x.matvec(coefficients)).median()
    size = max(rows.probe.x.levels, len(dummies)) + 1

    def sums(block: Batch) -> Tensor:
        """Return the sums of 1, z and z² by level; a row's rarest dense dummy is its level too."""
        index = block.x.matvec(coefficients) - middle
        rarest = pad(block.x.dense[:, dummies], (0, 1), value=1.0).argmax(1)
        terms = [rarest, *(codes for codes, _ in block.x.terms())]
        powers = torch.stack([torch.ones_like(index), index, index.square()])
        by_level = index.new_zeros(len(terms), 3, size)
        for own, codes in zip(by_level, terms, strict=True):
            own.scatter_add_(1, codes.expand(3, -1), powers)
        return by_level

    counts, first, second = rows.total_of_each(sums).unbind(1)
    levels, squares = (counts > 0).sum(1), second.sum(1)
    total = (squares - first.sum(1).square() / rows.count) / max(rows.count - 1, 1)
    within = (squares - (first.square() / counts.clamp(min=1)).sum(1)) / (rows.count - levels)
    odds = (total / within.clamp(min=1e-6 * total) - 1).nan_to_num(0.0).clamp(min=0)
    per_level = (_PER_ODDS * odds.square()).clamp(min=_PER_LEVEL)
    return max(float((levels * per_level).max()) - _FREE_ROWS, 0.0)
