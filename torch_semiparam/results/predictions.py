"""Predictions and the link as labelled tables, with their confidence bands."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.data.columns.roles import declare, require_length
from torch_semiparam.data.columns.types import is_number, numbers
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.estimands.bands import Bands, central_knots, link_points
from torch_semiparam.estimands.structural import structural_band, structural_mean
from torch_semiparam.results.fitted import INTERCEPT, NESTED, PARTIAL, Fitted
from torch_semiparam.results.ordered import distribution, link_tables

_KINDS = ("mean", "index", "probabilities", "quantile", "cdf")
_POINTS = 200
_TAIL = 0.005  # of the rows at either end, whose far-flung indexes would take up the whole picture
_CLUSTERS_A_COLUMN = 10
_SLOW = 10**9  # intervals times rows of the fit, which take about a minute


@torch.no_grad()
def predictions(
    fit: Fitted,
    new: Any,
    read: ReadOptions | None,
    exposure: Any,
    alpha: float | None,
    kind: str | None,
    q: Any = None,
    at: Any = None,
) -> Any:
    """Return each row's prediction, in a container like ``new``; or a table, if it has several."""
    kind = kind or ("probabilities" if fit.categories and not fit.categories.means else "mean")
    if kind not in _KINDS:
        raise DataError(f"kind must be one of {listing(_KINDS)}, not {kind!r}")
    if (q is not None and kind != "quantile") or (at is not None and kind != "cdf"):
        raise DataError("q= is for kind='quantile', and at= for kind='cdf'")
    if kind != "index" and (fit.categories or kind != "mean"):
        return _of_distribution(fit, new, read, alpha, kind, q, at)
    fit.require_link()
    encoded, device = fit.encoding.encode(new, read), fit.module.beta.device
    structural, x, times = bool(fit.layout.residuals), encoded.x.to(device), None
    if kind == "index":
        values = fit.module.index(x) + (fit.coefficients[INTERCEPT] if fit.has_intercept else 0.0)
    else:
        values = structural_mean(fit.module, x) if structural else fit.module(x)
        times = _exposure(fit, new, read, exposure, len(values))
    values = values.where(encoded.valid.to(device), torch.nan)
    if alpha is not None:
        table = _with_intervals(fit, x.to("cpu"), values.cpu(), alpha, kind)
        table = table if times is None else table.mul(times, axis=0)
        return table if encoded.index is None else table.set_axis(encoded.index)
    if times is not None:
        values = values * torch.from_numpy(times).to(values)
    if isinstance(new, Tensor):
        return values.to(new.device, new.dtype if new.is_floating_point() else values.dtype)
    if isinstance(new, np.ndarray):
        return values.cpu().numpy()
    return pd.Series(values.cpu().numpy(), encoded.index, name=kind, copy=False)


def _of_distribution(
    fit: Fitted, new: Any, read: ReadOptions | None, alpha: float | None, kind: str, q: Any, at: Any
) -> Any:
    if alpha is not None:
        raise DataError(
            f"alpha= cannot be combined with this kind={kind!r}; see average_predictions"
        )
    if fit.binary and kind == "probabilities":
        event = predictions(fit, new, read, None, None, "mean")
        both = np.stack([1 - np.asarray(event), event], 1)
        return pd.DataFrame(both, event.index) if isinstance(event, pd.Series) else both
    if fit.categories is None or fit.head.link.thresholds is None:
        raise DataError(f"kind={kind!r} needs the whole distribution; fit with outcome='ordered'")
    encoded = fit.encoding.encode(new, read)
    index = fit.head.index(encoded.x.to("cpu")).where(encoded.valid.cpu(), torch.nan)
    table = distribution(fit, index, kind, q, at)
    if isinstance(new, np.ndarray | Tensor):
        values = table.to_numpy()
        return (
            torch.tensor(values).to(new.device)
            if isinstance(new, Tensor) and values.dtype != object
            else values
        )
    return table if encoded.index is None else table.set_axis(encoded.index)


