"""The fitted link: a monotone table that needs no training rows."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_semiparam.core.linalg import MOST_COLUMNS
from torch_semiparam.core.packing import pack, unpack
from torch_semiparam.equation.thresholds import Thresholds
from torch_semiparam.formats.state_dict import FAMILIES
from torch_semiparam.nn.lookup import BlockedLookup, worth_blocking
from torch_semiparam.smoothing.table import BEND, KNOTS, interpolate, knot_points
from torch_semiparam.variance.joint import JointCovariance
from torch_semiparam.variance.sandwich import COVARIANCE_KINDS, Sandwich

_KINDS: dict[str, type] = {"thresholds": Thresholds}  # for `pack`


class Resizing(nn.Module):
    """A module whose buffers take their shapes from the state that is loaded."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            stored = state.get(prefix + name)
            if isinstance(stored, Tensor) and stored.shape != buffer.shape:
                setattr(self, name, buffer.new_empty(stored.shape))
        super()._load_from_state_dict(state, prefix, *args)


class CovarianceBuffer:
    """Reads a covariance buffer, or with absorbed levels this ``part`` of `Link.in_full`."""

    def __init__(self, part: int) -> None:
        self.part = part

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        if module is None or self.name not in module._buffers:
            raise AttributeError(self.name)
        link = module if isinstance(module, Link) else module.link
        full, buffer = link.in_full(), module._buffers[self.name]
        return buffer if full is None else full[self.part].to(buffer)


class Link(Resizing):
    """G, as a function of the index: non-decreasing, and within [0, 1] for a binary outcome.

    Past the training rows it follows its ``pilot`` family. For inference it has parameters γ: a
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
        bias: the square of the bias that a spline's penalty may leave in γ, for bands.
        covariance: the covariance of γ, with the uncertainty of β included.
        cross_covariance: the covariance of γ (rows) with the free coefficients (columns).
        absorbed: with many levels, the joint covariance. The matrices are then computed from it
            when they are first read, or are empty past 8,000 columns.
        thresholds: for an ordered outcome, a link for each threshold. G is then its mean score.
        influence: under weights or clusters, the scores and the bread, for the errors of averages.
    """

    location: Tensor
    scale: Tensor
    table: Tensor
    mass: Tensor
    observed: Tensor
    gamma: Tensor
    spline_knots: Tensor
    extremes: Tensor
    bias: Tensor
    pilot_code: Tensor
    family_code: Tensor
    cross_covariance = CovarianceBuffer(1)
    covariance = CovarianceBuffer(2)
    absorbed: JointCovariance | None = None
    influence: Sandwich | None = None
    thresholds: Thresholds | None = None
    _full: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        shapes = {"location": (), "scale": (), "table": (KNOTS,), "mass": (KNOTS,), "bias": (0,)}
        shapes |= {"observed": (KNOTS,), "gamma": (0,), "spline_knots": (0,), "extremes": (0,)}
        for name, shape in {**shapes, "covariance": (0, 0), "cross_covariance": (0, 0)}.items():
            self.register_buffer(name, torch.zeros(shape, device=device, dtype=dtype))
        for name in ("family_code", "pilot_code"):
            self.register_buffer(name, torch.zeros((), device=device, dtype=torch.int64))
        # Kept beside its buffer because compiled and exported graphs cannot branch on a tensor.
        self.family = "unfitted"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        packed = [state.pop(prefix + name, torch.zeros(0)) for name in ("absorbed", "influence")]
        self.thresholds = unpack(state.pop(prefix + "thresholds", torch.zeros(0)), _KINDS)
        self.absorb(None)
        super()._load_from_state_dict(state, prefix, *args)
        self.family = FAMILIES[int(self.family_code)]
        self.absorb(*(unpack(own, COVARIANCE_KINDS) for own in packed))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        destination[prefix + "absorbed"] = pack(self.absorbed, COVARIANCE_KINDS)
        destination[prefix + "influence"] = pack(self.influence, COVARIANCE_KINDS)
        destination[prefix + "thresholds"] = pack(self.thresholds, _KINDS)

    def absorb(self, covariance: JointCovariance | None, influence: Sandwich | None = None) -> None:
        """Set ``absorbed`` and ``influence``; None clears them."""
        self.absorbed, self.influence, self._full = covariance, influence, None

    def in_full(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return the matrices of ``absorbed``; None if there is none, or they are too large."""
        joint = self.absorbed
        if self._full is None and joint is not None and len(joint.unidentified) <= MOST_COLUMNS:
            self._full = joint.in_full()
        return self._full

    @property
    def pilot(self) -> str | None:
        return FAMILIES[code] if (code := int(self.pilot_code)) else None

    def store(self, family: str, pilot: str | None = None, **buffers: Any) -> None:
        """Become a new link, with no covariance unless it is among ``buffers``."""
        self.absorb(None)
        self.thresholds, empty = None, self.table.new_zeros(0, 0)
        for name, value in {"covariance": empty, "cross_covariance": empty, **buffers}.items():
            stored = torch.as_tensor(value, dtype=self.table.dtype, device=self.table.device)
            setattr(self, name, stored.detach().clone())
        self.family = family
        self.family_code.fill_(FAMILIES.index(family))
        self.pilot_code.fill_(FAMILIES.index(pilot) if pilot else 0)

    def store_placeholder(self) -> None:
        """Become the logistic function, for a model that is validated before it is trained."""
        self.store("spline", scale=1.0, table=knot_points(self.table).sigmoid())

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
        table = self.table.to(index.dtype)
        location, scale = self.location.to(index.dtype), self.scale.to(index.dtype)

        def plain(index: Tensor) -> Tensor:
            return interpolate(table, (index - location) / scale)

        if worth_blocking(index):
            return BlockedLookup.apply(index, table, float(location), BEND * float(scale), plain)
        # A tensor of no dimensions would index the table as a number, which vmap cannot follow.
        return plain(index) if index.dim() else plain(index[None])[0]
