"""Predictions of a model with instruments: the average structural function.

``H(x) = mean_j G(x'β + ρ'v_j)`` over the first-stage residuals of the fit's rows (Blundell and
Powell, 2004). It is the mean outcome if everyone were given the covariates x.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.sparse import sparse_rows
from torch_semiparam.estimands.bands import Bands
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES

_MOST_CELLS = 1 << 22  # rows × columns of gradients that are held at a time


def structural_mean(head: MonotoneIndex, index: Tensor) -> Tensor:
    """Return H at the index of rows whose residual columns, the last dense ones, hold 0."""
    return _averaged(head, lambda shift, _: head.link(index + shift))


def structural_band(bands: Bands, x: Design, critical: float) -> tuple[Tensor, Tensor]:
    """Return the ends of each row's interval for H: the delta method, on the family's scale."""
    model, link = bands.model, bands.link
    basis = bands.basis if link.family == "spline" else pad(model.basis.T, (0, 1))

    def derivatives(shift: Tensor, residuals: Tensor) -> Tensor:
        knot = model.knot(model.points + shift)
        slope = model.slope[knot, None]
        return torch.cat([slope, slope * residuals, basis[knot]], 1)

    table, dense = _averaged(model.head, derivatives), len(model.centre)
    count, size = model.head.residuals.shape[1] - 1, max(1, _MOST_CELLS // x.width)
    knots, variance = model.knot(x.matvec(model.coefficients)), table.new_empty(len(x))
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        own = x[rows].shifted(model.centre)
        slope, in_residuals, in_gamma, shift = table[knots[rows]].tensor_split(
            [1, 1 + count, -1], 1
        )
        in_beta = torch.from_numpy(sparse_rows([(own, slope[:, 0])]).toarray())
        in_beta[:, dense - count : dense] += in_residuals
        variance[rows] = bands.joint.variances(in_beta + shift * bands.typical, in_gamma)
        variance[rows] += bands.bias(in_gamma)
        variance[rows][own.matvec(bands.joint.unidentified.double()) != 0] = torch.nan
    family = FAMILIES[link.pilot or link.family]
    latent = family.latent(structural_mean(model.head, model.head.index(x)))
    half = critical * variance.clamp(min=0).sqrt() / family.mean(latent)[1]
    return family.mean(latent - half)[0], family.mean(latent + half)[0]


def _averaged(head: MonotoneIndex, of: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Return the mean of ``of(ρ'v, v)`` over the stored first-stage residuals v."""
    shares, residuals = head.residuals[:, 0], head.residuals[:, 1:]
    dense = len(head.centre)
    shifts = residuals @ head.coefficients.detach()[dense - residuals.shape[1] : dense]
    total = shares[0] * of(shifts[0], residuals[0])
    for share, shift, own in zip(shares[1:], shifts[1:], residuals[1:], strict=True):
        total += share * of(shift, own)
    return total
