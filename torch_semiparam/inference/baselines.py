"""Logit, probit, Poisson and least squares, reported on the semiparametric model's scale."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.gram import AbsorbedGram, DenseSum
from torch_semiparam.core.linalg import inverse_of
from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.spline import bin_rows
from torch_semiparam.errors import DataError
from torch_semiparam.inference.conclusion import Diagnosis, describe_residuals, index_covariance
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.glm import (
    ParametricFit,
    fit_parametric,
    latent_index,
)
from torch_semiparam.parametric.start import Start
from torch_semiparam.variance.clusters import RowScores, clustered_variance, sandwiched
from torch_semiparam.variance.covariance import Blocks
from torch_semiparam.variance.first_stage import meat_of, with_constant
from torch_semiparam.variance.sandwich import Meat, ParametricSandwich, Scores, TwoStepMeat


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
    first, intercept = fit.coefficients[0], fit.coefficients[-1]
    coefficients = fit.coefficients[:-1] / first.abs()
    binned = bin_rows(rows, coefficients)
    # The latent index is γ0 + γ1 · (z − location) / scale.
    shift = binned.location - start.centre @ coefficients[: len(start.centre)]
    gamma = torch.stack([intercept + first.abs() * shift, first.abs() * binned.scale])

    in_first = torch.cat(
        [-coefficients / first, first.sign() * torch.stack([shift, shift.new_tensor(binned.scale)])]
    )
    in_first[0] = 0

    head.sign.copy_(coefficients[:1])
    head.beta.copy_(coefficients[1:])
    head.index_covariance = index_covariance(rows, coefficients).to(head.beta)
    head.centre = start.centre.to(head.beta)
    describe_residuals(head, rows)
    head.link.store(family, gamma=gamma, **binned.describing())
    robust = robust or needs_sandwich(rows)
    if isinstance(fit.hessian, AbsorbedGram):
        head.link.absorb(_absorbed_covariance(rows, fit, start.centre, in_first, robust))
    else:
        head.store_covariances(*_covariances(rows, fit, start.centre, in_first, robust))
    head.converged.fill_(fit.drift is None)
    if fit.drift is not None:
        return Diagnosis("found no maximum of the likelihood: some rows are predicted perfectly")
    return Diagnosis(None, 0.0)


def needs_sandwich(rows: Rows) -> bool:
    """Whether the information matrix alone would give wrong errors."""
    parts = rows.probe.weight, rows.probe.cluster, rows.first_stage
    return any(part is not None for part in parts)


def _dispersion(rows: Rows, fit: ParametricFit) -> float:
    """The factor on the inverse of the information."""
    if fit.family != "ols":
        return 1.0
    return fit.dispersion * rows.count / (rows.count - len(fit.coefficients))


def _covariances(
    rows: Rows, fit: ParametricFit, centre: Tensor, in_first: Tensor, robust: bool
) -> Blocks:
    """``in_first`` is the derivative of all coefficients and γ in the fit's first coefficient."""
    covariance = inverse_of(fit.hessian.matrix()) / fit.total_weight
    free = len(covariance) - 2
    jacobian = torch.zeros_like(covariance)
    jacobian[:, 0] = in_first[1:]
    jacobian[:free, 1:-1].diagonal().fill_(1 / fit.coefficients[0].abs())
    jacobian[free, -1] = 1
    if rows.first_stage is not None:
        joint = _meat(rows, fit, centre).between((jacobian @ covariance).T.cpu()).to(centre)
    elif robust:
        joint = sandwiched(jacobian @ covariance, _score_variance(rows, fit, centre))
    else:
        joint = jacobian @ covariance @ jacobian.T * _dispersion(rows, fit)
    return Blocks.of(joint, free)


def _absorbed_covariance(
    rows: Rows, fit: ParametricFit, centre: Tensor, in_first: Tensor, robust: bool
) -> ParametricSandwich:
    hessian, total = fit.hessian, fit.total_weight
    assert isinstance(hessian, AbsorbedGram)
    # The Hessian is a mean, so each side of the sandwich is short of a division by the total.
    meat = _meat(rows, fit, centre, total**2) if robust else None
    sums = hessian.apply(pad(torch.ones(1, 1).double(), (0, 0, hessian.size - 1, 0)))[:, 0]
    typical = sums[:-1] / sums[-1]
    typical[: len(centre)] = 0
    scale, dispersion = abs(float(fit.coefficients[0])), _dispersion(rows, fit) / total
    return ParametricSandwich(hessian, meat, in_first.cpu(), scale, dispersion, typical)


def _meat(
    rows: Rows, fit: ParametricFit, centre: Tensor, divisor: float = 1.0
) -> Meat | TwoStepMeat:
    def scores(derivative: bool) -> Iterator[Scores]:
        for block in rows.blocks():
            residual = _residual(block, fit, centre, derivative)
            yield block, with_constant(block.x.shifted(centre), residual)

    return meat_of(rows, fit.coefficients, scores, divisor)


def _residual(block: Batch, fit: ParametricFit, centre: Tensor, derivative: bool = False) -> Tensor:
    latent = latent_index(block.x, fit.coefficients, centre)
    return block.weighted(FAMILIES[fit.family].derivatives(latent, block.y)[1 + derivative])


def _score_variance(rows: Rows, fit: ParametricFit, centre: Tensor) -> Tensor:
    size = len(fit.coefficients)

    def scores() -> Iterator[RowScores]:
        for block in rows.blocks():
            assert block.cluster is not None
            factor = _residual(block, fit, centre)
            constant = (torch.zeros_like(block.cluster[:, 0]), factor)
            yield RowScores(block.cluster, block.x.shifted(centre), factor, [constant])

    if rows.probe.cluster is not None:
        intercept = centre.new_zeros(1, size)
        intercept[0, -1] = 1
        return clustered_variance(rows, scores, [intercept])
    gram = DenseSum(rows)
    for block in rows.blocks():
        gram.add(block.x.shifted(centre), _residual(block, fit, centre).square_())
    return gram.total(rows.group).matrix()
