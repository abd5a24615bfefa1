"""Predictions and the link as labelled tables, with their confidence bands."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from torch_semiparam.core.compressed import SparseDesign
from torch_semiparam.core.design import Design
from torch_semiparam.core.host import host
from torch_semiparam.core.rows import block_rows
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.matrix import MOST_EXPANDED, as_matrix, as_sparse, row_marks
from torch_semiparam.data.columns.roles import declare, require_length
from torch_semiparam.data.columns.types import counted, is_number, numbers
from torch_semiparam.data.files import ReadOptions
from torch_semiparam.data.formula.assemble import as_columns
from torch_semiparam.data.formula.encoding import Encoded, settle_infinite
from torch_semiparam.data.formula.unseen import Unseen
from torch_semiparam.data.table import Table
from torch_semiparam.errors import DataError, DataWarning, listing
from torch_semiparam.estimands.bands import Bands, link_points, tabulated_knots
from torch_semiparam.estimands.structural import structural_band, structural_mean
from torch_semiparam.nn.index import MonotoneIndex
from torch_semiparam.results.fitted import NESTED, PARTIAL, Fitted
from torch_semiparam.results.ordered import distribution, link_tables

_KINDS = ("mean", "index", "probabilities", "quantile", "cdf")
_POINTS = 200  # in the table of a link
_CLUSTERS_A_COLUMN = 10  # the fewest whose covariance is good enough to find the typical row from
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
    unseen: Unseen = "nan",
) -> Any:
    """Return each row's prediction, in a container like ``new``; or a table, if it has several."""
    kind = kind or ("probabilities" if fit.categories and not fit.categories.means else "mean")
    if kind not in _KINDS:
        raise DataError(f"kind must be one of {listing(_KINDS)}, not {kind!r}")
    if (q is not None and kind != "quantile") or (at is not None and kind != "cdf"):
        raise DataError("q= is for kind='quantile', and at= for kind='cdf'")
    if exposure is not None and fit.exposure is None:
        raise DataError("the model was fitted without an exposure, so predict takes none")
    if kind != "index" and (fit.categories or kind != "mean"):
        return _of_distribution(fit, new, read, alpha, kind, q, at, unseen)
    fit.require_link()
    module, times, parts = fit.module, None, list[Any]()
    for encoded in _encoded(fit, new, read, unseen):
        values = _index(module, encoded)
        if kind == "index":
            values = values + fit.intercept
        else:
            structural = module.residuals.numel()
            values = structural_mean(module, values) if structural else module.link(values)
        parts.append(
            values if alpha is None else _with_intervals(fit, encoded, values, alpha, kind)
        )
    if kind == "mean":
        times = _exposure(fit, new, read, exposure, sum(map(len, parts)))
    if alpha is not None:
        table = pd.concat(parts, ignore_index=True)
        table = table if times is None else table.mul(times, axis=0)
        return table if encoded.index is None else table.set_axis(encoded.index)
    values = torch.cat(parts) if len(parts) > 1 else values
    if times is not None:
        values = values * torch.from_numpy(times).to(values)
    if isinstance(new, Tensor):
        return values.to(new.device, new.dtype if new.is_floating_point() else values.dtype)
    if isinstance(new, np.ndarray) or sparse.issparse(new):
        return values.cpu().numpy()
    return pd.Series(values.cpu().numpy(), encoded.index, name=kind, copy=False)


def _encoded(fit: Fitted, new: Any, read: ReadOptions | None, unseen: Unseen) -> Iterator[Encoded]:
    """Yield the design of ``new``: whole, or a block at a time if it must be made dense."""
    if unseen not in get_args(Unseen):
        raise DataError(f"unseen must be one of {listing(get_args(Unseen))}, not {unseen!r}")
    matrix = as_sparse(new)
    if fit.record.encoding is None and (matrix is not None or isinstance(new, np.ndarray | Tensor)):
        yield _as_given(as_matrix(new) if matrix is None else matrix, fit.module.n_features, unseen)
    elif matrix is None:
        yield fit.encoding.encode(new, read, unseen=unseen)
    else:
        size = block_rows(matrix.shape[1])
        for start in range(0, max(matrix.shape[0], 1), size):
            yield fit.encoding.encode(matrix[start : start + size].toarray(), unseen=unseen)


def _as_given(matrix: Any, width: int, unseen: Unseen) -> Encoded:
    """Check a matrix for a fit that took its columns as they were, without naming each of them."""
    if matrix.shape[1] != width:
        raise DataError(
            f"x has {counted(matrix.shape[1], 'column')}, but the model was fitted to {width}; "
            f"pass a matrix of shape (rows, {width})"
        )
    gaps = Gaps(matrix.shape[0])
    gaps.scan("x", marks := row_marks(matrix))
    settle_infinite(gaps, unseen)
    x = Design(matrix).to() if isinstance(matrix, Tensor) else SparseDesign.of(matrix)
    valid = torch.from_numpy(marks == 0)
    return Encoded(x, valid, None, torch.zeros_like(valid))


