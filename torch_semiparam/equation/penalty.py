"""The size of a spline's roughness penalty, as the rows choose it."""

from __future__ import annotations

import numpy as np
import torch

from torch_semiparam.core.host import aligned, host

_SIZES = np.logspace(-7, 3, 41)  # relative to the rows' own curvature: from none to parametric


def penalty_size(
    curvature: np.ndarray, roughness: np.ndarray, target: np.ndarray, noise: np.ndarray
) -> float:
    """Return the multiple λ of ``roughness`` that restricted likelihood favours (Wood, 2011).

    The working model is ``(curvature + λ roughness) γ = target``, and ``noise`` is the variance of
    the target. The first column is the index, and the others sum to 1. In directions that make the
    curvature d and the roughness ``1 − d`` at once, and the target b, minus twice the likelihood is

        Σ log(d + λ (1 − d)) − rank · log λ − Σ b² / (d + λ (1 − d)) / φ,

    where the dispersion φ comes from ``noise``. The result is the mean of log λ under that
    likelihood, which unlike its maximum moves smoothly with the rows.
    """
    unit = max(curvature[1:, 1:].sum(), 1e-300)
    both = curvature / unit + roughness
    both.reshape(-1)[:: len(both) + 1] *= 1 + 1e-9
    both[0, 0] += 1e-300
    # In torch, since SciPy's solver would leave its threads spinning.
    factor = torch.linalg.cholesky(aligned(both))
    whiten = torch.linalg.solve_triangular(factor, aligned(np.eye(len(both))), upper=False)
    shares, rotation = map(host, torch.linalg.eigh(whiten @ aligned(curvature / unit) @ whiten.T))
    directions = host(whiten).T @ rotation
    # The two largest are the line, which is not penalised.
    shares, directions = shares[:-2].clip(0, 1), directions[:, :-2]
    dispersion = (directions * (noise @ directions)).sum() / unit / max(shares.sum(), 1e-300)
    signal = (target @ directions) ** 2 / unit / max(dispersion, 1e-300)
    total = shares + _SIZES[:, None] * (1 - shares) + 1e-300
    criterion = np.nan_to_num((np.log(total / _SIZES[:, None]) - signal / total).sum(1))
    likelihood = np.exp((criterion.min() - criterion) / 2)
    return float(np.exp(likelihood @ np.log(_SIZES) / likelihood.sum()) * unit)
