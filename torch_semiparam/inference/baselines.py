"""Logit, probit, Poisson and least squares, reported on the semiparametric model's scale."""

from __future__ import annotations

import math

import torch

from torch_semiparam.core.rows import Rows
from torch_semiparam.equation.spline import bin_rows
from torch_semiparam.errors import DataError
from torch_semiparam.inference.conclusion import Diagnosis, describe_residuals, index_covariance
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.glm import (
    fit_parametric,
)
from torch_semiparam.parametric.start import Start
from torch_semiparam.variance.clusters import cluster_warnings
from torch_semiparam.variance.covariance import parametric_errors
from torch_semiparam.variance.subsamples import Variance


@torch.no_grad()
def fit_baseline(
    head: MonotoneIndex, rows: Rows, family: str, start: Start, variance: Variance, names: list[str]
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
    errors = parametric_errors(rows, fit, start.centre, in_first, variance)
    head.store_errors(errors.joint, errors.influence)
    head.converged.fill_(fit.drift is None)
    failure = "found no maximum of the likelihood: some rows are predicted perfectly"
    warnings = cluster_warnings(errors.degrees, names)
    return Diagnosis(
        None if fit.drift is None else failure, 0.0, math.nan, warnings, errors.degrees
    )
