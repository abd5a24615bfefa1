"""Exact collinearity among dense columns, for rows that have been through none of the checks."""

import torch
from torch import Tensor

from torch_semiparam.core.rows import Batch, MemoryRows, Rows

_SINGULAR = 1e-10  # an eigenvalue of the correlations; float32's rounding leaves about 1e-14


def collinear_columns(rows: Rows) -> list[int]:
    """Return the dense columns of which some combination is constant.

    A column that is constant alone is left out: the fit reports it as not identified.
    """
    sample = MemoryRows(rows.probe, rows.group)
    return _collinear(sample) and _collinear(rows)


def _collinear(rows: Rows) -> list[int]:
    middle = rows.group.concatenate(rows.probe.x.dense[:1])[0]

    def products(block: Batch) -> Tensor:
        x = torch.nn.functional.pad(block.x.dense - middle, (0, 1), value=1.0)
        return x.T @ x

    sums = rows.total(products)
    covariance = sums[:-1, :-1] - sums[-1, :-1].outer(sums[-1, :-1]) / sums[-1, -1]
    varying = (covariance.diagonal() > 0).nonzero()[:, 0]
    spread = covariance.diagonal()[varying].sqrt()
    values, vectors = torch.linalg.eigh(covariance[varying][:, varying] / spread.outer(spread))
    return varying[vectors[:, values < _SINGULAR].square().sum(1) > _SINGULAR**0.5].tolist()
