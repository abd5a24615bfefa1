"""Wald tests, and tests of the model: of a parametric link, the index, and the instruments."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torch_semiparam.core.rows import Rows
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.inference import added_columns as added
from torch_semiparam.inference.diagnostics import has_short_levels
from torch_semiparam.inference.ordered import proportional_odds
from torch_semiparam.inference.specification import score_test
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.results.constraints import parse_constraints
from torch_semiparam.results.fitted import NESTED, Fitted
from torch_semiparam.results.samples import as_fitted, training_table
from torch_semiparam.results.training_data import Snapshot
from torch_semiparam.results.wald import SINGULAR, HypothesisTest, joint_test


def specification_test(
    fit: Fitted, snapshot: Snapshot | None, family: str | None, data: Any
) -> HypothesisTest:
    """Test the link of a parametric ``family``; for an ordered outcome, proportional odds."""
    if fit.categories:
        if family not in (None, "ologit"):
            raise DataError(f"an ordered outcome is tested against 'ologit', not {family!r}")
        with training_table(fit, snapshot, data, "specification_test") as table:
            rows, columns = as_fitted(fit, table), torch.from_numpy(fit.layout.covariates).long()
            gap, covariance = (
                own.numpy() for own in proportional_odds(rows, fit.head.centre, columns)
            )
        return joint_test("the odds are proportional", gap, covariance, fit.degrees.of_clusters())
    own = fit.record.method if fit.record.method in FAMILIES else fit.rivals[0]
    family = family or ("logit" if fit.binary and own == "probit" else own)
    if family not in FAMILIES:
        raise DataError(f"against must be one of {listing(FAMILIES)}, not {family!r}")
    (low, high), (least, most) = FAMILIES[family].bounds, fit.outcome_bounds
    if least < low or most > high:
        needs = "a binary outcome or a share" if high == 1 else "an outcome that is never negative"
        raise DataError(f"{family} is for {needs}; test against {fit.rivals[0]!r}")
    shape = {"poisson": "exponential (Poisson)", "ols": "linear"}.get(family, family)
    with training_table(fit, snapshot, data, "specification_test") as table:
        figures = score_test(table.rows, family, few_clusters=fit.degrees.is_student)
    return HypothesisTest(f"the link is {shape}", *figures)


def index_test(fit: Fitted, snapshot: Snapshot | None, data: Any) -> HypothesisTest:
    """Test that the mean depends on the covariates through one index, whatever the link."""
    if fit.record.method in FAMILIES:
        raise DataError(
            f"index_test leaves the link free, so it needs a fit that does too, not "
            f"method={fit.record.method!r}; specification_test() tests that model's link"
        )

    def columns(rows: Rows) -> added.Columns:
        if has_short_levels(rows):
            warnings.warn(
                "each fixed effect has few rows, and under a link that levels off their noise "
                "alone makes index_test reject; try it on mundlak() too",
                DataWarning,
                stacklevel=5,
            )
        return added.index_departures(rows, fit.head.coefficients.detach())

    null = "the mean depends on a single index"
    return _added_test(null, fit, snapshot, data, "index_test", columns)


def overidentification_test(fit: Fitted, snapshot: Snapshot | None, data: Any) -> HypothesisTest:
    """Test that the instruments have no part in the index, given the first stage's residuals."""
    assert fit.report is not None
    slopes = torch.tensor([own["coefficients"] for own in fit.report.first_stage]).double()
    if slopes.shape[1] == len(slopes):
        raise DataError(
            "the model is exactly identified, so its instruments cannot be tested; that takes more "
            "instruments than endogenous columns"
        )
    null, columns = "the instruments are all valid", added.spare_instruments(slopes)
    return _added_test(null, fit, snapshot, data, "overidentification_test", lambda _: columns)


def _added_test(
    null: str,
    fit: Fitted,
    snapshot: Snapshot | None,
    data: Any,
    method: str,
    columns: Callable[[Rows], added.Columns],
) -> HypothesisTest:
    """Test that the ``columns`` which are made from the training rows add nothing to the fit."""
    if fit.record.failure is not None:
        raise DataError(f"there is no estimate to test: the run {fit.record.failure}")
    with training_table(fit, snapshot, data, method) as table:
        rows, family = as_fitted(fit, table), fit.record.method
        if family in FAMILIES:
            found = added.added_to_glm(rows, family, fit.head.centre, columns(rows))
        else:
            found = added.added_to_index(rows, fit.head, columns(rows))
    if not len(found.values):
        raise DataError(f"the index takes too few distinct values for {method}")
    return joint_test(null, found.values.numpy(), found.covariance.numpy(), found.df)


def wald_test(
    fit: Fitted, constraints: str | Sequence[str] | Mapping[str, float]
) -> HypothesisTest:
    """Test ``Rβ = r`` by ``(Rβ − r)' (R V R')⁻¹ (Rβ − r)``; redundant constraints count once."""
    fit.require_variance("test")
    texts = [constraints] if isinstance(constraints, str) else constraints
    if isinstance(texts, Mapping):
        texts = [f"{name} = {value}" for name, value in texts.items()]
    if not np.iterable(texts) or not len(texts) or not all(isinstance(t, str) for t in texts):
        raise DataError("give a name, an equation such as 'x1 = 2*x2', or a list of them")
    columns, matrix, targets, null = parse_constraints(fit, list(texts))
    gap = matrix @ fit.coefficients[columns] - targets
    # The normalised coefficient is a known constant.
    used = matrix.any(axis=0) & ~fit.is_fixed(columns)
    columns, matrix = columns[used], matrix[:, used]
    if not matrix.any(axis=1).all():
        raise DataError(
            f"a constraint involves no free coefficient: that of {fit.record.names[0]!r} is fixed "
            "by the normalisation; standardized() tests whether it has an effect"
        )
    covariance = fit.covariance(columns)
    if (lost := np.isnan(covariance.diagonal())).any():
        raise DataError(f"{listing(fit.names(columns[lost]))}: not identified, so not testable")

    if fit.degrees.is_nested(columns).any():
        raise DataError(f"the covariance of these constraints is singular: {NESTED}")

    # In standard errors and with rows of unit length, so that ranks do not depend on units.
    errors = np.sqrt(covariance.diagonal()).clip(1e-150)
    correlation = covariance / errors / errors[:, None]
    lengths = np.linalg.norm(matrix * errors, axis=1)
    matrix, gap = matrix * errors / lengths[:, None], gap / lengths
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    df = int((sizes > SINGULAR * sizes[0]).sum())
    distinct = gap @ left[:, :df]
    if np.linalg.norm(gap - left[:, :df] @ distinct) > 1e-8 * (np.linalg.norm(gap) + 1):
        raise DataError("the constraints contradict each other; leave one out")
    least = fit.degrees.of_columns(columns).min()
    return joint_test(null, distinct / sizes[:df], right[:df] @ correlation @ right[:df].T, least)
