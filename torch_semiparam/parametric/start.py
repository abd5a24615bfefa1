"""The preliminary parametric fit, and what it says about the table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_semiparam.core.fused import NARROW, needs_no_torch_threads
from torch_semiparam.core.host import beside, host, silent
from torch_semiparam.core.rows import Batch, Rows, is_binary, outcome_range
from torch_semiparam.core.threads import torch_on_one_thread
from torch_semiparam.errors import DataError
from torch_semiparam.parametric.binned import fit_binned
from torch_semiparam.parametric.families import FAMILIES, PILOTS, usual_family
from torch_semiparam.parametric.glm import ParametricFit, fit_parametric
from torch_semiparam.parametric.passes import RowMask, latent_index

_SAMPLE = 1 << 15  # rows of the first sample; each later one is four times as large
_MOST_SAMPLE_CELLS = 1 << 24  # of a sample, which is a copy; past that, all rows are read in place
_FEWEST = 60  # rows of a sample that must bear on each coefficient
_ROUGH = 3.0  # standard errors in Newton's last step, which leaves about a tenth of one
_MANY_COLUMNS = 500  # past which that length is taken for each so many of them
_LEAST_MEAN = 0.01  # of the outcome's mean: what a straight line's negative predictions count as
_FEW_ROWS, _FEW_STEPS = 4096, 7  # of a first, rough fit; more steps mean a separation
_LARGEST_LATENT = 100.0  # from a rough fit that goes further, Newton's method would need more steps
_CLEAR = 8.0  # a sample's t statistic that settles a column's sign and strength


@dataclass(frozen=True)
class Start:
    """What is known before the first update.

    Attributes:
        coefficients: ``(width,)``, not normalised.
        t_values: their t statistics, scaled to the whole table.
        family: of the parametric fit, which becomes the link's pilot.
        sample_size: the rows of a sample that can stand for the table in the preconditioner.
        separated: columns along which that fit has no maximum.
        intercept: None unless the fit took all rows and found a maximum.
    """

    coefficients: Tensor
    t_values: Tensor
    centre: Tensor
    family: str
    sample_size: int
    separated: tuple[int, ...]
    intercept: float | None = None

    def of_family(self, family: str) -> Tensor | None:
        """Return where a full fit of ``family`` can begin, if this fit shows that."""
        if family != self.family or self.intercept is None:
            return None
        return pad(self.coefficients, (0, 1), value=self.intercept)

    def to(self, device: torch.device) -> Start:
        moved = {name: getattr(self, name).to(device) for name in ("coefficients", "centre")}
        return replace(self, **moved)

    def put_first(self, column: int) -> Start:
        """Return this start for the design in which the dense ``column`` comes first."""
        order = [column, *(j for j in range(len(self.coefficients)) if j != column)]
        return replace(
            self,
            coefficients=self.coefficients[order],
            t_values=self.t_values[order],
            centre=self.centre[order[: len(self.centre)]],
            separated=tuple(order.index(j) for j in self.separated),
        )


@silent
def typical_row(rows: Rows) -> tuple[Tensor, Tensor]:
    """Return the dense columns' means without outliers, and how far from them outliers begin."""
    dense = rows.group.concatenate(rows.probe.x.dense)
    ordered = np.sort(np.ascontiguousarray(host(dense).T))
    deciles, percentiles = _tails(ordered, 0.1), _tails(ordered, 0.01)
    low, high = np.where(deciles[1] > deciles[0], deciles, percentiles)
    reach = np.where(high > low, 30 * (high - low), np.inf)
    tame = np.abs(ordered - low[:, None]) <= reach[:, None]
    return beside(ordered.sum(1, where=tame) / tame.sum(1), dense), beside(reach, dense)


def trimming_box(rows: Rows, trim: float) -> Tensor | None:
    """Return the dense columns' quantiles at ``trim`` and ``1 − trim``, in up to 131,072 rows."""
    if not trim:
        return None
    dense = rows.group.concatenate(rows.sample(1 << 17).take_all().x.dense)
    return beside(_tails(np.sort(host(dense).T), trim), dense)


