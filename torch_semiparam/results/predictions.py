"""Predictions and the link as labelled tables, with their confidence bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_semiparam.data.formula.encoding import Encoded
from torch_semiparam.inference.bands import Bands, central_knots, link_points
from torch_semiparam.results.fitted import Fitted, critical_value

_POINTS = 200
_TAIL = 0.005  # of the rows at either end, whose far-flung indexes would take up the whole picture
_CLUSTERS_A_COLUMN = 10


@torch.no_grad()
def predictions(fit: Fitted, new: Any, encoded: Encoded, alpha: float | None) -> Any:
    fit.require_link()
    device = fit.module.beta.device
    mean = fit.module(encoded.x.to(device)).where(encoded.valid.to(device), torch.nan)
    if alpha is not None:
        fit.require_variance("interval")
        ends = Bands(fit.linearised).of_predictions(encoded.x.to("cpu"), critical_value(alpha))
        table = _band(fit, mean.cpu(), ends)
        return table if encoded.index is None else table.set_axis(encoded.index)
    if isinstance(new, Tensor):
        return mean.to(new.device, new.dtype if new.is_floating_point() else mean.dtype)
    if isinstance(new, np.ndarray):
        return mean.cpu().numpy()
    return pd.Series(mean.cpu().numpy(), encoded.index, name="mean", copy=False)


@torch.no_grad()
def link_table(fit: Fitted, alpha: float) -> pd.DataFrame:
    link, critical = fit.head.link, critical_value(alpha)
    points = link_points(link)[central_knots(link, _TAIL)]
    # Evenly spaced in knots, which are densest where the rows are.
    index = points[torch.linspace(0, len(points) - 1, _POINTS).round().long().unique()]
    ends = (torch.full_like(index, torch.nan),) * 2
    if fit.has_bands:
        # The covariance from few clusters is too rough to search for a typical row with.
        clusters = min(fit.report.clusters.values(), default=np.inf) if fit.report else np.inf
        typical = clusters >= _CLUSTERS_A_COLUMN * fit.module.n_features
        ends = Bands(fit.linearised).of_the_link(index, critical, typical)
    table = _band(fit, link(index), ends)
    table.insert(0, "index", index.numpy())
    return table


def _band(fit: Fitted, mean: Tensor, ends: tuple[Tensor, Tensor]) -> pd.DataFrame:
    lower, upper = (end.clamp(*fit.bounds).where(~mean.isnan(), torch.nan) for end in ends)
    return pd.DataFrame({"mean": mean.numpy(), "lower": lower.numpy(), "upper": upper.numpy()})
