"""The fitted link: a monotone table that needs no training rows."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_semiparam.formats.state_dict import FAMILIES
from torch_semiparam.nn.lookup import BlockedLookup, worth_blocking
from torch_semiparam.smoothing.table import BEND, KNOTS, interpolate


class Resizing(nn.Module):
    """A module whose buffers take their shapes from the state that is loaded."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            stored = state.get(prefix + name)
            if isinstance(stored, Tensor) and stored.shape != buffer.shape:
                setattr(self, name, buffer.new_empty(stored.shape))
        super()._load_from_state_dict(state, prefix, *args)


class Link(Resizing):
    """G, as a function of the index: non-decreasing, and within [0, 1] for a binary outcome.

    From a scale past the training rows it stays level. For inference it has parameters γ: a
    spline's coefficients, or a parametric link's intercept and slope in the standardised index.

    Attributes:
        table: G at the knots, which are evenly spaced in ``u / (|u| + 4)``, where
            ``u = (z − location) / scale``.
        mass: the share of the training rows at each knot.
        observed: the mean outcome of those rows times that share.
        extremes: the least and the greatest outcome among them.
        pilot: the family on whose scale a spline is fitted, if any.
        gamma: γ.
        spline_knots: the spline's knots, in ``asinh(u / 2)``.
        covariance: the covariance of γ, with the uncertainty of β included.
        cross_covariance: the covariance of γ (rows) with the free coefficients (columns).
    """

    location: Tensor
    scale: Tensor
    table: Tensor
    mass: Tensor
    observed: Tensor
    gamma: Tensor
    spline_knots: Tensor
    covariance: Tensor
    cross_covariance: Tensor
    extremes: Tensor
    family_code: Tensor
    pilot_code: Tensor

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        shapes = {"location": (), "scale": (), "table": (KNOTS,), "mass": (KNOTS,)}
        shapes |= {"observed": (KNOTS,), "gamma": (0,), "spline_knots": (0,), "extremes": (0,)}
        for name, shape in {**shapes, "covariance": (0, 0), "cross_covariance": (0, 0)}.items():
            self.register_buffer(name, torch.zeros(shape, device=device, dtype=dtype))
        for name in ("family_code", "pilot_code"):
            self.register_buffer(name, torch.zeros((), device=device, dtype=torch.int64))
        # Kept beside its buffer because compiled and exported graphs cannot branch on a tensor.
        self.family = "unfitted"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, *args)
        self.family = FAMILIES[int(self.family_code)]

    @property
    def pilot(self) -> str | None:
        return FAMILIES[code] if (code := int(self.pilot_code)) else None

    def store(self, family: str, pilot: str | None = None, **buffers: Any) -> None:
        """Become a new link, with no covariance unless it is among ``buffers``."""
        empty = self.table.new_zeros(0, 0)
        for name, value in {"covariance": empty, "cross_covariance": empty, **buffers}.items():
            stored = torch.as_tensor(value, dtype=self.table.dtype, device=self.table.device)
            setattr(self, name, stored.detach().clone())
        self.family = family
        self.family_code.fill_(FAMILIES.index(family))
        self.pilot_code.fill_(FAMILIES.index(pilot) if pilot else 0)

    def standardise(self, index: Tensor) -> Tensor:
        return (index - self.location.to(index.dtype)) / self.scale.to(index.dtype)

    def forward(self, index: Tensor) -> Tensor:
        if self.family == "unfitted":
            raise RuntimeError("the link has not been fitted: train first, or call fit_link(x, y)")
        # Half precision cannot tell the knots apart.
        index = index.to(torch.promote_types(index.dtype, torch.float32))
        if self.family == "spline":
            return self._read_table(index)
        gamma = self.gamma.to(index.dtype)
        latent = gamma[0] + gamma[1] * self.standardise(index)
        if self.family in ("ols", "poisson"):
            return latent if self.family == "ols" else latent.exp()
        if self.family == "logit":
            return torch.sigmoid(latent)
        if torch.compiler.is_exporting():  # onnxruntime has no erf in float64
            latent = latent.float()
        return (1 + torch.erf(latent / math.sqrt(2)).to(index.dtype)) / 2

    def _read_table(self, index: Tensor) -> Tensor:
        table, location, scale = (
            b.to(index.dtype) for b in (self.table, self.location, self.scale)
        )

        def plain(index: Tensor) -> Tensor:
            return interpolate(table, (index - location) / scale)

        if worth_blocking(index):
            return BlockedLookup.apply(index, table, float(location), BEND * float(scale), plain)
        return plain(index)
