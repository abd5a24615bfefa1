"""The predictions, links and test of an ordered outcome, as labelled tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.equation.thresholds import probabilities
from torch_semiparam.errors import DataError, listing
from torch_semiparam.estimands.bands import central_knots
from torch_semiparam.estimands.ordered import Combination, above, conditional_share, marginal_share
from torch_semiparam.results.fitted import Fitted

_BLOCK = 1 << 16
_POINTS, _TAIL = 100, 0.005  # of a link's table, and the share of rows left beyond each end


def distribution(
    fit: Fitted, index: Tensor, kind: str, q: Any, at: Any
) -> pd.DataFrame | pd.Series:
    """Return the ``kind`` of prediction for rows at this ``index``, NaN for invalid ones."""
    categories = fit.categories
    assert categories is not None
    shares, labels = index.new_tensor(categories.shares), categories.labels
    values = np.array(categories.values or labels, dtype=None if categories.values else object)
    below = np.array(categories.below or categories.shares)
    if kind in ("mean", "probabilities"):
        if kind == "mean" and categories.means is None:
            raise DataError("labels have no mean; predict kind='probabilities' or 'quantile'")
        chances = _by_block(fit, index, probabilities)
        if kind == "mean":
            return pd.Series(chances @ categories.means, name="mean")
        names = (
            pd.IntervalIndex.from_breaks([-np.inf, *labels[:-1], np.inf])
            if categories.is_grid
            else labels
        )
        return pd.DataFrame(chances, columns=names)
    if kind == "cdf":
        if at is None:
            raise DataError("kind='cdf' needs at=: a value of the outcome, or a list of them")
        wanted = list(at) if pd.api.types.is_list_like(at) else [at]
        if pd.isna(wanted).any():
            raise DataError("at= has a missing value; give values of the outcome")
        if categories.values is not None:
            try:
                places = np.searchsorted(values, np.array(wanted, float), side="right")
            except (TypeError, ValueError):
                raise DataError(
                    f"at= takes numbers, like the outcome; not {listing(wanted)}"
                ) from None
        elif (places := categories.numbers(pd.Series(wanted)) + 1).min() < 1:
            raise DataError(f"at= takes the outcome's labels: {listing(labels)}")
        targets = torch.from_numpy(np.r_[0, below][places])[:, None]
        found = _by_block(
            fit, index, lambda g: torch.stack([conditional_share(g, shares, t) for t in targets])
        )
        return (
            pd.DataFrame(found, columns=wanted)
            if pd.api.types.is_list_like(at)
            else pd.Series(found[:, 0], name="cdf")
        )
    wanted = np.ravel([] if q is None else q).tolist()
    if not wanted or not all(isinstance(own, float) and 0 < own < 1 for own in wanted):
        raise DataError(f"kind='quantile' needs q=: one or more numbers between 0 and 1, not {q!r}")
    found = _by_block(
        fit, index, lambda g: torch.stack([marginal_share(g, shares, own) for own in wanted])
    )
    table = pd.DataFrame(
        values[below.searchsorted(found - 1e-12).clip(max=len(values) - 1)], columns=wanted
    )
    table = table.mask(np.isnan(found))
    return table if np.ndim(q) else table.iloc[:, 0].rename("quantile")


def _by_block(fit: Fitted, index: Tensor, of: Any) -> np.ndarray:
    return torch.cat([of(above(fit.head, part)) for part in index.split(_BLOCK)], 1).T.numpy()


@torch.no_grad()
def link_tables(fit: Fitted, alpha: float) -> pd.DataFrame:
    """Return each threshold's link with its band: threshold, index, mean, lower, upper."""
    head, thresholds, categories = fit.head, fit.head.link.thresholds, fit.categories
    assert thresholds is not None and categories is not None
    knots = torch.arange(len(head.link.mass))[central_knots(head.link, _TAIL)]
    knots = knots[torch.linspace(0, len(knots) - 1, _POINTS).round().long().unique()]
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
        ends = (torch.sigmoid(mean.logit() + side * half).numpy() for side in (-1, 1))
        own = {
            "index": index.numpy(),
            "mean": mean.numpy(),
            **dict(zip(("lower", "upper"), ends, strict=True)),
        }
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
