"""Logit, probit, Poisson and least squares, on the index model's scale or on their own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor, xlogy
from torch.nn.functional import pad

from torch_semiparam.core.rows import Batch, Rows
from torch_semiparam.equation.spline import bin_rows
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.conclusion import describe_residuals, index_covariance
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.glm import ParametricFit, fit_parametric
from torch_semiparam.parametric.passes import latent_index
from torch_semiparam.parametric.start import Start
from torch_semiparam.variance.clusters import cluster_warnings
from torch_semiparam.variance.covariance import needs_sandwich, parametric_errors
from torch_semiparam.variance.subsamples import Variance


@torch.no_grad()
def fit_baseline(
    head: MonotoneIndex, rows: Rows, record: Record, start: Start, variance: Variance
) -> Record:
    """Fit the family ``record.method``, store it in ``head``, and return the finished record.

    If the record is ``normalised``, the head holds the ratios to the first coefficient, with their
    errors by the delta method.
    """
    family, centre = record.method, start.centre
    require_in_range(rows, family)
    fit = fit_parametric(rows, family, centre, tolerance=1e-6, start=start.of_family(family))
    in_first = store_parametric(head, rows, fit, centre, record.normalised)
    describe_residuals(head, rows)
    errors = parametric_errors(rows, fit, centre, in_first, variance)
    head.store_errors(errors.joint, errors.influence)
    failure = "found no maximum of the likelihood: some rows are predicted perfectly"
    robust = variance.robust or needs_sandwich(rows)
    return replace(
        record,
        failure=None if fit.drift is None else failure,
        variance=Variance().described(rows) if robust else "from the information matrix",
        degrees=asdict(errors.degrees),
        fit_warnings=cluster_warnings(errors.degrees, record.names),
        log_likelihood=None
        if record.normalised
        else _log_likelihood(rows, fit, centre, record.report or {}),
    )


def require_in_range(rows: Rows, family: str) -> None:
    """Raise DataError if an outcome lies outside the family's bounds."""
    low, high = FAMILIES[family].bounds
    if rows.total(lambda block: ((block.y < low) | (block.y > high)).sum()):
        needs = (
            "a binary outcome, or a fraction" if high == 1 else "an outcome that is not negative"
        )
        raise DataError(f"method={family!r} needs {needs}; use method='kmbgd' or 'ols'")


def store_parametric(
    head: MonotoneIndex, rows: Rows, fit: ParametricFit, centre: Tensor, normalised: bool
) -> Tensor | None:
    """Store the coefficients and the link; return the ``first`` of a `ParametricSandwich`."""
    first, intercept = fit.coefficients[0], fit.coefficients[-1]
    unit = first.abs() if normalised else torch.ones_like(first)
    coefficients = fit.coefficients[:-1] / unit
    binned = bin_rows(rows, coefficients)
    # The latent index is γ0 + γ1 · (z − location) / scale.
    shift = binned.location - centre @ coefficients[: len(centre)]
    placed = torch.stack([shift, shift.new_tensor(binned.scale)])
    head.sign.copy_(coefficients[:1])
    head.beta.copy_(coefficients[1:])
    head.centre = centre.to(head.beta)
    head.link.store(
        fit.family, gamma=unit * placed + pad(intercept[None], (0, 1)), **binned.describing()
    )
    head.converged.fill_(fit.drift is None)
    if not normalised:
        return None
    head.index_covariance = index_covariance(rows, coefficients).to(head.beta)
    return torch.cat([pad(-coefficients[1:] / first, (1, 0)), first.sign() * placed])


def _log_likelihood(
    rows: Rows, fit: ParametricFit, centre: Tensor, report: Mapping[str, Any]
) -> float | None:
    """Return the log-likelihood, with any weights as frequencies; normal for least squares.

    None where it is not defined, or where weights and an exposure can no longer be told apart.
    """
    exposed = bool(report.get("exposure"))
    if exposed and (report.get("weights") or fit.family != "poisson"):
        return None
    total = fit.total_weight
    if fit.family == "ols":
        return -total / 2 * (math.log(4 * math.pi * fit.loss) + 1) if fit.loss > 0 else None

    def of_block(block: Batch) -> Tensor:
        y, weight = block.y, block.row_weights()
        latent = latent_index(block.x, fit.coefficients, centre)
        loss = FAMILIES[fit.family].derivatives(latent, y)[0]
        if fit.family != "poisson":
            return weight @ (xlogy(y, y) + xlogy(1 - y, 1 - y) - loss)
        exposure = block.counted_once(weight) if exposed else 1.0
        count = y * exposure
        saturated = xlogy(count, count) - count - torch.lgamma(count + 1)
        return (weight / exposure) @ saturated - weight @ loss

    return float(rows.total(of_block))
