"""The link's derivatives, and pointwise confidence bands for it and for predictions."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.linalg import solver_of
from torch_semiparam.equation.spline import link_basis, spline_basis
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.link import Link
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.smoothing.table import KNOTS, interpolate, knot_points, nearest_knot

_BLOCK = 1 << 15


def link_points(link: Link) -> Tensor:
    """The raw index at each of the link's knots."""
    return link.location + link.scale * knot_points(link.table)


class Linearised:
    """A fitted model, in float64, with what the delta method needs at the link's knots.

    Attributes:
        rise: G' of the link that predicts.
        slope: G' before the link is made monotone, which the covariances describe; ``bend`` is G''.
        basis: ``∂G/∂γ``, of shape ``(K, KNOTS)``; ``slope_basis`` is ``∂G'/∂γ``.
        joint: the covariance of all coefficients and γ, with zeros for the fixed and the ``lost``
            (unidentified) coefficients; None if it was not estimated.
    """

    def __init__(self, head: MonotoneIndex) -> None:
        self.link = link = head.link
        self.coefficients, self.centre = head.coefficients.detach(), head.centre
        self.points = link_points(link)
        if link.family == "spline":
            self._differentiate_spline()
        else:
            standardised, rate = knot_points(link.table), link.gamma[1] / link.scale
            latent = link.gamma[0] + link.gamma[1] * standardised
            _, density, change = FAMILIES[link.family].mean(latent)
            self.rise = self.slope = density * rate
            self.bend = change * rate**2
            self.basis = torch.stack([density, density * standardised])
            self.slope_basis = torch.stack([change, change * standardised]) * rate
            self.slope_basis[1] += density / link.scale

        self.joint: Tensor | None = None
        self.lost = torch.zeros_like(self.coefficients, dtype=torch.bool)
        if link.covariance.numel():
            self.lost[1:] = head.covariance.diagonal().isnan()
            top = torch.cat([head.covariance, link.cross_covariance.T], 1)
            joint = torch.cat([top, torch.cat([link.cross_covariance, link.covariance], 1)])
            self.joint = pad(joint.nan_to_num(0.0), (1, 0, 1, 0))

    def _differentiate_spline(self) -> None:
        link = self.link
        held = (link.mass > 0).nonzero()[:, 0]
        if link.pilot is None:
            # It turns level at the outermost rows; differences across that corner would explode.
            self.basis, inside = spline_basis(link.spline_knots), slice(held[0], held[-1] + 1)
            fit = link.gamma @ self.basis
        else:
            basis, inside = link_basis(link.spline_knots), slice(None)
            fit, density, _ = FAMILIES[link.pilot].mean(link.gamma @ basis)
            self.basis = basis * density

        def derivative(values: Tensor) -> Tensor:
            out = torch.zeros_like(values)
            if len(held) > 1:
                spacing = (self.points[inside],)
                out[..., inside] = torch.gradient(values[..., inside], spacing=spacing, dim=-1)[0]
            return out

        self.rise, self.slope_basis = derivative(link.table), derivative(self.basis)
        self.slope = derivative(fit)
        self.bend = derivative(self.slope)

    def knot(self, index: Tensor) -> Tensor:
        return nearest_knot(index, float(self.link.location), float(self.link.scale))

    def read(self, table: Tensor, index: Tensor) -> Tensor:
        return interpolate(table, self.link.standardise(index))