def _tails(ordered: np.ndarray, share: float) -> np.ndarray:
    outside = int(ordered.shape[1] * share)
    return np.stack([ordered[:, outside], ordered[:, -1 - outside]])


def find_start(rows: Rows, leading: Sequence[int] = (0,), known: str | None = None) -> Start:
    """Fit on the smallest sample that represents every column, and one of ``leading`` clearly.

    Args:
        known: the parametric method that will go on from this start, if any.
    """
    with torch_on_one_thread(needs_no_torch_threads(rows.probe.x, len(rows))):
        return _start(rows, leading, known)


def _start(rows: Rows, leading: Sequence[int], known: str | None) -> Start:
    centre, reach = typical_row(rows)
    family = family_of(rows)

    def usable(block: Batch) -> Tensor:
        # One cell of 99999 drags a parametric fit anywhere, so such rows sit the start out.
        return ((block.x.dense - centre).abs_() <= reach).all(1)

    size = max(_SAMPLE, 100 * rows.probe.x.width)
    # A sample that should hold half the rows that a level needs is not worth drawing.
    rarest = _rarest_level(rows) if 2 * size < rows.count else rows.count
    while size < rows.count and 2 * rarest * size < _FEWEST * rows.count:
        size *= 4
    while True:
        if 2 * size >= rows.count or size * len(centre) > _MOST_SAMPLE_CELLS:
            size = rows.count
        sample = rows.sample(size)
        outliers, second, fourth = sample.total(lambda block: block.x.powers(centre, reach))
        if sample is rows or _represents(sample, centre, second, fourth, family == "logit"):
            fit = _best_fit(sample, family, centre, usable if outliers.any() else None, known)
            t_values = _t_values(fit, sample.nobs)
            clear = fit.drift is None and t_values[list(leading)].abs().max() >= _CLEAR
            if sample is rows or clear:
                break
        size *= 4
    t_values *= (rows.nobs / sample.nobs) ** 0.5
    is_whole = sample is rows and fit.drift is None and not outliers.any()
    intercept = float(fit.coefficients[-1]) if is_whole else None
    separated = _separated(fit, sample)
    return Start(fit.coefficients[:-1], t_values, centre, fit.family, size, separated, intercept)


def family_of(rows: Rows) -> str:
    """Return the family that suits the outcome's range."""
    return usual_family(*outcome_range(rows))


def _best_fit(
    rows: Rows, family: str, centre: Tensor, usable: RowMask | None, known: str | None
) -> ParametricFit:
    """Fit the family; unless it is ``known``, least squares wins if its deviance is lower."""
    start = None if family == "ols" else _rough_fit(rows, family, centre, usable)
    tolerance = _ROUGH * max(1, rows.probe.x.width / _MANY_COLUMNS) ** 0.5
    fit = fit_parametric(rows, family, centre, tolerance=tolerance, start=start, usable=usable)
    if start is not None and fit.drift is not None:  # a bad start must not pass for a separation
        fit = fit_parametric(rows, family, centre, tolerance=tolerance, usable=usable)
    if family in ("ols", known) or (family == "logit" and is_binary(rows)):
        return fit
    linear = fit_parametric(rows, "ols", centre, tolerance=_ROUGH, usable=usable)
    least = _LEAST_MEAN * float(rows.total(lambda block: block.y.sum())) / rows.count

    def deviances(block: Batch) -> Tensor:
        line = latent_index(block.x, linear.coefficients, centre).clamp_(min=least)
        own = FAMILIES[family].mean(latent_index(block.x, fit.coefficients, centre))[0]
        both = torch.stack([own, line]).clamp_(min=1e-300).log_()
        losses = FAMILIES["poisson"].derivatives(both, block.y)[0]
        return (losses.where(usable(block), 0.0) if usable else losses) @ block.row_weights()

    of_family, of_line = rows.total_of_each(deviances)
    return fit if of_family <= of_line else linear


