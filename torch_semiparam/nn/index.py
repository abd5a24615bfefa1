"""The model: an index with one coefficient fixed, and a link."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torch_semiparam.core.design import Design
from torch_semiparam.core.tensors import as_rows
from torch_semiparam.errors import DataError
from torch_semiparam.nn.link import Link, Resizing
from torch_semiparam.nn.smoothing import Smoothing
from torch_semiparam.nn.spline import bin_rows, fit_spline

FORMAT = 1


class MonotoneIndex(Resizing):
    """``E[y | x] = G(±x0 + x'β)``, with G unknown and non-decreasing.

    Covariates and coefficients are in the user's units. Outputs have the dtype of the input.

    Args:
        n_features: the number of columns, the normalised one (column 0) included.
        smoothing: how the link is estimated while training.

    Attributes:
        beta: the free coefficients, ``(n_features − 1,)``: the only parameter.
        sign: the first coefficient. It is 1, or −1 where the start finds a negative effect, and is
            a buffer, so no optimizer can move it.
        link: G.
        covariance: the covariance of ``beta``; empty until it has been estimated.
        centre: the typical row of dense columns from which inference measures the index.
        converged: whether the last run was shown to end at the estimate.

    >>> head = MonotoneIndex(3)
    >>> head.index(torch.tensor([[2.0, 5.0, 7.0]])).tolist()
    [2.0]
    """

    sign: Tensor
    centre: Tensor
    covariance: Tensor
    converged: Tensor
    format_version: Tensor

    def __init__(
        self,
        n_features: int,
        *,
        smoothing: Smoothing | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if n_features < 1:
            raise ValueError(f"n_features must be at least 1, not {n_features}")
        self.n_features = n_features
        self.smoothing = smoothing or Smoothing()
        self.beta = nn.Parameter(torch.zeros(n_features - 1, device=device, dtype=dtype))
        self.register_buffer("sign", torch.ones(1, device=device, dtype=dtype))
        self.register_buffer("centre", torch.zeros(0, device=device, dtype=dtype))
        self.register_buffer("covariance", torch.zeros(0, 0, device=device, dtype=dtype))
        self.register_buffer("converged", torch.tensor(False, device=device))
        self.register_buffer("format_version", torch.tensor(FORMAT, device=device))
        self.link = Link(device, dtype)

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        version = int(state.get(prefix + "format_version", FORMAT))
        if version > FORMAT:
            raise DataError(
                f"this state has format {version}, and this torch_semiparam reads up to {FORMAT}; "
                "upgrade the package"
            )
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def coefficients(self) -> Tensor:
        """All coefficients, ``(n_features,)``, the fixed one first."""
        return torch.cat([self.sign, self.beta])

    def index(self, x: Tensor | Design) -> Tensor:
        """``±x0 + x'β`` for x of shape ``(..., n_features)``."""
        width = x.width if isinstance(x, Design) else x.shape[-1]
        if width != self.n_features:
            raise ValueError(f"x has {width} columns, but the model has {self.n_features}")
        if isinstance(x, Design):
            return x.matvec(self.coefficients.to(x.dense.dtype))
        x = x if x.is_floating_point() else x.to(self.beta.dtype)
        return x @ self.coefficients.to(x.dtype)

    def forward(self, x: Tensor | Design) -> Tensor:
        """``E[y | x]`` from the stored link, row by row."""
        return self.link(self.index(x))

    def forget_inference(self) -> None:
        """Drop what was only true of the coefficients as they were."""
        self.converged.fill_(False)
        if self.covariance.numel():
            self.covariance = self.covariance.new_zeros(0, 0)

    @torch.no_grad()
    def fit_link(self, x: Tensor, y: Tensor, weights: Tensor | None = None) -> MonotoneIndex:
        """Estimate the link from these rows at the present coefficients, and store it."""
        rows = as_rows((x, y, weights), self.n_features)
        fit_spline(self.link, bin_rows(rows, self.coefficients.double()))
        return self
