"""Tests of the model itself, each of which asks whether some further columns belong in the index.

The columns join the design with coefficients of 0. One Newton step from the estimate gives the
coefficients that they would have, and the fit's own sandwich gives the covariance of those. That is
a robust score test, and it allows for weights, clusters, fixed effects and a first stage.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiparam.core.gram import absorbs
from torch_semiparam.core.rows import Batch, Rows, mapped
from torch_semiparam.equation.chart import free_score
from torch_semiparam.equation.score import Equation, estimate_link
from torch_semiparam.equation.spline import bin_rows, fit_spline
from torch_semiparam.errors import DataError
from torch_semiparam.inference.bootstrap import find_root
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.nadaraya_watson import NadarayaWatson
from torch_semiparam.optim.solver import Solver
from torch_semiparam.parametric.glm import fit_parametric
from torch_semiparam.parametric.start import family_of
from torch_semiparam.smoothing.settings import Smoothing
from torch_semiparam.variance.bread import Bread
from torch_semiparam.variance.covariance import absorbed_errors, index_errors, parametric_errors
from torch_semiparam.variance.sandwich import IndexSandwich
from torch_semiparam.variance.subsamples import Variance

Columns = Callable[[Batch], Tensor]  # a block's added columns, (n, q)

_MOST_COLUMNS = 8  # of each kind; more would cost power, and the χ² its accuracy on small tables
_FEWEST_ROWS = 30  # that a dummy must have, and lack, to be tried
_MOST_LEVELS = 12  # of a category whose dummies are tried
_NEGLIGIBLE = 1e-3  # share of a standardised column's variance, below which the others span it


class AddedCoefficients(NamedTuple):
    """The added columns' coefficients, their covariance, and the degrees of freedom of that."""

    values: Tensor
    covariance: Tensor
    df: float


