"""Making a factor give the same value for a row whatever rows come with it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torch_semiparam.core.group import Group
from torch_semiparam.data.columns.types import is_number, numbers, typed
from torch_semiparam.data.formula.factor import Columns, Factor, Fields
from torch_semiparam.data.formula.transforms import Labels, Tally, pool, settle_means
from torch_semiparam.data.rows.ranks import together
from torch_semiparam.errors import DataError

LEARNING_ROWS = 5_000_000  # the most that are held in memory for transforms to learn from
_ACROSS_ROWS = frozenset(
    {"mean", "median", "std", "var", "quantile", "percentile", "rank", "qcut", "shift", "lag"}
    | {"nanmean", "nanmedian", "nanstd", "nanquantile", "nanpercentile", "diff", "cumsum"}
    | {"rolling", "groupby", "ffill", "bfill", "interpolate", "duplicated", "factorize", "mode"}
)


def learn(factors: Sequence[Factor], frames: Iterable[Columns], group: Group) -> None:
    """Fit stateful transforms to the rows of all chunks and ranks, or to an even sample.

    Unit means are always those of all rows.
    """
    means = [(factor, call) for factor in factors for call in factor.units]
    tallies: list[list[Tally]] = [[] for _ in means]
    parts: list[pd.DataFrame] = []
    edges, stride, seen = [], 1, 0
    with together(group):
        for frame in frames:
            for (factor, call), own in zip(means, tallies, strict=True):
                factor.state = {other: {"tallies": []} for other in factor.units}
                factor.state[call]["tallies"] = own
                factor.evaluate(frame)
                own[:] = [pool(own)]
            chunk = pd.DataFrame({key: column.array for key, column in frame.items()}, copy=False)
            chunk = chunk.set_axis(pd.RangeIndex(seen, seen + len(chunk)))
            seen += len(chunk)
            while seen > LEARNING_ROWS * stride:
                stride *= 2
                parts = [_thin(part, stride) for part in parts]
            parts.append(_thin(chunk, stride))
            edges.append(chunk.iloc[_extremes(_frame(chunk))])
    for factor, _ in means:
        factor.state = {}
    for (factor, call), own in zip(means, tallies, strict=True):
        pooled = [tally for gathered in group.gather(own) for tally in gathered]
        settle_means(factor.state.setdefault(call, {}), pooled)
    total = sum(group.gather(seen))
    while total > LEARNING_ROWS * stride:
        stride *= 2
    parts = [_thin(part, stride) for part in parts]
    if stride > 1 and edges:
        # A spline's range must reach the smallest and the largest value.
        edge = pd.concat(edges)
        parts.append(edge.iloc[_extremes(_frame(edge))])
    parts = [part for gathered in group.gather(parts) for part in gathered]
    if total:
        frame = _frame(pd.concat(parts, ignore_index=True))
        for factor in factors:
            factor.evaluate(frame)


def is_rowwise(factor: Factor, frame: Columns, whole: Labels | Fields) -> bool:
    """Return whether rows on their own get the values that they have in ``whole``."""
    arrays = any(isinstance(v, list | tuple | np.ndarray) for v in factor.context.values())
    if factor.unstorable is None and not arrays and not factor.words & {"isin", "digitize"}:
        return True
    if factor.words & _ACROSS_ROWS:
        return False
    inputs = factor.inputs(frame)
    rows = len(inputs[factor.columns[0]])
    spread = np.linspace(0, rows - 1, min(rows, 7)).astype(int).tolist()
    probes = [[row] for row in {*spread, *_extremes(inputs)}]
    for probe in [*probes, list(range(rows - 1, -1, -max(2, rows // 500)))]:
        try:
            part = factor.evaluate({name: column.iloc[probe] for name, column in inputs.items()})
        except DataError:
            return False
        if not _agree(part, whole, probe):
            return False
    return not factor.paired


def not_rowwise(factor: Factor, purpose: str) -> DataError:
    return DataError(
        f"{factor.text!r} depends on other rows than its own, so it cannot be used {purpose}; "
        "use center(...) or scale(...), which remember their numbers, or compute it as a column"
    )


def _agree(part: Labels | Fields, whole: Labels | Fields, probe: list[int]) -> bool:
    pairs = zip(_arrays(part, slice(None)), _arrays(whole, probe), strict=False)
    return all(
        np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)
        if a.dtype.kind == b.dtype.kind == "f"
        else bool(((a == b) | (pd.isna(a) & pd.isna(b))).all())
        for a, b in pairs
    )


def _arrays(result: Labels | Fields, rows: slice | list[int]) -> list[np.ndarray]:
    if isinstance(result, Labels):
        return [result.values.iloc[rows].to_numpy(dtype=object, na_value=None)]
    return [values[rows] for values in result.values()]


def _thin(part: pd.DataFrame, stride: int) -> pd.DataFrame:
    """Keep one row from each run of ``stride``, a power of 2, by the positions in the index.

    Its place in the run varies with the golden ratio, so that no period of the data is picked out.
    """
    position = part.index.to_numpy()
    keep = np.ones(len(part), dtype=bool)
    for bit in range(stride.bit_length() - 1):
        scrambled = ((position >> (bit + 1)) * 0.6180339887498949 % 1) < 0.5
        keep &= (position >> bit) & 1 == scrambled
    return part[keep]


def _frame(chunk: pd.DataFrame) -> Columns:
    return {name: typed(chunk[name]) for name in chunk.columns}


def _extremes(frame: Columns) -> list[int]:
    """Return the rows that hold each numeric column's smallest and largest value."""
    rows: set[int] = set()
    for column in frame.values():
        if is_number(column) and column.notna().any():
            values = numbers(column)
            rows |= {int(np.nanargmin(values)), int(np.nanargmax(values))}
    return sorted(rows)
