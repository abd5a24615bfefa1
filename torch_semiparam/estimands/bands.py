"""The link's derivatives, and pointwise confidence bands for it and for predictions."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.design import Design
from torch_semiparam.core.linalg import MOST_COLUMNS, solver_of
from torch_semiparam.core.sparse import sparse_rows
from torch_semiparam.equation.spline import link_basis, outer_limits, spline_basis
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.nn.link import Link
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.smoothing.table import KNOTS, interpolate, knot_points, nearest_knot

_BLOCK = 1 << 15  # rows whose products with the covariance are held at a time
_MOST_CELLS = 1 << 22  # rows × columns that are solved for at a time
_FEW_ROWS = 256  # below which a solve for each row is cheaper than the whole covariance
_TAIL = 0.005  # of the rows at either end, whose far-flung indexes would take up a whole plot


def link_points(link: Link) -> Tensor:
    """Return the raw index at each of the link's knots."""
    return link.location + link.scale * knot_points(link.table)


class Linearised:
    """A fitted model, in float64, with what the delta method needs at the link's knots.

    Attributes:
        rise: G' of the link that predicts.
        slope: G' before the link is made monotone, which the covariances describe; ``bend`` is G''.
        basis: ``∂G/∂γ``, of shape ``(K, KNOTS)``; ``slope_basis`` is ``∂G'/∂γ``.
        has_motions: γ ends with two *motions*, a shift and a stretch of the index, as a spline's
            does since format 3. Then no gradient has a part along β, whose scale means nothing.
    """

    def __init__(self, head: MonotoneIndex) -> None:
        self.head = head
        self.link = link = head.link
        self.coefficients, self.centre = head.coefficients.detach(), head.centre
        self.points = link_points(link)
        self.has_motions = bool(link.pilot) and len(link.gamma) > len(link.spline_knots) + 3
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

    def _differentiate_spline(self) -> None:
        link = self.link
        held = (link.mass > 0).nonzero()[:, 0]
        if link.pilot is None:
            # It turns level at the outermost rows; differences across that corner would explode.
            self.basis, inside = spline_basis(link.spline_knots), slice(held[0], held[-1] + 1)
            fit = link.gamma @ self.basis
        else:
            basis, inside = link_basis(link.spline_knots), slice(None)
            family, limits = FAMILIES[link.pilot], outer_limits(*link.extremes.tolist())
            highest = family.latent(basis.new_tensor(min(limits[1], family.bounds[1])))
            fit, density, _ = family.mean((link.gamma[: len(basis)] @ basis).clamp(max=highest))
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
        if self.has_motions:
            self._add_motions()

    def _add_motions(self) -> None:
        """Append the derivatives in a shift and a stretch of the index to both bases."""
        link = self.link
        # The slope jumps at the outer knots. They move with the outermost rows, so none crosses it.
        ends = self.knot(link.location + link.scale * 2 * link.spline_knots[[0, -1]].sinh())
        self.bend[(ends[:, None] + torch.arange(-1, 2)).clamp(0, KNOTS - 1)] = 0
        away = self.points - link.location
        self.basis = torch.cat([self.basis, -torch.stack([self.slope, self.slope * away])])
        motions = -torch.stack([self.bend, self.slope + self.bend * away])
        self.slope_basis = torch.cat([self.slope_basis, motions])

    def gradients(
        self, in_beta: Tensor, in_shift: Tensor, in_gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the gradients of some estimates in β and γ, with the motions' parts made exact.

        Shifting or stretching the index and the link together changes nothing, and that gives the
        parts. Summed over bins they are off by a trace, which a weak normalised covariate, or
        slopes by group on a column far from 0, would magnify.

        Args:
            in_shift: the gradient in a constant added to the index, from the sums in ``in_beta``.
        """
        if not self.has_motions:
            return in_beta, in_gamma
        away = self.centre @ self.coefficients[: len(self.centre)] - self.link.location
        stretch = away * in_shift + in_beta @ self.coefficients
        return in_beta, torch.cat([in_gamma[:, :-2], -torch.stack([in_shift, stretch], 1)], 1)

    def level(self, index: Tensor) -> Tensor:
        return self.link(index)

    def knot(self, index: Tensor) -> Tensor:
        return nearest_knot(index, float(self.link.location), float(self.link.scale))

    def read(self, table: Tensor, index: Tensor) -> Tensor:
        return interpolate(table, self.link.standardise(index))


class Bands:
    """Pointwise intervals by the delta method, for a model that has a covariance.

    The covariances measure the index from the baseline levels, so an error in a rare baseline
    shifts the whole index, and γ shifts the link back. A link without motions does so only as
    nearly as a spline can. For the two to cancel, the typical row's index is carried beside γ,
    with the spline's version of G'.
    """

    def __init__(self, model: Linearised) -> None:
        joint = model.head.joint_covariance()
        assert joint is not None
        self.model, self.link, self.joint = model, model.link, joint
        # The dummies at which the link is best known: about their shares among the rows.
        self.typical = self._best_known() if joint.typical is None else joint.typical
        if self.link.family == "spline":
            nearest = model.slope
            if not model.has_motions:
                # Among the rows the B-splines all but span u, so a pilot's line is left out.
                splines = model.basis[bool(self.link.pilot) :]
                weighted = splines * self.link.mass
                nearest = solver_of(weighted @ splines.T)(weighted @ model.slope) @ splines
            self.basis = torch.cat([model.basis, (nearest - model.slope)[None]]).T

    @cached_property
    def _full(self) -> tuple[Tensor, Tensor]:
        """The covariance of all coefficients, and theirs with γ; zeros for constants."""
        width = len(self.model.coefficients)
        whole = self.joint.whole[:width].nan_to_num(0.0)
        return whole[:, :width], whole[:, width:]

    def _best_known(self) -> Tensor:
        """Return the values of the dummies at which the link's variance is least."""
        model, (of_beta, cross) = self.model, self._full
        typical, dummies = torch.zeros_like(model.coefficients), slice(len(model.centre), None)
        if len(typical[dummies]):
            weight = self.link.mass * model.slope
            shift = model.basis @ weight / (model.slope @ weight).clamp(min=1e-300)
            typical[dummies] = -solver_of(of_beta[dummies, dummies])(cross[dummies] @ shift)
        return typical

    @cached_property
    def _of_link(self) -> Tensor:
        """The covariance of γ and the typical row's index."""
        size = self.joint.link_size
        in_gamma = torch.eye(size + 1, size, dtype=torch.float64)
        return self.joint.of_functions(pad(self.typical[None], (0, 0, size, 0)), in_gamma)

    def bias(self, basis: Tensor) -> Tensor:
        """Return the link's squared shrinkage bias, for each row of its derivative in γ."""
        bias = self.link.bias
        return (basis @ bias * basis).sum(1) if bias.numel() else basis.new_zeros(len(basis))

    def _plan(self, x: Design) -> tuple[bool, int]:
        """Return whether to solve for each row of ``x``, and how many rows to take at a time."""
        # With absorbed levels a row takes a solve, and the full matrix one for each column.
        if self.model.head.absorbed is not None and (x.width > MOST_COLUMNS or len(x) < _FEW_ROWS):
            return True, max(1, _MOST_CELLS // x.width)
        return False, _BLOCK

    def of_predictions(self, x: Design, critical: float) -> tuple[Tensor, Tensor]:
        """Return the ends of each row's interval for its mean; NaN if that is not identified."""
        model = self.model
        index, variance = x.matvec(model.coefficients), x.dense.new_empty(len(x))
        by_row, size = self._plan(x)
        if not by_row:
            of_beta, cross = self._full
            cross = torch.cat([cross, (of_beta @ self.typical)[:, None]], 1)
            of_beta, cross = pad(of_beta, (0, 1, 0, 1)), pad(cross, (0, 0, 0, 1))
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            own = x[rows].shifted(model.centre)
            if by_row:
                variance[rows] = self._solved_variance(index[rows], own)
            else:
                variance[rows] = self._variance(index[rows], *row_products(own, of_beta, cross))
        if (lost := self.joint.unidentified).any():
            variance[x.shifted(model.centre).matvec(lost.double()) != 0] = torch.nan
        return self._ends(index, variance, critical)

    def index_variances(self, x: Design, intercept: bool) -> Tensor:
        """Return the variance of each row's ``x'β``, plus a raw fit's ``intercept`` if asked."""
        x, variances = x.shifted(self.model.centre) if intercept else x, []
        constant = torch.zeros(self.joint.link_size, dtype=torch.float64)
        constant[0] = float(intercept)
        by_row, size = self._plan(x)
        for own in (x[start : start + size] for start in range(0, max(len(x), 1), size)):
            if by_row:
                in_beta = sparse_rows([(own, constant.new_ones(len(own)))]).toarray()
                variances.append(
                    self.joint.variances(torch.from_numpy(in_beta), constant.expand(len(own), -1))
                )
                continue
            of_beta, cross = self._full
            square, linear = row_products(
                own, pad(of_beta, (0, 1, 0, 1)), pad(cross @ constant, (0, 1))[:, None]
            )
            variances.append(square + 2 * linear[:, 0] + self._of_link[0, 0] * intercept)
        return torch.cat(variances).masked_fill_(
            x.matvec(self.joint.unidentified.double()) != 0, torch.nan
        )

    def of_the_link(self, index: Tensor, critical: float, typical: bool) -> tuple[Tensor, Tensor]:
        """Return the ends of the interval for G, with the dense columns at their centre.

        Args:
            typical: give the dummies their typical values. With all of them at 0 the band would
                mostly show how little is known of the baseline levels.
        """
        with_link = self._of_link[-1] * typical
        return self._ends(index, self._variance(index, with_link[-1], with_link), critical)

    def _derivatives(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Return the derivatives in the index, and in γ and the typical row's index.

        They are those of G for a spline, and of the linear predictor for a parametric link.
        """
        link = self.link
        if link.family == "spline":
            knot = self.model.knot(index)
            slope, basis = self.model.slope[knot], self.basis[knot]
            if self.model.has_motions:  # at the row's own index, where the stretch cancels exactly
                basis[:, -2] = slope * (link.location - index)
            return slope, basis
        ones = torch.ones_like(index)
        basis = torch.stack([ones, link.standardise(index), 0 * ones], 1)
        return ones * link.gamma[1] / link.scale, basis

    def _variance(self, index: Tensor, spread: Tensor, with_link: Tensor) -> Tensor:
        """Return the delta method's variance, from the index's own ``spread``.

        ``with_link`` is the index's covariance with γ and with the typical row's index.
        """
        slope, basis = self._derivatives(index)
        through_link = basis @ self._of_link + 2 * slope[:, None] * with_link
        return slope.square() * spread + (through_link * basis).sum(1)

    def _solved_variance(self, index: Tensor, x: Design) -> Tensor:
        slope, basis = self._derivatives(index)
        in_beta = torch.from_numpy(sparse_rows([(x, slope)]).toarray())
        return self.joint.variances(in_beta.addr_(basis[:, -1], self.typical), basis[:, :-1])

    def _ends(self, index: Tensor, variance: Tensor, critical: float) -> tuple[Tensor, Tensor]:
        """Turn variances into the ends of intervals, widened by the bias and within G's range."""
        variance = variance.clamp(min=0) + self.bias(self._derivatives(index)[1][:, :-1])
        link, half = self.link, critical * variance.sqrt()
        if link.family == "spline":
            mean = link(index)
            if link.pilot is None:
                return mean - half, mean + half
            # Symmetric on the family's scale, where the spline was fitted, and so within its range.
            family = FAMILIES[link.pilot]
            latent = family.latent(mean)
            half = half / family.mean(latent)[1]
            lower, upper = (family.mean(latent + side * half)[0] for side in (-1, 1))
            least, most = link.extremes
            lower = lower.where(mean < least, lower.clamp(min=least))
            return lower, upper.where(mean > most, upper.clamp(max=most))
        latent = link.gamma[0] + link.gamma[1] * link.standardise(index)
        lower, upper = (FAMILIES[link.family].mean(latent + side * half)[0] for side in (-1, 1))
        return lower, upper


def row_products(x: Design, square: Tensor, wide: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's ``x' square x`` and ``x' wide``; a last row of 0 serves base levels."""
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
    """Return the knots that hold all rows but a share ``tail`` at either end."""
    held, below = (link.mass > 0).nonzero()[:, 0], link.mass.cumsum(0)
    first, last = torch.searchsorted(below, below[-1] * below.new_tensor([tail, 1 - tail])).tolist()
    return slice(max(first, int(held[0])), min(last, int(held[-1]), KNOTS - 1) + 1)


def tabulated_knots(link: Link, most: int) -> Tensor:
    """Return up to ``most`` knots over the central 99% of the rows, densest where the rows are."""
    knots = torch.arange(KNOTS)[central_knots(link, _TAIL)]
    return knots[torch.linspace(0, len(knots) - 1, most).round().long().unique()]