def index_departures(rows: Rows, coefficients: Tensor) -> Columns:
    """Return columns that are of no use under a single index, and of use under its rivals.

    With u the standardised index, they are ``e · tanh(u)``, for each principal component e of what
    u leaves of the covariates, and the squares of the covariates with many values. An error whose
    spread depends on x gives the first kind, and a second index gives both. All are bounded, so
    that a few far rows cannot decide the test.
    """
    dense = rows.probe.x.dense.shape[1]
    small = [own for own in rows.level_sets if own.effect and own.size < _MOST_LEVELS]
    levels = [(own.term, code) for own in small for code in range(own.start, own.stop)]
    # A level with few rows has its own rows' noise in its coefficient, so u leaves it out.
    direction = coefficients.clone()
    for own in rows.level_sets:
        if own.size * _FEWEST_ROWS > rows.count:
            direction[dense + own.start : dense + own.stop] = 0

    def covariates(block: Batch) -> Tensor:
        dummies = [block.x.codes[:, term] == code for term, code in levels]  # type: ignore[index]
        return torch.stack([block.x.matvec(direction), *block.x.dense.T, *dummies], 1)

    sample = rows.group.concatenate(covariates(rows.probe))
    ordered = sample.sort(0).values
    others = torch.minimum((sample > ordered[0]).sum(0), (sample < ordered[-1]).sum(0))
    tried = (others >= _FEWEST_ROWS).nonzero()[:, 0]
    if len(tried) < 3 or tried[0] != 0:
        raise DataError(
            "index_test needs two covariates that vary in enough rows; with one, any mean is a "
            "function of a single index"
        )
    sample, ordered = sample[:, tried], ordered[:, tried]
    # One wild cell would set the components, so they come from the columns cut at their tails.
    tail = min(len(sample) // 200, _FEWEST_ROWS // 2)
    sample = sample.clamp(ordered[tail], ordered[-1 - tail])
    centre, scale = sample.mean(0), sample.std(0, correction=0)
    standard = (sample - centre) / scale
    correlation = standard.T @ standard / len(sample)
    on_index = correlation[0, 1:]
    sizes, axes = torch.linalg.eigh(correlation[1:, 1:] - torch.outer(on_index, on_index))
    axes = (axes * sizes.rsqrt())[:, sizes > _NEGLIGIBLE][:, -_MOST_COLUMNS:]
    varied = ((ordered.diff(dim=0) > 0).sum(0) > 1)[1:].nonzero()[:, 0]
    varied = varied[on_index[varied].abs().argsort(descending=True)][:_MOST_COLUMNS]

    def columns(block: Batch) -> Tensor:
        own = (covariates(block)[:, tried] - centre) / scale
        u, x = own[:, :1], own[:, 1:]
        components = ((x - u * on_index) @ axes / 2).tanh()
        return torch.cat([components * u.tanh(), (x[:, varied] / 2).tanh().square()], 1)

    return columns


def spare_instruments(slopes: Tensor) -> Columns:
    """Return the combinations of the instruments that the first stage's ``slopes`` do not use.

    Args:
        slopes: ``(k, m)``, for k endogenous columns and m instruments.
    """
    unused = torch.linalg.svd(slopes).Vh[len(slopes) :].T

    def columns(block: Batch) -> Tensor:
        assert block.instruments is not None
        return block.instruments @ unused.to(block.y)

    return columns


def _widened(rows: Rows, columns: Columns, centre: Tensor) -> tuple[Rows, Tensor, Tensor]:
    """Return the rows with ``columns`` after their dense ones, the centre, and their places."""

    def change(block: Batch) -> Batch:
        dense = torch.cat([block.x.dense, columns(block)], 1)
        return replace(block, x=replace(block.x, dense=dense))

    typical = rows.group.concatenate(columns(rows.probe)).mean(0)
    places = torch.arange(len(centre), len(centre) + len(typical))
    return mapped(rows, change), torch.cat([centre, typical]), places


def _root(rows: Rows, head: MonotoneIndex) -> tuple[Equation, Tensor]:
    """Return the default equation, with its bandwidth settled, and its root nearest to ``head``."""
    smoothing, family = Smoothing(), head.link.pilot or family_of(rows)
    layer = NadarayaWatson(smoothing.order)
    equation = Equation(smoothing, layer, rows.nobs, head.centre, family=family)
    update, coefficients = find_root(rows, equation, head.coefficients.detach(), Solver())
    return update.equation, coefficients


@torch.no_grad()
def added_to_index(rows: Rows, head: MonotoneIndex, columns: Columns) -> AddedCoefficients:
    """Return what ``columns`` would add to the index of a fitted ``head``, in float64."""
    equation, coefficients = _root(rows, head)
    dense = len(equation.centre)
    rows, centre, places = _widened(rows, columns, equation.centre)
    zeros = coefficients.new_zeros(len(places))
    coefficients = torch.cat([coefficients[:dense], zeros, coefficients[dense:]])
    estimate = estimate_link(rows, replace(equation, centre=centre), coefficients)
    spline = fit_spline(bin_rows(rows, coefficients), equation.family)
    score = free_score(estimate)
    if absorbs(rows):
        errors = absorbed_errors(estimate, spline, Variance())[0]
        assert isinstance(errors.joint, IndexSandwich)
        inverse = errors.joint.solve_dense(len(centre))[0][1:, 1:].to(score)
        inverse *= estimate.total_weight
    else:
        bread = Bread.of(estimate, spline)
        errors, inverse = index_errors(bread, estimate.equation, Variance()), bread.inverse
    values, covariance = -(inverse[places - 1] @ score).cpu(), errors.joint.of_columns(places)
    known = covariance.diagonal() > 0
    df = errors.degrees.of_columns(places.numpy()).min()
    return AddedCoefficients(values[known], covariance[known][:, known], df)


@torch.no_grad()
def added_to_glm(rows: Rows, family: str, centre: Tensor, columns: Columns) -> AddedCoefficients:
    """Return what ``columns`` add to a parametric model, which is fitted again with them."""
    rows, centre, places = _widened(rows, columns, centre)
    fit = fit_parametric(rows, family, centre, tolerance=1e-3)
    errors = parametric_errors(rows, fit, centre, None, Variance())
    df = errors.degrees.of_columns(places.numpy()).min()
    return AddedCoefficients(fit.coefficients[places].cpu(), errors.joint.of_columns(places), df)
