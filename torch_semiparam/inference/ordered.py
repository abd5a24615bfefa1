"""The end of a fit to an ordered outcome, the ordered logit, and the test of proportional odds."""

from __future__ import annotations

from dataclasses import asdict, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.gram_sums import gram_sum
from torch_semiparam.core.rows import Batch, Rows, category_of, category_weights
from torch_semiparam.equation.spline import bin_rows, fit_spline
from torch_semiparam.equation.thresholds import Thresholds, count_cells, fit_thresholds
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.ordered import fit_ordered_logit
from torch_semiparam.parametric.start import Start
from torch_semiparam.smoothing.table import knot_points
from torch_semiparam.variance.clusters import cluster_warnings
from torch_semiparam.variance.covariance import Errors, needs_sandwich
from torch_semiparam.variance.ordered import ordered_logit_errors, threshold_errors
from torch_semiparam.variance.sampling import variance_of_sum
from torch_semiparam.variance.subsamples import Variance

MOST_WITH_ERRORS = 16  # categories; the covariance of their links grows with the square
_FEWEST_A_SIDE = 5  # rows for each coefficient on either side of a threshold that is tested
_MOST_TESTED = 10  # thresholds, spread evenly


def store_thresholds(
    head: MonotoneIndex,
    rows: Rows,
    index: Tensor | None,
    errors: Errors | None,
    variance: Variance | None,
    working: Tensor | None,
) -> None:
    """Fit a link for each threshold at the head's index, and extend its ``errors`` to them.

    ``working`` is the table of a `Stacked` estimate, if the errors are for one.
    """
    link, coefficients = head.link, head.coefficients.double()
    counts = count_cells(rows, coefficients, float(link.location), float(link.scale), index)
    knots, gamma, table, inverse = fit_thresholds(counts[0], rows.nobs, link.spline_knots)
    has_errors = errors is not None and len(gamma) < MOST_WITH_ERRORS
    fitted = Thresholds(knots, gamma, table, counts[0] / counts[0].sum(), has_errors)
    if has_errors and errors is not None and variance is not None:
        own = threshold_errors(rows, errors, fitted, inverse, counts[1], variance, working)
        head.store_errors(own.joint, own.influence)
    link.thresholds = fitted


@torch.no_grad()
def fit_ologit(
    head: MonotoneIndex, rows: Rows, record: Record, start: Start, variance: Variance
) -> Record:
    """Fit an ordered logit, store it in ``head`` as `fit_baseline` would, and return the record."""
    fit = fit_ordered_logit(rows, centre := start.centre)
    model, first = fit.model, fit.model.coefficients[0]
    unit = first.abs() if record.normalised else torch.ones_like(first)
    coefficients = model.coefficients / unit
    head.sign.copy_(coefficients[:1])
    head.beta.copy_(coefficients[1:])
    head.centre, binned = centre.to(head.beta), bin_rows(rows, coefficients)
    head.link.store(**fit_spline(binned).buffers())
    head.converged.fill_(fit.found)

    # Threshold j's latent index is γ_j0 + γ_j1 · (z − location) / scale.
    shift = binned.location - centre @ coefficients[: len(centre)]
    placed = torch.cat([shift.expand(len(model.intercepts)), shift.new_tensor([binned.scale])])
    gamma = torch.stack(
        [model.intercepts + unit * shift, (unit * binned.scale).expand_as(model.intercepts)], 1
    ).cpu()
    in_first = torch.cat([pad(-coefficients[1:] / first, (1, 0)), first.sign() * placed]).cpu()
    errors = ordered_logit_errors(rows, fit, in_first if record.normalised else None, variance)
    head.store_errors(errors.joint, errors.influence)
    counts = count_cells(rows, coefficients, binned.location, binned.scale)[0]
    table = torch.sigmoid(gamma[:, :1] + gamma[:, 1:] * knot_points(gamma))
    head.link.thresholds = Thresholds(gamma[0, :0], gamma, table, counts / counts.sum(), True)
    robust = variance.robust or needs_sandwich(rows)
    failure = "found no maximum of the likelihood: some rows are predicted perfectly"
    return replace(
        record,
        failure=None if fit.found else failure,
        variance=Variance().described(rows) if robust else "from the information matrix",
        degrees=asdict(errors.degrees),
        fit_warnings=cluster_warnings(errors.degrees, record.names),
        log_likelihood=-fit.loss * model.total_weight,
    )


@torch.no_grad()
def proportional_odds(rows: Rows, centre: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return how the thresholds' own slopes differ at ``columns``, and the covariance of that.

    This is Brant's (1990) test. Each threshold's binary logit takes one Newton step from the
    ordered logit, and neighbours' steps are compared.
    """
    model = fit_ordered_logit(rows, centre).model
    assert rows.categories is not None
    scores = rows.categories
    shares = category_weights(rows)
    shares = (shares.cumsum(0) / shares.sum())[:-1]
    usable = torch.minimum(shares, 1 - shares) * rows.nobs >= _FEWEST_A_SIDE * (len(columns) + 1)
    # Thresholds with next to no rows between them would differ by nothing but rounding.
    usable[1:] &= shares.diff() * rows.nobs >= _FEWEST_A_SIDE * (len(columns) + 1)
    if len(tested := usable.nonzero()[:, 0]) < 2:
        raise DataError("the test needs two thresholds with enough rows on either side of each")
    tested = tested[:: -(-len(tested) // _MOST_TESTED)]

    def residuals(block: Batch) -> tuple[Tensor, Tensor]:
        fit = torch.sigmoid(model.index(block) + model.intercepts[tested, None])
        above = (category_of(block.y, scores) > tested[:, None]).to(fit)
        return block.weighted(above - fit), block.weighted(fit * (1 - fit))

    grams = [gram_sum(rows) for _ in tested]
    for block in rows.blocks():
        for gram, curvature in zip(grams, residuals(block)[1], strict=True):
            gram.add(block.x.shifted(centre), curvature)
    units = torch.eye(rows.probe.x.width + 1).to(centre)[:, columns]
    directions = [gram.total(rows.group).solve(units) for gram in grams]

    def influences(block: Batch) -> Tensor:
        x, pairs = block.x.shifted(centre), zip(residuals(block)[0], directions, strict=True)
        steps = torch.stack([(x.matmul(t[:-1]) + t[-1]) * own[:, None] for own, t in pairs], 1)
        return steps.diff(dim=1).flatten(1)

    return rows.total(lambda block: influences(block).sum(0)), variance_of_sum(rows, influences)