def _rough_fit(rows: Rows, family: str, centre: Tensor, usable: RowMask | None) -> Tensor | None:
    """Fit a few rows, or return None. That spares all rows most of Newton's steps.

    Those rows cannot tell many columns apart. A logit's then keep the direction that least squares
    gives them on all rows, and only its length and the intercept are fitted.
    """
    few = rows.probe[:: -(-len(rows.probe) * rows.group.size // _FEW_ROWS)]
    if few.x.width <= NARROW:
        directions = torch.eye(few.x.width + 1).to(centre)
        columns = centre.new_zeros(few.x.width + 1, len(few))
        few.x.shifted(centre).add_grouped(columns, torch.arange(len(few)).to(centre.device), None)
    elif family == "logit":
        line = fit_parametric(rows, "ols", centre, tolerance=_ROUGH, usable=usable).coefficients
        directions = torch.stack([line, pad(torch.zeros_like(line[1:]), (0, 1), value=1.0)], 1)
        columns = latent_index(few.x, line, centre).repeat(2, 1)
    else:
        return None
    columns[-1] = 1
    weight = few.row_weights() * usable(few) if usable else few.row_weights()
    across, y, weights = (host(rows.group.concatenate(t)) for t in (columns.T, few.y, weight))
    held = weights.nonzero()[0]
    basis = across.T.take(held, 1)
    try:
        found = fit_binned(PILOTS[family], basis, weights[held], y[held], within=_FEW_STEPS)
    except ArithmeticError:
        return None
    tame = np.abs(found @ basis).max() < _LARGEST_LATENT
    return directions @ beside(found, centre) if tame else None


def _rarest_level(rows: Rows) -> float:
    """Count the rows of the rarest dummy or baseline; all rows if there is none."""

    def counts(block: Batch) -> Tensor:
        size = block.x.levels + 1
        by_term = torch.stack([codes.bincount(minlength=size) for codes, _ in block.x.terms()])
        return torch.cat([by_term[:, :-1].sum(0), by_term[:, -1]])

    return rows.count if rows.probe.x.codes is None else float(rows.total(counts).min())


def _represents(sample: Rows, centre: Tensor, second: Tensor, fourth: Tensor, share: bool) -> bool:
    """Return whether the sample has enough rows of each dummy, skewed column and rare outcome.

    Args:
        second: with ``fourth``, the sums of `Design.powers`.
        share: the outcome lies within [0, 1].
    """
    if _rarest_level(sample) < _FEWEST:
        return False
    if share and is_binary(sample):
        events = float(sample.total(lambda block: block.y.sum()))
        if min(events, sample.count - events) < max(10 * _FEWEST, 10 * sample.probe.x.width):
            return False
    # Rounding leaves a column that is constant in the sample a hair from its centre.
    constant = second <= sample.count * (1e-12 * centre).square()
    return bool(((second.square() >= _FEWEST * fourth) & ~constant).all())


def _t_values(fit: ParametricFit, count: int) -> Tensor:
    dispersion = max(fit.dispersion, 1e-300)
    variances = fit.hessian.inverse_diagonal().to(fit.coefficients) * (dispersion / count)
    return (fit.coefficients / variances.sqrt())[:-1]


def _separated(fit: ParametricFit, rows: Rows) -> tuple[int, ...]:
    """Return the columns along which the fit has no maximum; refuse a complete separation."""
    if fit.drift is None:
        return ()
    if fit.loss * rows.nobs < 0.5 and is_binary(rows):
        raise DataError(
            "complete separation: a combination of the covariates predicts the outcome without "
            "error, so the coefficients are not identified. Look for a covariate that is derived "
            "from the outcome, or use more rows"
        )
    dense = rows.group.concatenate(rows.probe.x.dense)
    spans = torch.ones_like(fit.drift[:-1])
    spans[: dense.shape[1]] = (dense.amax(0) - dense.amin(0)).where(dense.std(0) > 0, 1.0)
    moves = fit.drift[:-1].abs() * spans
    return tuple((moves > 0.1 * moves.max()).nonzero()[:, 0].tolist())
