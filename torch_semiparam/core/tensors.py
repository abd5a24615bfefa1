"""A user's own tensors as rows, and the few checks that such rows get."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_semiparam.core.design import Design
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.rows import Batch, MemoryRows, Rows
from torch_semiparam.errors import DataError

Data = Rows | Batch | Sequence[Tensor | None]
_SINGULAR = 1e-10  # an eigenvalue of the correlations; float32's rounding leaves about 1e-14


def as_rows(data: Data, width: int | None = None, group: Group = ALONE) -> Rows:
    """Check ``(x, y)`` or ``(x, y, weights)``, and wrap it without a copy."""
    if isinstance(data, Rows):
        return data
    return MemoryRows(data if isinstance(data, Batch) else as_batch(data, width), group)


def as_batch(data: Sequence[Tensor | None], width: int | None = None) -> Batch:
    """Check a user's ``(x, y)`` or ``(x, y, weights)``, and wrap it as a `Batch`."""
    if not isinstance(data, list | tuple) or len(data) not in (2, 3):
        raise DataError(f"a batch must be (x, y) or (x, y, weights), not {type(data).__name__}")
    if isinstance(data[0], Design):  # a table's own minibatch, taken apart by a hook
        return replace(as_batch((data[0].dense, *data[1:])), x=data[0])
    x, y = (torch.as_tensor(part).detach() for part in data[:2])
    weight = None if len(data) == 2 or data[2] is None else torch.as_tensor(data[2]).detach()
    y = y.squeeze(1) if y.dim() == 2 else y
    if x.dim() != 2 or y.shape != x.shape[:1] or len(y) == 0:
        raise DataError(
            "x must have shape (n, columns) and y (n,), with n > 0; "
            f"got {tuple(x.shape)} and {tuple(y.shape)}"
        )
    if width is not None and x.shape[1] != width:
        raise DataError(f"x has {x.shape[1]} columns, but the model has {width}")
    if weight is not None and (weight.shape != y.shape or not bool((weight >= 0).all())):
        raise DataError(f"weights must have the shape of y, {tuple(y.shape)}, and not be negative")
    for name, part in (("x", x), ("y", y), ("weights", weight)):
        if part is not None and not bool(part.sum().isfinite() or part.isfinite().all()):
            row = int((~part.isfinite()).nonzero()[0, 0])
            raise DataError(f"{name} has NaN or infinite values (first at row {row}); drop them")
    return Batch(Design(x), y, weight)


def joined(batches: Sequence[Batch]) -> Batch:
    """Concatenate the batches' rows, on the device of the last."""
    last = batches[-1]

    def join(parts: Sequence[Tensor | None]) -> Any:
        present = [part.to(last.y.device) for part in parts if part is not None]
        return torch.cat(present) if present else None

    x = [join([getattr(b.x, name) for b in batches]) for name in ("dense", "codes", "values")]
    weighted = any(batch.weight is not None for batch in batches)
    weight = join([batch.row_weights() for batch in batches]) if weighted else None
    return Batch(Design(x[0], x[1], x[2], last.x.levels), join([b.y for b in batches]), weight)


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
