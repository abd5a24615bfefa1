"""A fit under a ridge, from the checked rows to the stored model. It has no standard errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor

from torch_semiparam.core.compressed import SparseDesign
from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, MemoryRows, is_binary
from torch_semiparam.equation.held_out import CrossFit, FoldFits
from torch_semiparam.equation.spline import Spline
from torch_semiparam.errors import DataError
from torch_semiparam.formats.record import Record
from torch_semiparam.inference.baselines import require_in_range
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.parametric.families import FAMILIES
from torch_semiparam.parametric.start import family_of
from torch_semiparam.smoothing.scale import Collapsed

Penalty = float | Literal["auto"]


def require_penalty(penalty: Any) -> None:
    """Raise DataError unless ``penalty`` is ``"auto"`` or a positive number."""
    number = isinstance(penalty, Real) and not isinstance(penalty, bool)
    if not (0 < penalty < math.inf if number else isinstance(penalty, str) and penalty == "auto"):
        raise DataError(f"penalty must be a positive number, 'auto' or None, not {penalty!r}")


@torch.no_grad()
def fit_penalised(
    batch: Batch,
    record: Record,
    penalty: Penalty,
    effects: Mapping[str, Sequence[range]],
    standardise: bool,
    seed: int,
) -> tuple[MonotoneIndex, Record]:
    """Fit ``record.method`` under a ridge, and return the head and the finished record.

    Args:
        effects: the columns of each set of fixed effects, to which ``"auto"`` gives its own λ.
        standardise: penalise the effect of two standard deviations of each numeric column, which
            is about that of a dummy (Gelman, 2008), and not the effect of one unit.
    """
    x, known = batch.x, record.method in FAMILIES
    family = FAMILIES[record.method if known else family_of(MemoryRows(batch))]
    require_in_range(MemoryRows(batch), family.name)
    low, high = x.dense.aminmax(dim=0)
    centre = low.where(low == high, batch.row_weights() @ x.dense / batch.total_weight())
    used = torch.arange(x.width, device=centre.device)
    if isinstance(x, SparseDesign):
        x, used = x.without_empty_columns()
    groups = torch.zeros_like(used)
    for number, spans in enumerate(effects.values(), 1):
        for span in spans:
            groups[span.start : span.stop] = number
    present, groups = groups.unique(return_inverse=True)
    labels = [["covariates", *effects][number] for number in present.tolist()]
    units = _units(x) if standardise else centre.new_ones(x.width)
    centred = replace(batch, x=x.shifted(centre))
    size = None if penalty == "auto" else float(penalty)
    cross = usual = CrossFit(centred, family, groups, units, seed)
    penalties, solution = cross.start(size)
    if not known and family.name != "ols" and not is_binary(MemoryRows(batch)):
        # As at an unpenalised start: an amount's mean may be nearer a line than an exponential.
        linear = CrossFit(centred, FAMILIES["ols"], groups, units, seed)
        sizes, line = linear.start(size)
        if cross.prefers_line(solution, line):
            cross, penalties, solution, family = linear, sizes, line, linear.family
    if not known:  # a line would leave the outcome's range, so it never stays
        solution = cross.free_link(penalties, solution, always=cross is not usual)
    fits, spline = solution.fits, solution.spline
    fit = cross.solve(penalties, solution.link, torch.stack(fits.coefficients).mean(0))

    coefficients = centre.new_zeros(batch.x.width).index_copy_(0, used, fit.coefficients[:-1])
    shift = float(fit.coefficients[-1] - centre @ coefficients[: len(centre)])
    normalised = record.normalised and bool(coefficients[0] != 0)
    unit = abs(float(coefficients[0])) if normalised else 1.0
    head = MonotoneIndex(len(coefficients), device=centre.device, dtype=torch.float64)
    head.sign.copy_(coefficients[:1] / unit)
    head.beta.copy_(coefficients[1:] / unit)
    head.centre = centre
    head.converged.fill_(fit.drift is None)
    buffers = _link_buffers(cross, fits, spline)
    placed = {"location": (buffers["location"] - shift) / unit, "scale": buffers["scale"] / unit}
    head.link.store(**buffers | placed)

    notes = [f"the penalty is on the scale of {family.title}, and the fit is measured out of fold"]
    if not known and spline is None:
        notes.append(f"the link is that of {family.title}, since a free one predicted no better")
    if not normalised and (record.normalised or not known):
        why = f"{record.names[0]!r} has no effect, so " * record.normalised
        notes.append(f"{why}no coefficient is normalised")
    return head, replace(
        record,
        normalised=normalised,
        penalty=dict(zip(labels, penalties, strict=True)),
        failure=None if fit.drift is None else "did not settle; try a larger penalty",
        notes=record.notes + notes,
    )


def column_units(columns: Tensor) -> Tensor:
    """Return for each column the gap between its two values, or else two standard deviations."""
    low, high = columns.aminmax(dim=0)
    two = ((columns == low) | (columns == high)).all(0)
    return torch.where(two, high - low, 2 * columns.std(0)).where(low < high, 1.0)


def _units(x: Design) -> Tensor:
    """Return the `column_units` of all columns; a dummy's is 1."""
    of_levels = x.dense.new_ones(x.levels + 1)
    for codes, values in x.terms():
        if values is not None:
            of_levels[codes] = column_units(values)
    return torch.cat([column_units(x.dense) if x.dense.numel() else of_levels[:0], of_levels[:-1]])


def _link_buffers(cross: CrossFit, fits: FoldFits, spline: Spline | None) -> dict[str, Any]:
    """Return the arguments of `Link.store`, for the latent index."""
    if spline is not None:
        return spline.buffers()
    try:
        rows = cross.binned(fits.index).describing()
    except Collapsed:  # no column varies
        rows = cross.binned(fits.index + torch.linspace(0, 1e-6, len(fits.index))).describing()
    return {"family": cross.family.name, "gamma": [rows["location"], rows["scale"]], **rows}