def _index(module: MonotoneIndex, encoded: Encoded) -> Tensor:
    """Return each row's index, which is NaN where it has none."""
    device = module.beta.device
    index = module.index(encoded.x.to(device))
    for mean in encoded.means:
        effects = host(module.coefficients)[encoded.x.dense.shape[1] :]
        index = index + torch.from_numpy(mean.rows @ (mean.shares @ effects)).to(index)
    return index.where(encoded.valid.to(device), torch.nan)


def design_matrix(fit: Fitted, new: Any, read: ReadOptions | None, unseen: Unseen) -> pd.DataFrame:
    """Return the dense design of ``new``, in the order of the module's columns."""
    blocks, rows = [], 0
    for encoded in _encoded(fit, new, read, unseen):
        x, rows = encoded.x, rows + len(encoded.x)
        if rows * x.width > MOST_EXPANDED:
            raise DataError(
                f"a design matrix of {x.width:,} columns is too large for so many rows; pass up to "
                f"{MOST_EXPANDED // x.width:,} at a time"
            )
        block = x.matrix.toarray() if isinstance(x, SparseDesign) else host(as_columns(x)).copy()
        for mean in encoded.means:
            block[:, x.dense.shape[1] :] += (mean.rows @ mean.shares).toarray()
        block[~host(encoded.valid)] = np.nan
        blocks.append(block)
    return pd.DataFrame(np.concatenate(blocks), encoded.index, fit.record.names, copy=False)


def _of_distribution(
    fit: Fitted,
    new: Any,
    read: ReadOptions | None,
    alpha: float | None,
    kind: str,
    q: Any,
    at: Any,
    unseen: Unseen,
) -> Any:
    """Predict probabilities, quantiles or the cdf; or an ordered outcome's mean."""
    if alpha is not None:
        raise DataError(
            f"alpha= cannot be combined with this kind={kind!r}; see average_predictions"
        )
    if fit.binary and kind == "probabilities":
        event = predictions(fit, new, read, None, None, "mean", unseen=unseen)
        both = np.stack([1 - np.asarray(event), event], 1)
        return pd.DataFrame(both, event.index) if isinstance(event, pd.Series) else both
    if fit.categories is None or fit.head.link.thresholds is None:
        raise DataError(f"kind={kind!r} needs the whole distribution; fit with outcome='ordered'")
    indexes = []
    for encoded in _encoded(fit, new, read, unseen):
        indexes.append(_index(fit.head, encoded))
    table = distribution(fit, torch.cat(indexes), kind, q, at)
    if isinstance(new, np.ndarray | Tensor) or sparse.issparse(new):
        values = table.to_numpy()
        return (
            torch.tensor(values).to(new.device)
            if isinstance(new, Tensor) and values.dtype != object
            else values
        )
    return table if encoded.index is None else table.set_axis(encoded.index)


def _with_intervals(
    fit: Fitted, encoded: Encoded, values: Tensor, alpha: float, kind: str
) -> pd.DataFrame:
    """Add intervals to the predictions, but for rows whose own level's effect is unknown."""
    fit.require_variance("interval")
    table = _intervals(fit, encoded.x.to("cpu"), values.cpu(), alpha, kind)
    for mean in encoded.means:
        table.iloc[np.diff(mean.rows.indptr) > 0, 1:] = np.nan
    return table


def _intervals(fit: Fitted, x: Design, values: Tensor, alpha: float, kind: str) -> pd.DataFrame:
    critical, bands = fit.critical_value(alpha), Bands(fit.linearised)
    _warn_of_wide(fit, len(values))
    if fit.degrees.nested:
        warnings.warn(f"there are no intervals: {NESTED}", DataWarning, stacklevel=6)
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
    """Return each row's exposure, or None if the model has none."""
    if fit.exposure is None:
        return None
    if isinstance(given, Real):
        values = pd.Series(np.full(rows, float(given)))
    else:
        rowed = pd.DataFrame({"x": np.zeros(rows)}) if as_sparse(new) is not None else None
        table = fit.encoding.table(new, read) if rowed is None else Table(rowed)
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
    """Tabulate the link and its pointwise band, for `Result.link`."""
    if fit.categories:
        return link_tables(fit, alpha)
    link, critical = fit.head.link, fit.critical_value(alpha)
    index = link_points(link)[tabulated_knots(link, _POINTS)]
    ends = (torch.full_like(index, torch.nan),) * 2
    if fit.has_bands:
        # Absorbed levels know their typical row; few clusters are too rough to search for one.
        clusters = min(fit.report.clusters.values(), default=np.inf) if fit.report else np.inf
        typical = clusters >= _CLUSTERS_A_COLUMN * fit.module.n_features
        known = fit.joint is not None and fit.joint.typical is not None
        ends = Bands(fit.linearised).of_the_link(index, critical, typical or known)
    table = _band(fit, link(index), ends)
    table.insert(0, "index", index.numpy() + fit.intercept)
    return table


def _band(fit: Fitted, mean: Tensor, ends: tuple[Tensor, Tensor]) -> pd.DataFrame:
    lower, upper = (end.clamp(*fit.bounds).where(~mean.isnan(), torch.nan) for end in ends)
    return pd.DataFrame({"mean": mean.numpy(), "lower": lower.numpy(), "upper": upper.numpy()})
