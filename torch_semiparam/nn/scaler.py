"""Standardising learned features."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_semiparam.core.design import Design
from torch_semiparam.core.rows import Batch, Rows

_EPSILON = 1e-5  # added to variances, as in batch normalisation; a feature may be dead
_MEMORY = 2560  # rows over which the running statistics forget


class Scaler(nn.Module):
    """Batch normalisation with no parameters, whose ``forward`` never looks at other rows."""

    mean: Tensor
    variance: Tensor
    rows_seen: Tensor

    def __init__(self, width: int, device: torch.device | str | None, dtype: torch.dtype | None):
        super().__init__()
        self.register_buffer("mean", torch.zeros(width, device=device, dtype=dtype))
        self.register_buffer("variance", torch.ones(width, device=device, dtype=dtype))
        self.register_buffer("rows_seen", torch.zeros((), device=device, dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        return _standardised(x, self.mean.to(x.dtype), self.variance.to(x.dtype))

    def track(self, x: Tensor) -> Tensor:
        """Standardise by the batch's own statistics, and move the running ones towards them."""
        # The gradient goes through them, or an encoder would chase a scale that is taken away.
        variance, mean = torch.var_mean(x, 0, correction=0)
        self.rows_seen += len(x)
        share = len(x) / max(len(x), min(int(self.rows_seen), _MEMORY))
        self.mean.lerp_(mean.detach().to(self.mean), share)
        self.variance.lerp_(variance.detach().to(self.variance), share)
        return _standardised(x, mean, variance)

    def fit(self, rows: Rows) -> None:
        """Take the statistics of all ``rows``."""
        mean = rows.total(lambda block: block.x.dense.sum(0)) / rows.count
        squares = rows.total(lambda block: (block.x.dense - mean).square().sum(0))
        self.mean.copy_(mean)
        self.variance.copy_(squares / rows.count)


def standardised_batch(batch: Batch) -> Batch:
    """Return the rows standardised by their own statistics, as by `Scaler.track`."""
    variance, mean = torch.var_mean(batch.x.dense, 0, correction=0)
    return replace(batch, x=Design(_standardised(batch.x.dense, mean, variance)))


def _standardised(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return (x - mean) * (variance + _EPSILON).rsqrt()
