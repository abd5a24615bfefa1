"""`Reference.residuals` and its sums as a compiled loop, which reads each row from memory once."""

# mypy: disable-error-code="no-untyped-def"

import numpy as np
from numpy import uint64

from torch_semiparam.core.loops import compiled

_TILE = 512  # rows, which stay in the cache between the two sweeps over their columns
_BY_ROW = "f8[:, :], i8[:, :], f8[:, :], f8[::1], f8[::1], i8[::1], f8[::1], f8[::1]"
_SHARED = "f8[:, ::1], f8[::1], f8[:, ::1], f8, f8, f8, f8"


@compiled(f"{_BY_ROW}, {_SHARED}, f8[:, ::1], f8[::1]")
def residuals(
    dense, codes, values, y, weight, nodes, errors, importance,
    columns, baselines, tables, origin, density, precision, share,
    by_node, by_column,
):  # fmt: skip
    """Fill ``nodes``, ``errors`` and ``importance``, and add to the two sums.

    ``columns`` holds each one's coefficient, centre and rarity, with zeros for the baseline.
    ``tables`` holds the link, trust, information and sparsity at each node.
    """
    d, last = dense.shape[1], uint64(len(columns) - 1)
    index, leverage, scores = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for start in range(0, len(y), _TILE):
        x, n = dense[start : start + _TILE], min(_TILE, len(y) - start)
        index[:], leverage[:] = 0.0, 1.0
        for j in range(d):
            coefficient, centre, rarity = columns[j]
            for i in range(n):
                index[i] += x[i, j] * coefficient
                leverage[i] += (x[i, j] - centre) ** 2 * rarity
        for t in range(codes.shape[1]):
            for i in range(n):
                j = uint64(d + codes[start + i, t])
                value = values[start + i, t] if values.shape[1] else 1.0
                index[i] += columns[j, 0] * value
                leverage[i] += (baselines[t] if j == last else columns[j, 2]) * value**2
        for i in range(n):
            row, position = uint64(start + i), (index[i] - origin) * density + 0.5
            node = uint64(min(position, len(tables) - 1.0) if position > 0 else 0.0)
            own, error = weight[row] if len(weight) else 1.0, y[row] - tables[node, 0]
            scores[i] = score = own * error * tables[node, 1]
            information = own * tables[node, 2] + score * score * precision
            importance[row] = information * leverage[i] * share + own * tables[node, 3]
            nodes[row], errors[row] = node, error
            by_node[node, 0] += own
            by_node[node, 1] += own * error
        by_column[0] += scores[:n].sum()
        for j in range(d):
            a = b = c = e = 0.0  # side by side, since each sum waits for its last term
            for four in range(n // 4):
                i0, i1 = uint64(4 * four), uint64(4 * four + 1)
                i2, i3 = uint64(4 * four + 2), uint64(4 * four + 3)
                a, b = a + scores[i0] * x[i0, j], b + scores[i1] * x[i1, j]
                c, e = c + scores[i2] * x[i2, j], e + scores[i3] * x[i3, j]
            for i in range(n - n % 4, n):
                a += scores[i] * x[i, j]
            by_column[1 + j] += a + b + c + e
        for t in range(codes.shape[1]):
            for i in range(n):
                value = values[start + i, t] if values.shape[1] else 1.0
                by_column[uint64(1 + d + codes[start + i, t])] += scores[i] * value