class Bands:
    """Pointwise intervals by the delta method, for a model that has a covariance.

    The covariances measure the index from the baseline levels, so an error in a rare baseline
    shifts the whole index, and γ shifts the link back as nearly as a spline can. For the two to
    cancel, the typical row's index is carried beside γ, with the spline's version of G'.
    """

    def __init__(self, model: Linearised) -> None:
        assert model.joint is not None
        self.model, self.link, width = model, model.link, len(model.coefficients)
        self.of_beta, cross = model.joint[:width, :width], model.joint[:width, width:]
        # The dummies at which the link is best known: about their shares among the rows.
        self.typical = torch.zeros_like(model.coefficients)
        if width > len(model.centre):
            weight, dummies = self.link.mass * model.slope, slice(len(model.centre), width)
            shift = model.basis @ weight / (model.slope @ weight).clamp(min=1e-300)
            solve = solver_of(self.of_beta[dummies, dummies])
            self.typical[dummies] = -solve(cross[dummies] @ shift)
        self.cross = torch.cat([cross, (self.of_beta @ self.typical)[:, None]], 1)
        border = self.typical @ self.cross
        self.of_link = pad(self.link.covariance, (0, 1, 0, 1))
        self.of_link[-1] = self.of_link[:, -1] = border
        if self.link.family == "spline":
            weighted = model.basis * self.link.mass
            nearest = solver_of(weighted @ model.basis.T)(weighted @ model.slope) @ model.basis
            self.basis = torch.cat([model.basis, (nearest - model.slope)[None]]).T

    def of_predictions(self, x: Design, critical: float) -> tuple[Tensor, Tensor]:
        """The ends of each row's interval for ``E[y | x]``; NaN where it needs a lost column."""
        model = self.model
        of_beta, cross = pad(self.of_beta, (0, 1, 0, 1)), pad(self.cross, (0, 0, 0, 1))
        index = x.matvec(model.coefficients)
        variance = torch.empty_like(index)
        for start in range(0, len(x), _BLOCK):
            rows = slice(start, start + _BLOCK)
            products = row_products(x[rows].shifted(model.centre), of_beta, cross)
            variance[rows] = self._variance(index[rows], *products)
        if model.lost.any():
            variance[x.shifted(model.centre).matvec(model.lost.double()) != 0] = torch.nan
        return self._ends(index, variance, critical)

    def of_the_link(self, index: Tensor, critical: float, typical: bool) -> tuple[Tensor, Tensor]:
        """The ends of the interval for G, with the dense columns at their centre.

        Args:
            typical: give the dummies their typical values. With all of them at 0 the band would
                mostly show how little is known of the baseline levels.
        """
        row = self.typical * typical
        variance = self._variance(index, row @ self.of_beta @ row, row @ self.cross)
        return self._ends(index, variance, critical)

    def _variance(self, index: Tensor, spread: Tensor, with_link: Tensor) -> Tensor:
        """Of a spline link, or of the argument of a logit or probit."""
        link = self.link
        if link.family == "spline":
            knot = self.model.knot(index)
            slope, basis = self.model.slope[knot], self.basis[knot]
        else:
            ones = torch.ones_like(index)
            slope = ones * link.gamma[1] / link.scale
            basis = torch.stack([ones, link.standardise(index), 0 * ones], 1)
        through_link = basis @ self.of_link + 2 * slope[:, None] * with_link
        return slope.square() * spread + (through_link * basis).sum(1)

    def _ends(self, index: Tensor, variance: Tensor, critical: float) -> tuple[Tensor, Tensor]:
        link, half = self.link, critical * variance.clamp(min=0).sqrt()
        if link.family == "spline":
            mean = link(index)
            if link.pilot is None:
                return mean - half, mean + half
            # Symmetric on the family's scale, where the spline was fitted, and so within its range.
            family = FAMILIES[link.pilot]
            latent = family.latent(mean)
            half = half / family.mean(latent)[1]
            lower, upper = (family.mean(latent + side * half)[0] for side in (-1, 1))
            return lower.clamp(*link.extremes), upper.clamp(*link.extremes)
        latent = link.gamma[0] + link.gamma[1] * link.standardise(index)
        lower, upper = (FAMILIES[link.family].mean(latent + side * half)[0] for side in (-1, 1))
        return lower, upper


def row_products(x: Design, square: Tensor, wide: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's ``x' square x`` and ``x' wide``; a spare last row takes the baseline codes."""
    d = x.dense.shape[1]
    quadratic, linear = (x.dense @ square[:d, :d] * x.dense).sum(1), x.dense @ wide[:d]
    if x.codes is None:
        return quadratic, linear
    columns = x.codes + d
    values = torch.ones_like(columns).to(square) if x.values is None else x.values
    for column, value in zip(columns.T, values.T, strict=True):
        with_dense = (square[:, :d][column] * x.dense).sum(1)
        with_dummies = (square[column[:, None], columns] * values).sum(1)
        quadratic += value * (2 * with_dense + with_dummies)
        linear += value[:, None] * wide[column]
    return quadratic, linear


def central_knots(link: Link, tail: float) -> slice:
    """The knots that hold all rows but a share ``tail`` at either end."""
    held, below = (link.mass > 0).nonzero()[:, 0], link.mass.cumsum(0)
    first, last = torch.searchsorted(below, below[-1] * below.new_tensor([tail, 1 - tail])).tolist()
    return slice(max(first, int(held[0])), min(last, int(held[-1]), KNOTS - 1) + 1)
