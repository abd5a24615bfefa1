"""The predictions, links and test of an ordered outcome, as labelled tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.data.checks.ordered import Categories
from torch_semiparam.equation.thresholds import probabilities
from torch_semiparam.errors import DataError, listing
from torch_semiparam.estimands.bands import tabulated_knots
from torch_semiparam.estimands.ordered import Combination, above, conditional_share, marginal_share
from torch_semiparam.results.fitted import Fitted

_BLOCK = 1 << 16  # rows whose chances are held at a time
_POINTS = 100  # in the table of each threshold's link


def distribution(
    fit: Fitted, index: Tensor, kind: str, q: Any, at: Any
) -> pd.DataFrame | pd.Series:
    """Return the ``kind`` of prediction for rows at this ``index``, NaN for invalid ones."""
    categories = fit.categories
    assert categories is not None
    if kind == "cdf":
        return _cdf(fit, categories, index, at)
    if kind == "quantile":
        return _quantiles(fit, categories, index, q)
    if kind == "mean" and categories.means is None:
        raise DataError("labels have no mean; predict kind='probabilities' or 'quantile'")
    chances = _by_block(fit, index, probabilities)
    if kind == "mean":
        return pd.Series(chances @ categories.means, name="mean")
    names: Any = categories.labels
    if categories.is_grid:
        names = pd.IntervalIndex.from_breaks([-np.inf, *names[:-1], np.inf])
    return pd.DataFrame(chances, columns=names)


def _cdf(fit: Fitted, categories: Categories, index: Tensor, at: Any) -> pd.DataFrame | pd.Series:
    """Return each row's chance of an outcome of at most ``at``; a column each, for a list."""
    if at is None:
        raise DataError("kind='cdf' needs at=: a value of the outcome, or a list of them")
    several = pd.api.types.is_list_like(at)
    wanted = list(at) if several else [at]
    if pd.isna(wanted).any():
        raise DataError("at= has a missing value; give values of the outcome")
    if categories.values is not None:
        try:
            places = np.searchsorted(categories.values, np.array(wanted, float), side="right")
        except (TypeError, ValueError):
            raise DataError(f"at= takes numbers, like the outcome; not {listing(wanted)}") from None
    elif (places := categories.numbers(pd.Series(wanted)) + 1).min() < 1:
        raise DataError(f"at= takes the outcome's labels: {listing(categories.labels)}")
    targets = torch.from_numpy(np.r_[0, categories.below or categories.shares][places])[:, None]
    shares = index.new_tensor(categories.shares)
    found = _by_block(
        fit, index, lambda g: torch.stack([conditional_share(g, shares, t) for t in targets])
    )
    return pd.DataFrame(found, columns=wanted) if several else pd.Series(found[:, 0], name="cdf")


def _quantiles(
    fit: Fitted, categories: Categories, index: Tensor, q: Any
) -> pd.DataFrame | pd.Series:
    """Return each row's quantile ``q``, which is an outcome seen; a column each, for a list."""
    wanted = np.ravel([] if q is None else q).tolist()
    if not wanted or not all(isinstance(own, float) and 0 < own < 1 for own in wanted):
        raise DataError(f"kind='quantile' needs q=: one or more numbers between 0 and 1, not {q!r}")
    shares = index.new_tensor(categories.shares)
    found = _by_block(
        fit, index, lambda g: torch.stack([marginal_share(g, shares, own) for own in wanted])
    )
    values = np.array(categories.values or categories.labels, None if categories.values else object)
    places = np.searchsorted(categories.below or categories.shares, found - 1e-12)
    table = pd.DataFrame(values[places.clip(max=len(values) - 1)], columns=wanted)
    table = table.mask(np.isnan(found))
    return table if np.ndim(q) else table.iloc[:, 0].rename("quantile")


def _by_block(fit: Fitted, index: Tensor, of: Any) -> np.ndarray:
    """Apply ``of`` to the rows' chances above each threshold; return a row for each row."""
    return torch.cat([of(above(fit.head, part)) for part in index.split(_BLOCK)], 1).T.numpy()


@torch.no_grad()
def link_tables(fit: Fitted, alpha: float) -> pd.DataFrame:
    """Return each threshold's link with its band: threshold, index, mean, lower, upper."""
    head, thresholds, categories = fit.head, fit.head.link.thresholds, fit.categories
    assert thresholds is not None and categories is not None
    knots = tabulated_knots(head.link, _POINTS)
    index, critical, tables = fit.linearised.points[knots], fit.critical_value(alpha), []
    for place, label in enumerate(categories.labels[:-1]):
        mean = thresholds.table[place, knots]
        half = torch.full_like(mean, torch.nan)
        if thresholds.has_errors and (joint := fit.joint) is not None and joint.typical is not None:
            model = Combination(head, torch.eye(len(thresholds.gamma), dtype=torch.float64)[place])
            # At the typical row, moved along the index: see `Bands.of_the_link`.
            in_beta = torch.outer(model.slope[knots], joint.typical)
            variance = joint.variances(in_beta, model.basis[:, knots].T).clamp(min=0)
            half = critical * variance.sqrt() / (mean * (1 - mean))
        lower, upper = (torch.sigmoid(mean.logit() + side * half).numpy() for side in (-1, 1))
        own = {"index": index.numpy(), "mean": mean.numpy(), "lower": lower, "upper": upper}
        tables.append(pd.DataFrame({"threshold": label, **own}))
    return pd.concat(tables, ignore_index=True)


def cutpoints(fit: Fitted) -> pd.Series:
    """Return an ordered logit's thresholds on the index, where each link is 1/2."""
    link, categories = fit.head.link, fit.categories
    if fit.record.method != "ologit" or link.thresholds is None or categories is None:
        raise DataError("only method='ologit' has cutpoints; see link() for the thresholds' links")
    level, slope = link.thresholds.gamma.T
    names = [
        f"{low}/{high}" for low, high in zip(categories.labels, categories.labels[1:], strict=False)
    ]
    return pd.Series((link.location - link.scale * level / slope).numpy(), names, name="cutpoint")
