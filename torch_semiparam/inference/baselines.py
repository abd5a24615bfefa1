"""Logit, probit, Poisson and least squares, reported on the semiparametric model's scale."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.spline import bin_rows
from torch_semiparam.errors import DataError
from torch_semiparam.inference.clusters import RowScores, clustered_variance, nearest_semidefinite
from torch_semiparam.inference.conclusion import Diagnosis, index_covariance
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.glm import (
    ParametricFit,
    add_bordered,
    bordered,
    fit_parametric,
    latent_index,
)
from torch_semiparam.parametric.start import Start


@torch.no_grad()
def fit_baseline(
    head: MonotoneIndex, rows: Rows, family: str, start: Start, *, robust: bool = True
) -> Diagnosis:
    """Fit, and store in ``head`` the ratios to the first coefficient, by the delta method."""
    low, high = FAMILIES[family].bounds
    if rows.total(lambda block: ((block.y < low) | (block.y > high)).sum()):
        needs = (
            "a binary outcome, or a fraction" if high == 1 else "an outcome that is not negative"
        )
        raise DataError(f"method={family!r} needs {needs}; use method='kmbgd' or 'ols'")
    fit = fit_parametric(rows, family, start.centre, tolerance=1e-6)
    covariance = inverse_of(fit.hessian) / fit.total_weight
    if robust or rows.probe.weight is not None or rows.probe.cluster is not None:
        covariance = covariance @ _score_variance(rows, fit, start.centre) @ covariance
    elif family == "ols":
        covariance *= fit.dispersion * rows.count / (rows.count - len(fit.coefficients))
    if bool((covariance.diagonal() < 0).any()):
        covariance = nearest_semidefinite(covariance)

    first, intercept = fit.coefficients[0], fit.coefficients[-1]
    coefficients = fit.coefficients[:-1] / first.abs()
    binned = bin_rows(rows, coefficients)
    # The latent index is γ0 + γ1 · (z − location) / scale.
    shift = binned.location - start.centre @ coefficients[: len(start.centre)]
    gamma = torch.stack([intercept + first.abs() * shift, first.abs() * binned.scale])

    free = len(coefficients) - 1
    jacobian = covariance.new_zeros(free + 2, free + 2)
    jacobian[:free, 0] = -coefficients[1:] / first
    jacobian[:free, 1:-1].diagonal().fill_(1 / first.abs())
    jacobian[free:, 0] = first.sign() * torch.stack([shift, shift.new_tensor(binned.scale)])
    jacobian[free, -1] = 1
    joint = jacobian @ covariance @ jacobian.T

    head.sign.copy_(coefficients[:1])
    head.beta.copy_(coefficients[1:])
    head.centre, head.covariance = start.centre.to(head.beta), joint[:free, :free].to(head.beta)
    head.index_covariance = index_covariance(rows, coefficients).to(head.beta)
    covariances = {"covariance": joint[free:, free:], "cross_covariance": joint[free:, :free]}
    head.link.store(family, gamma=gamma, **covariances, **binned.describing())
    head.converged.fill_(fit.drift is None)
    if fit.drift is not None:
        return Diagnosis("found no maximum of the likelihood: some rows are predicted perfectly")
    return Diagnosis(None, 0.0)


def _score_variance(rows: Rows, fit: ParametricFit, centre: Tensor) -> Tensor:
    size = len(fit.coefficients)

    def residual(block: Batch) -> Tensor:
        latent = latent_index(block.x, fit.coefficients, centre)
        return block.weighted(FAMILIES[fit.family].derivatives(latent, block.y)[1])

    def scores() -> Iterator[RowScores]:
        for block in rows.blocks():
            assert block.cluster is not None
            factor = residual(block)
            constant = (torch.zeros_like(block.cluster[:, 0]), factor)
            yield RowScores(block.cluster, block.x.shifted(centre), factor, [constant])

    if rows.probe.cluster is not None:
        intercept = centre.new_zeros(1, size)
        intercept[0, -1] = 1
        return clustered_variance(rows, scores, [intercept])
    gram, border = centre.new_zeros(size, size), centre.new_zeros(size)
    for block in rows.blocks():
        add_bordered(gram, border, block.x.shifted(centre), residual(block).square_())
    return bordered(rows.group.total(gram), rows.group.total(border))
