"""Keeping a column's origin and unit from deciding a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torch_semiparam.core.rows import Rows
from torch_semiparam.data.checks.profile import ColumnProfile, small_sample, spread
from torch_semiparam.data.columns.gaps import LARGEST
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.terms import MANY_LEVELS
from torch_semiparam.data.report import Findings
from torch_semiparam.errors import DataError, listing

# A slope variable is centred if less than this share of its size is its own. The second share,
# which calendar years just pass, is for a few differences from a common slope, as in C(g) * year:
# that slope's dense column carries the origin, and the coefficients are read as they were written.
_OWN_SHARE, _OWN_SHARE_AS_WRITTEN = 0.05, 3e-4
_ROUNDING = 1e-13  # a smaller share is rounding error, and the variable is collinear


def require_computable(name: str, centre: float, scale: float) -> None:
    """Raise `DataError` if a column with this median and spread would overflow or underflow."""
    size = max(abs(centre), scale if np.isfinite(scale) else 0.0)
    if size and not 1 / LARGEST < size < LARGEST:
        raise DataError(
            f"{name!r} has values of about {size:.0e}, too {'large' if size > 1 else 'small'} for "
            "their variances to be computed; rescale it to be nearer 1"
        )


def check_scales(
    rows: Rows, layout: Layout, seen: ColumnProfile, outcome: str, found: Findings
) -> Layout:
    """Refuse extreme units, and centre the slope variables that lie too far from 0.

    In ``g[year, year2]`` each slope's column is nearly a multiple of its group's dummy, and nearly
    a combination of the slopes before it. Subtracting those parts leaves the same model, in columns
    that float64 can tell apart. The solvers centre dense columns themselves.
    """
    for product, centre, scale in zip(layout.dense, seen.centre, seen.scale, strict=True):
        require_computable(product.name, centre, scale)
    sample, slopes = small_sample(rows).take_all(), [p for p in layout.coded if p.slope]
    require_computable(outcome, float(rows.group.concatenate(sample.y).abs().median()), 0.0)
    if sample.x.values is None:
        return layout
    columns = rows.group.concatenate(sample.x.values).T.cpu().numpy().copy()
    for product, centre, scale in zip(slopes, *spread(columns)[1:], strict=True):
        require_computable(product.term, centre, scale)
    few = all(layout.size(product.categories) <= MANY_LEVELS for product in slopes)
    as_written = few and all(any(part.reduced for part in product.parts) for product in slopes)
    if as_written and not _centring(layout, columns.copy(), _OWN_SHARE_AS_WRITTEN):
        return layout
    if centring := _centring(layout, columns, _OWN_SHARE):
        terms = list(dict.fromkeys(slopes[place].term for place in centring))
        (found.notes if set(terms) <= set(layout.group_slopes) else found.warnings).append(
            f"the slope variables of {listing(terms)} lie far from 0, so they were centred; that "
            "changes these groups' own coefficients, but no other, and no prediction or effect. To "
            "choose the origin, subtract it in the formula"
        )
    return replace(layout, centring=centring)


def _centring(layout: Layout, columns: np.ndarray, least: float) -> dict[int, list[float]]:
    """Return `Layout.centring` for the ``columns`` that own under ``least`` of their size.

    This is Gram–Schmidt among the slopes of the same groups, done to ``columns`` in place.
    """
    slopes, (_, centres, scales) = [p for p in layout.coded if p.slope], spread(columns)
    centring = {}
    for place, (product, column) in enumerate(zip(slopes, columns, strict=True)):
        groups, size = set(product.categories), np.linalg.norm(column)
        has_effect = any(groups <= set(effect) for effect in layout.effects)
        subtracted = np.zeros(1 + place)
        if has_effect and 0 < scales[place] < least * abs(centres[place]):
            column -= centres[place]
            subtracted[0] = centres[place]
        if earlier := [j for j in range(place) if set(slopes[j].categories) == groups]:
            basis = np.stack([np.full_like(column, has_effect), *columns[earlier]], 1)
            norms = np.linalg.norm(basis, axis=0).clip(1e-300)
            shares = np.linalg.lstsq(basis / norms, column)[0] / norms
            own = np.linalg.norm(column - basis @ shares)
            if _ROUNDING * size < own < least * np.linalg.norm(column):
                column -= basis @ shares
                subtracted[[0, *(j + 1 for j in earlier)]] += shares
        if subtracted.any():
            centring[place] = subtracted.tolist()
    return centring