def _with_intervals(
    fit: Fitted, x: Design, values: Tensor, alpha: float, kind: str
) -> pd.DataFrame:
    fit.require_variance("interval")
    critical, bands = fit.critical_value(alpha), Bands(fit.linearised)
    _warn_of_wide(fit, len(values))
    if fit.degrees.nested:
        warnings.warn(f"there are no intervals: {NESTED}", DataWarning, stacklevel=5)
        return pd.DataFrame({kind: values.numpy(), "lower": np.nan, "upper": np.nan})
    if kind == "index":
        half = critical * bands.index_variances(x, fit.has_intercept).clamp(min=0).sqrt()
        return pd.DataFrame(
            torch.stack([values, values - half, values + half], 1).numpy(),
            columns=[kind, "lower", "upper"],
        )
    band = structural_band if fit.layout.residuals else Bands.of_predictions
    return _band(fit, values, band(bands, x, critical))


def _warn_of_wide(fit: Fitted, rows: int) -> None:
    if fit.joint is not None and fit.joint.partial:
        warnings.warn(f"there are no intervals: {PARTIAL}", DataWarning, stacklevel=6)
    elif fit.wide and rows * fit.record.nobs > _SLOW:
        warnings.warn(
            "with so many fixed effects each interval takes a pass over the fit's rows, so "
            f"{rows:,} of them will take long; ask for fewer, or use average_predictions",
            DataWarning,
            stacklevel=5,
        )


def _exposure(
    fit: Fitted, new: Any, read: ReadOptions | None, given: Any, rows: int
) -> np.ndarray | None:
    """Each row's, or None if the model has none."""
    if fit.exposure is None:
        if given is not None:
            raise DataError("the model was fitted without an exposure, so predict takes none")
        return None
    if isinstance(given, Real):
        values = pd.Series(np.full(rows, float(given)))
    else:
        table = fit.encoding.table(new, read)
        if given is None and fit.exposure not in table.headers:
            raise DataError(
                f"the model has an exposure, and the data has no column {fit.exposure!r}; add it, "
                "or pass exposure=, which may be 1 for rates"
            )
        given = fit.exposure if given is None else given
        sides = declare({"exposure": given}, table.index, found := list[str](), table.headers)
        require_length(sides, rows)
        for text in found:
            warnings.warn(text, DataWarning, stacklevel=5)
        (side,) = sides
        values = table.read([side.name])[side.name] if side.values is None else side.values
    times = numbers(values).astype(np.float64) if is_number(values) else None
    if times is None or (times < 0).any() or np.isinf(times).any():
        raise DataError("the exposure must be finite numbers, 0 or more")
    return times


@torch.no_grad()
def link_table(fit: Fitted, alpha: float) -> pd.DataFrame:
    if fit.categories:
        return link_tables(fit, alpha)
    link, critical = fit.head.link, fit.critical_value(alpha)
    points = link_points(link)[central_knots(link, _TAIL)]
    # Evenly spaced in knots, which are densest where the rows are.
    index = points[torch.linspace(0, len(points) - 1, _POINTS).round().long().unique()]
    ends = (torch.full_like(index, torch.nan),) * 2
    if fit.has_bands:
        # Absorbed levels know their typical row; few clusters are too rough to search for one.
        clusters = min(fit.report.clusters.values(), default=np.inf) if fit.report else np.inf
        typical = clusters >= _CLUSTERS_A_COLUMN * fit.module.n_features
        known = fit.joint is not None and fit.joint.typical is not None
        ends = Bands(fit.linearised).of_the_link(index, critical, typical or known)
    table = _band(fit, link(index), ends)
    table.insert(0, "index", index.numpy())
    return table


def _band(fit: Fitted, mean: Tensor, ends: tuple[Tensor, Tensor]) -> pd.DataFrame:
    lower, upper = (end.clamp(*fit.bounds).where(~mean.isnan(), torch.nan) for end in ends)
    return pd.DataFrame({"mean": mean.numpy(), "lower": lower.numpy(), "upper": upper.numpy()})
