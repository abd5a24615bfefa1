"""The tensors of a `MonotoneIndex`: in its ``state_dict``, a checkpoint and a saved model."""

from typing import Any, NamedTuple

import torch

from torch_semiparam.formats import require_readable

FORMAT = 3


class Entry(NamedTuple):
    """A saved tensor's ``dtype``. Formats before ``since`` get zeros of shape ``blank``."""

    dtype: str
    since: int = 1
    blank: tuple[int, ...] = (0,)


REAL, INTEGER, FLAG, BYTES = "<f8", "<i8", "|b1", "|u1"
TENSORS = {
    "beta": Entry(REAL),
    "sign": Entry(REAL),
    "centre": Entry(REAL),
    "covariance": Entry(REAL),
    "index_covariance": Entry(REAL, since=2),
    "residuals": Entry(REAL, since=2),
    "residuals_error": Entry(REAL, since=2),
    "converged": Entry(FLAG),
    "format_version": Entry(INTEGER),
    "link.location": Entry(REAL),
    "link.scale": Entry(REAL),
    "link.table": Entry(REAL),
    "link.mass": Entry(REAL),
    "link.observed": Entry(REAL),
    "link.gamma": Entry(REAL),
    "link.spline_knots": Entry(REAL),
    "link.covariance": Entry(REAL),
    "link.cross_covariance": Entry(REAL),
    "link.family_code": Entry(INTEGER),
    "link.pilot_code": Entry(INTEGER, since=2, blank=()),
    "link.extremes": Entry(REAL, since=2),
    "link.bias": Entry(REAL, since=2),
    "link.absorbed": Entry(BYTES, since=2),  # see core/packing.py
    "link.influence": Entry(BYTES, since=3),
    "link.thresholds": Entry(BYTES, since=3),
}
# With learned features only; such a head is not saved as a model.
SCALER = ("scaler.mean", "scaler.variance", "scaler.rows_seen")
# The meaning of ``link.family_code``, and of ``link.pilot_code``, which is 0 for format 1's spline,
# which had no pilot. New families go at the end.
FAMILIES = ("unfitted", "spline", "logit", "probit", "poisson", "ols")


def upgrade(state: dict[str, Any], prefix: str = "") -> None:
    """Bring the entries under ``prefix`` to today's format, in place."""
    stored = state.get(prefix + "format_version")
    if stored is None:
        return
    require_readable(version := int(stored), FORMAT, "this state")
    for name, entry in TENSORS.items():
        if entry.since > version:
            state[prefix + name] = torch.zeros(entry.blank, dtype=torch.float64)
    state[prefix + "format_version"] = torch.full_like(stored, FORMAT)
