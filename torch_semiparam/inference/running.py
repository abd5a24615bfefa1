"""The end of one pass: the link and the errors from the reservoir, and the stream's warnings."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_semiparam.core.gram import MOST_DENSE_LEVELS, absorbs
from torch_semiparam.core.rows import MemoryRows
from torch_semiparam.core.tensors import collinear_columns
from torch_semiparam.equation.running import BANDS, ClusterSums, ResidualSums, band_of
from torch_semiparam.equation.stand_ins import StandIns
from torch_semiparam.errors import DataError, listing
from torch_semiparam.inference.conclusion import Diagnosis, conclude
from torch_semiparam.inference.diagnostics import flagged
from torch_semiparam.inference.drift import find_drift
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.optim.online import OnlineUpdate
from torch_semiparam.variance.sampling import Meat
from torch_semiparam.variance.sandwich import IndexSandwich
from torch_semiparam.variance.subsamples import Variance

_MOST_REPEATS = 0.02  # of the rows, which makes the standard errors 1% too small
_MOST_NOISE = 0.5  # of a variance that may come from the sample, past which the order is to blame
_MOST_NAMED = 4  # drifting coefficients in a warning


@torch.no_grad()
def conclude_stream(
    head: MonotoneIndex, update: OnlineUpdate, variance: Variance | None, names: Sequence[str]
) -> Diagnosis:
    """Store the link in ``head``, and the covariances unless ``variance`` is None."""
    rows, fit, known = update.rows(), update.reference, update.final
    assert fit is not None
    if update.clusters.count == 1:  # so far; later rows may bring more
        variance = None
    sampled = isinstance(rows, StandIns)
    clustered = sampled and variance is not None and update.clusters.count > 0
    asked = variance is not None and variance.vcov is not None
    if variance is not None and clustered:
        if variance.vcov == "CR3" or absorbs(rows):
            raise DataError(
                f"one pass gives clustered errors with vcov='CR3', or with over {MOST_DENSE_LEVELS}"
                " levels, only while it holds all rows; use the default method"
            )
        variance = replace(variance, vcov="CR1")
    if isinstance(rows, StandIns):
        rows, known = rows.with_sampling_noise(fit), None
    equation = update.equation.on(rows)
    diagnosis = conclude(
        head,
        rows,
        equation,
        variance,
        tolerance=math.inf,
        names=names,
        known=known,
        sampled=sampled,
    )
    if sampled and isinstance(sandwich := head.link.influence, IndexSandwich):
        joint = head.joint_covariance()
        if clustered:
            joint = sandwich.stored(partial(_clustered_covariance, update, sandwich))
        # Unweighted rows have no use for the influence, which the stand-ins' weights asked for.
        weighted = clustered or update.reservoir.kept[0].rows.weight is not None
        if joint is not None and (clustered or not weighted):
            head.store_errors(joint, sandwich if weighted else None)
    if not clustered:
        return diagnosis
    # Only a user who chose CR1 gets its far too small errors for levels within clusters.
    return replace(diagnosis, degrees=replace(diagnosis.degrees, asked=asked))


def _clustered_covariance(
    update: OnlineUpdate, sandwich: IndexSandwich, directions: Tensor
) -> Tensor:
    """Return the clustered covariance along ``directions``, from the clusters' exact sums.

    Those sums hold each residual as it was when its row went by. The sample estimates the change
    to the final residuals, for every cluster that is still listed.
    """
    reservoir, fit, scores = update.reservoir, update.reference, sandwich.scores
    assert fit is not None and scores is not None
    sample, frame = reservoir.everything(), reservoir.sums or ResidualSums.around(fit)
    sums = reservoir.clusters or ClusterSums.empty(fit.coefficients)
    residuals = fit.residuals(rows := sample.weighted)
    listed = (torch.isin(sample.cluster, sums.labels) | (sample.first == rows.y)).nonzero()[:, 0]
    change = replace(residuals, value=sample.first - fit.link[residuals.node])
    # A row that is sure to be kept also gets its final w: a new level may have had none at first.
    reweighted = (fit.trust[residuals.node] - sample.first_trust) * (sample.chance == 1)
    scores_now = change.scores + rows.weighted(reweighted * (rows.y - sample.first))
    change = change[listed]
    vars(change)["scores"] = scores_now[listed]
    sums = sums.with_rows(change, sample.cluster[listed], frame)

    # The sums are by band of the index, where the sample gives the directions' means.
    (x, _), *lookups = scores(rows)
    parts = directions.to(rows.y).split([x.width, *(table.width for table, _ in lookups)])
    band, means = band_of(frame.cells(fit))[residuals.node], []
    weights = rows.weighted(fit.trust[residuals.node]), rows.row_weights()
    for (table, _), part, weight in zip(lookups, parts[1:], weights, strict=True):
        shares = weight.new_zeros(table.width + 1, BANDS)
        table.add_grouped(shares, band, weight)
        means.append((shares[:-1] / shares.sum(0).clamp(min=1e-300)).T @ part)
    means[0] += (frame.origin - scores.centre.to(rows.y)) @ parts[0][: len(frame.origin)]
    count, products = update.clusters.count, sums.closed + sums.listed.T @ sums.listed
    meat = Meat([], [], products.cpu().numpy() * (count / max(count - 1, 1)))
    return meat.between(torch.cat([parts[0], *means]).cpu())


@torch.no_grad()
def stream_warnings(
    head: MonotoneIndex, update: OnlineUpdate, names: Sequence[str], own_order: bool
) -> list[str]:
    """Return warnings of repeated rows, collinear columns, drift, and an order that costs much.

    Args:
        own_order: the rows came as they are stored, so that drift along them means something.
    """
    found, fit, rows = [], update.reference, update.rows()
    assert fit is not None
    if update.replays.skipped:
        found.append(
            f"{update.replays.skipped:,} rows came again, in minibatches that had been seen, and "
            "were counted once. Workers and processes should each read their own part of a stream"
        )
    if (share := update.repeats.share()) > _MOST_REPEATS:
        found.append(
            f"about {share:.0%} of the rows repeat earlier ones and were counted again, so the "
            "standard errors are too small; give each row once"
        )
    if update.clusters.count == 1:
        found.append("there is only one cluster so far, so there are no standard errors")
    held = MemoryRows(update.reservoir.everything().rows)
    if not fit.errors.all() and (columns := collinear_columns(held)):
        which = listing([names[j] for j in columns])
        found.append(f"{which} are collinear, so the last of them is left out; drop one")
    if isinstance(rows, StandIns) and (noisy := rows.noise_shares(fit) > _MOST_NOISE).any():
        found.append(
            f"{flagged(names[1:], noisy)}: the order of the "
            "rows defeats one pass, as when they are sorted by the outcome or the fit changes "
            "much along them. These standard errors are widened for it, but the estimates may be "
            "far from the default method's; shuffle the rows, or use that method"
        )
    if own_order and (shifts := find_drift(update.reservoir, fit, _inflation(head, update))):
        moves = [
            f"{names[s.column + 1]!r} from about {s.before:.3g} to {s.after:.3g} near row {s.row:,}"
            for s in shifts[:_MOST_NAMED]
        ]
        if others := [names[shift.column + 1] for shift in shifts[_MOST_NAMED:]]:
            moves.append(f"and {listing(others)}")
        found.append(
            f"the coefficients drift along the rows: {'; '.join(moves)}. The estimate pools all "
            "rows, as the default method's does"
        )
    return found


def _inflation(head: MonotoneIndex, update: OnlineUpdate) -> Tensor:
    """Return each free coefficient's stored variance over its unclustered one, at least 1."""
    errors, joint = update.std_errors, head.joint_covariance()
    assert errors is not None
    if joint is None or not update.clusters.count:
        return torch.ones_like(errors)
    variances = joint.of_columns(torch.arange(1, head.n_features)).diagonal().to(errors)
    return (variances / errors.square()).nan_to_num(1.0).clamp(min=1)
