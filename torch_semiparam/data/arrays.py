"""From arrays or tensors to checked rows, without copying the covariates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_semiparam.core.compressed import SparseDesign
from torch_semiparam.core.design import Design, select_rows
from torch_semiparam.core.group import ALONE, Group
from torch_semiparam.core.rows import Batch
from torch_semiparam.data.checks.pipeline import check
from torch_semiparam.data.columns.gaps import Gaps
from torch_semiparam.data.columns.matrix import as_matrix, as_sparse, mark_matrix, row_marks
from torch_semiparam.data.columns.roles import Roles, Sides, declare, require_length, wrong_length
from torch_semiparam.data.columns.types import align, as_series, pandas_index
from torch_semiparam.data.dataset import Dataset
from torch_semiparam.data.formula.encoding import Encoding
from torch_semiparam.data.formula.factor import Factor
from torch_semiparam.data.formula.layout import Layout
from torch_semiparam.data.formula.terms import MAX_COLUMNS, Part, Product
from torch_semiparam.data.report import Report
from torch_semiparam.data.rows.editable import EditableRows, HeldRows
from torch_semiparam.data.rows.expanded import ExpandedRows
from torch_semiparam.data.rows.ranks import share, together
from torch_semiparam.errors import DataError, listing


def prepare_arrays(
    x: Any,
    y: Any,
    *,
    positive: Any = None,
    outcome: str | None = None,
    names: Sequence[str] | None = None,
    normalize: int | str | None = 0,
    group: Group = ALONE,
    sharded: bool = False,
    penalised: bool = False,
    **options: Any,
) -> Dataset:
    """Check ``x`` of shape ``(n, d)``, whose column ``normalize`` is put first, and ``y``.

    Series are matched by their index, and arrays by position. Each rank takes its share, unless
    ``sharded`` says that it has. ``options`` are the values of the columns in `ROLES`, and
    ``outcome`` is as in `prepare`.
    """
    with together(group):
        matrix, column = as_sparse(x), as_series(y, "y")
        dense = as_matrix(x if matrix is None else _numbered(matrix))
        if (width := (dense if matrix is None else matrix).shape[1]) > MAX_COLUMNS:
            raise DataError(
                f"x has {width:,} columns, and the limit without a penalty is {MAX_COLUMNS:,}; "
                "pass penalty='auto'"
            )
        columns = _names(x, names, width)
        first = _position(normalize, columns)
        label = column.name if isinstance(column.name, str) else "y"
        index, alerts = pandas_index(x, y), list[str]()
        if isinstance(y, pd.Series | pd.DataFrame):
            column = align(column, index, label, alerts)
        if len(column) != len(dense):
            raise wrong_length(label, len(column), len(dense))
        declared = declare(options, index, alerts)
        for side in declared:
            if side.values is None:
                raise DataError(
                    f"without a formula, pass the values of {side.name!r}, not its name"
                )
        declared = [side.unverified() for side in declared]
        require_length(declared, len(dense))
        own = share(len(dense), ALONE if sharded else group)
        dense = dense[own]
        gaps = Gaps(len(dense), own.start)
        mark_matrix(dense, columns if matrix is None else ["x"], gaps)
        roles = Roles(label, declared)
        kept, sides = roles.add(gaps, column.iloc[own], [s.column({}, own) for s in declared])
        roles.require_rows()
    if any(other != columns for other in group.gather(columns)):
        raise DataError("the processes were given different columns; give each the same ones")
    if kept is not None:
        dense = select_rows(dense, torch.from_numpy(kept))
    batch = Sides(*(v if v is None else v.to(dense.device) for v in sides)).batch(Design(dense))  # type: ignore[arg-type]
    rows: EditableRows = HeldRows(batch, group, owned=kept is not None)
    if matrix is not None:
        rows = ExpandedRows(matrix, batch, group)
    layout = Layout([Product(name, (Part(name),)) for name in columns], list(range(len(columns))))
    found = roles.findings(group)
    found.warnings[:0] = alerts
    checked = check(
        rows,
        layout,
        roles,
        found,
        positive=positive,
        normalized=first,
        outcome=outcome,
        penalised=penalised,
    )
    factors = {name: Factor(name, True, [name], {}) for name in columns}
    values = {columns[j]: sorted(t) for j, t in checked.profile.tallies.items() if len(t) == 2}
    headers = list(map(str, x.columns)) if isinstance(x, pd.DataFrame) else []
    return Dataset(rows, Encoding(None, factors, checked.layout, values, headers=headers), checked)


def is_wide(x: Any) -> bool:
    """Return whether ``x`` is sparse, or has too many columns to be checked one by one."""
    shape: Any = getattr(x, "shape", ())
    return (len(shape) == 2 and shape[1] > MAX_COLUMNS) or as_sparse(x) is not None


def prepare_wide(
    x: Any, y: Any, *, names: Sequence[str] | None, normalize: int | str | None, **options: Any
) -> tuple[Batch, list[str], Report]:
    """Check the rows of a matrix that `is_wide`, for a penalised fit, which keeps every column."""
    matrix = as_sparse(x)
    matrix = as_matrix(x) if matrix is None else matrix
    columns = _names(x, names, matrix.shape[1])
    if _position(normalize, columns):
        raise DataError(
            f"with a penalty, a sparse x or one of over {MAX_COLUMNS:,} columns can normalise only "
            "its first column; pass normalize=0 or None"
        )
    numbered: Any = _numbered(matrix)
    if isinstance(x, pd.DataFrame):
        numbered = pd.Series(numbered, x.index)
    table = prepare_arrays(numbered, y, names=["x"], normalize=None, penalised=True, **options)
    batch = table.rows.take_all()
    design = Design(matrix) if isinstance(matrix, torch.Tensor) else SparseDesign.of(matrix)
    if len(batch) < len(design):
        design = design[batch.x.dense[:, 0].long()]
    return replace(batch, x=design).to(design.dense.device), columns, table.report


def _numbered(matrix: Any) -> np.ndarray:
    """Return the rows' positions as a column that stands for ``matrix``, gaps included."""
    return row_marks(matrix) + np.arange(matrix.shape[0])


def _position(column: int | str | None, columns: list[str]) -> int | None:
    if column is None:
        return None
    if column in columns:
        return columns.index(str(column))
    if column in range(len(columns)):
        return int(column)
    raise DataError(
        f"normalize={column!r} is neither a number from 0 to {len(columns) - 1} nor one of the "
        f"columns {listing(columns)}"
    )


def _names(x: Any, names: Sequence[str] | None, width: int) -> list[str]:
    if names is None and isinstance(x, pd.Series | pd.DataFrame):
        labels = [x.name] if isinstance(x, pd.Series) else list(x.columns)
        names = labels if any(isinstance(label, str) for label in labels) else None
    columns = [f"x{j}" for j in range(width)] if names is None else [str(name) for name in names]
    if len(columns) != width:
        raise DataError(f"names has {len(columns)} entries, but x has {width} columns")
    if len(set(columns)) < width:
        repeated = sorted(name for name, count in Counter(columns).items() if count > 1)
        raise DataError(f"x has several columns named {listing(repeated)}; rename them")
    return columns
