"""The pilot: a penalised spline of the link, on the scale of a parametric family.

    G₀(z) = F(γ₀ u + Σ_k γ_k B_k(asinh(u / 2))),

where u is the standardised index, F is the logistic, exponential or identity function, and the B_k
are cubic B-splines on evenly spaced knots. The rows choose the penalty on the spline's slope. So G₀
is the logit, Poisson or least-squares curve until they contradict it, and then follows them. Knots
and penalty both move smoothly with the coefficients, as the search for the root needs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.host import silent, weighted_products
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.penalty import penalty_size
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import Canonical

_SPACING = 0.2  # of the knots in asinh(u / 2): 0.4 scales at the centre, about one bandwidth
_STRETCHES = 6  # between two knots, each of which counts as one point in choosing the penalty
_ROUNDS = 2  # of choosing the penalty; the first takes the line's misfit for noise
# The four B-splines that cover a knot interval, as polynomials in the position within it.
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# `least_penalty`, in rows for each level, is this multiple of (between / within)², of which the
# resamples of real panels need a third to converge; and at least the second, which halves the steps
# where the link levels off. The last is taken from the total, so that ordinary categories need none.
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
        basis = _basis(u, first, last - first + 4)
        rises = np.diff(np.eye(len(basis))[1:], axis=0)
        roughness = rises.T @ rises / _SPACING

        starts = np.flatnonzero(np.diff(position * _STRETCHES // 1, prepend=-np.inf))
        merge = partial(np.add.reduceat, indices=starts, axis=-1)
        total = merge(weight)
        merged, merged_means = merge(basis * weight) / total, merge(means * weight) / total
        line = fit_binned(family, np.stack([merged[0], np.ones(len(total))]), total, merged_means)
        gamma = line.take(np.arange(len(basis)), mode="clip")
        for _ in range(_ROUNDS):
            _, fit, slope = family.cumulant(gamma @ merged)
            curvature, information = weighted_products(merged, slope * total), slope @ total
            misfit = weight @ np.square(means - family.cumulant(gamma @ basis)[1])
            noise = curvature * ((within + misfit) / max(information * count, 1e-300))
            working = curvature @ gamma + merged @ (total * (merged_means - fit))
            size = penalty_size(curvature, roughness, working, noise)
            penalty = max(size, least * information / count) * roughness
            gamma = fit_binned(family, merged, total, merged_means, penalty, gamma)
        return cls(family, first, fit_binned(family, basis, weight, means, penalty, gamma), penalty)

    def basis(self, u: np.ndarray) -> np.ndarray:
        """Return u and the B-splines at u, of shape ``(len(gamma), len(u))``."""
        return _basis(u, self.first, len(self.gamma) - 1)

    def latent_slope(self, u: np.ndarray) -> np.ndarray:
        """Return the derivative in u of ``F⁻¹(G₀)``."""
        splines, at = _covering(u, self.first, len(self.gamma) - 1)
        slopes = _CUBICS[:, 1:] @ np.stack([np.ones_like(at), 2 * at, 3 * at * at])
        return self.gamma[0] + (self.gamma[1 + splines] * slopes).sum(0) / np.hypot(u, 2) / _SPACING


def _position(u: np.ndarray) -> np.ndarray:
    return np.arcsinh(u / 2) / _SPACING


def _covering(u: np.ndarray, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which four of ``size`` B-splines cover each u, and its place between their knots."""
    position = _position(u)
    interval = np.floor(position)
    splines = interval.astype(int) + np.arange(-first, 4 - first)[:, None]
    return splines.clip(0, size - 1), position - interval


def _basis(u: np.ndarray, first: int, size: int) -> np.ndarray:
    splines, at = _covering(u, first, size)
    square = at * at
    values = _CUBICS @ np.stack([np.ones_like(at), at, square, square * at])
    cells = (1 + splines) * len(u) + np.arange(len(u))
    basis = np.bincount(cells.ravel(), values.ravel(), (1 + size) * len(u)).reshape(1 + size, -1)
    basis[0] = u
    return basis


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
        return torch.stack([index.new_zeros(3, size).index_add_(1, t, powers) for t in terms])

    counts, first, second = rows.total(sums).unbind(1)
    levels, squares = (counts > 0).sum(1), second.sum(1)
    total = (squares - first.sum(1).square() / rows.count) / max(rows.count - 1, 1)
    within = (squares - (first.square() / counts.clamp(min=1)).sum(1)) / (rows.count - levels)
    odds = (total / within.clamp(min=1e-6 * total) - 1).nan_to_num(0.0).clamp(min=0)
    per_level = (_PER_ODDS * odds.square()).clamp(min=_PER_LEVEL)
    return max(float((levels * per_level).max()) - _FREE_ROWS, 0.0)
